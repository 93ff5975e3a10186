"""The mean and deviation that scale the states, from rows that come a piece at a time."""

import numpy as np


class Moments:
    """The weighted mean and variance of each column, merged as in Chan, Golub and LeVeque."""

    def __init__(self, n_columns: int) -> None:
        self.mass = 0.0
        self._origin, self._shift, self._variance = np.zeros((3, n_columns))

    def add(self, states: np.ndarray, weight: np.ndarray) -> None:
        if not self.mass:
            # Measured from a visited state, a constant column has a variance of exactly zero.
            self._origin = states[0].astype(np.float64)
        mass = float(weight.sum())
        self.mass += mass
        share, part = weight / mass, mass / self.mass
        with np.errstate(over="ignore", invalid="ignore"):
            centred = states - self._origin
            shift = share @ centred
            centred -= shift
            variance = share @ np.square(centred, out=centred)
            step = shift - self._shift
            self._variance = (1 - part) * (self._variance + part * step**2) + part * variance
            self._shift = self._shift + part * step

    @property
    def mean(self) -> np.ndarray:
        return self._origin + self._shift

    @property
    def std(self) -> np.ndarray:
        """1 for a constant column, and not finite for one whose values are too large to square."""
        return np.where(self._variance == 0, 1.0, np.sqrt(self._variance))
