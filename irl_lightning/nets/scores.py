"""A network whose outputs for the actions are the module's own, with no fresh head in between."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from irl_lightning.data import Schema
from irl_lightning.data.batch import Observations
from irl_lightning.nets.design import Design
from irl_lightning.nets.network import Network

FIRST_GAIN = 0.1


def interleave(shared: Tensor, per_action: Sequence[Tensor], blocks: Sequence[int]) -> Tensor:
    """Lay out the outputs: each table [N, A] from its position in `blocks` on, and `shared` between."""
    parts, used = [], 0
    for number, (table, first) in enumerate(zip(per_action, blocks, strict=True)):
        before = first - number * table.shape[1]
        parts += [shared[:, used:before], table.to(shared.dtype)]
        used = before
    return torch.cat([*parts, shared[:, used:]], 1)


class ScoreNetwork(Network):
    """As a policy network it answers with the module's scores, exactly.

    As a value network it has other outputs too, which are linear in those scores, and it scales the scores
    and adds a constant for each action. So no layer grows with the square of the number of actions.

    Args:
        blocks: The first position of each run of outputs that has one for each action.
    """

    def __init__(
        self, schema: Schema, n_outputs: int, encoder: nn.Module, design: Design, blocks: Sequence[int]
    ) -> None:
        n_actions = len(schema.actions)
        super().__init__(schema, n_outputs - n_actions * len(blocks), encoder, design)
        if self.width != n_actions:
            raise ValueError(
                f"With head=False the module must give a score for each of the {n_actions:,} actions, and it "
                f"gives {self.width:,}. If some actions are never taken, declare them: actions={self.width}."
            )
        self.blocks, scaled = list(blocks), len(blocks) * (n_outputs > n_actions)
        self.gains = nn.Parameter(torch.full((scaled,), FIRST_GAIN))
        self.offsets = nn.Parameter(torch.zeros(scaled, n_actions))

    def start_at(self, first: int, values: Tensor) -> None:
        if len(self.offsets):
            self.offsets.detach()[self.blocks.index(first)] = values

    def with_hidden(self, observations: Observations) -> tuple[Tensor, Tensor]:
        shared, scores = super().with_hidden(observations)
        tables = [gain * scores + offset for gain, offset in zip(self.gains, self.offsets, strict=True)]
        return interleave(shared, tables or [scores], self.blocks), scores
