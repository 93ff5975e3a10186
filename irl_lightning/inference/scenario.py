"""What each way of answering a counterfactual provides.

A `Scenario` is a fitted model with one model of the moves, which serves the baseline and every change alike.
Solving it for a change gives an `Outcome`. Intervals come from variants of that outcome, which are solved at
slightly different estimates. A figure is worked out for V variants, the first of which is the answer.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from irl_lightning.dp import log_policy, soft_value
from irl_lightning.dynamics.learned import States
from irl_lightning.estimators.base import Estimator
from irl_lightning.inference.change import Change


@dataclass(eq=False)
class Crowd:
    """Agents in n states, with the share [n] of them in each."""

    states: States
    weights: Tensor


class Period(NamedTuple):
    """One period of a path. The weights sum to the share of the agents that are still there."""

    states: States
    weights: Tensor  # [n], or [V, n] for variants
    policy: Tensor  # [n, A], or [V, n, A]


class Drawn(NamedTuple):
    """One period of simulated agents."""

    states: States
    actions: Tensor  # [n], or [n, K] if continuous
    goes_on: Tensor  # [n] bool


class Outcome:
    """How agents behave under a change."""

    def __init__(self, scenario: Any, change: Change) -> None:
        self.scenario, self.change = scenario, change
        self.last_path: tuple[Any, dict[str, Tensor]] = None, {}  # what was asked, and its figures

    def q(self, states: States, period: int) -> Tensor:
        """Return Q [n, A], without regard to what is closed or banned."""
        raise NotImplementedError

    def walk(self, crowd: Crowd) -> Iterator[Period]:
        """Follow the crowd from period 0, without end."""
        raise NotImplementedError

    def draw(self, crowd: Crowd, at: Tensor, seed: int) -> Iterator[Drawn]:
        """Simulate agents from these positions in the crowd, without end, even after they have left."""
        raise NotImplementedError

    def long_run(self, origin: Crowd) -> tuple[Tensor, Tensor]:
        """Return the long-run shares of the actions [A] and of the own states [S], given who enters."""
        raise NotImplementedError

    def choose(self, states: States, period: int = 0) -> dict[str, Tensor]:
        """Return the "choices", which are chances [n, A] or a mean action, and the "value" [n]."""
        states = States(states.values, self.scenario.availability(states))
        q = self.q(states, period)
        allowed, scale = self.change.during(period).allowed(*states), self.scenario.model.scale
        choices = self.change.menu.average(states.values, log_policy(q, allowed, scale).exp())
        return {"choices": choices, "value": soft_value(q, allowed, scale)}

    @cached_property
    def own(self) -> dict[str, Tensor]:
        """The same at the scenario's own states."""
        return self.choose(self.scenario.states)


class Scenario:
    """A fitted model with its dynamics."""

    model: Estimator
    states: States  # its own: a grid, once for each period of a horizon, or states from the data
    start: Crowd  # where the ids begin
    method: str  # a sentence for the reader
    unknown: tuple[int, ...] = ()  # the columns of which it knows nothing
    baseline: Any = None  # the solver of no change, once there is one
    takes_matrices = False  # whether new transitions may be given on its own states
    exact_long_run = True  # whether the long run costs little, and needs no simulation
    has_replicates = False  # whether a bootstrap measures the error of its dynamics and of a free policy

    def new_moves(self, change: Change) -> Any:
        """Return the dynamics under a change that has new transitions or laws."""
        raise NotImplementedError

    def solve(self, change: Change, moves: Any, theta: Tensor, replicate: int | None, near: Any) -> Outcome:
        """Solve a change, for these estimates of the parameters. A variant is `near` the answer."""
        raise NotImplementedError

    def walk(self, variants: list[Any], crowd: Crowd) -> Iterator[Period]:
        """Follow the crowd under all the variants, from period 0 and without end."""
        for periods in zip(*(each.walk(crowd) for each in variants), strict=True):
            states, weights, policies = zip(*periods, strict=True)
            yield Period(states[0], torch.stack(weights), torch.stack(policies))

    def action_shares(self, variants: list[Any], origin: Crowd) -> Tensor:
        """Return the long-run shares of the actions [V, A]."""
        return torch.stack([each.long_run(origin)[0] for each in variants])

    def state_shares(self, variants: list[Any], origin: Crowd) -> Tensor:
        """Return the long-run shares of its own states [V, S]."""
        return torch.stack([each.long_run(origin)[1] for each in variants])

    def mean_value(self, variants: list[Any], baselines: list[Any], origin: Crowd) -> Tensor:
        """Return V averaged over the baseline's states, so that its change is the gain to those there now."""
        values = torch.stack([each.own["value"] for each in variants])
        return (self.state_shares(baselines, origin) * values).sum(1)

    def availability(self, states: States) -> Tensor:
        """Return which actions are open at states from the user's table."""
        return states.available

    def doubts(self, outcome: Any, path: Iterable[Period]) -> list[str]:
        """Return warnings about an answer that the data hardly support."""
        return []


def draw_from(weights: Tensor, n: int, generator: torch.Generator) -> Tensor:
    """Return n positions that are drawn at random, in proportion to their weights."""
    levels = torch.rand(n, generator=generator, dtype=torch.float64)
    cumulative = weights.cumsum(0)
    return torch.searchsorted(cumulative, levels * cumulative[-1], right=True).clamp(max=len(cumulative) - 1)
