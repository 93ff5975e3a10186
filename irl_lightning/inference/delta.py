"""The delta method for any figures that depend on θ, by central differences."""

from collections.abc import Callable

import torch
from torch import Tensor

Figures = dict[str, Tensor]

STEP = 0.01  # in standard errors
EDGE = 1e-12


def directions(theta: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Return small steps [·, K] along the errors' axes, and along each parameter of unknown variance."""
    known = covariance.diagonal().isfinite()
    units = covariance.diagonal()[known].sqrt()
    # By way of correlations, as the parameters' units may differ by many orders of magnitude.
    sizes, axes = torch.linalg.eigh(covariance[known][:, known] / units / units[:, None])
    steps = theta.new_zeros(len(units), len(theta))
    steps[:, known] = STEP * (units[:, None] * axes * sizes.clamp(min=0).sqrt()).T
    return steps, torch.diag(STEP * (1 + theta.abs()))[~known]


def differs(moved: Tensor, centre: Tensor) -> Tensor:
    """Say which figures have moved by more than rounding would move them."""
    return ~torch.isclose(moved, centre, rtol=1e-8, atol=0.0)


def standard_errors(figures: Callable[[Tensor], Figures], theta: Tensor, covariance: Tensor) -> Figures:
    """Return the figures' errors. They are NaN where a figure moves with a parameter of unknown variance."""
    centre, (steps, unknown) = figures(theta), directions(theta, covariance)
    variances = {name: torch.zeros_like(figure) for name, figure in centre.items()}
    for direction in steps:
        high, low = figures(theta + direction), figures(theta - direction)
        for name, variance in variances.items():
            variance += ((high[name] - low[name]) / (2 * STEP)).square()
    for direction in unknown:
        for name, moved in figures(theta + direction).items():
            variances[name][differs(moved, centre[name])] = torch.nan
    return {name: variance.sqrt() for name, variance in variances.items()}


def probability_interval(chance: Tensor, reach: Tensor) -> tuple[Tensor, Tensor]:
    """Symmetric in the log-odds, which are much nearer to linear in θ and keep the ends inside [0, 1]."""
    slope = chance * (1 - chance)
    low, high = (
        torch.where(
            slope > EDGE,
            (chance.logit() + side * reach / slope).sigmoid(),
            (chance + side * reach).clamp(0, 1),
        )
        for side in (-1, 1)
    )
    return low, high
