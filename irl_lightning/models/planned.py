"""A reward model whose Q comes from planning: Q(s,a) = r(s,a) + βE[V(s′)|s,a], with V linear in features."""

from typing import Any

import torch
from torch import Tensor, nn

from irl_lightning.data import Schema
from irl_lightning.models.actions import make_head
from irl_lightning.models.policy import PolicyModel
from irl_lightning.nets.action_codes import make_code
from irl_lightning.nets.constants import Constants
from irl_lightning.nets.design import Design
from irl_lightning.nets.modes import without_autocast
from irl_lightning.nets.planned_rewards import NamedReward, NetworkReward
from irl_lightning.nets.smooth import SmoothFeatures
from irl_lightning.nets.target import Target

LONGEST = 3.0  # the most that a state's squared features may sum to, as a multiple of a typical state's


def future_terms(basis: Tensor, codes: Tensor, futures: Tensor) -> Tensor:
    """Return βEV [n, m] for features [n, p], coded actions [n, m, K] and a plan's `futures` [K, p]."""
    return (codes * (basis @ futures.T)[:, None]).sum(2)


class PlannedModel(PolicyModel, Constants):
    """A reward, a policy network that supplies the planner's features, and the plan for that reward.

    Until there is a plan, the policy network answers for Q. With continuous actions it always gives the
    density, since the planner only ever weighs a sample of actions.

    Attributes:
        settled: The policy network as it was when the features were fitted to it.
        value: The weights [p] of V on the features.
        futures: The weights [K, p] of βEV on each entry of the action's code times each feature.
    """

    value: Tensor
    futures: Tensor

    def __init__(
        self,
        schema: Schema,
        reward: NetworkReward | NamedReward,
        q: str | nn.Module,
        design: Design,
        scale: float,
    ) -> None:
        super().__init__(schema, make_head(schema), q, design, scale)
        self.reward = reward
        self.code: Any = make_code(schema)
        self.settled, self.features = Target(self.policy), SmoothFeatures()
        self.register_empty("value", "futures")

    @property
    def has_plan(self) -> bool:
        return bool(self.futures.numel())

    def read_raw(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """Return the settled policy network's outputs, and what the features [n, d] are made of."""
        network = self.settled.copy
        with without_autocast(states.device):
            outputs, hidden = network.with_hidden(states)
        plain = network.inputs(states).to(hidden.dtype)
        return outputs, torch.cat([hidden, plain, self.reward.terms(states, outputs).to(hidden.dtype)], 1)

    def read(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """Return the settled policy network's outputs, and the planner's features [n, p]."""
        outputs, raw = self.read_raw(states)
        with without_autocast(states.device):
            features = self.features(raw)
        # A few outlying states would otherwise get a regression to themselves, and lead anywhere.
        length = (
            (features[:, 1:].square().sum(1, keepdim=True) / (LONGEST * features.shape[1]))
            .clamp(min=1)
            .sqrt()
        )
        return outputs, torch.cat([features[:, :1], features[:, 1:] / length], 1)

    def forward(self, states: Tensor) -> tuple[Tensor, Tensor]:
        codes, reward = self.code.every(states), self.rewards(states)
        if not self.has_plan:
            return super().forward(states)[0], reward
        return reward + self.scale * future_terms(self.read(states)[1], codes, self.futures), reward

    def rewards(self, states: Tensor) -> Tensor:
        """Return the reward [n, A] of every discrete action, which needs no plan."""
        codes = self.code.every(states)
        return self.scale * self.reward(states, codes) * codes[..., 0]

    def logits(self, states: Tensor) -> Tensor:
        return self(states)[0] if self.has_plan else super().logits(states)

    def at_actions(self, states: Tensor, actions: Tensor) -> dict[str, Tensor]:
        fit = self.actions.log_policy(self.outputs(states), actions)
        value = self.read(states)[1] @ self.value if self.has_plan else torch.zeros_like(fit)
        reward = self.reward(states, self.code(actions)[:, None])[:, 0]
        return self.in_units(fit, q=value + fit, reward=reward, value=value)
