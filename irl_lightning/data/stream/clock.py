"""Times read batch by batch, whose unit is decided by all of them together."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from irl_lightning.data.columns import Where
from irl_lightning.data.ingest import times
from irl_lightning.data.ingest.dates import Spelling


class Clock:
    """`read` gives numbers as written and dates in days; `convert` turns those into what `read_times` gives.

    The distinct times are kept only while they could be months, business days or packed dates, which are few.
    """

    def __init__(self, name: str, date_format: str | None) -> None:
        self._name, self._spelling = name, Spelling(name, date_format)
        self._written: str | None = "dates"
        self._first: tuple[bool, str] | None = None
        self._seen: pd.Index | None = None
        self._plain = False
        self._table: tuple[np.ndarray, np.ndarray, str, str] | None = None

    def preview(self, batches: Iterable[tuple[pd.Series, Where]]) -> None:
        """Look ahead at times in text or with a zone: a late one may settle how the first are read."""
        for column, where in batches:
            times.parse_times(column, where, self._spelling)
            if self._spelling.is_settled:
                break
        self._spelling.settle()

    def read(self, column: pd.Series, where: Where) -> np.ndarray:
        values, dates, written = times.parse_times(column, where, self._spelling)
        self._written = self._written and written
        dated = dates is not None
        self._first = self._first or (dated, where(0))
        if dated != self._first[0]:
            date, number = (where(0), self._first[1]) if dated else (self._first[1], where(0))
            raise ValueError(
                f"Column {column.name!r} has a date in {date} and a number in {number}. "
                "Write all times the same way."
            )
        if not self._plain:
            found = pd.Index(pd.unique(values)) if dates is None else dates.unique()
            seen = found if self._seen is None else self._seen.union(found)
            if dated:
                self._plain = not (times.are_monthly(seen) or times.are_weekdays(seen))
            else:
                self._plain = not times.packed_pattern(seen.to_numpy())
            self._seen = None if self._plain else seen.sort_values()
        return values + 0.0 if dates is None else times.in_days(dates)[values]

    def convert(self, values: np.ndarray) -> np.ndarray:
        if self._seen is None:
            return values
        read, meant, _, _ = self._counted(self._seen)
        # To the nearest, since a day's fraction may round differently in files of different time units.
        return meant[np.searchsorted((read[1:] + read[:-1]) / 2, values)]

    def describe(self, period: float) -> str:
        written = self._written or f"dates ({self._spelling.settle()})"
        unit = "" if written == "numbers" else "day"
        if self._seen is not None:
            _, _, packed, unit = self._counted(self._seen)
            written = packed or written
        return times.describe(self._name, written, unit, period)

    def _counted(self, seen: pd.Index) -> tuple[np.ndarray, np.ndarray, str, str]:
        """The distinct times as read and as meant; how numbers were written; and the unit."""
        if self._table is None:
            if isinstance(seen, pd.DatetimeIndex):
                meant, unit = times.count_dates(seen)
                self._table = times.in_days(seen), meant, "", unit
            else:
                self._table = seen.to_numpy(), *times.unpack_dates(seen.to_numpy())
        return self._table
