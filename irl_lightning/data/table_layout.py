"""Reads the columns of a table as the states and the open actions of a `Schema`."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from irl_lightning.data.blanks import filled, owners, unreadable
from irl_lightning.data.columns import Where, by_index, factorise, flags, numbers, require_columns
from irl_lightning.data.labels import find_label, listing, suggest


def encode_table(schema: Any, frame: pd.DataFrame) -> Tensor:
    """Return the states [n, D] in float64 and the user's units, with categories as codes."""
    require_columns(frame, schema.state, "state")
    where = by_index(frame)
    states = np.empty((len(schema.state), len(frame)))
    for d, name in enumerate(schema.state):
        read = partial(_codes, schema) if name in schema.categories else numbers
        states[d] = read(_without_blanks(schema, frame, name), where)
    return torch.from_numpy(states.T.copy())


def _without_blanks(schema: Any, frame: pd.DataFrame, name: str) -> pd.Series:
    """Return a state column, filled in where it is the attribute of an alternative that is closed."""
    column, labels = frame[name], name in schema.categories
    if not any(each in frame for each in schema.available) or not (blank := unreadable(column, labels)).any():
        return column
    available = read_availability(frame, schema.available, by_index(frame))
    d, known = schema.state.index(name), schema.blanks.get(name)
    if known is not None:
        blank &= ~available[:, known.actions].any(1)
    elif not owners(name, blank, available, schema.actions):
        return column
    fill = known.fill if known else schema.categories[name][0] if labels else schema.mean[d]
    return filled(column, blank, fill, labels).rename(name)


def _codes(schema: Any, column: pd.Series, where: Where) -> np.ndarray:
    known = schema.categories[column.name]
    codes, labels = factorise(column, where)
    positions = [find_label(label, known) for label in labels]
    if -1 in positions:
        code = positions.index(-1)
        hint = suggest(labels[code], known) or f" Its categories are {listing(known)}."
        raise ValueError(
            f"Column {column.name!r} has {labels[code]!r} in {where(int((codes == code).argmax()))}, "
            f"a category that the training data does not have.{hint}"
        )
    return np.array(positions, dtype=np.int64)[codes]


def read_availability(frame: pd.DataFrame, columns: tuple[str | None, ...], where: Where) -> np.ndarray:
    available = np.ones((len(frame), len(columns)), dtype=bool)
    for a, name in enumerate(columns):
        if name is not None and name in frame.columns:
            require_columns(frame, [name], "available")
            available[:, a] = flags(frame[name], where)
    require_an_action(available, columns, where)
    return available


def require_an_action(available: np.ndarray, columns: tuple[str | None, ...], where: Where) -> None:
    stuck = ~available.any(axis=1)
    if stuck.any():
        raise ValueError(
            f"No action is available in {where(int(stuck.argmax()))}: the columns {listing(columns)} "
            "are all false. Correct or drop the row."
        )
