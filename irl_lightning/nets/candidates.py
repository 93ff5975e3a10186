"""One network that scores every candidate, so that neither their order nor their number matters."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from irl_lightning.data import Schema
from irl_lightning.data.batch import Observations, working_dtype
from irl_lightning.nets.constants import Constants
from irl_lightning.nets.design import Design
from irl_lightning.nets.inputs import Standardise
from irl_lightning.nets.network import Network
from irl_lightning.nets.offers import Offers
from irl_lightning.nets.scores import interleave

HIDDEN = 32  # units for each candidate, where the cost lies; the situation is encoded once for all


class CandidateNetwork(Constants):
    """Has the members of a `Network`. Its outputs for an action depend on the situation and that candidate.

    They are linear in the candidate's features, with slopes that the situation gives, plus a small MLP of
    the two. Its other outputs depend on the situation alone. No weight depends on the number of candidates,
    except for a constant of each alternative that a long table names.

    Args:
        encoder: Encodes the situation, as `design` describes.
        blocks: The first position of each run of outputs that has one for each action.
    """

    own: Tensor
    offered: Tensor  # [K·F]

    def __init__(
        self, schema: Schema, n_outputs: int, encoder: nn.Module | str, design: Design, blocks: Sequence[int]
    ) -> None:
        super().__init__()
        offers, n_blocks, n_actions = Offers.of(schema), len(blocks), len(schema.actions)
        self.schema, self.blocks, self.inputs = schema, list(blocks), Standardise(schema, [])
        self.register_constant("own", torch.tensor(offers.own, dtype=torch.long), persistent=False)
        self.register_constant("offered", torch.tensor(offers.offered).flatten(), persistent=False)
        self.features = Standardise(offers.candidate)
        self.sizes = [n_outputs - n_actions * n_blocks, self.features.size * n_blocks, HIDDEN]
        self.situation = Network(offers.situation, sum(self.sizes), encoder, design)
        self.width = self.situation.width
        self.of_candidate = nn.Linear(self.features.size, HIDDEN)
        self.layers = nn.Sequential(
            nn.SiLU(), nn.Linear(HIDDEN, HIDDEN), nn.SiLU(), last := nn.Linear(HIDDEN, n_blocks)
        )
        last.weight.detach().mul_(0.1), last.bias.detach().zero_()
        labelled = schema.long is not None and schema.long.alternative is not None
        self.offsets = nn.Parameter(torch.zeros(n_actions if labelled else 1, n_blocks))

    def start_at(self, first: int, values: Tensor) -> None:
        self.offsets.detach()[:, self.blocks.index(first)] = values.median()

    def copy_features(self, other: "CandidateNetwork") -> None:
        self.situation.copy_features(other.situation)
        self.of_candidate.load_state_dict(other.of_candidate.state_dict())

    def with_hidden(self, observations: Observations) -> tuple[Tensor, Tensor]:
        """Return the outputs, and the features of the situation."""
        cells = self.schema.flatten(observations, working_dtype(observations))
        own = cells.index_select(1, self.own) if self.own.numel() else 0 * cells[:, :1]
        outputs, hidden = self.situation.with_hidden(own)
        shared, slopes, context = outputs.split(self.sizes, 1)
        n_actions, dtype = len(self.schema.actions), self.offsets.dtype
        offered = cells.index_select(1, self.offered).reshape(-1, self.offered.numel() // n_actions)
        features = self.features(offered).to(dtype).unflatten(0, (-1, n_actions))  # [N, K, F]
        scores = features @ slopes.to(dtype).unflatten(1, (-1, len(self.blocks))) + self.offsets
        scores = scores + self.layers(self.of_candidate(features) + context.to(dtype)[:, None])
        return interleave(shared, scores.unbind(2), self.blocks), hidden

    def hidden(self, observations: Observations) -> Tensor:
        return self.with_hidden(observations)[1].double()

    def forward(self, observations: Observations) -> Tensor:
        return self.with_hidden(observations)[0]

    def penalty(self) -> None:
        """It has no prior on its weights."""
