"""The reward model of the adversarial methods: a reward network, and a generator that is soft-optimal for it.

The generator's Q is V(s) + log π(a|s). So V is exact for any action head, and continuous actions need no
actor. The reward is measured from that of the absorbing state, so an episode that has ended pays 0.
"""

from copy import deepcopy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from irl_lightning.data import Schema
from irl_lightning.data.batch import Observations
from irl_lightning.models.actions import make_head
from irl_lightning.models.policy import PolicyModel
from irl_lightning.nets.action_head import ActionHead
from irl_lightning.nets.design import Design
from irl_lightning.nets.encoders import CNN, MLP
from irl_lightning.nets.network import Network

REWARD_HIDDEN, ACTION_HIDDEN = [64, 64], [64]
VALUE_UNIT = 0.1  # of the horizon 1/(1 − β): what an output of 1 stands for in V
REWARD_UNIT = 2.0  # of σ: what a score of 1 pays
ABSORBING_UNIT = 10.0  # few rows end, and one number must keep pace with a whole network
# Scores are bounded, so that no state far from the rows pays so much that it draws an agent, or so little
# that ending is better. The absorbing state's may go further, to be the best or the worst of all.
BOUND, ABSORBING_BOUND = 1.0, 1.25


def bounded(outputs: Tensor, bound: float = BOUND) -> Tensor:
    """Hold the outputs smoothly within ±bound."""
    return bound * (outputs / bound).tanh()


class AdversarialModel(PolicyModel):
    """Three networks: the generator's `policy` and `soft_value`, and the `scorer` that gives the reward.

    Args:
        q: "neural", or the module that gives the policy's features. The value network trains a copy.
        reward: The same for the reward.
        state_only: Whether the reward ignores the action.
    """

    actions: Any

    def __init__(
        self,
        schema: Schema,
        q: str | nn.Module,
        reward: str | nn.Module,
        design: Design,
        *,
        discount: float,
        scale: float,
        state_only: bool,
    ) -> None:
        super().__init__(schema, make_head(schema), q, design, scale)
        self.discount, self.value_unit = discount, max(VALUE_UNIT / (1 - discount), 1.0)
        self.reward_unit = REWARD_UNIT
        self.soft_value = Network(schema, 1, deepcopy(q), design)
        self.scorer = Network(schema, 1, reward, replace(design, hidden=REWARD_HIDDEN))
        parts = len(schema.controls or schema.actions)
        self.action_head = None if state_only else ActionHead(self.scorer.width, parts, 1, ACTION_HIDDEN)
        self.ending = nn.Parameter(torch.zeros(()))

    @property
    def absorbing(self) -> Tensor:
        """The score of the state that follows an episode's end."""
        return bounded(ABSORBING_UNIT * self.ending, ABSORBING_BOUND)

    @property
    def absorbing_value(self) -> Tensor:
        """The worth of staying in that state for ever."""
        return self.reward_unit * self.absorbing / (1 - self.discount)

    def scores(self, observations: Observations, actions: Tensor) -> Tensor:
        """Return the scores [N]. A reward is `reward_unit` times a score less the absorbing state's."""
        outputs, features = self.scorer.with_hidden(observations)
        if self.action_head is not None:
            outputs = outputs + self.action_head(features, self._code(actions))
        return bounded(outputs[:, 0])

    def roughness(self) -> Tensor:
        """Return the sum of the squares of the reward's nonlinear weights. A user's module is left alone."""
        encoder = self.scorer.encoder
        own = encoder.parameters() if isinstance(encoder, MLP | CNN) else ()
        return torch.stack([each.square().sum() for each in (self.scorer.last, *own) if each.ndim > 1]).sum()

    def _code(self, actions: Tensor) -> Tensor:
        if self.schema.controls:
            return self.actions.density.standardise(actions)
        return actions[:, None] == torch.arange(self.actions.size, device=actions.device)

    def value(self, observations: Observations) -> Tensor:
        """Return the generator's V(s) [N] in units of σ, before the absorbing state's is taken off."""
        return self.value_unit * self.soft_value(observations)[:, 0]

    def forward(self, states: Tensor) -> tuple[Tensor, Tensor]:
        q = self.value(states)[:, None] - self.absorbing_value + self.outputs(states).log_softmax(1)
        reward, features = self.scorer.with_hidden(states)
        if self.action_head is not None:
            codes = torch.eye(self.actions.size, device=states.device)
            reward = reward + self.action_head(features[:, None], codes)[..., 0]
        return self.scale * q, self.scale * self.reward_unit * (bounded(reward) - self.absorbing).expand_as(q)

    def at_actions(self, states: Tensor, actions: Tensor) -> dict[str, Tensor]:
        log_policy = self.actions.log_policy(self.outputs(states), actions)
        value = self.value(states) - self.absorbing_value
        reward = self.reward_unit * (self.scores(states, actions) - self.absorbing)
        return self.in_units(log_policy, q=value + log_policy, value=value, reward=reward)
