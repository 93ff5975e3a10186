"""The delta method for any figures that depend on θ, by central differences."""

from collections.abc import Callable

import torch
from torch import Tensor

Figures = dict[str, Tensor]

STEP = 0.01  # in standard errors
EDGE = 1e-12


def standard_errors(
    figures: Callable[[Tensor], Figures], theta: Tensor, covariance: Tensor, step: float = STEP
) -> Figures:
    """NaN for a figure that moves with a parameter whose variance is unknown."""
    known = covariance.diagonal().isfinite()
    units = covariance.diagonal()[known].sqrt()
    # By way of correlations, as the parameters' units may differ by many orders of magnitude.
    sizes, axes = torch.linalg.eigh(covariance[known][:, known] / units / units[:, None])
    directions = theta.new_zeros(len(units), len(theta))
    directions[:, known] = step * (units[:, None] * axes * sizes.clamp(min=0).sqrt()).T

    centre = figures(theta)
    variances = {name: torch.zeros_like(figure) for name, figure in centre.items()}
    for direction in directions:
        high, low = figures(theta + direction), figures(theta - direction)
        for name, variance in variances.items():
            variance += ((high[name] - low[name]) / (2 * step)).square()
    for direction in torch.diag(STEP * (1 + theta.abs()))[~known]:
        for name, moved in figures(theta + direction).items():
            variances[name][~torch.isclose(moved, centre[name], rtol=1e-8, atol=0.0)] = torch.nan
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
