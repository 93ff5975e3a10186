"""Tables from other libraries, and column names as people type them."""

from collections.abc import Callable, Iterable
from typing import Any

import pandas as pd
import pyarrow as pa

from irl_lightning.data.labels import as_seen
from irl_lightning.data.vectors import with_parts

EXACT = 2**53  # beyond it, float64 rounds whole numbers


def to_pandas(table: Any) -> Any:
    """A polars or Arrow table as a pandas one. Anything else is returned as it is."""
    # By the class's home, so that polars need not be installed or imported.
    if any(kind.__module__.partition(".")[0] == "polars" for kind in type(table).__mro__):
        if hasattr(type(table), "collect"):
            table = table.collect()
        if hasattr(table, "columns"):
            table = table.to_arrow()
    if not isinstance(table, pa.Table | pa.RecordBatch):
        return table
    return with_exact_integers(without_index(table.to_pandas(date_as_object=False)), table.select)


def with_exact_integers(frame: pd.DataFrame, read: Callable[[list[str]], Any]) -> pd.DataFrame:
    """Restore the large integers that Arrow rounded, as it gives a column with a null to pandas as floats.

    `read` returns the Arrow table of some columns.
    """
    for name, dtype in frame.dtypes[~frame.columns.duplicated(keep=False)].items():
        if dtype == "float64" and frame[name].hasnans and frame[name].abs().max() >= EXACT:
            cells = read([str(name)]).column(0)
            if pa.types.is_integer(cells.type):
                nullable = pd.UInt64Dtype() if cells.type == pa.uint64() else pd.Int64Dtype()
                frame[name] = cells.to_pandas(types_mapper={cells.type: nullable}.get).array
    return frame


def stacked(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """Join tables of the same columns. Large integers stay exact, though another table has floats."""
    whole = pd.concat(frames, ignore_index=True)
    for name, dtype in whole.dtypes[~whole.columns.duplicated(keep=False)].items():
        parts = [frame[name] for frame in frames if name in frame] if dtype.kind == "f" else []
        if any(part.dtype.kind in "iu" for part in parts) and (whole[name].abs() >= EXACT).any():
            whole[name] = pd.concat([part.astype(object) for part in parts], ignore_index=True)
    return whole


def without_index(frame: pd.DataFrame) -> pd.DataFrame:
    """A named index that pandas stored in a file becomes columns."""
    return frame.reset_index(drop=not any(frame.index.names) or frame.index.name in frame)


def loose(name: Any) -> str:
    """A name without what people vary: letter case and stray spaces."""
    return as_seen(str(name)).casefold()


def matched_names(columns: Iterable[Any], wanted: Iterable[Any]) -> list[Any]:
    """`columns`, with each that stands for a wanted name spelled as that name."""
    names, wanted = list(columns), list(dict.fromkeys(wanted))
    for name in wanted:
        if name in names or not isinstance(name, str):
            continue
        near = [k for k, column in enumerate(names) if column not in wanted and loose(column) == loose(name)]
        if len(near) > 1:
            raise ValueError(
                f"The column {name!r} could be {' or '.join(repr(names[k]) for k in near)}. "
                "Name one of them exactly, or rename the other."
            )
        if near:
            names[near[0]] = name
    return names


def with_names(frame: pd.DataFrame, wanted: Iterable[Any]) -> pd.DataFrame:
    """Rename columns that match a wanted name but for letter case or spaces. An exact match wins.

    Wanted names such as x_0 and x_1 may also be the parts of a column x of vectors, and are then added.
    """
    wanted = list(wanted)
    names = matched_names(frame.columns, wanted)
    return with_parts(
        frame if names == list(frame.columns) else frame.set_axis(names, axis="columns"), wanted
    )


def with_index_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """The named levels of the index become columns, unless a column has that name."""
    levels = [name for name in frame.index.names if name is not None and name not in frame]
    return frame.reset_index(levels) if levels else frame
