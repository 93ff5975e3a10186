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
from irl_lightning.data.labels import as_seen

_NUMBER = r"-?[0-9]+(\.[0-9]+)?"
MOSTLY = 0.8
_REMEDY = 'Correct it, or leave it blank and set missing="drop".'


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


def warn_of_odd_ids(column: pd.Series, where: Where, remedy: str = _REMEDY) -> None:
    """Warn of ids that would split one agent in two, or join several, without an error."""
    if column.dtype.kind == "f":
        _warn_of_rounding(column, where)
    if pd.api.types.is_numeric_dtype(column) or column.dtype.kind in "mM":
        return
    codes, distinct = pd.factorize(column)
    texts = pa.array([str(label) for label in distinct.tolist()], pa.string())
    if not _warn_of_words(column, codes, texts, where, remedy):
        _warn_of_placeholders(column, codes, texts, where, remedy)
        warn_of_twins(column.name, texts, lambda code: where(int((codes == code).argmax())))


def _warn_of_rounding(column: pd.Series, where: Where) -> None:
    bits = 24 if column.dtype.itemsize == 4 else 53
    if (large := np.abs(column.to_numpy(np.float64, na_value=np.nan)) > 2**bits).any():
        warnings.warn(
            f"Column {column.name!r} holds ids as floats, which round those above 2**{bits}, as in "
            f"{where(int(large.argmax()))}. Different agents may now share an id. Pass the file itself, or "
            'read the column from its source as text or as "Int64".',
            stacklevel=2,
        )


def _warn_of_placeholders(
    column: pd.Series, codes: np.ndarray, texts: pa.Array, where: Where, remedy: str
) -> None:
    """All the rows that have a word such as n/a for an id would be one agent's."""
    # Beside other capitals alone, NA is Namibia or North America.
    capitals = pc.all(pc.match_substring_regex(texts, "^[A-Z]{0,5}$")).as_py()
    short = _matching(texts, r"^[^0-9]{1,12}$")
    found = [code for code, text in short.items() if columns.means_no_id(as_seen(text))]
    if found and not capitals and len(texts) > 1:
        row = int(np.isin(codes, found).argmax())
        warnings.warn(
            f"Column {column.name!r} has {column.iloc[row]!r} in {where(row)}, which looks "
            f"like a missing value. All the rows that have it count as one agent's. {remedy} If it is an "
            "agent's name, rename the agent.",
            stacklevel=2,
        )


def unplain_ids(texts: pa.Array) -> dict[int, str]:
    """Return the positions of the ids that hold something invisible, with each as a reader sees it."""
    suspects = _matching(texts, r"[^ -~]|^ | $|  ")
    return {code: seen for code, text in suspects.items() if (seen := as_seen(text)) and seen != text}


def warn_of_twins(column: object, texts: pa.Array, where: Where) -> None:
    """Warn if two of these distinct ids look the same. Letter case may be meant, and so does not count."""
    unplain = unplain_ids(texts)
    if not unplain:
        return
    plain = texts.filter(pc.is_in(texts, pa.array(list(unplain.values()), texts.type)))
    first = {text: text for text in plain.to_pylist()}
    for code, seen in unplain.items():
        text = texts[code].as_py()
        if (other := first.setdefault(seen, text)) != text:
            warnings.warn(
                f"Column {column!r} has {text!a} in {where(code)}, and also {other!a}. They look the same "
                "and count as two agents, which breaks the chain of the one. Spell them alike.",
                stacklevel=2,
            )
            return


def _matching(texts: pa.Array, pattern: str) -> dict[int, str]:
    codes = np.flatnonzero(pc.match_substring_regex(texts, pattern).to_numpy(zero_copy_only=False))
    return dict(zip(codes.tolist(), texts.take(codes).to_pylist(), strict=True))


def _warn_of_words(column: pd.Series, codes: np.ndarray, texts: pa.Array, where: Where, remedy: str) -> bool:
    """In a column of numbers, a cell that is written otherwise becomes an agent of its own."""
    rows = np.bincount(codes[codes >= 0], minlength=len(texts))
    plain = pc.match_substring_regex(texts, f"^{_NUMBER}$").to_numpy(zero_copy_only=False)
    if not plain.any() or rows[plain].sum() < MOSTLY * rows.sum():
        return False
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
            f"another agent, which breaks the chain of the one that it belongs to.{others} {remedy}",
            stacklevel=2,
        )
    return bool(odd.any())
