"""Read tables from files, and write them. Each format's reader is a file of this folder."""

import os
import re
import zlib
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet

from irl_lightning.data.columns import Where
from irl_lightning.data.frames import stacked, to_pandas, with_exact_integers, with_names, without_index
from irl_lightning.data.io.delimited import read_delimited
from irl_lightning.data.io.paths import (
    FEATHER,
    PARQUET,
    STATA,
    WORKBOOKS,
    find_files,
    is_parquet,
    partition_values,
)
from irl_lightning.data.io.request import ReadOptions, Request
from irl_lightning.data.io.stata import read_stata
from irl_lightning.data.io.workbook import read_workbook
from irl_lightning.data.io.writing import write_batches, write_table
from irl_lightning.places import downloaded, locate

__all__ = [
    "ReadOptions",
    "find_files",
    "is_parquet",
    "partition_values",
    "read_file",
    "read_table",
    "read_tables",
    "write_batches",
    "write_table",
]

_BY_CONTENT = ReadOptions()


def read_table(
    path: str | os.PathLike[str], text_columns: Iterable[str] = (), options: ReadOptions = _BY_CONTENT
) -> pd.DataFrame:
    """A CSV, Parquet, Excel, Stata or Feather file. Only an empty cell is missing.

    `text_columns` stay as written. `attrs["skipped"]` counts, by reason, the lines that are not data.
    """
    return read_file(locate(path), Request(options, labels=dict.fromkeys(text_columns, ())))


def read_file(path: Path, request: Request) -> pd.DataFrame:
    try:
        with downloaded(path) as file:
            frame = _read_by_suffix(file, request)
    except FileNotFoundError:
        raise ValueError(f"There is no file {path}. Check the path.") from None
    except (OSError, EOFError, ValueError, zlib.error, pa.ArrowException) as error:
        reason = str(error).rstrip(".")
        raise ValueError(f"Cannot read {path}: {reason}{'' if reason.endswith('?') else '.'}") from None
    frame.attrs["skipped"] = {reason: n for reason, n in frame.attrs.get("skipped", {}).items() if n}
    return frame


def _read_by_suffix(path: Path, request: Request) -> pd.DataFrame:
    name = path.name.lower()
    if request.options.header is not True and name.endswith((*STATA, *WORKBOOKS, *PARQUET, *FEATHER)):
        raise ValueError("`header` applies only to a text file. Leave it out")
    if name.endswith(STATA):
        return read_stata(path, request)
    if name.endswith(WORKBOOKS):
        return read_workbook(path, request)
    if not name.endswith((*PARQUET, *FEATHER)):
        return read_delimited(path.read_bytes(), request)
    frame = _read_parquet(path) if is_parquet(path) else to_pandas(_read_arrow(path))
    frame = with_names(frame, request.wanted)
    frame.attrs.pop("skipped", None)  # pandas stores those of the table that was written
    return frame


def read_tables(
    files: Sequence[Path],
    used: Sequence[str],
    text_columns: Sequence[str],
    label_columns: Sequence[str],
    options: ReadOptions = _BY_CONTENT,
) -> tuple[pd.DataFrame, Where]:
    """Several files as one table, and a way to name a row's file.

    `label_columns` become numbers if that loses nothing: 1 and 2 do, 01 and 02 do not.
    """
    request = Request(options, used, text_columns, dict.fromkeys(label_columns, ()))
    frames = [read_file(file, request) for file in files]
    for file, part in zip(files, frames, strict=True):
        for name, value in partition_values(file).items():
            if name in used and name not in part:
                part[name] = value
    frame = frames[0]
    if len(frames) > 1:
        present = [name for name in dict.fromkeys(used) if any(name in part for part in frames)]
        for file, part in zip(files, frames, strict=True):
            for name in present:
                if list(part.columns).count(name) != 1:
                    raise ValueError(f"{file} must have one column {name!r}, as the other files do.")
        if set(present) == set(used):
            frame = stacked([part[present] for part in frames if len(part)] or frames)
    if not all(file.suffix.lower() in (*PARQUET, *FEATHER) for file in files):
        for name in set(label_columns) - set(text_columns):
            if list(frame.columns).count(name) == 1:
                frame[name] = _numbers_if_plain(frame[name])
    frame.attrs["skipped"] = dict(sum((Counter(part.attrs["skipped"]) for part in frames), Counter()))
    starts = np.cumsum([0, *map(len, frames)])

    def where(position: int) -> str:
        k = int(np.searchsorted(starts, position, side="right")) - 1
        return f"data row {position - starts[k] + 1} of {files[k]}"

    return frame, where


def _read_parquet(path: Path) -> pd.DataFrame:
    frame = without_index(pd.read_parquet(path))
    return with_exact_integers(frame, lambda names: pyarrow.parquet.read_table(path, columns=names))


def _read_arrow(path: Path) -> pa.Table:
    with path.open("rb") as file:
        # A stream has no magic word, but opens with this marker.
        if file.read(4) == b"\xff" * 4:
            file.seek(0)
            return pa.ipc.open_stream(file).read_all()
    return pyarrow.feather.read_table(path, memory_map=False)


def _numbers_if_plain(column: pd.Series) -> pd.Series:
    labels = column.dropna().unique()
    if not all(re.fullmatch(r"-?(0|[1-9]\d{0,14})(\.\d+)?", str(label)) for label in labels):
        return column
    numbers = {label: float(label) for label in labels}
    # 1 and 1.0 are one label, but 1.1 and 1.10 are two codes.
    fractions = {str(label): number for label, number in numbers.items() if not number.is_integer()}
    return column.map(numbers) if len(set(fractions.values())) == len(fractions) else column
