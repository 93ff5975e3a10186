"""Counterfactuals on a grid: the changed model, solved exactly."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from irl_lightning.data import Grid, Increments, Rows, build_grid, transitions_from_config
from irl_lightning.data.transitions.grid import in_order
from irl_lightning.dp import (
    FiniteMDP,
    Transitions,
    as_transitions,
    long_run_shares,
    soft_fixed_point,
)
from irl_lightning.estimators.structural.base import Structural
from irl_lightning.inference.change import Change
from irl_lightning.inference.scenario import Outcome, Scenario

BORROWED_SHARE = 0.05


class Exact(Scenario):
    method = "Solved exactly on the model's grid."

    def __init__(self, model: Structural, change: Change) -> None:
        self.model, self.change, self.grid = model, change, model.grid
        if change.transitions is not None:
            moves = new_transitions(model.grid, change.transitions)
            self.grid = replace(model.grid, transitions=moves, unobserved=model.grid.unobserved & False)
        problem = model.problem(self.grid, model.counts)
        self.states, self.available, self.moves = problem.states, problem.available, problem.transitions
        self.allowed = change.allowed(self.states, self.available)
        self.start = torch.zeros_like(self.states[:, 0])
        self.start[: len(self.grid)] = model.start_counts / model.start_counts.sum()
        self._guess: Tensor | None = None

    def solve(self, theta: Tensor) -> Outcome:
        model, reward = self.model, self.change.reward(self.states, theta)
        solution = soft_fixed_point(
            self.moves,
            reward,
            model.discount_at(theta),
            scale=model.scale,
            available=self.allowed,
            start=self._guess,
        )
        self._guess = solution.value
        shares = long_run_shares(self.moves, solution.policy, self.start)

        def q_at(states: Tensor, periods: Tensor) -> Tensor:
            return solution.q[self._locate(states) + len(self.grid) * periods]

        return Outcome(solution.q, shares, shares @ solution.policy, q_at)

    def availability(self, states: Tensor, stated: Tensor) -> Tensor:
        return stated & self.grid.available[self._locate(states)]

    def doubts(self, outcome: Outcome) -> list[str]:
        policy = (outcome.q / self.model.scale).masked_fill(~self.allowed, -torch.inf).softmax(1)
        borrowed = self.grid.unobserved.repeat(self.model.horizon or 1, 1)
        share = float(outcome.state_shares @ (policy * borrowed).sum(1))
        warning = (
            f"After the change, {share:.0%} of the choices are ones whose outcome the data never show. Their "
            "transitions are borrowed from the nearest state."
        )
        doubts = [warning] if share > BORROWED_SHARE else []
        if self.change.transitions is not None and self.model.findings.get("pinned_by") == "nothing":
            doubts.append(
                "Nothing pins this reward down, and others that explain the choices as well would react "
                "otherwise to new transitions. Fit a utility, or a reward of the state alone."
            )
        return doubts

    def _locate(self, states: Tensor) -> Tensor:
        return self.grid.locate(self.model.encode(states))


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
