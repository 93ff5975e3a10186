"""The column of choices: its labels, the choice set, and signs that either is not what the user meant."""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from irl_lightning.data import columns
from irl_lightning.data.columns import MissingValueError, Where, among, warn_of_lookalikes
from irl_lightning.data.ingest.table import Decisions
from irl_lightning.data.labels import JOINER, Label, find_label, listing, suggest

MAX_ACTIONS = 10_000
# A table in memory has a cell for each row and action.
MAX_CHOICE_CELLS = 2**30
_ADVICE = (
    "Actions must be discrete: check that `action` names the choice, not an id or a measurement, "
    "or group its values into a few bins."
)


def read_actions(column: pd.Series, where: Where) -> tuple[np.ndarray, tuple[Label, ...]]:
    chosen, actions = columns.factorise(column, where)
    check_actions(column.name, actions, len(chosen))
    if len(actions) > 100 and len(actions) * len(chosen) > MAX_CHOICE_CELLS:
        raise ValueError(
            f"Column {column.name!r} has {len(actions):,} different values, too many to hold in memory for "
            f"{len(chosen):,} rows. {_ADVICE} Parquet files can be streamed instead."
        )
    return chosen, tuple(actions)


def check_action_limit(column: object, n_actions: int) -> None:
    if n_actions > MAX_ACTIONS:
        raise ValueError(f"Column {column!r} has more than {MAX_ACTIONS:,} different values. {_ADVICE}")


def check_actions(column: object, actions: Sequence[Label], n_rows: int) -> None:
    if len(actions) < 2:
        raise ValueError(
            f"Column {column!r} has the single action {actions[0]!r}. "
            "Rewards are learnt from choices, so the data must show at least two actions."
        )
    check_action_limit(column, len(actions))
    few = 20 if any(isinstance(label, float) for label in actions) else 100
    if len(actions) > max(few, n_rows / 4):
        raise ValueError(
            f"Column {column!r} has {len(actions):,} different values ({listing(actions, 3)}) "
            f"in {n_rows:,} rows. {_ADVICE}"
        )
    warn_of_lookalikes(column, actions)


def listed_positions(
    column: str,
    codes: np.ndarray,
    labels: Sequence[Label],
    actions: Sequence[Label],
    where: Where,
    *,
    drop: bool,
) -> np.ndarray:
    """Each row's place among the user's `actions`. Another label is refused, or with `drop` is -1."""
    positions = np.array([find_label(label, actions) for label in labels], dtype=np.int64)[codes]
    if not drop and (positions < 0).any():
        code = codes[row := int(positions.argmin())]
        raise MissingValueError(
            f"Column {column!r} has {labels[code]!r} in {(codes == code).sum():,} rows, first in "
            f"{where(row)}, and `actions` lists only {listing(actions)}. Correct those rows, or add "
            f"it.{suggest(labels[code], actions)}"
        )
    return positions


def join_actions(table: Decisions) -> str:
    """Make one column of several: the name of the one true flag, or else their labels joined."""
    names, frame = table.layout["action"], table.frame
    known = np.flatnonzero(~np.any([columns.is_missing(frame[name], labels=True) for name in names], axis=0))
    part, where = frame[names].iloc[known], among(table.where, known)
    try:
        marks = np.column_stack([columns.flags(part[name], where) for name in names])
    except ValueError:
        marks = np.zeros((len(part), len(names)), dtype=bool)
    one = marks.sum(1) == 1
    labels = np.full(len(frame), None, dtype=object)
    if one.all():
        labels[known] = np.array(names, dtype=object)[marks.argmax(1)]
    else:
        if one.mean() > 0.95:
            warnings.warn(
                f"Exactly one of {listing(names)} is true in all but {(~one).sum():,} rows, the first being "
                f"{where(int(one.argmin()))}. So each combination of them is taken for an action. If one "
                "must always be true, correct those rows.",
                stacklevel=2,
            )
        read = (columns.factorise(part[name], where) for name in names)
        texts = [np.array([str(label) for label in found], dtype=object)[codes] for codes, found in read]
        labels[known] = list(map(JOINER.join, zip(*texts, strict=True)))
    table.put(name := table.unused(", ".join(names)), labels)
    return name


def warn_of_weightless(
    column: str, chosen: np.ndarray, actions: Sequence[Label], weights: np.ndarray
) -> None:
    if unseen := [
        actions[a] for a in np.flatnonzero(np.bincount(chosen, weights, len(actions)) == 0).tolist()
    ]:
        warnings.warn(
            f"Column {column!r} has {listing(unseen)} only in rows of weight 0, which still makes it an "
            "alternative in every choice. Say which alternatives there are with actions=[...].",
            stacklevel=2,
        )
