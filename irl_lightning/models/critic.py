"""The reward models of IQ-Learn when it learns from other rows beside the expert's.

Q is then a critic. For continuous actions an actor follows it, as in soft actor-critic (Haarnoja et al.
2018), and V(s) = E[Q − log π] under that actor. A head learns the implied reward, which is too small beside Q
to be taken as a difference of two networks.
"""

from typing import Any

import torch
from torch import Tensor, nn

from irl_lightning.data import Schema
from irl_lightning.models.actions import make_head
from irl_lightning.models.policy import PolicyModel
from irl_lightning.nets.critic import ActionCritic, RewardHead
from irl_lightning.nets.design import Design


class DiscreteCritic(PolicyModel):
    """The policy network gives Q itself.

    Args:
        q_unit: What an output of 1 stands for in Q, in units of σ.
        reward_unit: The same for the reward head.
    """

    def __init__(
        self,
        schema: Schema,
        q: str | nn.Module,
        design: Design,
        scale: float,
        q_unit: float,
        reward_unit: float,
    ) -> None:
        super().__init__(schema, make_head(schema), q, design, scale)
        self.q_unit, self.reward_unit = q_unit, reward_unit
        self.reward_head = RewardHead(self.policy.width, 0, self.actions.size)

    def squash(self, outputs: Tensor) -> Tensor:
        return self.q_unit * outputs

    def forward(self, states: Tensor) -> tuple[Tensor, Tensor]:
        outputs, features = self.policy.with_hidden(states)
        reward = self.scale * self.reward_unit * self.reward_head(features).double()
        return self.scale * self.squash(outputs), reward


class ActorCritic(PolicyModel):
    """The policy network is the actor, and `critic` gives Q. The arguments are those of `DiscreteCritic`."""

    actions: Any

    def __init__(
        self,
        schema: Schema,
        q: str | nn.Module,
        design: Design,
        scale: float,
        q_unit: float,
        reward_unit: float,
    ) -> None:
        super().__init__(schema, make_head(schema), q, design, scale)
        self.q_unit, self.reward_unit = q_unit, reward_unit
        self.critic = ActionCritic(schema, q, design)
        self.state_head = RewardHead(self.critic.states.width, 0, 1)
        self.reward_head = RewardHead(self.critic.states.width, self.actions.density.parts, 1)

    def at_actions(self, states: Tensor, actions: Tensor) -> dict[str, Tensor]:
        """Return a "state_reward" too. V is Q − log π at the peaks of the actor's components."""
        density, outputs, read = self.actions.density, self.policy(states), self.critic.read(states)
        peaks, log_peaks, weights = density.draw_each(outputs, at_peaks=True)
        gains = [self.q_unit * self.critic(read, peak) for peak in peaks.unbind(1)]
        points = density.standardise(actions)
        return self.in_units(
            density.log_prob(outputs, actions),
            q=self.q_unit * self.critic(read, points),
            value=(weights * (torch.stack(gains, 1) - log_peaks)).sum(1),
            reward=self.reward_unit * self.reward_head(read[1], points)[:, 0].double(),
            state_reward=self.reward_unit * self.state_head(read[1])[:, 0].double(),
        )
