"""Long tables, with a row for each alternative of each choice, and the wide ones that they stand for."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from irl_lightning.data.columns import Where, by_index, factorise, flags, require_columns
from irl_lightning.data.frames import with_names
from irl_lightning.data.labels import Label, find_label, listing, suggest

NUMBERED = "alternative"  # what formulas call the alternative's number, if no column names it


def wide_name(column: str, action: Label) -> str:
    return f"{column}_{action}"


def flag_name(action: Label) -> str:
    return wide_name("available", action)


class Occasions:
    """The rows of a long table, grouped into choices, which are numbered as they first appear.

    Attributes:
        choice: Each row's choice [R].
        first: Each choice's first row [N].
    """

    def __init__(self, frame: pd.DataFrame, keys: Sequence[str], where: Where) -> None:
        self.frame, self.keys, self.where = frame, list(keys), where
        self.choice = np.zeros(len(frame), dtype=np.int64)
        for name in keys:
            codes, distinct = pd.factorize(frame[name])
            if (codes < 0).any():
                raise ValueError(
                    f"Column {name!r} is empty in {where(int(codes.argmin()))}, so that row belongs to no "
                    "choice. Fill it in, or drop every row of its choice."
                )
            self.choice = pd.factorize(self.choice * len(distinct) + codes)[0] if name != keys[0] else codes
        self.first = np.flatnonzero(np.diff(np.maximum.accumulate(self.choice), prepend=-1))

    def __len__(self) -> int:
        return len(self.first)

    def alternatives(self, name: str | None) -> tuple[np.ndarray, list[Label]]:
        """Each row's code, and the labels: those of a column, or else its place in its choice, from 1."""
        if name is not None:
            return factorise(self.frame[name], self.where)
        codes = pd.Series(self.choice).groupby(self.choice, sort=False).cumcount().to_numpy()
        return codes, list(range(1, codes.max(initial=0) + 2))

    def differs(self, name: str) -> np.ndarray:
        """The rows whose cell is not that of their choice's first row. Blank cells are alike."""
        column = self.frame[name]
        plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"
        values = column.to_numpy() if plain else pd.factorize(column)[0]
        firsts = values[self.first][self.choice]
        return (values != firsts) & ((values == values) | (firsts == firsts))

    def cells(self, alternative: np.ndarray, actions: Sequence[Label]) -> np.ndarray:
        """The row [A, N] of each alternative of each choice, or -1. An alternative of -1 is left out."""
        rows = np.flatnonzero(alternative >= 0)
        cells = np.full((len(actions), len(self)), -1)
        cells[alternative[rows], self.choice[rows]] = rows
        if (cells >= 0).sum() < len(rows):
            row = rows[cells[alternative[rows], self.choice[rows]] != rows][0]
            key = ", ".join(f"{name}={self.frame[name].iloc[row]}" for name in self.keys) or "the table"
            other = cells[alternative[row], self.choice[row]]
            raise ValueError(
                f"The alternative {actions[alternative[row]]!r} is in one choice ({key}) twice, in "
                f"{self.where(int(row))} and {self.where(int(other))}. `id` and `time` together must tell "
                "the choices apart: add the column that numbers them, or drop one of the rows."
            )
        return cells


@dataclass(frozen=True)
class Long:
    """How a model's long table was made wide."""

    alternative: str | None  # the column of labels; None if a choice's rows are numbered from 1
    keys: tuple[str, ...]  # the columns that tell the choices apart
    varying: tuple[str, ...]  # the state columns that became one for each alternative
    common: tuple[str, ...]  # the others
    available: str | None = None  # a column that closes an alternative which has a row

    @property
    def name(self) -> str:
        """What formulas call the alternative."""
        return self.alternative or NUMBERED

    @property
    def columns(self) -> list[str]:
        return [*self.keys, *self.varying, *self.common, *filter(None, (self.alternative, self.available))]

    def is_form_of(self, frame: pd.DataFrame, actions: Sequence[Label]) -> bool:
        """Whether a table is long. A wide one has the model's own names for the alternatives' columns."""
        frame = with_names(frame, self.columns)
        if self.varying:
            return wide_name(self.varying[0], actions[0]) not in frame
        return self.alternative in frame

    def arrange(self, frame: pd.DataFrame, actions: Sequence[Label]) -> tuple[Occasions, np.ndarray]:
        """The choices of a table to predict at, and their `cells`. With no key column it is one choice."""
        frame, where = with_names(frame, self.columns), by_index(frame)
        require_columns(frame, [*self.varying, *self.common], "state")
        choices = Occasions(frame, [name for name in self.keys if name in frame], where)
        if self.alternative is not None:
            require_columns(frame, [self.alternative], "alternative")
        codes, labels = choices.alternatives(self.alternative)
        positions = np.array([find_label(label, actions) for label in labels], dtype=np.int64)
        if (positions < 0).any():
            label = labels[code := int(positions.argmin())]
            raise ValueError(
                f"The alternative {label!r} in {where(int((codes == code).argmax()))} is not one of the "
                f"model's, {listing(actions)}.{suggest(label, actions)}"
            )
        for name in self.common:
            if (differs := choices.differs(name)).any():
                raise ValueError(
                    f"Column {name!r} differs between the alternatives of one choice, in "
                    f"{where(int(differs.argmax()))}. It never did in training, so the model has one value "
                    "for them all. Make them alike."
                )
        return choices, choices.cells(positions[codes], actions)

    def widen(self, choices: Occasions, cells: np.ndarray, actions: Sequence[Label]) -> pd.DataFrame:
        """A row for each choice: its keys, its states, and a flag for each action. Closed ones are blank."""
        frame = choices.frame
        if self.available is not None and self.available in frame:
            cells = np.where(flags(frame[self.available], choices.where)[cells], cells, -1)
        wide = {name: _take(frame[name], choices.first) for name in (*choices.keys, *self.common)}
        for action, rows in zip(actions, cells, strict=True):
            wide[flag_name(action)], gaps = rows >= 0, bool((rows < 0).any())
            for name in self.varying:
                wide[wide_name(name, action)] = _take(frame[name], rows, gaps)
        return pd.DataFrame(wide, copy=False)


def _take(column: pd.Series, rows: np.ndarray, gaps: bool = False) -> Any:
    """With `gaps`, a row of -1 is blank."""
    if isinstance(column.dtype, np.dtype):
        return pd.api.extensions.take(column.to_numpy(), rows, allow_fill=gaps)
    return column.array.take(rows, allow_fill=gaps)
