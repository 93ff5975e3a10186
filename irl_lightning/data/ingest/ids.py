"""The columns that say whose each row is."""

import re
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from irl_lightning.data import columns
from irl_lightning.data.columns import Where

_NUMBER = r"-?[0-9]+(\.[0-9]+)?"
MOSTLY = 0.8


def read_ids(frame: pd.DataFrame, where: Where, id: Sequence[str]) -> tuple[np.ndarray, pd.DataFrame]:
    """An id code per row, and the id columns of each code."""
    group = np.zeros(len(frame), dtype=np.int64)
    for name in id:
        if frame[name].dtype.kind in "iu" and not frame[name].hasnans:
            codes, distinct = pd.factorize(frame[name])
            texts = pa.array(distinct.to_numpy()).cast(pa.string())
        else:
            codes, labels = columns.factorise(frame[name], where)
            texts = pa.array([str(label) for label in labels], pa.string())
        # Ordered as text, so that ids read from a CSV and the same ids as numbers get the same codes.
        rank = np.empty(len(texts), dtype=np.int64)
        rank[pc.sort_indices(texts).to_numpy()] = np.arange(len(texts))
        _, representative, group = np.unique(
            group * len(texts) + rank[codes], return_index=True, return_inverse=True
        )
    return group, frame[list(id)].iloc[representative].reset_index(drop=True)


def warn_of_odd_ids(column: pd.Series, where: Where) -> None:
    """In a column of numbers, a cell that is written otherwise becomes an agent of its own."""
    if pd.api.types.is_numeric_dtype(column) or column.dtype.kind in "mM":
        return
    codes, distinct = pd.factorize(column)
    texts = pa.array([str(label) for label in distinct.tolist()], pa.string())
    rows = np.bincount(codes[codes >= 0], minlength=len(texts))
    plain = pc.match_substring_regex(texts, f"^{_NUMBER}$").to_numpy(zero_copy_only=False)
    if not plain.any() or rows[plain].sum() < MOSTLY * rows.sum():
        return
    odd = ~plain & (pc.binary_length(pc.utf8_trim_whitespace(texts)).to_numpy() > 0)
    # 7.0 beside 7, as a spreadsheet leaves it. Codes such as 07 and 1.10 may be meant.
    for code in np.flatnonzero(
        pc.match_substring_regex(texts, r"^-?[0-9]+\.0+$").to_numpy(zero_copy_only=False)
    )[:100]:
        odd[code] = pc.index(texts, re.sub(r"\.0+$", "", texts[code].as_py())).as_py() >= 0
    if odd.any():
        row = int(np.isin(codes, np.flatnonzero(odd)).argmax())
        others = f" So do {count:,} more rows." if (count := rows[odd].sum() - 1) else ""
        warnings.warn(
            f"Column {column.name!r} holds numbers, but {where(row)} has {column.iloc[row]!r}. It counts as "
            f"another agent, which breaks the chain of the one that it belongs to.{others} Correct it, or "
            'leave it blank and set missing="drop".',
            stacklevel=2,
        )
