"""Put a time column on a number line, and find which rows follow one another."""

import re
import warnings

import numpy as np
import pandas as pd

from irl_lightning.data.columns import Where, factorise, numbers

_QUARTER = re.compile(r"(\d{4})[-: ]?[Qq]([1-4])")
_MONTH = re.compile(r"(\d{4})[-/mM](0?[1-9]|1[0-2])")
_YEAR_FIRST = re.compile(r"\d{4}([-/.])\d{1,2}\1\d{1,2}(?:[T ].+)?")


def read_times(column: pd.Series, where: Where) -> np.ndarray:
    """Times as float64. Dates become months where they are whole months apart, and days otherwise."""
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind == "m":
        column = column.dt.total_seconds()
    if pd.api.types.is_numeric_dtype(column):
        return _unpack_dates(numbers(column, where))
    codes, labels = factorise(column, where)
    texts = [str(label).strip() for label in labels]
    numeric = pd.to_numeric(pd.Series(texts), errors="coerce").notna().to_numpy()
    if numeric[codes].mean() > 0.5:
        return _unpack_dates(numbers(column, where))
    dates = pd.to_datetime([_iso(text) for text in texts], format="ISO8601", errors="coerce", utc=True)
    if dates.hasnans:
        row = int(dates.isna()[codes].argmax())
        raise ValueError(
            f"Column {column.name!r} has {texts[codes[row]]!r} in {where(row)}, which is neither a number "
            "nor a date with the year first. Write times like 17, 1983-05, 1983Q2 or 1983-05-31."
        )
    return _count(dates.tz_localize(None))[codes]


def consecutive(time: np.ndarray, same_id: np.ndarray, name: str) -> np.ndarray:
    """Whether each of the sorted rows but the last is one period before the next.

    A period is the shortest step that any id takes.
    """
    if not same_id.any():
        return same_id
    steps = np.diff(time)
    period = steps[same_id].min()
    # The slack absorbs times that were rounded when written, such as 1983.08, 1983.17, 1983.25.
    follows = same_id & (steps < 1.25 * period)
    if follows.sum() < same_id.sum() / 2:
        warnings.warn(
            f"Only {follows.sum()} of the {same_id.sum()} steps in column {name!r} are one period "
            f"({period:g}, the shortest step) long; the others count as gaps and give no transition. "
            "If they are not gaps, number each id's rows 0, 1, 2, ... and use that as `time`.",
            stacklevel=2,
        )
    return follows


def _iso(text: str) -> str | None:
    if match := _QUARTER.fullmatch(text):
        return f"{match[1]}-{3 * int(match[2]) - 2:02}-01"
    if match := _MONTH.fullmatch(text):
        return f"{match[1]}-{int(match[2]):02}-01"
    if match := _YEAR_FIRST.fullmatch(text):
        # Local midnight is a date: its offset would make the days around a clock change uneven.
        return re.sub(r"[T ]00:00:00[-+]\d\d:?\d\d$", "", text.replace(match[1], "-", 2))
    return None


def _count(dates: pd.DatetimeIndex) -> np.ndarray:
    months = np.asarray((dates.year - 1970) * 12 + dates.month - 1, dtype=np.float64)
    days = np.asarray((dates - pd.Timestamp(0)) / pd.Timedelta(days=1), dtype=np.float64)
    # Dates that are never under 28 days apart, one to a month, are monthly whichever day they name.
    apart = np.diff(np.unique(days))
    monthly = len(np.unique(months)) == len(apart) + 1 and bool((apart >= 28).all())
    return months if monthly else days


def _unpack_dates(values: np.ndarray) -> np.ndarray:
    """Read 198312 and 19831231 as dates, or the turn of each year would pass for a gap."""
    for scale, pattern in ((100, "%Y%m"), (10_000, "%Y%m%d")):
        if values.min() >= 1800 * scale and values.max() < 2200 * scale and (values % 1 == 0).all():
            stamps, codes = np.unique(values.astype(np.int64), return_inverse=True)
            dates = pd.to_datetime(stamps.astype(str), format=pattern, errors="coerce")
            if not dates.hasnans:
                return _count(dates)[codes]
    return values
