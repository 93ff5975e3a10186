"""The attributes of an alternative that is not available, which may be blank or hold anything."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from irl_lightning.data.columns import is_missing
from irl_lightning.data.labels import Label, plain_label

BY_CHANCE = 0.01
HUGE = 1e100  # some programs write the largest float for no value


class Blank(NamedTuple):
    fill: Label  # what stands in the cells that had no value
    actions: tuple[int, ...]  # those that are closed in all of those rows


def unreadable(column: pd.Series, labels: bool) -> np.ndarray:
    """The cells that hold no label, or no finite number."""
    if labels:
        return is_missing(column, labels=True)
    return ~(np.abs(_numbers(column)) < HUGE)


def owners(name: str, blank: np.ndarray, available: np.ndarray, actions: Sequence[Label]) -> tuple[int, ...]:
    """The actions that are closed wherever a column is blank, unless that may be a coincidence.

    It is none if the column is named after one of them, or if the blanks are too many.
    """
    closed = np.flatnonzero(~available[blank].any(0)).tolist()
    for action in closed:
        named = re.search(rf"(?<![^\W_]){re.escape(str(actions[action]))}(?![^\W_])", name, re.IGNORECASE)
        if named or (1 - available[:, action].mean()) ** blank.sum() < BY_CHANCE:
            return tuple(closed)
    return ()


def usual_value(column: pd.Series, labels: bool) -> Label:
    """The commonest label, or the mean, which leaves a column's scaling as it is."""
    if not len(column):
        return 0
    return plain_label(column.mode().iloc[0] if labels else _numbers(column).mean())


def filled(column: pd.Series, blank: np.ndarray, fill: Any, labels: bool) -> pd.Series:
    if labels:
        return column.astype(object).mask(blank, fill)
    numbers = np.where(blank, fill, _numbers(column))
    # A cell that is still no number keeps its text, for the message about it.
    return (
        pd.Series(numbers, index=column.index)
        if np.isfinite(numbers).all()
        else filled(column, blank, fill, True)
    )


def _numbers(column: pd.Series) -> np.ndarray:
    if not pd.api.types.is_numeric_dtype(column):
        column = pd.to_numeric(column.astype(object), errors="coerce")
    return column.to_numpy(dtype=np.float64, na_value=np.nan)
