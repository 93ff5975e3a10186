"""Counterfactuals on a grid: the changed model, solved exactly."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from irl_lightning.data import Grid, Increments, Rows, build_grid, transitions_from_config
from irl_lightning.data.transitions.grid import in_order
from irl_lightning.dp import (
    FiniteMDP,
    Transitions,
    as_transitions,
    soft_value,
)
from irl_lightning.dynamics.learned import States
from irl_lightning.dynamics.observed import ObservedMoves, between, in_cells, under_laws
from irl_lightning.estimators.structural.base import Structural
from irl_lightning.finite.behavioural import departures_of
from irl_lightning.finite.mistakes import bias_at
from irl_lightning.inference.change import Change
from irl_lightning.inference.finite_outcome import FiniteOutcome
from irl_lightning.inference.scenario import Crowd, Outcome, Period, Scenario
from irl_lightning.inference.solver import baseline_of
from irl_lightning.planning.exact import NO_BIAS, Rules, plan_exactly

BORROWED_SHARE = 0.05


class OnGridOutcome(FiniteOutcome):
    """With a horizon, its own states are the grid's in each period of life."""

    theta: Tensor  # the estimates that it was solved at
    unit = 1.0  # what a unit of money is worth, if values are to be in money

    def choose(self, states: States, period: int = 0) -> dict[str, Tensor]:
        """The value is that of the plan, which under a present bias is not the soft maximum of its Q."""
        found, stage = super().choose(states, period), self.stage(period)
        at = self.scenario.locate(states, period)
        own = soft_value(
            (stage.rules.reward + stage.future)[at], stage.rules.allowed[at], self.scenario.model.scale
        )
        return found | {"value": (found["value"] + stage.value[at] - own) / self.unit}

    @cached_property
    def own(self) -> dict[str, Tensor]:
        size, periods = len(self.scenario.model.grid), range(self.scenario.model.horizon or 1)
        parts = [(self.stage(t), slice(t * size, (t + 1) * size)) for t in periods]
        return {
            "choices": torch.cat([stage.policy[rows] for stage, rows in parts]),
            "value": torch.cat([stage.value[rows] for stage, rows in parts]) / self.unit,
        }


class Exact(Scenario):
    """The model's own grid and transitions, which count as known."""

    method = "Solved exactly on the model's grid."
    model: Structural
    takes_matrices = True

    def __init__(self, model: Structural) -> None:
        self.model, problem = model, model.problem(model.grid, model.counts)
        self.states, self.moves = States(problem.states, problem.available), problem.transitions
        self._beliefs = model.beliefs_on(model.grid)
        self._opening = model.start_counts.nonzero()[:, 0]
        self.start = Crowd(
            self.states.take(self._opening), model.start_counts[self._opening] / model.start_counts.sum()
        )

    def new_moves(self, change: Change) -> Transitions:
        model, grid = self.model, self.model.grid
        moves, states = grid.transitions, States(grid.states, grid.available)
        if (rows := change.new_rows) is not None:
            points = grid.states / torch.tensor(grid.schema.std)
            on_grid = between(states, [in_cells(rows, self.locate(States(rows.states, rows.available)))])
            moves = ObservedMoves(points, on_grid).transitions(rows.weight)
        elif change.transitions is not None:
            moves = new_transitions(grid, change.transitions)
        if change.laws.columns:
            moves = under_laws(moves, states, change.laws, self.locate)
        return model.problem(replace(grid, transitions=moves), model.counts).transitions

    def solve(self, change: Change, moves: Any, theta: Tensor, replicate: int | None, near: Any) -> Outcome:
        def rules(active: bool) -> Rules:
            now = change if active else change.baseline
            own = now.theta(theta)
            transitions = moves if active and moves is not None else self.moves
            reward, discount = now.reward(self.states.values, own), self.model.discount_at(own)
            if change.assumed is not None:
                # This reward keeps the fitted Q, and so the fitted policy, at the other discount.
                fitted: Any = baseline_of(self)(theta)
                reward = reward + (discount - change.discount) * self.moves.expect(fitted.stages[0].value)
                discount = change.discount
            believed = None if now.beliefs == "correct" else self._believed(now, theta)
            return Rules(reward, now.allowed(*self.states), transitions, discount, believed)

        guess, bias = near and near.stages[-1].value, NO_BIAS
        if departures := departures_of(self.model):
            bias = bias_at(departures.bias, change.by_name(theta))
        outcome = OnGridOutcome(
            self, change, plan_exactly(rules, change.timeline, self.model.scale, guess, bias)
        )
        outcome.theta, outcome.unit = theta, change.unit(theta)
        return outcome

    def _believed(self, change: Change, theta: Tensor) -> Transitions | None:
        """Return the moves that agents plan by while their beliefs stand, or None for the real ones."""
        model = self.model
        if self._beliefs is None:
            return self.moves if change.beliefs == "kept" else None
        # The user's values must be possible ones. The small steps behind an interval need not be.
        self._beliefs.at(change.by_name(model.theta))
        return model.over_periods(self._beliefs.at(change.by_name(theta), checked=False))

    def walk(self, variants: list[Any], crowd: Crowd) -> Iterator[Period]:
        """Leave out the states that nobody is in, which in a life are nearly all."""
        for periods in zip(*(each.walk(crowd) for each in variants), strict=True):
            weights = torch.stack([each.weights for each in periods])
            there = weights.any(0).nonzero()[:, 0]
            yield Period(
                self.states.take(there),
                weights[:, there],
                torch.stack([each.policy[there] for each in periods]),
            )

    def mean_value(self, variants: list[Any], baselines: list[Any], origin: Crowd) -> Tensor:
        if self.model.horizon is None and self.model.schema.life is None:
            return super().mean_value(variants, baselines, origin)
        return torch.stack([each.mass(origin) @ each.stages[0].value / each.unit for each in variants])

    def locate(self, states: States, period: int = 0) -> Tensor:
        """Return each state's position among its own."""
        grid, period = self.model.grid, period if self.model.horizon else 0
        return grid.locate(self.model.encode(states.values)) + len(grid) * period

    def place(self, crowd: Crowd) -> Tensor:
        return self._opening if crowd is self.start else self.locate(crowd.states)

    def availability(self, states: States) -> Tensor:
        return states.available & self.model.grid.available[self.locate(states)]

    def doubts(self, outcome: FiniteOutcome, path: Iterable[Period]) -> list[str]:
        change, borrowed = outcome.change, self.model.grid.unobserved.repeat(self.model.horizon or 1, 1)
        share = 0.0
        if change.transitions is None and borrowed.any():
            share = float(outcome.long_run(self.start)[1] @ (outcome.stages[-1].policy * borrowed).sum(1))
        warning = (
            f"After the change, {share:.0%} of the choices are ones whose outcome the data never show. Their "
            "transitions are borrowed from the nearest state."
        )
        doubts = [warning] if share > BORROWED_SHARE else []
        if change.moves_differently and self.model.findings.get("pinned_by") == "nothing":
            doubts.append(
                "Nothing pins this reward down, and others that explain the choices as well would react "
                "otherwise to new transitions. Fit a utility, or a reward of the state alone."
            )
        return doubts


