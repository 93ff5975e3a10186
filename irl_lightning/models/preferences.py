"""The rewards that comparisons train: of discrete actions, of continuous ones, and beside a policy."""

import torch
from torch import Tensor, nn

from irl_lightning.data import Schema
from irl_lightning.data.batch import Observations
from irl_lightning.nets.action_head import ActionHead
from irl_lightning.nets.constants import Constants
from irl_lightning.nets.design import Design
from irl_lightning.nets.heads import make_network
from irl_lightning.nets.network import Network

ACTION_HIDDEN = (64, 32)


class DirectReward(nn.Module):
    """A function of the state, plus one for each discrete action unless it is `state_only`."""

    def __init__(
        self, schema: Schema, encoder: nn.Module | str | None, design: Design, state_only: bool
    ) -> None:
        super().__init__()
        self.size, self.state_only = len(schema.actions), state_only
        blocks = [] if state_only else [1]
        self.network = make_network(schema, 1 + self.size * len(blocks), encoder, design, blocks)

    def forward(self, observations: Observations) -> Tensor:
        """Return the reward [N, A]."""
        outputs = self.network(observations)
        return outputs.expand(-1, self.size) if self.state_only else outputs[:, :1] + outputs[:, 1:]

    def at(self, observations: Observations, actions: Tensor) -> Tensor:
        """Return the reward [N] of one action in each row."""
        return (
            self.network(observations)[:, 0]
            if self.state_only
            else self(observations).gather(1, actions[:, None])[:, 0]
        )


class ControlReward(Constants):
    """A function of the state, plus one of its features and a continuous action."""

    moments: Tensor  # [2, K]: the actions' means and standard deviations

    def __init__(self, schema: Schema, encoder: nn.Module | str | None, design: Design) -> None:
        super().__init__()
        assert schema.controls is not None
        self.network = Network(schema, 1, encoder, design)
        self.head = ActionHead(self.network.width, len(schema.controls), 1, ACTION_HIDDEN)
        self.register_constant("moments", torch.tensor([schema.controls.mean, schema.controls.std]))

    def at(self, observations: Observations, actions: Tensor) -> Tensor:
        outputs, features = self.network.with_hidden(observations)
        return (outputs + self.head(features, (actions - self.moments[0]) / self.moments[1]))[:, 0]


class DemonstratedReward(nn.Module):
    """A reward and a Q-function, as two linear heads on one encoder, in units of the demonstrator's shocks.

    Comparisons train the first, and demonstrations the second. At the end `set_heads` makes the two agree.
    """

    def __init__(self, schema: Schema, encoder: nn.Module | str | None, design: Design) -> None:
        super().__init__()
        self.network = Network(schema, 2 * len(schema.actions), encoder, design)

    def q_and_reward(self, observations: Observations) -> tuple[Tensor, Tensor]:
        """Return both [N, A]."""
        return self.network(observations).chunk(2, 1)

    def at(self, observations: Observations, actions: Tensor) -> Tensor:
        return self.q_and_reward(observations)[1].gather(1, actions[:, None])[:, 0]

    def basis(self, observations: Observations) -> Tensor:
        """Return what the heads are linear in [N, p]: a constant, any columns, and the encoder's features."""
        inputs, features = self.network.encode(observations)
        return torch.cat([inputs.new_ones(len(inputs), 1), inputs, features], 1).double()

    def heads(self) -> Tensor:
        """Return the weights [p, 2A] of Q and of the reward."""
        return torch.cat([self.network.bias[None], self.network.direct, self.network.last]).detach().double()

    def set_heads(self, weights: Tensor) -> None:
        parts = self.network.bias[None], self.network.direct, self.network.last
        for part, new in zip(parts, weights.split([len(each) for each in parts]), strict=True):
            part.detach().copy_(new)
