"""Draws from the rows of probability matrices, for all agents at once."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from irl_lightning.dp import Kronecker, Transitions


class RowSampler:
    """Draws a column for each requested row, in proportion to that row's entries."""

    def __init__(self, weights: Any) -> None:
        matrix = sp.csr_array(weights)
        self._columns, self._bounds = matrix.indices.astype(np.int64), matrix.indptr
        # One running total over all rows lets a single binary search serve every agent.
        self._total = np.concatenate([[0.0], matrix.data.cumsum()])

    def __call__(self, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        first, end = self._bounds[rows], self._bounds[rows + 1]
        point = rng.uniform(self._total[first], self._total[end])
        entry = np.searchsorted(self._total, point, side="right") - 1
        return self._columns[np.minimum(entry, end - 1)]


def next_state_sampler(transitions: Transitions) -> Callable[..., np.ndarray]:
    """A function from (state, action, rng) to the next state."""
    if isinstance(transitions, Kronecker):
        axes = [[factor.numpy() for factor in axis] for axis in zip(*transitions.factors, strict=True)]
    else:
        axes = [transitions.matrices()]
    samplers = [RowSampler(sp.vstack([sp.csr_array(matrix) for matrix in axis])) for axis in axes]
    return partial(_draw_next, samplers, [axis[0].shape[0] for axis in axes])


def _draw_next(
    samplers: list[RowSampler],
    sizes: list[int],
    state: np.ndarray,
    action: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    positions = np.unravel_index(state, sizes)
    moved = [
        draw(action * size + position, rng)
        for draw, size, position in zip(samplers, sizes, positions, strict=True)
    ]
    return np.asarray(np.ravel_multi_index(moved, sizes))
