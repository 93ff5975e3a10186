"""Turn one column of a table into numbers, flags or label codes, or say which row is at fault."""

import re
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pandas as pd

from irl_lightning.data.labels import Label, as_seen, listing, plain_label, suggest

# Names the row at a position, in the user's terms.
Where = Callable[[int], str]

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", ".", "-", "?", "nat", "<na>"}
_NO_ID = _MISSING | {"n.a.", "--", "missing", "unknown", "undefined", "\\n", "(null)", "(blank)"}
_NUMBER_LIKE = r"[-+−(]?[$€£]?\s?[-+−]?[.,]?\d[\d.,'’\s\u00a0\u202f]*(?:[eE][-+]?\d+)?\s?[%$€£)-]?"
_NO_ANSWER = (
    r"refused?|missing|unknown|d/?k|don.?t know|no (answer|response)|invalid|error|#.*|-9+|9{2,}|9+[78]"
)
_FLAGS = {
    **dict.fromkeys(["1", "1.0", "true", "t", "yes", "y"], True),
    **dict.fromkeys(["0", "0.0", "false", "f", "no", "n"], False),
}


class MissingColumnError(ValueError):
    """A table lacks a column that an argument names."""


class MissingValueError(ValueError):
    """A cell has no value. Whoever reads the column knows whether such rows can be dropped."""


def among(where: Where, positions: np.ndarray) -> Where:
    """Names the rows of a selection."""
    return lambda position: where(int(positions[position]))


def by_index(frame: pd.DataFrame) -> Where:
    if frame.index.is_unique:
        return lambda position: f"row {frame.index[position]}"
    return lambda position: f"the row at position {position}"


def require_columns(frame: pd.DataFrame, names: Iterable[str], argument: str) -> None:
    present = list(frame.columns)
    for name in names:
        if name not in present:
            hint = suggest(name, present) or f" Its columns are {listing(present)}."
            raise MissingColumnError(f"The data has no column {name!r}, which `{argument}` names.{hint}")
        if present.count(name) > 1:
            raise ValueError(
                f"The data has {present.count(name)} columns named {name!r}. Rename or drop one."
            )


def means_no_answer(label: Label) -> bool:
    """Whether surveys and spreadsheets commonly write this where they have no value."""
    text = str(label).strip().casefold()
    return text in _MISSING - {"none", "-"} or bool(re.fullmatch(_NO_ANSWER, text))


def means_no_id(text: str) -> bool:
    """Whether an id is a word for a missing value. Nan and Nat may be names."""
    return text not in ("", "Nan", "Nat") and text.casefold() in _NO_ID


def is_missing(column: pd.Series, labels: bool) -> np.ndarray:
    """Which cells have no value. Among `labels`, NA and its like are labels too."""
    if pd.api.types.is_numeric_dtype(column) or column.dtype.kind in "mM":
        return column.isna().to_numpy()
    codes, distinct = pd.factorize(column)
    marks = {""} if labels else _MISSING
    return np.array([*(str(cell).strip().casefold() in marks for cell in distinct.tolist()), True])[codes]


def require_values(column: pd.Series, where: Where) -> None:
    """Of a column that does not hold labels."""
    if (missing := is_missing(column, labels=False)).any():
        row = int(missing.argmax())
        cell = column.iloc[row]
        if isinstance(cell, str) and cell.strip():
            raise MissingValueError(
                f"Column {column.name!r} has {cell!r} in {where(row)}, a missing value. "
                "Fill it in or drop the row."
            )
        raise _empty(column, where(row))


