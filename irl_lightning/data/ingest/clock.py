"""A time in several columns, and the times of a new table on the training data's own number line."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from irl_lightning.data import columns
from irl_lightning.data.columns import Where, among
from irl_lightning.data.ingest.dates import MIDNIGHTS, Spelling, has_offset
from irl_lightning.data.ingest.times import counted_in, packed_pattern, parse_times
from irl_lightning.data.panel import Panel

# The full range of a column of these names, whatever part of it the data show.
_CYCLES = {"month": 12, "quarter": 4, "hour": 24, "minute": 60}


def cycles(frame: pd.DataFrame, names: Sequence[str], where: Where) -> list[list[float]]:
    """For each column but the first, its lowest value and how many values make a unit of the one before."""
    found = []
    for name, values in zip(names[1:], _values(frame, names[1:], where), strict=True):
        known = values[~np.isnan(values)]
        if not len(known) or (known % 1).any():
            raise ValueError(f"Column {name!r} must hold whole numbers, to be a later part of `time`.")
        span = float(np.ptp(known)) + 1
        found.append([float(known.min()), max(span, _CYCLES.get(name.strip().casefold(), 0))])
    return found


def joined_times(frame: pd.DataFrame, clock: Mapping[str, Any], where: Where) -> Any:
    """Dates for a year, month and day; else a count of the last column's units. Blank if a part is."""
    parts = _values(frame, clock["columns"], where)
    if [name.strip().casefold() for name in clock["columns"]] == ["year", "month", "day"]:
        dates = pd.to_datetime(dict(zip(("year", "month", "day"), parts, strict=True)), errors="coerce")
        if (wrong := dates.isna().to_numpy() & ~np.isnan(parts).any(0)).any():
            raise ValueError(
                f"The year, month and day in {where(int(wrong.argmax()))} are no date. Correct them."
            )
        return dates
    time = parts[0]
    for values, (lowest, size) in zip(parts[1:], clock["cycles"], strict=True):
        time = time * size + values - lowest
    return time


def times_on(frame: pd.DataFrame, clock: Mapping[str, Any], where: Where) -> np.ndarray:
    """The times [n] of a table that has the clock's columns, counted as those of the training data were."""
    names = clock["columns"]
    column = (
        pd.Series(joined_times(frame, clock, where), name=", ".join(names)) if names[1:] else frame[names[0]]
    )
    given = clock.get("format") if not pd.api.types.is_datetime64_any_dtype(column) else None
    values, dates, _ = parse_times(column, where, Spelling(column.name, given, clock.get("zone", MIDNIGHTS)))
    if dates is None and clock["unit"] and (pattern := packed_pattern(values)):
        values, dates = (
            np.arange(len(values)),
            pd.to_datetime(values.astype(np.int64).astype(str), format=pattern),
        )
    if (dates is None) == bool(clock["unit"]):
        raise ValueError(
            f"Column {column.name!r} must hold {'dates' if clock['unit'] else 'numbers'}, as in training."
        )
    return values if dates is None else counted_in(dates, clock["unit"])[values]


def with_whole_clock(panel: Panel, frame: pd.DataFrame, where: Where, *, dropped: bool) -> Panel:
    """Record how the table's zones were read and, if rows were `dropped`, the earliest time that it has."""
    clock = dict(panel.schema.clock)
    if not (names := clock["columns"]):
        return panel
    # A place with summer time may write its winter's times without an offset, so one row is not enough.
    zoned = bool(clock["unit"]) and not names[1:] and any(map(has_offset, frame[names[0]].unique()[:1000]))
    if not (zoned or dropped):
        return panel
    known = np.flatnonzero(~np.any([columns.is_missing(frame[name], labels=False) for name in names], axis=0))
    frame, where = frame[names].iloc[known], among(where, known)
    if zoned:
        spelling = Spelling(names[0], clock.get("format"))
        parse_times(frame[names[0]], where, spelling)
        clock |= {"zone": spelling.zone} if spelling.zone else {}
        panel = replace(panel, schema=replace(panel.schema, clock=clock))
    if not dropped:
        return panel
    times = np.unique(times_on(frame, clock, where))
    if len(times) > 1 and not panel.continues.any():  # no move is left to show how long a period is
        clock["period"] = float(np.diff(times).min())
        panel = replace(panel, schema=replace(panel.schema, clock=clock))
    return starting_at(panel, float(times[0]))


def starting_at(panel: Panel, start: float) -> Panel:
    """Count periods from this time, though its rows are gone, so that a finite horizon stays where it was."""
    if not panel.schema.clock.get("columns") or start >= panel.periods[0]:
        return panel
    return replace(panel, schema=replace(panel.schema, clock=panel.schema.clock | {"start": start}))


def _values(frame: pd.DataFrame, names: Sequence[str], where: Where) -> np.ndarray:
    values = np.full((len(names), len(frame)), np.nan)
    for row, name in zip(values, names, strict=True):
        known = np.flatnonzero(~columns.is_missing(frame[name], labels=False))
        row[known] = columns.numbers(
            frame[name].iloc[known], among(where, known), " Each part of `time` is a number."
        )
    return values
