"""The saddle point of GLADIUS's Bellman term in the two players' last layers.

Write δ for the TD error on an anchor row and d = βEV − (Q − r*) for the gap that the EV-player opens. The
term is then E[2δd − d²]. The best d is the projection of δ on the EV-player's features, which leaves the
Q-player the squared length of that projection: least squares in the level of Q.
"""

import torch
from torch import Tensor

from irl_lightning.stats.projection import identity_like
from irl_lightning.stats.regression import Regression


class Saddle:
    level: Tensor  # weights of Q(s,a*) − r* on the Q-player's features
    gap: Tensor  # weights of d on the basis

    def __init__(self, regression: Regression, discount: float) -> None:
        self.regression, self.discount = regression, discount
        self.ridge = regression.ridge.clamp(min=1e-12 * regression.size)
        firm = regression.variances > self.ridge
        slopes = regression.axes[:, firm] * regression.variances[firm].rsqrt()
        unit = regression.size.rsqrt()
        # The basis times `whiten` is orthonormal over the anchor rows.
        self.whiten = torch.block_diag(unit.reshape(1, 1), slopes)
        self.whiten[0, 1:] = -regression.mean @ slopes
        tests = torch.cat([unit.expand(len(regression.weight), 1), regression.centred @ slopes], 1)
        self.weighted_tests = (regression.weight[:, None] * tests).T

    def solve(self, value: Tensor, features: Tensor) -> None:
        """For V [S] without its level, and the Q-player's features [S, f], the constant first."""
        regression = self.regression
        slopes = features[regression.index] - self.discount * regression.at_next(features)
        system = torch.cat([self.discount * regression.at_next(value[:, None]), slopes], 1)
        system = regression.all_reduce(self.weighted_tests @ system)
        target, matrix = system[:, 0], system[:, 1:]
        ridge = self.ridge * identity_like(matrix.T)
        ridge[0, 0] = 0.0
        self.level = torch.linalg.solve(matrix.T @ matrix + ridge, matrix.T @ target)
        self.gap = self.whiten @ (target - matrix @ self.level)

    def penalty(self) -> Tensor:
        return self.ridge * self.level[1:].square().sum()
