"""The finite sets of states between which observed moves are counted.

Few states are their own cells. Images are put into groups of like ones, and each group is a cell.
"""

import warnings
from collections.abc import Iterable

import scipy.sparse as sp
import torch
from scipy.spatial import KDTree
from torch import Tensor

from irl_lightning.data import Rows
from irl_lightning.dp import log_policy
from irl_lightning.dynamics.laws import Laws, fixed_columns
from irl_lightning.dynamics.learned import States
from irl_lightning.dynamics.observed import between, in_cells
from irl_lightning.inference.behaviour import FEATURE_ROWS, Behaviour
from irl_lightning.planning.features import coordinates, predictive_axes
from irl_lightning.planning.fitted import Featured
from irl_lightning.stats.clustering import k_means, nearest
from irl_lightning.stats.multipliers import multipliers

ROWS_A_GROUP, FEWEST_GROUPS, MOST_GROUPS = 100, 100, 1000
COARSER = 4  # the bias of grouping is measured by merging so many groups into one
FIXED_WEIGHT = 1e3  # in the distance between states, of what a move must not get wrong


class OwnStates:
    """Each distinct state of the rows is a cell.

    Attributes:
        seen: The S cells, with their fitted policy and its bootstrap replicates.
        points: Their coordinates [S, k], in which like cells are near.
        rows: The moves between them.
        blur: The chances [S, S] that a coarser grouping takes one cell for another.
        note: What a reader should know of the cells, as the end of a sentence.
    """

    note = ""

    def __init__(self, behaviour: Behaviour, rows: Rows, laws: Laws, unknown: tuple[int, ...]) -> None:
        self._schema, fixed = behaviour.model.schema, fixed_columns(laws.formulas)
        weights = torch.tensor([FIXED_WEIGHT if name in fixed else 1.0 for name in self._schema.state])
        self._weights = weights / torch.tensor(self._schema.std)
        self._weights[list(unknown)] = 0
        self.seen = behaviour.see(States(rows.states, rows.available))
        self.points = self._points(self.seen.states)
        self._tree = KDTree(self.points)
        self.rows, self.blur = rows, sp.eye_array(len(self.points))

    def _points(self, states: States) -> Tensor:
        return torch.cat([states.values * self._weights, states.available.double()], 1)

    def locate(self, states: States, *, strict: bool = False) -> Tensor:
        """Return the position of each state's nearest cell. If `strict`, warn where that is another state."""
        if states.values is self.seen.states.values:
            return torch.arange(len(states.values))
        distance, found = self._tree.query(self._points(states))
        if strict and (off := distance > 1e-9).any():
            state = self._schema.describe(states.values[int(off.argmax())])
            warnings.warn(
                f"The data never show {state}. Such a state is taken to be the nearest that they show.",
                stacklevel=2,
            )
        return torch.from_numpy(found)


class ImageGroups:
    """Observations share a cell if their choices are alike, and so are the features that follow them.

    A cell's state is the mean of its observations, and its policy the mean of theirs. The attributes are
    those of `OwnStates`.

    Args:
        rows: A sample, from which the groups are made.
        pieces: All the rows, of which there are about `size`.
    """

    note = ", between groups of like observations"

    def __init__(self, behaviour: Behaviour, rows: Rows, pieces: Iterable[Rows], size: float) -> None:
        self._behaviour, sample = behaviour, rows.at_most(FEATURE_ROWS)
        count = min(max(round(size / ROWS_A_GROUP), FEWEST_GROUPS), MOST_GROUPS)
        table, (inputs, logits) = States(sample.states, sample.available), behaviour.read(sample.states)
        self._axes = predictive_axes(inputs, logits, sample, inputs)
        points, policy = self._read(table)
        self.points = k_means(points, sample.counts().sum(1), count, seed=0)
        n_actions = rows.available.shape[1]
        available = self.points[:, -n_actions:] > FIXED_WEIGHT / 2
        # Every group holds a part of one observation from the start, so that none is empty.
        first, counted = nearest(self.points, points), []
        sums = 1e-6 * torch.cat([policy[first], table.values[first]], 1)
        for piece in pieces:
            points, policy = self._read(States(piece.states, piece.available))
            cell, visits = nearest(points, self.points), piece.counts().sum(1, keepdim=True)
            sums.index_add_(0, cell, visits * torch.cat([policy, piece.states], 1))
            counted.append(in_cells(piece, cell))
        policy, values = (sums / sums[:, :n_actions].sum(1, keepdim=True)).tensor_split([n_actions], 1)
        states = States(values.contiguous(), available)
        self.rows = between(states, counted)
        fitted = log_policy(policy.clamp(min=1e-12).log(), available, 1.0)
        shifts = _frequency_errors(self.rows, fitted.exp()) if "errors" in behaviour.stored else None
        self.seen = Featured(states, fitted, self.points, shifts)
        self.blur = _merging(self.points, sums[:, :n_actions].sum(1))

    def _read(self, states: States) -> tuple[Tensor, Tensor]:
        """Return the coordinates [n, k] of observations, and their fitted policy [n, A]."""
        inputs, logits = self._behaviour.read(states.values)
        points = coordinates(inputs, logits, *self._axes).double()
        policy = log_policy(logits, states.available, 1.0).exp()
        return torch.cat([points, FIXED_WEIGHT * states.available], 1), policy

    def locate(self, states: States, *, strict: bool = False) -> Tensor:
        """Return the position of each observation's group. Every observation has one, so none warns."""
        if states.values is self.seen.states.values:
            return torch.arange(len(states.values))
        return nearest(self._read(states)[0], self.points)


def _merging(points: Tensor, visits: Tensor) -> sp.csr_array:
    """Return the share [S, S] of each cell in the visits to the larger group that a cell is merged into."""
    group = nearest(points, k_means(points, visits, -(-len(points) // COARSER), seed=0))
    shares = (group[:, None] == group) * visits
    return sp.csr_array((shares / shares.sum(1, keepdim=True)).numpy())


def _frequency_errors(rows: Rows, policy: Tensor) -> Tensor:
    """Return how each replicate moves the cells' log policy [R, S, A].

    The first moves it away from the frequencies of choice: like a coarser grouping, it adds to the bias.
    """
    changes = multipliers(rows.weight)
    chosen = changes.new_zeros(len(changes), policy.numel())
    chosen = chosen.index_add(1, rows.index * policy.shape[1] + rows.action, changes).view(-1, *policy.shape)
    expected = chosen[0].sum(1, keepdim=True) * policy
    shifts = (chosen.sum(2, keepdim=True) * policy - chosen) / (expected + 1)
    return (shifts - (shifts * policy).sum(2, keepdim=True)).float()
