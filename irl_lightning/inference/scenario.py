"""What each way of answering a counterfactual provides.

A `Scenario` is a fitted model with one model of the moves, which serves the baseline and every change alike.
Solving it for a change gives an `Outcome`.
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

REFERENCE = -1  # the replicate that has the size of the others, and no error


@dataclass(eq=False)
class Crowd:
    """Agents in n states, with the share [n] of them in each."""

    states: States
    weights: Tensor


class Period(NamedTuple):
    """One period of a path. The weights sum to the share of the agents that are still there."""

    states: States
    weights: Tensor  # [n]
    policy: Tensor  # [n, A]


class Drawn(NamedTuple):
    """One period of simulated agents."""

    states: States
    actions: Tensor  # [n]
    goes_on: Tensor  # [n] bool


class Outcome:
    """How agents behave under a change."""

    def __init__(self, scenario: Any, change: Change) -> None:
        self.scenario, self.change = scenario, change
        self.last_path: tuple[Any, dict[str, Tensor]] = None, {}  # its start and length, and its figures

    def q(self, states: States, period: int) -> Tensor:
        """Return Q [n, A], without regard to what is closed or banned."""
        raise NotImplementedError

    def walk(self, crowd: Crowd) -> Iterator[Period]:
        """Follow the crowd from period 0, without end."""
        raise NotImplementedError

    def draw(self, crowd: Crowd, n_agents: int, seed: int) -> Iterator[Drawn]:
        """Simulate agents from the crowd, without end. The rows of those who have left mean nothing."""
        raise NotImplementedError

    def action_shares(self) -> Tensor:
        """Return the long-run shares of the actions [A]."""
        raise NotImplementedError

    def state_shares(self) -> Tensor:
        """Return the long-run shares of the scenario's own states [S]."""
        raise NotImplementedError

    def choose(self, states: States, period: int = 0) -> dict[str, Tensor]:
        """Return the "choices" [n, A] and the "value" [n]."""
        states = States(states.values, self.scenario.availability(states))
        q = self.q(states, period)
        allowed, scale = self.change.during(period).allowed(*states), self.scenario.model.scale
        return {"choices": log_policy(q, allowed, scale).exp(), "value": soft_value(q, allowed, scale)}

    @cached_property
    def own(self) -> dict[str, Tensor]:
        """The same at the scenario's own states."""
        return self.choose(self.scenario.states)

    def mean_value(self, baseline: "Outcome") -> Tensor:
        """Return V averaged over the baseline's states, so that its change is the gain to those there now."""
        return baseline.state_shares() @ self.own["value"]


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
    # The size of a bootstrap replicate's error, in standard errors. With 0 there are no replicates.
    nudge = 0.0
    step = 0.01  # of the delta method, in standard errors
    reference: int | None = None  # the run with which replicates are compared; None is the answer itself
    reference_noise = 0.0  # the variance of an answer's simulation error, over that of the reference's

    def new_moves(self, change: Change) -> Any:
        """Return the dynamics under a change that has new transitions or laws."""
        raise NotImplementedError

    def solve(self, change: Change, moves: Any, theta: Tensor, replicate: int | None, near: Any) -> Outcome:
        """Solve a change, for these estimates of the parameters. `near` is a like outcome, or None."""
        raise NotImplementedError

    def availability(self, states: States) -> Tensor:
        """Return which actions are open at states from the user's table."""
        return states.available

    def doubts(self, outcome: Any, path: Iterable[Period]) -> list[str]:
        """Return warnings about an answer that the data hardly support."""
        return []


def draw_from(crowd: Crowd, n: int, generator: torch.Generator) -> Tensor:
    """Return the positions [n] of agents who are drawn at random from a crowd."""
    levels = torch.rand(n, generator=generator, dtype=torch.float64)
    cumulative = crowd.weights.cumsum(0)
    return torch.searchsorted(cumulative, levels * cumulative[-1], right=True).clamp(max=len(cumulative) - 1)
