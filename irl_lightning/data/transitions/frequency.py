"""Transition matrices from the observed moves between states."""

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from irl_lightning.data.labels import advise_fewer_labels
from irl_lightning.data.rows import Rows
from irl_lightning.data.schema import Schema
from irl_lightning.dp.limits import check_dense

# Beyond this many dimensions a k-d tree is slower than comparing all pairs.
_TREE_DIMENSIONS = 12
_NUDGE = 1e-8  # in standard deviations


def observed_moves(
    schema: Schema, rows: Rows, states: Tensor, position: Tensor
) -> tuple[list[sp.csr_array], Tensor]:
    """One matrix per action, and which state-action pairs [S, A] had to borrow their row.

    `position` [U] places the table of `rows` among `states` [S, D].
    """
    n = len(states)
    source, target = position[rows.index].numpy(), position[rows.next_index].numpy()
    weight, continues = (rows.weight * rows.has_next).numpy(), rows.continues.numpy()
    points = _coordinates(schema, states)
    # Ties go to the lower state. Left to rounding, they would depend on the columns' units.
    queries = points - _NUDGE * torch.arange(1.0, points.shape[1] + 1, dtype=torch.float64).rsqrt()
    matrices, unobserved = [], []
    for a, label in enumerate(schema.actions):
        taken = (rows.action.numpy() == a) & (weight > 0)
        if not taken.any():
            raise ValueError(
                f"No row with the action {label!r} has a successor, so its transitions are unknown. If it "
                "ends the process, mark those rows in a `terminal` column; otherwise give `transitions`."
            )
        # Terminal rows count in the total but lead nowhere, which leaves their share missing.
        total = np.bincount(source[taken], weight[taken], minlength=n)
        moves = taken & continues
        shares = weight[moves] / total[source[moves]]
        matrix = sp.csr_array((shares, (source[moves], target[moves])), shape=(n, n))
        seen, unseen = np.flatnonzero(total > 0), np.flatnonzero(total == 0)
        donor = np.arange(n)
        if len(unseen):
            donor[unseen] = seen[_nearest(points[seen], queries[unseen])]
        matrices.append(matrix[donor])
        unobserved.append(total == 0)
    return matrices, torch.from_numpy(np.stack(unobserved, axis=1))


def _coordinates(schema: Schema, states: Tensor) -> Tensor:
    """Standardised states, in which any two categories are equally far apart."""
    if schema.categories:
        check_dense(
            "The search for each state's nearest neighbour",
            {"states": len(states), "categories": sum(map(len, schema.categories.values()))},
            advise_fewer_labels(schema.categories),
        )
    scaled = (states - states.new_tensor(schema.mean)) / states.new_tensor(schema.std)
    parts = [
        torch.nn.functional.one_hot(states[:, d].long()) if name in schema.categories else scaled[:, d, None]
        for d, name in enumerate(schema.state)
    ]
    return torch.cat([part.double() for part in parts], dim=1)


def _nearest(points: Tensor, queries: Tensor) -> np.ndarray:
    if points.shape[1] <= _TREE_DIMENSIONS and len(points) * len(queries) > 1e6:
        from scipy.spatial import KDTree

        return KDTree(points.numpy()).query(queries.numpy())[1]
    squares = points.square().sum(1)
    chunks = queries.split(max(1, 2**22 // len(points)))
    return torch.cat([torch.addmm(squares, chunk, points.T, alpha=-2).argmin(1) for chunk in chunks]).numpy()