def holds_labels(column: pd.Series) -> bool:
    """Whether a column is text, as opposed to numbers with a few cells that are not."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    if pd.api.types.is_numeric_dtype(column) or column.dtype.kind in "mM":
        return False
    return excess_of_words(column) > 0


def excess_of_words(column: pd.Series) -> int:
    """How many more cells hold words than hold numbers."""
    counts = column.dropna().value_counts()
    text = pd.Series([str(value).strip().casefold() for value in counts.index], dtype=object)
    number_like = text.str.fullmatch(_NUMBER_LIKE).to_numpy(bool)
    words = ~number_like & ~text.isin(_MISSING).to_numpy()
    return int(counts[words].sum() - counts[number_like].sum())


def numbers(column: pd.Series, where: Where, advice: str = "") -> np.ndarray:
    """Finite float64 values. `advice` is added when a cell holds text."""
    if column.dtype.kind in "mMc":
        raise ValueError(f"Column {column.name!r} holds {column.dtype} values. Convert it to real numbers.")
    parsed = column
    if not pd.api.types.is_numeric_dtype(column):
        parsed = pd.to_numeric(column.astype(object), errors="coerce")
    values = parsed.to_numpy(dtype=np.float64, na_value=np.nan)
    finite = np.isfinite(values)
    if finite.all():
        return values
    row = int(finite.argmin())
    cell = column.iloc[row]
    require_values(column.iloc[row : row + 1], lambda _: where(row))
    if isinstance(cell, str):
        raise ValueError(
            f"Column {column.name!r} has {cell!r} in {where(row)}, which is not a finite number. "
            f"Write it like 1234.5, or drop the row.{advice}"
        )
    raise ValueError(
        f"Column {column.name!r} has {cell} in {where(row)}, which is not finite. Correct or drop the row."
    )


def factorise(column: pd.Series, where: Where) -> tuple[np.ndarray, list[Label]]:
    """A code per row and the sorted labels that the codes stand for."""
    codes, distinct = pd.factorize(column)
    found = [plain_label(value) for value in distinct.tolist()]
    blank = [i for i, label in enumerate(found) if isinstance(label, str) and not label.strip()]
    empty = (codes < 0) | np.isin(codes, blank)
    if empty.any():
        raise _empty(column, where(int(empty.argmax())))
    for code, label in enumerate(found):
        if isinstance(label, float) and not np.isfinite(label):
            raise ValueError(
                f"Column {column.name!r} has {label} in {where(int((codes == code).argmax()))}, "
                "which is not finite. Correct or drop the row."
            )
    positions, labels = sort_labels(found)
    return positions[codes], labels


def sort_labels(found: list[Label]) -> tuple[np.ndarray, list[Label]]:
    """Each label's position among the sorted ones, and those. If one is text, all become text."""
    if any(isinstance(label, str) for label in found):
        found = [str(label) for label in found]
    labels = sorted(set(found))
    position = {label: i for i, label in enumerate(labels)}
    return np.array([position[label] for label in found], dtype=np.int64), labels


def flags(column: pd.Series, where: Where) -> np.ndarray:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        true = column.to_numpy() == 1
        if (true | (column.to_numpy() == 0)).all():
            return true
    codes, labels = factorise(column, where)
    meanings = [_FLAGS.get(str(label).strip().casefold()) for label in labels]
    if None in meanings:
        require_values(column, where)
        code = meanings.index(None)
        raise ValueError(
            f"Column {column.name!r} has {labels[code]!r} in {where(int((codes == code).argmax()))}. "
            "It must hold 0 and 1, or true and false."
        )
    return np.array(meanings, dtype=bool)[codes]


def weights(column: pd.Series, where: Where) -> np.ndarray:
    values = numbers(column, where)
    if (values < 0).any():
        row = int((values < 0).argmax())
        raise ValueError(
            f"Column {column.name!r} has the weight {values[row]:g} in {where(row)}. "
            "A weight counts how often a row occurs, so it must be zero or more."
        )
    return values


def warn_of_lookalikes(column: object, labels: Sequence[Label]) -> None:
    """A slip in typing would otherwise add an action or a category unnoticed."""
    seen: dict[str, Label] = {}
    for label in labels:
        other = seen.setdefault(
            unicodedata.normalize("NFKC", as_seen(str(label))).casefold().strip(" ."), label
        )
        if other != label:
            show = ascii if as_seen(str(other)) == as_seen(str(label)) else repr
            warnings.warn(
                f"Column {column!r} has both {show(other)} and {show(label)}, which count as different "
                "labels. If they mean the same, spell them alike.",
                stacklevel=2,
            )
            return


def _empty(column: pd.Series, row: str) -> ValueError:
    return MissingValueError(
        f"Column {column.name!r} is empty (or NaN) in {row}. Fill it in or drop the row."
    )
