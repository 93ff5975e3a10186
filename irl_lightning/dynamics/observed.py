"""Transition matrices on a finite set of states, counted from the observed moves."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
import torch
from scipy.spatial import KDTree
from torch import Tensor

from irl_lightning.data import Rows
from irl_lightning.dp import Transitions, as_transitions
from irl_lightning.dynamics.laws import Laws
from irl_lightning.dynamics.learned import States


class ObservedMoves:
    """Each of S states moves as the rows in it did, or as its nearest neighbour's did if it has none.

    Args:
        points: The states' coordinates [S, k], in which neighbours are near.
        rows: Moves between the S states.
    """

    def __init__(self, points: Tensor, rows: Rows) -> None:
        self.rows, self.size = rows, len(points)
        counts = rows.counts(rows.weight * rows.has_next)
        self._pools = [self._pool(points.numpy(), each.numpy()) for each in counts.T]

    def _pool(self, points: np.ndarray, counts: np.ndarray) -> sp.csr_array:
        """Return the matrix [S, S] that marks the state from whose moves each state's are counted."""
        seen = np.flatnonzero(counts)
        if not len(seen):
            return sp.csr_array((self.size, self.size))
        nearest = seen[KDTree(points[seen]).query(points)[1]]
        return sp.csr_array((np.ones(self.size), (np.arange(self.size), nearest)), (self.size,) * 2)

    def transitions(self, weights: Tensor) -> Transitions:
        """Return the matrices for these weights [N] of the rows. A row's sum is the chance of going on."""
        rows, matrices = self.rows, []
        source, target = rows.index.numpy(), rows.next_index.numpy()
        for action, pool in enumerate(self._pools):
            mine = (weights * rows.has_next * (rows.action == action)).numpy()
            moves = sp.csr_array((mine * rows.continues.numpy(), (source, target)), pool.shape)
            moves.eliminate_zeros()
            total = pool @ np.bincount(source, mine, self.size)
            # An action whose outcome is never seen leaves the state as it is.
            matrix = sp.diags_array(1 / np.where(total > 0, total, 1)) @ pool @ moves
            matrices.append(sp.csr_array(matrix + sp.diags_array(1.0 * (total == 0))))
        return as_transitions(matrices)


def in_cells(rows: Rows, cell: Tensor) -> dict[str, Tensor]:
    """Return the fields of rows but for their states, each of which is replaced by the number of its cell."""
    fields = vars(rows) | {"index": cell[rows.index], "next_index": cell[rows.next_index]}
    return {name: field for name, field in fields.items() if name not in ("states", "available")}


def between(cells: States, parts: list[dict[str, Tensor]]) -> Rows:
    """Join what `in_cells` returned into the moves between these cells."""
    return Rows(*cells, **{name: torch.cat([part[name] for part in parts]) for name in parts[0]})


def under_laws(
    transitions: Transitions, states: States, laws: Laws, locate: Callable[[States], Tensor]
) -> Transitions:
    """Redirect each move to the state in which the laws' columns are as the laws say."""
    matrices = []
    for action, matrix in enumerate(each.tocoo() for each in transitions.matrices()):
        source, target = (torch.from_numpy(each.astype(np.int64)) for each in matrix.coords)
        following = laws(states.values[source], torch.full_like(source, action), states.values[target])
        if (moved := (following != states.values[target]).any(1) & states.available[source, action]).any():
            target[moved] = locate(States(following[moved], states.available[target[moved]]))
        matrices.append(sp.csr_array((matrix.data, (source.numpy(), target.numpy())), matrix.shape))
    return as_transitions(matrices)
