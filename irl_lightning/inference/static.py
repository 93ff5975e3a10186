"""Counterfactuals without dynamics: choices respond, and the states stay as they were seen."""

from collections.abc import Iterable, Iterator
from functools import cache
from itertools import count
from typing import Any

import torch
from torch import Tensor

from irl_lightning.dynamics.learned import States, pick
from irl_lightning.estimators.base import Estimator
from irl_lightning.fitting.conclusion import SEEN_STATES
from irl_lightning.inference.change import Change
from irl_lightning.inference.scenario import Crowd, Drawn, Outcome, Period, Scenario


class StaticOutcome(Outcome):
    def __init__(self, scenario: "Static", change: Change, theta: Tensor) -> None:
        super().__init__(scenario, change)
        self.theta = theta

    def q(self, states: States, period: int) -> Tensor:
        now = self.change.during(period)
        return now.reward(states.values, now.theta(self.theta))

    def walk(self, crowd: Crowd) -> Iterator[Period]:
        policy = cache(lambda period: self.choose(crowd.states, period)["choices"])
        timeline = self.change.timeline
        return (Period(crowd.states, crowd.weights, policy(min(t, timeline.settled))) for t in count())

    def draw(self, crowd: Crowd, at: Tensor, seed: int) -> Iterator[Drawn]:
        generator = torch.Generator().manual_seed(seed)
        for period in self.walk(crowd):
            actions = pick(period.policy[at], torch.rand(len(at), generator=generator))
            yield Drawn(crowd.states.take(at), actions, actions >= 0)

    def long_run(self, origin: Crowd) -> tuple[Tensor, Tensor]:
        choices = self.choose(origin.states, self.change.timeline.settled)["choices"]
        return origin.weights @ choices, self.scenario.start.weights


class Static(Scenario):
    method = "The model is static, so the states keep the shares that they have in the data."

    def __init__(self, model: Estimator) -> None:
        self.model = model
        if (rows := model.observed) is not None:
            states, available, visits = rows.states, rows.available, rows.counts().sum(1)
        else:
            states, visits = model.seen_states, model.seen_counts.sum(1)
            available = model.schema.availability(model.schema.decode(states))
        self.states = States(states, available).take(visits > 0)
        self.start = Crowd(self.states, visits[visits > 0] / visits.sum())

    def new_moves(self, change: Change) -> Any:
        name = type(self.model).__name__
        raise ValueError(
            f"{name} has no model of the transitions, so they cannot be changed. Fit NFXP for that."
        )

    def solve(self, change: Change, moves: Any, theta: Tensor, replicate: int | None, near: Any) -> Outcome:
        return StaticOutcome(self, change, theta)

    def mean_value(self, variants: list[Any], baselines: list[Any], origin: Crowd) -> Tensor:
        return torch.stack([origin.weights @ each.choose(origin.states)["value"] for each in variants])

    def doubts(self, outcome: Outcome, path: Iterable[Period]) -> list[str]:
        schema, advice = (
            self.model.schema,
            "For a table's own shares, pass it as states and average the policy.",
        )
        if self.model.observed is not None:
            return []
        if set(schema.available) - {None, *schema.state}:
            return [f"The shares and the mean value take every action to be available. {advice}"]
        if len(self.states.values) == SEEN_STATES:
            return [f"The shares and the mean value cover only {SEEN_STATES:,} of the states. {advice}"]
        return []
