"""The column of choices: its labels, the choice set, and signs that either is not what the user meant."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from irl_lightning.data import columns
from irl_lightning.data.columns import MissingValueError, Where, among, warn_of_lookalikes
from irl_lightning.data.controls import Controls
from irl_lightning.data.ingest.table import Decisions
from irl_lightning.data.labels import JOINER, Label, find_label, listing, suggest

MAX_ACTIONS = 10_000
# A table in memory has a cell for each row and action.
MAX_CHOICE_CELLS = 2**30
_ADVICE = (
    "Check that `action` names the choice, and not an id or a measurement. If the action is a quantity, say "
    "so with `action_bounds`, which may be (None, None), and in arrays give it as floats of shape (n, 1)."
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
    if _too_many(len(actions), n_rows, floats=any(isinstance(label, float) for label in actions)):
        raise ValueError(
            f"Column {column!r} has {len(actions):,} different values ({listing(actions, 3)}) "
            f"in {n_rows:,} rows. {_ADVICE}"
        )
    warn_of_lookalikes(column, actions)


def _too_many(n_labels: int, n_rows: int, *, floats: bool) -> bool:
    return n_labels > min(max(20 if floats else 100, n_rows / 4), MAX_ACTIONS)


def find_controls(actions: pd.DataFrame, layout: Mapping[str, Any]) -> Controls | None:
    """The action columns as a continuous action: if bounds are given, or if they hold too many fractions."""
    if layout["action_bounds"] is None:
        if layout["actions"] or any(dtype.kind not in "iuf" for dtype in actions.dtypes):
            return None
        known = actions.dropna()
        if not any((known[name] % 1).any() for name in known if known[name].dtype.kind == "f"):
            return None
        if not _too_many(len(known.drop_duplicates()), len(known), floats=known.shape[1] == 1):
            return None
    for argument in ("actions", "available", "alternative"):
        if layout[argument]:
            raise ValueError(
                f"`{argument}` applies to discrete actions, and these are continuous. Leave it out."
            )
    return Controls.within(layout["action_bounds"], list(actions.columns))


def mark_known(table: Decisions) -> str:
    """Make the one column that stands for a continuous action: 0, or NaN where a part of it is missing."""
    names = table.layout["action"]
    missing = np.any([columns.is_missing(table.frame[name], labels=False) for name in names], axis=0)
    table.put(name := table.unused(", ".join(names)), np.where(missing, np.nan, 0.0))
    return name


def read_controls(frame: pd.DataFrame, controls: Controls, where: Where, used: np.ndarray) -> np.ndarray:
    """The actions [n, K] of the rows that are `used`, and zeros in the others."""
    rows, values = np.flatnonzero(used), np.zeros((len(frame), len(controls)))
    where = among(where, rows)
    given = [columns.numbers(frame[name].iloc[rows], where) for name in controls.names]
    values[rows] = controls.check(np.column_stack(given), where).numpy()
    return values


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
        read = [columns.factorise(part[name], where) for name in names]
        for name, (_, found) in zip(names, read, strict=True):
            warn_of_lookalikes(name, found)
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
