"""Stata's .dta files."""

import re
import struct
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from irl_lightning.data.frames import matched_names
from irl_lightning.data.io.request import Request
from irl_lightning.data.labels import find_label, plain_label

# Each format's unit, and how many make one step, from 1960. Years, half-years and weeks stay as they
# are: they count periods already, and as dates Stata's 52nd week would be too long.
_CLOCKS = {"tc": ("ms", 1), "td": ("D", 1), "d": ("D", 1), "tm": ("M", 1), "tq": ("M", 3)}
# From here on, codes label the missing values . and .a to .z.
_FIRST_MISSING = 2_147_483_621


def read_stata(path: Path, request: Request) -> pd.DataFrame:
    try:
        # pandas' own conversions refuse repeated labels, and make text of a partly labelled number.
        with pd.read_stata(path, iterator=True, convert_dates=False, convert_categoricals=False) as reader:
            frame = reader.read()
            tables = reader.value_labels()
            # No public method gives each column's format, or the name of its labels.
            formats, table_names = reader._fmtlist, reader._lbllist
    except (struct.error, LookupError, StopIteration, OverflowError, AttributeError, TypeError) as error:
        raise ValueError(f"it is not a Stata file, or is damaged ({error})") from None
    frame.columns = matched_names(frame.columns, request.wanted)
    for name, format, table in zip(frame.columns, formats, table_names, strict=True):
        column = frame[name]
        if not pd.api.types.is_numeric_dtype(column):
            column = column.str.strip()
            frame[name] = column.mask(column == "")
            continue
        column = _widened(column)
        labels = {int(code): text for code, text in tables.get(table, {}).items() if code < _FIRST_MISSING}
        clock = re.match(r"%-?(t[cdmq]|d)", format)
        if labels and _takes_labels(column, labels, request):
            column = column.map(_distinct_labels(column, labels))
        elif clock and not request.is_text(name):
            column = _dates(column, *_CLOCKS[clock[1]])
        elif request.is_extra(name):
            column = column.convert_dtypes()
        frame[name] = column
    return frame


def _widened(column: pd.Series) -> pd.Series:
    """Stata's default type is float32. Its 0.1 is the 0.1 that was typed, not 0.10000000149."""
    if column.dtype != np.float32:
        return column.astype(np.int64) if column.dtype.kind == "i" else column
    exact = column.astype(np.float64)
    shortest = pa.array(column.to_numpy()).cast(pa.string()).cast(pa.float64()).to_numpy()
    return exact.where(exact % 1 == 0, shortest)


def _takes_labels(column: pd.Series, labels: Mapping[int, str], request: Request) -> bool:
    codes = column.dropna().unique()
    if column.name not in request.labels:
        return column.name not in request.wanted and all(code in labels for code in codes)
    expected = request.labels[column.name]
    # A model may have been fitted to the codes.
    by_label = all(find_label(label, expected) >= 0 for label in _distinct_labels(column, labels).values())
    return by_label or not expected or any(find_label(code, expected) < 0 for code in codes)


def _distinct_labels(column: pd.Series, labels: Mapping[int, str]) -> dict[float, str]:
    """Text for each value. Values that share a label stay apart, as in "other (8)" and "other (9)"."""
    codes = [plain_label(code) for code in column.dropna().unique()]
    texts: dict = {code: str(code) for code in codes}
    texts |= {code: text.strip() or str(code) for code, text in labels.items()}
    uses = Counter(texts.values())
    distinct = {code: text if uses[text] == 1 else f"{text} ({code})" for code, text in texts.items()}
    return {code: distinct[code] for code in texts.keys() & set(codes)}


def _dates(column: pd.Series, unit: str, step: int) -> pd.Series:
    counts = np.floor(column.fillna(0).to_numpy(np.float64)).astype(np.int64) * step
    dates = np.datetime64("1960-01").astype(f"datetime64[{unit}]") + counts.astype(f"timedelta64[{unit}]")
    return pd.Series(dates.astype("datetime64[ms]"), index=column.index).where(column.notna())
