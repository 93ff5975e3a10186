"""A counter that only rises until an action resets it, as mileage does in Rust (1987)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from torch import Tensor

from irl_lightning.data.labels import plain_label, suggest
from irl_lightning.data.rows import Rows
from irl_lightning.data.schema import Schema
from irl_lightning.dp.limits import check_sparse
from irl_lightning.dp.transitions import as_float64

MAX_STATES = 10_000_000


@dataclass
class Increments:
    """Transitions of one integer column that rises by 0, 1, 2, ... with the same odds everywhere.

    Any other state column must be a fixed trait.

    Args:
        column: The state column, with values from 0 to `n_states` - 1; or with `bins` of so many cells.
        n_states: The number of states. The top one absorbs.
        reset_on: The action after which the column moves as it does from 0.
        probabilities: Those of a rise by 0, 1, 2, ...; by default, estimated from the data. As
            `beliefs`, they are formulas of the parameters and the state.
    """

    column: str
    n_states: int
    reset_on: str | int | float | None = None
    probabilities: Sequence[Any] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.n_states, int | np.integer) or self.n_states < 2:
            raise ValueError(f"`n_states` must be a whole number of 2 or more; got {self.n_states!r}.")
        if self.n_states > MAX_STATES:
            raise ValueError(
                f"`n_states` may be at most {MAX_STATES:,}; got {self.n_states:,}. Count the column in "
                "larger units, or use an estimator that needs no transition model, such as TDCCP."
            )
        self.column, self.n_states = str(self.column), int(self.n_states)
        if self.reset_on is not None:
            self.reset_on = plain_label(self.reset_on)
        if self.has_formulas:
            self.probabilities = list(self.probabilities or ())
        elif self.probabilities is not None:
            given = as_float64(self.probabilities, "probabilities").detach().cpu().numpy()
            if given.ndim != 1 or not ((given >= 0).all() and abs(given.sum() - 1) < 1e-5):
                raise ValueError(
                    f"`probabilities` must be a list of numbers, none negative, that sum to one; "
                    f"got {given.tolist()}."
                )
            self.probabilities = given.tolist()

    @property
    def has_formulas(self) -> bool:
        return isinstance(self.probabilities, list | tuple) and any(
            isinstance(each, str) for each in self.probabilities
        )

    def states(self, schema: Schema, rows: Rows, cells: Tensor | None = None) -> np.ndarray:
        """The grid: `n_states` rows for each combination of traits. `cells` are the midpoints of any bins."""
        if self.column not in schema.state or self.column in schema.categories:
            hint = suggest(self.column, set(schema.state) - {self.column})
            raise ValueError(
                f"`Increments` names {self.column!r}, which is not a numeric state column.{hint}"
            )
        seen, d = rows.states.numpy(), schema.state.index(self.column)
        moved = rows.continues.numpy()
        before, after = seen[rows.index.numpy()[moved]], seen[rows.next_index.numpy()[moved]]
        for name, changes in zip(schema.state, (before != after).any(0), strict=True):
            if name != self.column and changes:
                raise ValueError(
                    f"`Increments` says how {self.column!r} moves, but not the state column {name!r}, which "
                    "changes too. Drop that from `state`, or use `Factors` or transitions='frequency'."
                )
        traits = np.unique(np.where(np.arange(seen.shape[1]) == d, 0.0, seen), axis=0)
        if len(traits) * self.n_states > MAX_STATES:
            raise ValueError(
                f"The other state columns have {len(traits):,} combinations, too many for {self.n_states:,} "
                "states each. Group their values, or use TDCCP."
            )
        states = np.repeat(traits, self.n_states, axis=0)
        states[:, d] = np.tile(self._levels(np.unique(seen[:, d]), cells), len(traits))
        return states

    def _levels(self, seen: np.ndarray, cells: Tensor | None) -> np.ndarray:
        counted = np.arange(self.n_states, dtype=np.float64)
        levels = seen if cells is None else cells.cpu().numpy()
        if np.isin(seen, counted).all() and (cells is None or (np.diff(levels) == 1).all()):
            return counted
        even = len(levels) > 1 and np.allclose(np.diff(levels)[:-1], levels[1] - levels[0])
        if cells is not None and even and len(levels) == self.n_states:
            return levels
        if cells is not None:
            raise ValueError(
                f"`Increments` counts {self.column!r} in {self.n_states} cells of one width, but `bins` "
                f"makes {len(levels)}{'' if even else ' of several widths'}. Make them agree; the last may "
                "be wider."
            )
        raise ValueError(
            f"Column {self.column!r} has the value {seen[~np.isin(seen, counted)].max():g}, but "
            f"`Increments` needs whole numbers from 0 to {self.n_states - 1}. Cut it into that many cells "
            "with `bins`, or raise `n_states`."
        )

    def estimate(self, schema: Schema, rows: Rows, level: Tensor) -> np.ndarray:
        """The probabilities of a rise by 0, 1, 2, ..., from the level [U] of each of the rows' states."""
        if self.has_formulas:
            raise ValueError(
                "Formulas in an Increments are for NFXP's `beliefs`. Give `transitions` numbers, or none."
            )
        if self.probabilities is not None:
            return np.array(self.probabilities) / sum(self.probabilities)
        before, after, action, weight = (
            x[rows.continues].numpy()
            for x in (level[rows.index], level[rows.next_index], rows.action, rows.weight)
        )
        if not len(weight):
            raise ValueError(
                "No row has a successor, so `Increments` cannot be estimated. Check `id` and `time`, "
                "or give `probabilities`."
            )
        rise = after - np.where(action == self.reset(schema), 0, before)
        if (rise < 0).any():
            row = rise.argmin()
            raise ValueError(
                f"Column {self.column!r} falls from {before[row]} to {after[row]} after the action "
                f"{schema.actions[action[row]]!r}, but `Increments` only rises. Name the action that "
                "resets it in `reset_on`, or use transitions='frequency'."
            )
        # A move that ends in the top state shows only the least that the rise was. The product-limit
        # estimate allows for that, and equals the plain shares when no move does.
        capped = after == self.n_states - 1
        exact = np.bincount(rise, weight * ~capped)
        at_risk = np.bincount(rise, weight)[::-1].cumsum()[::-1] - np.bincount(rise, weight * capped)
        hazard = np.append(exact[:-1] / at_risk[:-1], 1.0)
        return hazard * np.append(1.0, np.cumprod(1 - hazard[:-1]))

    def matrices(self, schema: Schema, probabilities: np.ndarray, size: int) -> list[sp.csr_array]:
        """One matrix per action, on a grid of `size` states."""
        n, width = self.n_states, len(probabilities)
        check_sparse(
            f"`Increments` over {n:,} states, with rises of up to {width - 1:,},",
            size * width * len(schema.actions),
            f"Count {self.column!r} in larger units.",
        )
        origin = np.repeat(np.arange(n), width)
        rise, mass = np.tile(np.arange(width), n), np.tile(probabilities, n)
        onward, afresh = (
            sp.csr_array((mass, (origin, np.minimum(target, n - 1))), shape=(n, n))
            for target in (origin + rise, rise)
        )
        if size > n:
            onward, afresh = (
                sp.kron(sp.eye_array(size // n), each, format="csr") for each in (onward, afresh)
            )
        reset = self.reset(schema)
        return [afresh if a == reset else onward for a in range(len(schema.actions))]

    def reset(self, schema: Schema) -> int:
        return -1 if self.reset_on is None else schema.action_index(self.reset_on, "reset_on")
