"""Ridge regression of a function at the next state on a basis at this one."""

from copy import copy

import torch
from torch import Tensor

from irl_lightning.stats.likelihood import outer
from irl_lightning.stats.reduce import AllReduce

RIDGES = torch.logspace(-8, 3, 34, dtype=torch.float64)  # per observation


class Regression:
    """Over weighted moves from `index` to `next_index`; one that does not continue has a target of zero.

    The first feature is the constant, which is not penalised. The others shrink toward zero, or, if the
    state is `persistent`, toward the weights of the function itself: no change from one period to the next.
    """

    def __init__(
        self,
        basis: Tensor,
        index: Tensor,
        next_index: Tensor,
        continues: Tensor,
        weight: Tensor,
        all_reduce: AllReduce,
    ) -> None:
        self.index, self.next_index, self.weight, self.all_reduce = index, next_index, weight, all_reduce
        self.continues = None if continues.all() else continues.double()[:, None]
        self.size = all_reduce(weight.sum())
        here = basis[index, 1:]
        self.mean = all_reduce(weight @ here) / self.size
        self.centred = here.sub_(self.mean)
        self._decompose(all_reduce(outer(weight, self.centred)))
        self.ridge = self.size * RIDGES[0]
        self.persistent = False

    def _decompose(self, scatter: Tensor) -> None:
        variances, self.axes = torch.linalg.eigh(scatter)
        # Axes along which the rows do not vary hold only rounding error.
        self.variances = variances * (variances > 1e-13 * self.size)

    def widen(self, gram: Tensor, cross: Tensor) -> tuple["Regression", Tensor]:
        """The same prior on more rows, and their `moments`. The sums are of features centred as here."""
        wide, shift = copy(self), gram[0, 1:] / gram[0, 0]
        wide.size, wide.mean = gram[0, 0], self.mean + shift
        wide._decompose(gram[1:, 1:] - wide.size * shift[:, None] * shift)
        return wide, torch.cat([cross[:1], cross[1:] - shift[:, None] * cross[:1]])

    def at_next(self, values: Tensor) -> Tensor:
        """Values [S, k] at each move's end."""
        after = values[self.next_index]
        return after if self.continues is None else after * self.continues

    def moments(self, values: Tensor) -> Tensor:
        """Weighted sums [p, k] of the values at s′, times the constant and the centred features."""
        weighted = self.at_next(values).mul_(self.weight[:, None])
        return self.all_reduce(torch.cat([weighted.sum(0, keepdim=True), self.centred.T @ weighted]))

    def solve(self, moments: Tensor, own: Tensor | None = None) -> Tensor:
        """Weights [p, k]; `own` are the weights of the function itself."""
        signal = (self.variances > 0)[:, None] * (self.axes.T @ moments[1:])
        if self.persistent and own is not None:
            signal = signal + self.ridge * (self.axes.T @ own[1:])
        slopes = self.axes @ (signal / (self.variances + self.ridge)[:, None])
        return torch.cat([moments[:1] / self.size - self.mean @ slopes, slopes])

    def tune(self, value: Tensor, own: Tensor) -> None:
        """Choose the ridge and the prior for predicting value [S], by generalised cross-validation."""
        after = self.at_next(value[:, None])[:, 0]
        targets = torch.stack([after, after - self.centred @ own[1:]], 1)
        targets = targets - self.all_reduce(self.weight @ targets) / self.size
        signal = self.axes.T @ self.all_reduce(self.centred.T @ (self.weight[:, None] * targets))
        spread = self.all_reduce(self.weight @ targets.square())
        ridges = self.size * RIDGES.to(value.device).flip(0)[:, None]  # a tie goes to the largest
        explained = (self.variances + 2 * ridges) / (self.variances + ridges).square() @ signal.square()
        residual = (spread - explained).clamp(min=0.0) + 1e-9 * spread[0] + 1e-12 * self.size
        # Counting each degree of freedom 1.4 times curbs cross-validation's habit of undersmoothing.
        spare = self.size - 1.4 * (1 + (self.variances / (self.variances + ridges)).sum(1, keepdim=True))
        ridge, prior = divmod(int(torch.where(spare > 0, residual / spare.square(), torch.inf).argmin()), 2)
        self.ridge, self.persistent = ridges[ridge, 0], bool(prior)
