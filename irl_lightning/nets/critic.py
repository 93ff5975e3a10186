"""The parts of a soft critic: Q of a continuous action, and a head for the reward."""

from copy import deepcopy
from dataclasses import replace

from torch import Tensor, nn

from irl_lightning.data import Schema
from irl_lightning.data.batch import Observations
from irl_lightning.nets.action_head import ActionHead
from irl_lightning.nets.design import Design
from irl_lightning.nets.network import Network

CRITIC_HIDDEN, REWARD_HIDDEN = (128, 128), (64, 64)


class ActionCritic(nn.Module):
    """One number for a state and a standardised action. It has its own copy of the encoder."""

    def __init__(self, schema: Schema, encoder: nn.Module | str, design: Design) -> None:
        super().__init__()
        # The head adds two layers, so one is enough in the default encoder.
        self.states = Network(schema, 1, deepcopy(encoder), replace(design, hidden=design.hidden[:1]))
        self.head = ActionHead(self.states.width, len(schema.controls or ()), 1, CRITIC_HIDDEN)

    def read(self, observations: Observations) -> tuple[Tensor, Tensor]:
        """What `forward` needs of the states, which several actions can then share."""
        return self.states.with_hidden(observations)

    def forward(self, read: tuple[Tensor, Tensor], actions: Tensor) -> Tensor:
        return (read[0] + self.head(read[1], actions))[:, 0]


class RewardHead(nn.Module):
    """Rewards [N, n_outputs] from a critic's features, which it leaves alone, and any standardised action."""

    def __init__(self, width: int, parts: int, n_outputs: int) -> None:
        super().__init__()
        self.head = ActionHead(width, max(parts, 1), n_outputs, REWARD_HIDDEN)

    def forward(self, features: Tensor, actions: Tensor | None = None) -> Tensor:
        return self.head(features.detach(), features.new_zeros(1, 1) if actions is None else actions)
