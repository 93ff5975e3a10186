"""Put a time column on a number line, and find which rows follow one another."""

import warnings

import numpy as np
import pandas as pd

from irl_lightning.data.columns import Where, factorise, numbers, require_values
from irl_lightning.data.ingest.dates import Spelling, are_monthly, are_weekdays, in_days, in_months


def read_times(
    column: pd.Series, where: Where, date_format: str | None = None
) -> tuple[np.ndarray, str, str]:
    """Times as float64, how they were written, and their unit: month, business day, day or none."""
    spelling = Spelling(column.name, date_format)
    values, dates, written = parse_times(column, where, spelling)
    if dates is None:
        return unpack_dates(values)
    counted, unit = count_dates(dates)
    return counted[values], written or f"dates ({spelling.settle()})", unit


def parse_times(
    column: pd.Series, where: Where, spelling: Spelling
) -> tuple[np.ndarray, pd.DatetimeIndex | None, str | None]:
    """Numbers as they are written, and None; or a code per row, and the dates that the codes stand for.

    Last comes what the column holds, or None for dates as text, of which `spelling` has the last word.
    """
    require_values(column, where)
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    elif column.dtype.kind == "m":
        return numbers(column.dt.total_seconds(), where), None, "numbers"
    elif column.dtype.kind == "M" or pd.api.types.infer_dtype(column) in ("date", "datetime"):
        column = _as_stamps(column)
    if column.dtype.kind == "M":
        codes, dates = pd.factorize(column)
        if dates.tz is not None:
            local = dates.tz_localize(None)
            dates = dates.tz_convert(None) if spelling.heeds_zones(local) else local
        return codes, dates, "dates"
    if pd.api.types.is_numeric_dtype(column) and spelling.given is None:
        return numbers(column, where), None, "numbers"
    codes, labels = factorise(column, where)
    # In order of appearance, so that a message names the first row at fault.
    codes, order = pd.factorize(codes)
    texts = [str(labels[k]).strip() for k in order]
    numeric = pd.to_numeric(pd.Series(texts), errors="coerce").notna().to_numpy()
    if numeric[codes].mean() > 0.5 and spelling.given is None:
        return numbers(column, where), None, "numbers"
    return codes, spelling.see(texts, lambda code: where(int((codes == code).argmax()))), None


def _as_stamps(column: pd.Series) -> pd.Series:
    try:
        stamps = pd.DatetimeIndex(column)
    except (ValueError, TypeError):  # several zones, which the texts of the dates still tell
        return column
    return pd.Series(stamps, name=column.name)


def describe(name: str, written: str, unit: str, period: float) -> str:
    """How a time column was read, for the summary."""
    if not np.isfinite(period):
        return f"{name}: {written}"
    if unit == "day" and period < 0.9:
        period, unit = (period * 24, "hour") if period * 24 > 0.99 else (period * 86_400, "second")
    length = f"{period:.4g}"
    return f"{name}: {written}; a period is {length} {unit}{'s' if unit and length != '1' else ''}".rstrip()


def consecutive(time: np.ndarray, same_id: np.ndarray, name: str) -> tuple[np.ndarray, float]:
    """Whether each of the sorted rows but the last is one period before the next, and the period.

    A period is the shortest step that any id takes.
    """
    steps = np.diff(time)
    period = float(steps[same_id].min(initial=np.inf))
    follows = same_id & one_period(steps, period)
    warn_of_gaps(int(follows.sum()), int(same_id.sum()), period, name)
    return follows, period


def one_period(steps: np.ndarray, period: float) -> np.ndarray:
    # The slack absorbs times that were rounded when written, such as 1983.08, 1983.17, 1983.25.
    return steps < 1.25 * period


def warn_of_gaps(n_follow: int, n_steps: int, period: float, name: str) -> None:
    if n_follow < n_steps / 2:
        warnings.warn(
            f"Only {n_follow} of the {n_steps} steps in column {name!r} are one period "
            f"({period:g}, the shortest step) long; the others count as gaps and give no transition. "
            "If they are not gaps, number each id's rows 0, 1, 2, ... and use that as `time`; for a finite "
            "horizon, count on from the period of life in which the id is first seen.",
            stacklevel=3,
        )


def count_dates(dates: pd.DatetimeIndex) -> tuple[np.ndarray, str]:
    """The dates on a number line on which periods are equally long, and its unit."""
    if are_monthly(dates):
        return in_months(dates), "month"
    # Weekly dates never fall on a weekend either, but no two of them are neighbours.
    daily = are_weekdays(dates) and (np.diff(np.unique(np.floor(in_days(dates)))) == 1).any()
    unit = "business day" if daily else "day"
    return counted_in(dates, unit), unit


def counted_in(dates: pd.DatetimeIndex, unit: str) -> np.ndarray:
    if unit == "business day":
        return np.busday_count(np.datetime64(0, "D"), dates.to_numpy().astype("datetime64[D]")).astype(
            np.float64
        )
    return in_months(dates) if unit == "month" else in_days(dates)


def unpack_dates(values: np.ndarray) -> tuple[np.ndarray, str, str]:
    """As `read_times`. 198312 and 19831231 are dates, or the turn of each year would pass for a gap."""
    if pattern := packed_pattern(values):
        stamps, codes = np.unique(values.astype(np.int64), return_inverse=True)
        dates = pd.to_datetime(stamps.astype(str), format=pattern, errors="coerce")
        if not dates.hasnans:
            counted, unit = count_dates(dates)
            return counted[codes], f"dates ({pattern})", unit
    return values, "numbers", ""


def packed_pattern(values: np.ndarray) -> str | None:
    """The date format that these numbers have the size for, if any."""
    for scale, pattern in ((100, "%Y%m"), (10_000, "%Y%m%d")):
        if values.min() >= 1800 * scale and values.max() < 2200 * scale and (values % 1 == 0).all():
            return pattern
    return None
