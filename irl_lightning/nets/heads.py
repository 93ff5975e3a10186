"""How a network's outputs become values, which are far larger than anything that it learns quickly."""

import torch
from torch import Tensor, nn

from irl_lightning.nets.constants import Constants

NOISE_WEIGHT = 150  # about the number of weights that the values take
LARGE_CONSTANT = 1e4  # beside it, float32 would round away the differences between values
SPEED = 3  # a unit of `shift` moves the constant by so many horizons


class ValueHead(Constants):
    """A level [N] and an expected next value [N, A], in units of σ, from A + 1 outputs of a network.

    The outputs are the level's deviation from a constant, and each action's gap from the level, which EV
    takes as given. So EV stays ahead of the level when a target moves, as in TD with gradient correction
    (Sutton et al. 2009). Otherwise GLADIUS's Q-player could run away from it.

    A Bellman error restores only 1 − β of a mistake that all values share, and under momentum that mistake
    swings wide and drags the features with it. So, as in relative value iteration, training takes `centre`,
    the last step's mean deviation, off the targets. The term `drift` moves the constant until that is zero.
    """

    offset: Tensor  # the constant at the start
    horizon: Tensor  # 1/(1 − β·the share of rows that continue); zero until `calibrate`
    unit: Tensor  # of the outputs: the spread of the first targets, unless held back
    variance: Tensor  # one more than the variance of a next value about its expectation
    centre: Tensor
    gap: Tensor  # the last step's mean of the anchor's gap
    remainder: Tensor  # what the constant still lacked when training ended; predictions add it
    survival: Tensor  # [A]: each action's chance of going on, if that does not depend on the state; or empty

    def __init__(self) -> None:
        super().__init__()
        self.shift = nn.Parameter(torch.zeros(()))  # of the constant
        for name in ("offset", "horizon", "unit", "variance", "centre", "gap"):
            self.register_constant(name, torch.tensor(name in ("unit", "variance"), dtype=torch.float32))
        self.register_constant("remainder", torch.zeros((), dtype=torch.float64))
        self.register_constant("survival", torch.empty(0), persistent=False)

    def calibrate(self, flow: Tensor, continues: Tensor, weights: Tensor, discount: float) -> None:
        """Start at the constant c that solves c = E[continues · (flow + βc)], over rows [N]."""
        weights = weights / weights.sum().clamp(min=1e-300)
        horizon = 1 / (1 - discount * weights @ continues.double())
        offset = horizon * (weights @ (continues * flow))
        targets = continues * (flow + discount * offset)
        if self.survival.numel():
            survival = weights @ continues.double()
            targets = targets + self._offset_ends(continues, survival, offset, survival)
        variance = 1 + weights @ (targets - offset).square()
        dtype = self.shift.dtype if offset.abs() < LARGE_CONSTANT else torch.float64
        start = torch.stack([horizon, offset, variance, variance.sqrt(), 0 * offset, 0 * offset]).to(dtype)
        self.horizon, self.offset, self.variance, self.unit, self.centre, self.gap = map(torch.clone, start)

    def end_noise(self, actions: Tensor, continues: Tensor, anchor: int) -> Tensor:
        """[N]: what chance ends took from V(s′) beyond their due. Its mean is zero in every state."""
        return self._offset_ends(continues, self.survival[actions], self.constant(), self.survival[anchor])

    @staticmethod
    def _offset_ends(continues: Tensor, survival: Tensor, constant: Tensor, anchors: Tensor) -> Tensor:
        """Any multiple of the surprise keeps the mean, and the usual V(s′) removes the most noise."""
        return constant / anchors.clamp(min=0.5) * (survival - continues.to(survival.dtype))

    def hold_back(self, n_rows: Tensor) -> None:
        """Let the values vary less, the noisier their targets are for so many of the anchor's rows.

        With many columns a network can fit that noise, and then feeds it back to itself as targets.
        """
        self.unit = (1 / (1 + NOISE_WEIGHT * self.variance / n_rows)).to(self.unit.dtype)

    def constant(self) -> Tensor:
        return self.offset + SPEED * self.horizon * self.shift.detach()

    def drift(self) -> Tensor:
        """½ centre², with the gradient that moves the constant toward the mean of the values."""
        return 0.5 * (self.shift - self.shift.detach() - self.centre).square()

    def forward(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        outputs = outputs.to(torch.promote_types(outputs.dtype, self.offset.dtype))
        level = self.unit * outputs[:, 0] + self.constant()
        return level, level.detach()[:, None] + self.unit * outputs[:, 1:]
