"""A reward of free form comes from one network for the policy and another for the expected next value EV.

Choices identify only the differences of Q between actions. With an anchor a*, whose reward r* is known,
and which may be another action in each state,

    V(s) = r*(s) − σ log π(a*|s) + β EV(s,a*)        r(s,a) = V(s) + σ log π(a|s) − β EV(s,a)

The part of V that does not look ahead, r* − σ log π(a*|s), is called the flow. Without an anchor, V is the
policy network's own, and all of it counts as flow.
"""

from typing import Any

import torch
from torch import Tensor, nn

from irl_lightning.data import Schema
from irl_lightning.data.batch import Observations, working_dtype
from irl_lightning.models.actions import DiscreteActions, make_head
from irl_lightning.models.closed_form import ClosedForm
from irl_lightning.models.policy import PolicyModel
from irl_lightning.models.slots import Slots
from irl_lightning.nets.anchors import Anchors, at_positions
from irl_lightning.nets.basis import Splines
from irl_lightning.nets.design import Design, design_inputs
from irl_lightning.nets.expression import StateFunction
from irl_lightning.nets.values import ValueNetwork


def check_one_anchor(action: Any, column: Any) -> None:
    """Refuse an `anchor_column` that is no name, or that comes with an `anchor_action`."""
    if column is not None and not isinstance(column, str):
        raise ValueError(f"anchor_column must be the name of one column; got a {type(column).__name__}.")
    if column is not None and action is not None:
        raise ValueError(
            "anchor_action names one anchor for all states, and anchor_column names one for each row. Give "
            "only one of them."
        )


