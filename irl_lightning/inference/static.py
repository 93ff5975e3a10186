"""Counterfactuals without dynamics: choices respond, and the states stay as they were seen."""

from torch import Tensor

from irl_lightning.dp import log_policy
from irl_lightning.estimators.base import Estimator
from irl_lightning.fitting.conclusion import SEEN_STATES
from irl_lightning.inference.change import Change
from irl_lightning.inference.scenario import Outcome, Scenario


class Static(Scenario):
    method = "The model is static, so the states keep the shares that they have in the data."

    def __init__(self, model: Estimator, change: Change) -> None:
        self.model, self.change = model, change
        if (rows := model.observed) is not None:
            states, available, visits = rows.states, rows.available, rows.counts().sum(1)
        else:
            states, visits = model.seen_states, model.seen_counts.sum(1)
            available = model.schema.availability(model.schema.decode(states))
        self.states, self.available = states[visits > 0], available[visits > 0]
        self.start = visits[visits > 0] / visits.sum()
        self.allowed = change.allowed(self.states, self.available)

    def solve(self, theta: Tensor) -> Outcome:
        q = self.change.reward(self.states, theta)
        actions = self.start @ log_policy(q, self.allowed, self.model.scale).exp()
        return Outcome(q, self.start, actions, lambda states, _: self.change.reward(states, theta))

    def doubts(self, outcome: Outcome) -> list[str]:
        schema, advice = (
            self.model.schema,
            "For a table's own shares, pass it as states and average the policy.",
        )
        if self.model.observed is not None:
            return []
        if set(schema.available) - {None, *schema.state}:
            return [f"The shares and the mean value take every action to be available. {advice}"]
        if len(self.states) == SEEN_STATES:
            return [f"The shares and the mean value cover only {SEEN_STATES:,} of the states. {advice}"]
        return []
