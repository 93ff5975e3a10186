"""A reward of free form when the action is a vector of numbers, and π a density.

With an anchor a*, as for discrete actions,

    V(s) = r*(s) + β EV(s,a*) − σ log π(a*|s)        r(s,a) = V(s) + σ log π(a|s) − β EV(s,a)

No row takes exactly a*, so EV(s,a*) is read off the regression of V(s′) on all the actions. Without an
anchor, V is an output of the policy network.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from irl_lightning.data import Rows
from irl_lightning.data.batch import Batch
from irl_lightning.data.batches import batch_of
from irl_lightning.estimators.neural.value_checks import Predictions
from irl_lightning.estimators.neural.values import ValueLearner
from irl_lightning.models.actions import ContinuousActions
from irl_lightning.nets.control import PolicyNetwork
from irl_lightning.nets.expression import StateFunction
from irl_lightning.nets.values import AroundAnchor
from irl_lightning.stats.rare_anchor import anchor_among_controls

DESCRIBED_ROWS = 20_000


class ControlLearner(ValueLearner):
    """What `FreeForm` does in place of its own steps if the actions are continuous."""

    takes_controls = True
    reference: Tensor  # [1, K]: the anchor, or else the mean action

    @property
    def controls(self) -> ContinuousActions:
        assert isinstance(self.network, PolicyNetwork)
        return ContinuousActions(self.network.density, self.reference)

    def build_controls(self) -> None:
        controls = self.schema.controls
        assert controls is not None
        point = np.ravel(controls.mean if self.anchor_action is None else self.anchor_action)
        if point.dtype.kind not in "iuf" or len(point) != len(controls):
            raise ValueError(
                f"anchor_action must be {len(controls)} number(s), one for each of {list(controls.names)}; "
                f"got {self.anchor_action!r}."
            )
        reference = controls.check(point[None], lambda _: "anchor_action")
        self.register_constant("reference", reference, persistent=False)
        self.network = PolicyNetwork(self.schema, self.q.value, self.design, extra=1)
        self.anchor_reward = StateFunction(self.anchor_formula, self.schema, "anchor_reward")
        self.build_values(AroundAnchor(len(controls)))

    def _value(self, states: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor]:
        """V(s) and β EV(s,a*) in units of σ, given the policy network's outputs."""
        _, ahead, chance = self.value_network.after_anchor(states)
        future = self.discount * chance * (ahead.double() + self.value_network.constant)
        if self.anchor_action is None:
            return self.controls.own_value(outputs, None), future
        log_anchor = self.controls.density.log_prob(outputs, self.reference)
        return self.anchor_reward(states) / self.scale + future - log_anchor, future

    def at_actions(self, states: Any, actions: Tensor) -> dict[str, Tensor]:
        outputs = self.network(states)
        value, log_policy = self._value(states, outputs)[0], self.controls.log_policy(outputs, actions, None)
        outlook = self.value_network(states, self.controls.code(actions))
        reward = value + log_policy - self.discount * self.value_network.expected(outlook)
        answers = {"q": value + log_policy, "value": value, "reward": reward}
        return self.in_units(log_policy, **answers, state_reward=outlook.state_reward)

    def control_answers(self, batch: Batch) -> Predictions:
        states, later = (self.schema.flatten(each) for each in (batch.observations, batch.next_observations))
        outputs, density = self.network(states), self.controls.density
        (value, anchor_future), actions = self._value(states, outputs), batch.actions.double()
        outlook = self.value_network(states, self.controls.code(actions))
        future = self.discount * self.value_network.expected(outlook)
        log_policy, (peaks, _, shares) = density.log_prob(outputs, actions), density.draw_each(outputs, True)
        return Predictions(
            reward=value + log_policy - future,
            future=future,
            anchor_future=anchor_future,
            value=value,
            next_value=self._value(later, self.network(later))[0],
            ending=0 * value if outlook.logits is None else (-outlook.logits).sigmoid(),
            log_policy=log_policy,
            contrasts=density.standardise(actions) - (shares[..., None] * peaks).sum(1),
        )

    def describe_anchor(self, rows: Rows) -> dict[str, Any]:
        """The findings on how much mass the data have near the anchor."""
        batch, density = batch_of(rows.at_most(DESCRIBED_ROWS)), self.controls.density
        outputs = self.network(batch.observations)
        taken, anchor = (density.log_prob(outputs, each) for each in (batch.actions, self.reference))
        distance = self.controls.code(batch.actions).square().mean(1).sqrt()
        table = self.gather(torch.stack([batch.weights, distance, taken, anchor], 1))
        return anchor_among_controls(table, self.anchor_action, self.mass_in_all * self.rescale)