def new_transitions(grid: Grid, spec: Any) -> Transitions:
    """Other moves between the grid's states. The process ends as before, or as a FiniteMDP says."""
    spec = transitions_from_config(spec) if isinstance(spec, dict) else spec
    if isinstance(spec, str) or (isinstance(spec, Increments) and spec.probabilities is None):
        raise ValueError(
            "New transitions cannot be estimated. Give one matrix per action, a FiniteMDP, or an Increments "
            "with probabilities."
        )
    described = isinstance(spec, Increments | FiniteMDP)
    spec = spec if described else in_order(spec, grid.schema)
    if isinstance(spec, Increments):  # it has so many states for each combination of fixed traits
        others = grid.states * grid.states.new_tensor([name != spec.column for name in grid.schema.state])
        shape = spec.n_states * len(others.unique(dim=0)), grid.available.shape[1]
    else:
        shape = spec.n_states, spec.n_actions
    if shape != grid.available.shape:
        raise ValueError(
            f"The new transitions have {shape[0]} states and {shape[1]} actions, but the model's grid has "
            f"{len(grid)} and {grid.available.shape[1]}. A counterfactual keeps the grid."
        )
    survival = grid.transitions.row_sums()
    survival = torch.where(survival > 1 - 1e-12, 1.0, survival)
    if not described:
        # FiniteMDP checks that the rows in use are probabilities.
        checked = FiniteMDP(spec, survival * 0, 0.0, available=grid.available, terminal=survival == 0)
        return checked.transitions if (survival == 1).all() else checked.transitions.scale_rows(survival)
    try:
        cells = {name: column.unique() for name, column in zip(grid.schema.state, grid.states.T, strict=True)}
        other = build_grid(spec, grid.schema, _every_choice(grid, survival), cells)
    except ValueError as error:
        raise ValueError(f"The new transitions do not fit the model's grid. {error}") from None
    order = other.locate(grid.states).numpy()
    if (order[1:] > order[:-1]).all():
        return other.transitions
    return as_transitions([matrix[order][:, order] for matrix in other.transitions.matrices()])


def _every_choice(grid: Grid, survival: Tensor) -> Rows:
    """Stands in for the data, which a checkpoint lacks: each open choice goes on or ends as on the grid."""
    chances = torch.stack([1 - survival, survival], 2) * grid.available[..., None]
    index, action, goes_on = chances.nonzero().T
    weight = chances[index, action, goes_on]
    return Rows(
        grid.states, grid.available, index, action, index, weight > 0, goes_on > 0, weight, weight * 0, weight
    )
