"""Finds the parameters at which beliefs would be right, to be tested against the agents' own."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from irl_lightning.data import Grid, Rows
from irl_lightning.finite.beliefs import GridBeliefs, ImpossibleBeliefError, Values, slope
from irl_lightning.finite.distortions import Distortion
from irl_lightning.stats.likelihood import maximise, outer


def right_on_grid(
    beliefs: GridBeliefs, values: Values, names: list[str], rows: Rows, grid: Grid
) -> dict[str, Any]:
    """Fit the beliefs' own parameters to the observed moves, by maximum likelihood.

    Returns:
        The "names", the "observed" values, and their "covariance". If the beliefs rule an observed move out,
        there are only the names.
    """
    start, named = _free(values, names)
    moves = rows.take(rows.continues)
    where = grid.locate(moves.states)
    sources = np.array((moves.action * len(grid) + where[moves.index]).tolist(), int)
    targets = np.array(where[moves.next_index].tolist(), int)

    def log_chances(at: Values, checked: bool = False) -> Tensor:
        operator = beliefs.at(at, checked=checked)
        return torch.tensor(np.ravel(sp.vstack(operator.matrices(), "csr")[sources, targets])).log()

    def height(theta: Tensor) -> Tensor:
        try:
            return moves.weight @ log_chances(named(theta), True)
        except ImpossibleBeliefError:
            return theta.new_tensor(-torch.inf)

    def derivatives(theta: Tensor) -> tuple[Tensor, Tensor]:
        scores = torch.stack([slope(log_chances, named(theta), name) for name in names], 1).nan_to_num()
        return moves.weight @ scores, outer(moves.weight, scores)

    if not len(moves) or not height(start).isfinite():
        return {"names": names}
    theta = maximise(height, derivatives, start, enough=1e-8).theta
    covariance = torch.linalg.pinv(derivatives(theta)[1], hermitian=True)
    return {"names": names, "observed": theta.tolist(), "covariance": covariance.tolist()}


def right_distortion(beliefs: Distortion, values: Values, names: list[str]) -> dict[str, Any]:
    """Find the parameters at which the distortion leaves every next state as it is. They have no error."""
    start, named = _free(values, names)
    goes_on, spread = beliefs.rows.continues, beliefs.real.std(0).clamp(min=1e-12)

    def gaps(at: Values) -> Tensor:
        return ((beliefs.arrivals(at) - beliefs.real) / spread)[goes_on].flatten()

    def derivatives(theta: Tensor) -> tuple[Tensor, Tensor]:
        slopes = torch.stack([slope(gaps, named(theta), name) for name in names], 1)
        return -gaps(named(theta)) @ slopes, slopes.T @ slopes

    theta = maximise(
        lambda each: -gaps(named(each)).square().sum() / 2, derivatives, start, enough=1e-12
    ).theta
    if gaps(named(theta)).abs().max() > 1e-4:
        return {"names": names}
    return {"names": names, "observed": theta.tolist(), "covariance": np.zeros((len(names),) * 2).tolist()}


def _free(values: Values, names: list[str]) -> tuple[Tensor, Callable[[Tensor], Values]]:
    """Return these parameters as a vector, and the function that puts such a vector back among the rest."""

    def named(theta: Tensor) -> Values:
        return {**values, **dict(zip(names, theta.tolist(), strict=True))}

    return torch.tensor([values[name] for name in names], dtype=torch.float64), named
