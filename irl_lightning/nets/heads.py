"""How a network's outputs become values, which are far larger than anything that it learns quickly."""

import torch
from torch import Tensor, nn

from irl_lightning.nets.constants import Constants


class ValueHead(Constants):
    """A level [N] and an expected next value [N, A], in units of σ, from A + 2 outputs of a network.

    The outputs are what all of these have in common, the level's own part, and each action's. They are
    deviations from a constant.

    A Bellman error restores only 1 − β of a mistake that all values share, and under momentum that mistake
    swings wide and drags the features with it. So, as in relative value iteration, training takes `centre`,
    the last step's mean deviation, off the targets. The term `drift` moves the constant until that is zero.
    """

    offset: Tensor  # the constant at the start
    horizon: Tensor  # 1/(1 − β·the share of rows that continue); zero until `calibrate`
    unit: Tensor  # the spread of the first targets
    variance: Tensor  # one more than the variance of a next value about its expectation
    centre: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.shift = nn.Parameter(torch.zeros(()))  # of the constant, in units of the horizon
        for name, start in {"offset": 0, "horizon": 0, "unit": 1, "variance": 1, "centre": 0}.items():
            self.register_constant(name, torch.tensor(start, dtype=torch.float64))

    def calibrate(self, flow: Tensor, continues: Tensor, weights: Tensor, discount: float) -> None:
        """Start at the constant c that solves c = E[continues · (flow + βc)], over rows [N]."""
        weights = weights / weights.sum().clamp(min=1e-300)
        self.horizon = 1 / (1 - discount * weights @ continues.double())
        self.offset = self.horizon * (weights @ (continues * flow))
        self.variance = 1 + weights @ (continues * (flow + discount * self.offset) - self.offset).square()
        self.unit = self.variance.sqrt()

    def constant(self) -> Tensor:
        return self.offset + self.horizon * self.shift.detach()

    def drift(self) -> Tensor:
        """½ centre², with the gradient that moves the constant toward the mean of the values."""
        return 0.5 * (self.shift - self.shift.detach() - self.centre).square()

    def deviation(self, outputs: Tensor) -> Tensor:
        """The level [N] less the constant."""
        return self.unit * (outputs[:, 0] + outputs[:, 1])

    def forward(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        values = self.unit * (outputs[:, :1] + outputs[:, 1:]) + self.constant()
        return values[:, 0], values[:, 1:]
