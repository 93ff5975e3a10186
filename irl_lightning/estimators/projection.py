"""Expectations over the next state without a transition model: regressions on a basis, and their fixed points."""

import scipy.sparse
import torch
from torch import Tensor

from irl_lightning.data import Grid, Rows
from irl_lightning.estimators.likelihood import outer
from irl_lightning.estimators.stages import Total

RIDGES = torch.logspace(-8, 3, 34, dtype=torch.float64)  # per observation


class Regression:
    """Ridge regression of a function of s′ on the basis at s, over the rows of one action.

    The first feature is the constant, which is not penalised. Terminal rows count with a target of zero.
    """

    def __init__(self, basis: Tensor, rows: Rows, chosen: Tensor, weight: Tensor, total: Total) -> None:
        self.total = total
        self.index, self.next_index = rows.index[chosen], rows.next_index[chosen]
        self.weight, self.continues = weight[chosen], rows.continues[chosen].double()
        self.size = total(self.weight.sum())
        here = basis[self.index, 1:]
        self.mean = total(self.weight @ here) / self.size
        self.centred = here - self.mean
        self.variances, self.axes = torch.linalg.eigh(total(outer(self.weight, self.centred)))
        self.variances = self.variances.clamp(min=0.0)
        self.ridge = self.size * RIDGES[0]

    def at_next(self, values: Tensor) -> Tensor:
        return values[self.next_index] * self.continues[:, None]

    def fit(self, targets: Tensor) -> Tensor:
        """Weights [p, k] for targets [rows, k]."""
        weighted = self.weight[:, None] * targets
        return self.solve(self.total(weighted.sum(0)), self.total(self.centred.T @ weighted))

    def solve(self, sums: Tensor, moments: Tensor) -> Tensor:
        """Weights [p, k] from the weighted sums [k] of the targets and their moments [p − 1, k]."""
        # Axes along which the rows do not vary hold only rounding error.
        gain = torch.where(self.variances > 1e-13 * self.size, 1 / (self.variances + self.ridge), 0.0)
        slopes = self.axes @ (gain[:, None] * (self.axes.T @ moments))
        return torch.cat([(sums / self.size - self.mean @ slopes)[None], slopes])

    def tune(self, value: Tensor) -> None:
        """Choose the ridge for predicting value [S] at s′, by generalised cross-validation."""
        target = self.at_next(value[:, None])[:, 0]
        target = target - self.total(self.weight @ target) / self.size
        moments = self.axes.T @ self.total(self.centred.T @ (self.weight * target))
        ridges = self.size * RIDGES.to(value.device)[:, None]
        explained = (
            moments.square() * (self.variances + 2 * ridges) / (self.variances + ridges).square()
        ).sum(1)
        spread = self.total(self.weight @ target.square())
        residual = (spread - explained).clamp(min=0.0) + 1e-9 * spread + 1e-12 * self.size
        # Counting each degree of freedom 1.4 times curbs cross-validation's habit of undersmoothing.
        spare = self.size - 1.4 * (1 + (self.variances / (self.variances + ridges)).sum(1))
        error = torch.where(spare > 0, residual / spare.square(), torch.inf)
        self.ridge = ridges[-1 - error.flip(0).argmin(), 0]


class Projection:
    """E[f(s′) | s, a] ≈ basis(s) @ weights[a], for any function f given on the rows' states.

    With `exact`, the basis is one-hot and the regressions are the observed frequencies; a state that an
    action never leaves gets that action's mean.
    """

    def __init__(
        self, basis: Tensor, rows: Rows, weight: Tensor, total: Total, *, exact: bool = False
    ) -> None:
        self.basis, self.exact = basis, exact
        self.regressions = []
        for action in range(rows.available.shape[1]):
            chosen = rows.has_next & (rows.action == action)
            if total(chosen.sum()) == 0:
                chosen = rows.has_next
            self.regressions.append(Regression(basis, rows, chosen, weight, total))
            if exact:
                self.regressions[-1].ridge = self.regressions[-1].size * 1e-13

    def tune(self, value: Tensor) -> None:
        if not self.exact:
            for regression in self.regressions:
                regression.tune(value)

    def expect(self, values: Tensor) -> Tensor:
        """Weights [A, p, k] of the expectation of values [S, k]."""
        return torch.stack([regression.fit(regression.at_next(values)) for regression in self.regressions])

    def step(self, policy: Tensor) -> Tensor:
        """The map [A·p, A·p] from the weights of f(s,a) to those of E[Σ_a′ π(a′|s′) f(s′,a′) | s,a]."""
        return torch.cat([self.expect(share[:, None] * self.basis) for share in policy.T], 2).flatten(0, 1)

    def evaluate(self, policy: Tensor, flows: Tensor, discount: float) -> Tensor:
        """The TD fixed point: weights [A, p, k] of E[Σ_t βᵗ flow(s_{t+1}) | s,a] under the policy."""
        step, first = self.step(policy), self.expect(flows)
        return torch.linalg.solve(identity_like(step) - discount * step, first.flatten(0, 1)).view_as(first)

    def repeat(self, action: int, flow: Tensor, discount: float) -> Tensor:
        """Weights [p] of E[Σ_t βᵗ flow(s_{t+1}) | s] when one action is taken for ever.

        The rows of one action need not cover the states it leads to, and the regression can then amplify
        its own errors. The ridge rises until the iteration contracts.
        """
        regression = self.regressions[action]
        weighted = regression.weight[:, None] * regression.at_next(torch.cat([flow[:, None], self.basis], 1))
        sums, moments = regression.total(weighted.sum(0)), regression.total(regression.centred.T @ weighted)
        for _ in range(30):
            weights = regression.solve(sums, moments)
            first, step = weights[:, 0], discount * weights[:, 1:]
            if self.exact or not step.isfinite().all():
                break
            if torch.linalg.eigvals(step.cpu()).abs().max() < (1 + discount) / 2:
                break
            regression.ridge = regression.ridge * 4
        return torch.linalg.solve(identity_like(step) - step, first)


def identity_like(matrix: Tensor) -> Tensor:
    return torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)


def check_transitions(rows: Rows) -> None:
    if not rows.has_next.any():
        raise ValueError(
            "No row is followed by another row of the same id at the next time, so the data show no "
            "transitions. Check the id and time columns."
        )


def known_rows(grid: Grid, rows: Rows) -> Rows:
    """Every move of a known model as a row, weighted by its chance and by the data's visits to (s,a)."""
    visits = (grid.counts(rows) + 1e-3 * rows.weight.min()) * grid.available
    ends = (1 - grid.transitions.row_sums()).clamp(min=0.0)
    parts = []
    for action, matrix in enumerate(grid.transitions.matrices()):
        moves = scipy.sparse.hstack([matrix, ends[:, [action]].numpy()]).tocoo()  # one more column: the end
        index, target = (torch.from_numpy(side).long() for side in (moves.row, moves.col))
        weight = visits[index, action] * torch.from_numpy(moves.data)
        parts.append((index, torch.full_like(index, action), target, weight))
    index, chosen, target, weight = (torch.cat(part) for part in zip(*parts, strict=True))
    continues, none = target < len(grid), torch.zeros_like(weight)
    next_index = torch.where(continues, target, index)
    return Rows(
        grid.states, grid.available, index, chosen, next_index, weight > 0, continues, weight, none, none
    )