class RewardModel(PolicyModel):
    """A policy network and a value network, which together give the reward. It needs no Lightning.

    Called on states [N, D], it returns Q and the reward [N, A] of every discrete action.

    Args:
        schema: The `schema` of a DataModule.
        discount: β, at least 0 and below 1.
        anchor_action: The action whose reward is known: a label, or the numbers of a continuous one.
        anchor_reward: Its reward: a number, or an expression in the state columns.
        q: `nets.MLP`, `nets.CNN`, or your own module that gives features. The value network trains a copy.
        scale: σ, the scale of the shocks.
        design: The choices that an estimator makes from the training rows. By default they follow from the
            schema alone.
        anchor_column: The state column that names each state's anchor, in place of `anchor_action`.
    """

    bound: float | None = (
        None  # of the logits, in units of σ, for an objective that would raise them for ever
    )

    def __init__(
        self,
        schema: Schema,
        *,
        discount: float,
        anchor_action: Any = None,
        anchor_reward: float | str = 0.0,
        q: str | nn.Module = "neural",
        scale: float = 1.0,
        design: Design | None = None,
        anchor_column: str | None = None,
    ) -> None:
        design = design or design_inputs(q, schema)
        if anchor_column is not None:
            check_one_anchor(anchor_action, anchor_column)
            anchor_action = Anchors.in_column(schema, anchor_column, design.anchors)
        head = make_head(schema, anchor_action)
        super().__init__(schema, head, q, design, scale, head.value_size)
        self.discount, self.anchored = discount, anchor_action is not None
        self.anchor_reward = StateFunction(anchor_reward, schema, "anchor_reward", head.position)
        if isinstance(head, DiscreteActions):
            self.closed_form = ClosedForm(
                self.policy.inputs if q == "tabular" else Splines(self.policy.inputs),
                Slots(head.anchors, head.size, pooled=q == "tabular"),
            )
        if q not in ("linear", "tabular"):  # those have their values in closed form alone
            self.values = ValueNetwork(schema, q, design, head.value_head())

    # ---- Training

    @property
    def lookahead(self) -> float:
        """The multiple of EV(s,a*) in V(s)."""
        return self.discount if self.anchored else 0.0

    def squash(self, outputs: Tensor) -> Tensor:
        return outputs if self.bound is None else self.bound * torch.tanh(outputs / self.bound)

    def flow(self, observations: Observations, available: Tensor | None) -> Tensor:
        """Return V(s) − lookahead · EV(s,a*), [N]."""
        outputs = self.outputs(observations)
        if not self.anchored:
            return self.actions.own_value(outputs, available)
        return self._known_reward(observations) - self.actions.log_anchor(outputs, observations, available)

    def _known_reward(self, observations: Observations) -> Tensor | float:
        """Return the anchor's reward in units of σ, as a number or [N]."""
        if (number := self.anchor_reward.number) is not None:
            return number / self.scale
        states = self.schema.flatten(observations, working_dtype(observations))
        return self.anchor_reward.expression.in_own_precision(states) / self.scale

    # ---- Prediction at given actions, by the networks

    def value(self, states: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor]:
        """Return V(s) and β EV(s,a*) in units of σ, given the policy network's outputs."""
        _, ahead, chance = self.values.after_anchor(states)
        future = self.discount * chance * (ahead.double() + self.values.constant)
        if not self.anchored:
            return self.actions.own_value(outputs), future
        log_anchor = self.actions.log_anchor(outputs, states, floored=False)
        return self.anchor_reward(states) / self.scale + future - log_anchor, future

    def at_actions(self, states: Any, actions: Tensor) -> dict[str, Tensor]:
        """Return the "reward", "q", "value" and "log_policy" [N] at one action for each state."""
        outputs = self.outputs(states)
        value, log_policy = self.value(states, outputs)[0], self.actions.log_policy(outputs, actions)
        outlook = self.values(states, self.actions.code(actions))
        reward = value + log_policy - self.discount * self.values.expected(outlook)
        answers = {"q": value + log_policy, "value": value, "reward": reward}
        return self.in_units(log_policy, **answers, state_reward=outlook.state_reward)

    # ---- Prediction of every discrete action, by the networks or by the closed form

    def forward(self, states: Tensor) -> tuple[Tensor, Tensor]:
        layers = self.closed_form
        if not layers.solved:
            return self.own_answer(states)
        outputs, hidden = self.policy.with_hidden(states)
        q, basis = self.scale * self.squash(outputs), self.known_basis(states, hidden.double())
        solved, expected = (
            layers.slots.collect(basis @ weights, states) for weights in (layers.q_weights, layers.ev_weights)
        )
        if self.anchored:
            anchor = layers.slots.anchors(states)[:, None]
            q = q - q.gather(1, anchor)
            if (
                layers.slots.anchors.vary
            ):  # the logits, where they count, build on the Q of the state's anchor
                solved = solved + layers.gain * (solved.gather(1, anchor) - solved)
        q = layers.gain * q + solved
        return q, q - self.discount * expected

    def own_answer(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """Return Q and the reward as the networks have them, whatever the closed form says."""
        q, expected = self.own_logits(states), self.scale * self.values.expected(self.values(states))
        if self.anchored:
            anchor = self.closed_form.slots.anchors(states)
            anchor_q = self.anchor_reward(states) + self.discount * at_positions(expected, anchor)
            q = q + (anchor_q - at_positions(q, anchor))[:, None]
        return q, q - self.discount * expected

    def own_logits(self, states: Tensor) -> Tensor:
        return super().logits(states)

    def logits(self, states: Tensor) -> Tensor:
        return self.own_logits(states) if self.closed_form.gain else self(states)[0]

    def known_basis(self, states: Tensor, *learned: Tensor) -> Tensor:
        """Return the constant, the anchor's reward and the fixed features, and then any learned ones."""
        one = torch.ones_like(states[:, :1])
        varying = one * 0 if self.anchor_reward.constant else self.anchor_reward(states)[:, None] / self.scale
        return torch.cat([one, varying, self.closed_form.fixed(states), *learned], 1)

    def basis(self, states: Tensor) -> Tensor:
        if self.values is None:
            return self.known_basis(states)
        return self.known_basis(states, self.policy.with_hidden(states)[1].double())
