"""How a network's outputs become values, which are far larger than anything that it learns quickly."""

import torch
from torch import Tensor, nn

from irl_lightning.nets.constants import Constants


class ValueHead(Constants):
    """A level [N] and an expected next value [N, A], in units of σ, from A + 2 outputs of a network.

    The outputs are what all of these have in common, the level's own part, and each action's. Beneath them
    lies a constant. A Bellman error shrinks a mistake in that by only 1 − β, so a step in `shift` counts
    1/(1 − β) times, and the constant is learnt as fast as the rest.
    """

    offset: Tensor  # the constant at the start
    horizon: Tensor  # 1/(1 − β·the share of rows that continue); zero until `calibrate`
    unit: Tensor  # the spread of the first targets
    variance: Tensor  # one more than the variance of a next value about its expectation

    def __init__(self) -> None:
        super().__init__()
        self.shift = nn.Parameter(torch.zeros(()))
        for name, start in {"offset": 0.0, "horizon": 0.0, "unit": 1.0, "variance": 1.0}.items():
            self.register_constant(name, torch.tensor(start, dtype=torch.float64))

    def calibrate(self, flow: Tensor, continues: Tensor, weights: Tensor, discount: float) -> None:
        """Start at the constant c that solves c = E[continues · (flow + βc)], over rows [N]."""
        weights = weights / weights.sum().clamp(min=1e-300)
        self.horizon = 1 / (1 - discount * weights @ continues.double())
        self.offset = self.horizon * (weights @ (continues * flow))
        self.variance = 1 + weights @ (continues * (flow + discount * self.offset) - self.offset).square()
        self.unit = self.variance.sqrt()

    def constant(self) -> Tensor:
        """Its gradient reaches `shift` as it would a plain bias."""
        return self.offset + self.shift + (self.horizon - 1) * self.shift.detach()

    def forward(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        values = self.unit * (outputs[:, :1] + outputs[:, 1:]) + self.constant()
        return values[:, 0], values[:, 1:]
