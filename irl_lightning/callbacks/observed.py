"""The MDP that the training data shows, for when no true one is known."""

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from irl_lightning.data import Rows, Schema
from irl_lightning.dp import Transitions, as_transitions
from irl_lightning.stats.clustering import k_means, nearest

MAX_CELLS = 200
# More states than MAX_CELLS are still kept apart, up to this many, if they recur often enough.
MAX_DISCRETE_STATES = 5000
MIN_VISITS_PER_STATE = 10
KMEANS_SAMPLE = 4000
KMEANS_STEPS = 10
MAX_ONE_HOT = 50


class Observed:
    """Transition frequencies between cells of states. Each cell is read at one of its own states."""

    def __init__(self, schema: Schema, rows: Rows) -> None:
        n_states, n_actions = rows.available.shape
        counts = rows.counts()
        recurring = n_states <= MAX_DISCRETE_STATES and counts.sum() >= MIN_VISITS_PER_STATE * n_states
        if n_states <= MAX_CELLS or recurring:
            cell = representative = torch.arange(n_states)
        else:
            cell, representative = cluster(schema, rows.states, MAX_CELLS)
        n_cells = len(representative)

        def by_cell(table: Tensor) -> Tensor:
            return table.new_zeros(n_cells, n_actions).index_add(0, cell, table)

        self.states = rows.states[representative]
        self.counts = by_cell(counts)
        self.available = rows.available[representative] | (self.counts > 0)
        # The pairs whose outcome was seen. The others have a row of zeros, as terminal choices do.
        self.followed = by_cell(rows.counts(rows.weight * rows.has_next))

        self.transitions = frequencies(rows, cell, rows.weight * rows.has_next, self.followed)


def frequencies(rows: Rows, cell: Tensor, weight: Tensor, followed: Tensor) -> Transitions:
    """The moves between cells, from each state's cell, each row's weight, and its sums `followed` [C, A]."""
    origin, target = cell[rows.index], cell[rows.next_index]
    share, matrices = weight / followed[origin, rows.action], []
    for action in range(followed.shape[1]):
        used = (weight > 0) & rows.continues & (rows.action == action)
        entries = share[used].numpy(), (origin[used].numpy(), target[used].numpy())
        matrices.append(sp.csr_array(entries, shape=(len(followed),) * 2))
    return as_transitions(matrices)


def _coordinates(schema: Schema, states: Tensor) -> Tensor:
    columns = []
    for name, column in zip(schema.state, states.T, strict=True):
        n_labels = len(schema.categories.get(name, ()))
        if 0 < n_labels <= MAX_ONE_HOT:
            columns.append(column[:, None] == torch.arange(n_labels))
        else:
            columns.append(((column - column.mean()) / column.std().clamp(min=1e-300))[:, None])
    return torch.cat([column.float() for column in columns], dim=1)


def cluster(schema: Schema, states: Tensor, n_cells: int) -> tuple[Tensor, Tensor]:
    """Each state's k-means cell, and for each cell the state nearest its centre."""
    points = _coordinates(schema, states)
    sample = points[torch.randperm(len(points), generator=torch.Generator().manual_seed(0))[:KMEANS_SAMPLE]]
    centres = k_means(sample, sample.new_ones(len(sample)), n_cells, seed=0, steps=KMEANS_STEPS)
    centre = nearest(points, centres)
    cell = centre.unique(return_inverse=True)[1]
    by_distance = (points - centres[centre]).norm(dim=1).argsort(stable=True)
    _, first = np.unique(cell[by_distance].numpy(), return_index=True)
    return cell, by_distance[first]
