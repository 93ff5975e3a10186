"""Expectations over the next state without a transition model: regressions, and their fixed points."""

import scipy.sparse
import torch
from torch import Tensor

from irl_lightning.data import Grid, Rows
from irl_lightning.dp.limits import check_dense, check_unknowns
from irl_lightning.stats.reduce import AllReduce
from irl_lightning.stats.regression import Regression


class Projection:
    """E[f(s′) | s, a] ≈ basis(s) @ weights[a], for any function f given on the rows' states.

    With `exact`, the basis is one-hot and the regressions are the observed frequencies; a state that an
    action never leaves gets that action's mean. An action with no observed outcome borrows all actions' rows.
    """

    def __init__(
        self, basis: Tensor, rows: Rows, weight: Tensor, all_reduce: AllReduce, *, exact: bool = False
    ) -> None:
        self.basis, self.exact = basis, exact
        self.regressions = []
        for action in range(rows.available.shape[1]):
            chosen = rows.has_next & (rows.action == action)
            if all_reduce(chosen.sum()) == 0:
                chosen = rows.has_next
            moves = (part[chosen] for part in (rows.index, rows.next_index, rows.continues, weight))
            self.regressions.append(Regression(basis, *moves, all_reduce))  # type: ignore[call-arg, arg-type]
            if exact:
                self.regressions[-1].ridge = self.regressions[-1].size * 1e-13
        if not exact:
            everywhere = torch.arange(len(basis), device=basis.device)
            visits = basis.new_zeros(len(basis)).index_add(0, rows.index, weight)
            visits = visits.index_add(0, rows.next_index, weight)
            self.itself = Regression(basis, everywhere, everywhere, everywhere >= 0, visits, all_reduce)

    def tune(self, value: Tensor) -> None:
        """Choose how each regression shrinks, by how well it then predicts value [S]."""
        if not self.exact:
            own = self.itself.solve(self.itself.moments(value[:, None]))[:, 0]
            for regression in self.regressions:
                regression.tune(value, own)

    def own(self, values: Tensor) -> Tensor | None:
        """The weights of the values themselves, if a regression shrinks toward them."""
        wanted = any(regression.persistent for regression in self.regressions)
        return self.itself.solve(self.itself.moments(values)) if wanted else None

    def expect(self, values: Tensor) -> Tensor:
        """Weights [A, p, k] of the expectation of values [S, k]."""
        own = self.own(values)
        return torch.stack([each.solve(each.moments(values), own) for each in self.regressions])

    def step(self, policy: Tensor, discount: float) -> Tensor:
        """The map [A·p, A·p] from the weights of f(s,a) to those of E[Σ_a′ π(a′|s′) f(s′,a′) | s,a]."""
        return self._contraction(self.regressions, list(policy.T), discount)

    def evaluate(self, policy: Tensor, flows: Tensor, discount: float) -> Tensor:
        """The TD fixed point: weights [A, p, k] of E[Σ_t βᵗ flow(s_{t+1}) | s,a] under the policy."""
        step, first = self.step(policy, discount), self.expect(flows)
        return torch.linalg.solve(identity_like(step) - discount * step, first.flatten(0, 1)).view_as(first)

    def influence(self, policy: Tensor, discount: float, mass: Tensor, all_reduce: AllReduce) -> Tensor:
        """The adjoint of `evaluate`, for a mass [S, A, k] on its predictions.

        Weights [A, p, k] of the effect that a unit of TD error in one row at (s,a) has on their sum.
        """
        step = self.step(policy, discount)
        moments = all_reduce(torch.stack([self.basis.T @ part for part in mass.unbind(1)]))
        moments = torch.linalg.solve(identity_like(step) - discount * step.T, moments.flatten(0, 1)).view_as(
            moments
        )
        return torch.stack(
            [
                each.solve(torch.cat([part[:1], part[1:] - each.mean[:, None] * part[:1]]))
                for each, part in zip(self.regressions, moments, strict=True)
            ]
        )

    def repeat(self, action: int, flow: Tensor, discount: float) -> Tensor:
        """Weights [p] of E[Σ_t βᵗ flow(s_{t+1}) | s] when one action is taken for ever."""
        return self.follow([action], torch.ones_like(flow)[:, None], flow, discount)[:, 0]

    def follow(self, actions: list[int], shares: Tensor, flow: Tensor, discount: float) -> Tensor:
        """The same [p, K] after each of K actions, when those are taken for ever with `shares` [S, K]."""
        step = self._contraction([self.regressions[action] for action in actions], list(shares.T), discount)
        first = self.expect(flow[:, None])[actions, :, 0]
        return torch.linalg.solve(identity_like(step) - discount * step, first.flatten()).view_as(first).T

    def _contraction(self, regressions: list[Regression], shares: list[Tensor], discount: float) -> Tensor:
        """Blocks of weights for each share [S] times the basis."""
        columns = []
        for share in shares:
            values = share[:, None] * self.basis
            columns.append(([each.moments(values) for each in regressions], self.own(values)))
        return self.contract(regressions, columns, discount)

    def contract(
        self,
        regressions: list[Regression],
        columns: list[tuple[list[Tensor], Tensor | None]],
        discount: float,
    ) -> Tensor:
        """Solve each block column's moments; the ridges rise until the map contracts.

        The rows of an action need not cover the states where it is needed, and a regression can then
        amplify its own errors.
        """
        for attempt in range(20):
            blocks = [
                [each.solve(moments[i], own) for moments, own in columns]
                for i, each in enumerate(regressions)
            ]
            step = torch.cat([torch.cat(row, 1) for row in blocks])
            if self.exact or not step.isfinite().all():
                break
            if discount * torch.linalg.eigvals(step.cpu()).abs().max() < (1 + discount) / 2:
                break
            least = min(float(each.ridge / each.size) for each in regressions)
            for each in regressions:
                each.ridge = each.ridge.clamp(min=6 * least * each.size)
                each.persistent &= attempt < 12
        return step


def identity_like(matrix: Tensor) -> Tensor:
    return torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)


def check_projection(rows: Rows, size: int, *, exact: bool, joint: str | None = None) -> None:
    """Refuse a basis of `size` features that is too large for these rows.

    `joint` is for a method that solves for all actions' weights at once, and names its way out.
    """
    n_actions = rows.available.shape[1]
    remedy = "Bin the state columns, or use the neural or spline model in place of the table."
    if exact:
        check_dense("The table's indicators", {"distinct rows": len(rows), "states": size}, remedy)
    else:
        remedy = "Merge rare actions or categories, or use fewer state columns."
    check_dense("The regressions", {"actions": n_actions, "pairs of features": size**2}, remedy)
    if joint and exact:
        weights = n_actions * size
        check_dense("The fixed point", {"state-action pairs": weights, "successors": weights}, joint)
    elif joint:
        check_unknowns("The fixed point", {"actions": n_actions, "features": size}, joint)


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
