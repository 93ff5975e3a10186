"""Columns with a vector in each cell, as LeRobot writes them, spread over a column for each number."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from irl_lightning.data.columns import Where, by_index

MAX_PARTS = 10_000
_PLACE = re.compile(r"(_\d+)+")


def is_nested(column: pd.Series) -> bool:
    """Whether the cells hold lists, arrays or records, going by the first that is not empty."""
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.StringDtype | pd.CategoricalDtype):
        return False
    first = next((cell for cell in column if _is_list(cell) or pd.notna(cell)), None)
    return _is_list(first) or isinstance(first, Mapping)


def spread(column: pd.Series, where: Where) -> pd.DataFrame:
    """Return the columns name_0, name_1, ..., or name_0_0, ... for matrices. An empty cell stays empty."""
    known = np.flatnonzero(column.notna())
    cells = column.iloc[known].tolist()
    if isinstance(cells[0], Mapping):
        raise ValueError(
            f"Column {column.name!r} holds records, such as encoded images, and not lists of numbers. Give "
            "each value its own column, or pass images to TransitionDataModule as arrays."
        )
    shape = _shape(cells[0])
    if not 0 < np.prod(shape) <= MAX_PARTS:
        raise ValueError(
            f"Column {column.name!r} holds lists of shape {shape}, and a table takes 1 to {MAX_PARTS:,} "
            "numbers in a cell. Pass larger observations to TransitionDataModule as arrays."
        )
    try:
        block = np.stack(cells)
        while block.dtype == object and _is_list(block.flat[0]):  # Arrow nests one array in another
            block = np.stack(list(block.ravel()))
        block = block.reshape(len(cells), int(np.prod(shape)))
    except ValueError:
        odd = next((k for k, cell in enumerate(cells) if _shape(cell) != shape), 0)
        raise ValueError(
            f"Column {column.name!r} holds lists of shape {shape}, but that in {where(int(known[odd]))} has "
            "another. Give all of them one length."
        ) from None
    names = ["_".join(map(str, (column.name, *place))) for place in np.ndindex(shape)]
    parts = pd.DataFrame(block.astype(np.float32) if block.dtype == np.float16 else block, known, names)
    return parts.infer_objects().reindex(range(len(column))).set_axis(column.index)


def with_parts(frame: pd.DataFrame, wanted: Iterable[Any]) -> pd.DataFrame:
    """Add the wanted columns that the table lacks, where they are the parts of a column of vectors."""
    absent = [name for name in wanted if isinstance(name, str) and name not in frame]
    for k, name in enumerate(frame.columns if absent else ()):
        stem = str(name)
        own = {each for each in absent if each.startswith(stem) and _PLACE.fullmatch(each, len(stem))}
        if own and is_nested(frame.iloc[:, k]):
            parts = spread(frame.iloc[:, k], by_index(frame))
            if own != set(parts.columns):
                raise ValueError(
                    f"Column {name!r} holds lists of {parts.shape[1]} numbers, and {len(own)} are expected. "
                    "A column of lists is used whole, with the shape that it had in training."
                )
            frame = pd.concat([frame, parts], axis=1)
    return frame


def _is_list(cell: Any) -> bool:
    # A tuple is a label, that of a joint action.
    return isinstance(cell, list) or getattr(cell, "ndim", 0) > 0


def _shape(cell: Any) -> tuple[int, ...]:
    if not _is_list(cell):
        return ()
    return (len(cell), *(_shape(cell[0]) if len(cell) else ()))
