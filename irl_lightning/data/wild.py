"""Find wild cells: the few numbers that lie far beyond all the others of their column, such as a code 9999.

A long tail thins out step by step, and a wild cell lies beyond a gap. So the test is on the ratio of one
distance from the median to the next smaller one, and the longer the rest's tail is, the larger it must be.
"""

import re
import warnings
from collections.abc import Callable, Collection, Sequence

import numpy as np

from irl_lightning.data.blanks import owners
from irl_lightning.data.counts import SKIPPED
from irl_lightning.data.labels import Label

WILD = SKIPPED + "wild cells"  # the rows that hold one, in the account of rows
GAP, CODE_GAP = 10.0, 5.0  # the least ratios, for any number and for a usual code of a missing value
SHARE, CODE_SHARE = 0.01, 0.3  # of a column's cells: any more are a population of their own
FEWEST = 30  # cells off the median, by which to judge a number that is no code
ENOUGH = 300  # such cells to show how long the tail is; with fewer, the gap must be wider
ROUNDING = 1e-6  # a column that varies by less beside its far cells is an indicator with rounding errors
SHOWN = 5  # columns in a warning
_NINES = re.compile(r"9+[789](\.9+)?")
_LIMITS = {2.0**bits - less for bits in (15, 16, 31, 32, 63) for less in (0, 1)}  # of the integer types


def check_wild(wild: object) -> None:
    if wild not in ("drop", "keep"):
        raise ValueError(f'`wild` must be "drop" or "keep"; got {wild!r}.')


def wild_cells(values: np.ndarray) -> np.ndarray:
    """Mark the wild cells of values [n, columns]. A cell that is not finite is neither counted nor marked."""
    wild = np.zeros(values.shape, dtype=bool)
    for k, column in enumerate(values.T):
        column = column.astype(np.float64)
        finite = np.isfinite(column)
        with np.errstate(over="ignore"):
            if far := _far_values(column[finite]):
                wild[:, k] = np.isin(column, far)
    return wild


def _far_values(values: np.ndarray) -> list[float]:
    if len(values) < 3:
        return []
    values.sort()
    distance = np.abs(values - values[len(values) // 2])
    ordered = np.sort(distance)
    n, ordered = len(ordered), ordered[ordered > 0]
    start = max(len(ordered) - int(CODE_SHARE * n), 1)
    cuts = start + np.flatnonzero(ordered[start:] > CODE_GAP * ordered[start - 1 : -1])
    far: list[float] = []
    for cut in cuts[::-1].tolist():
        reach, nearest = ordered[cut - 1], ordered[cut]
        if reach < ROUNDING * min(nearest, 1.0):
            break
        beyond, counts = np.unique(values[distance > reach], return_counts=True)
        others = np.array([not _is_code(value) for value in beyond.tolist()])
        n_others = int(counts[others].sum())
        if np.isin(beyond[others], far).all() or (
            n_others <= max(SHARE * n, 1)
            and cut >= max(FEWEST, 10 * n_others)
            and nearest > reach * max(GAP, GAP * ENOUGH / cut, 2 * reach / ordered[cut // 2])
        ):
            far = beyond.tolist()
    return far


def _is_code(value: float) -> bool:
    """Whether people or programs commonly write this number where they have no value."""
    size = abs(value)
    return size >= 1e30 or size in _LIMITS or bool(_NINES.fullmatch(f"{size:.{7 if size < 1e6 else 15}g}"))


def wild_states(
    states: np.ndarray,
    names: Sequence[str],
    categorical: Collection[str],
    available: np.ndarray,
    actions: Sequence[Label],
) -> np.ndarray:
    """Mark the wild cells of states [n, D]. A category has none, and a closed alternative may hold anything.

    Args:
        available: [n, A] whether each of the `actions` is open.
    """
    wild = wild_cells(states)
    for d in np.flatnonzero(wild.any(0)).tolist():
        if names[d] in categorical or owners(names[d], wild[:, d], available, actions):
            wild[:, d] = False
    return wild


class WildCells:
    """The wild cells found so far: how many each column has, and its first."""

    def __init__(self) -> None:
        self._first: dict[str, str] = {}
        self._counts: dict[str, int] = {}

    def __bool__(self) -> bool:
        return bool(self._first)

    def add(
        self, values: np.ndarray, wild: np.ndarray, names: Sequence[str], where: Callable[[int, int], str]
    ) -> None:
        """Note the cells that `wild` marks. `where` names the user's row of a cell, from its two indices."""
        for k in np.flatnonzero(wild.any(0)).tolist():
            name, row, rest = names[k], int(wild[:, k].argmax()), values[~wild[:, k], k]
            self._counts[name] = self._counts.get(name, 0) + int(wild[:, k].sum())
            if name not in self._first:
                self._first[name] = (
                    f"has {values[row, k]:.10g} in {where(row, k)}, far beyond its other values, which run "
                    f"from {rest.min():.4g} to {rest.max():.4g}"
                )

    def warn(self, left_out: int | None, caution: str = "") -> None:
        """Name the cells, and say how many rows were left out for them; None if rows cannot be left out."""
        if not self:
            return
        told = [
            f"Column {name!r} {self._first[name]}" + (f" ({count:,} such cells)." if count > 1 else ".")
            for name, count in list(self._counts.items())[:SHOWN]
        ]
        if len(self._counts) > SHOWN:
            told.append(f"So do {len(self._counts) - SHOWN:,} more columns.")
        if left_out is None:
            told.append("Such a cell can decide the whole fit. Correct it, or leave its transitions out.")
        else:
            told.append(
                f"Such a cell can decide the whole fit, so it counts as missing: {left_out:,} "
                f"{'row is' if left_out == 1 else 'rows are'} left out, and no move leads to it. {caution}"
                "Correct it."
            )
        warnings.warn(" ".join([*told, 'If it is a true value, set wild="keep".']), stacklevel=2)
