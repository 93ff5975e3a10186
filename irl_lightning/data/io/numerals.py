"""Numbers written with decimal commas or thousands separators."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress

import pyarrow as pa
import pyarrow.compute as pc

from irl_lightning.data.columns import holds_labels
from irl_lightning.data.io.request import Request

_GAPS = "'’ʼ \u00a0\u2007\u2008\u2009\u200a\u202f"


def _pattern(mark: str, other: str) -> str:
    # The last form is India's: 12,34,567.
    whole = rf"\d+|[1-9]\d{{0,2}}(([{other}]\d{{3}})+|([{_GAPS}]\d{{3}})+)|[1-9]\d?([{other}]\d\d)+,\d{{3}}"
    return rf"^[-+−]?(({whole})([{mark}]\d+)?|[{mark}]\d+)([eE][-+]?\d+)?$"


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_OTHER = {".": ",", ",": "."}
_CODE = r"^\s*(0\d+|\+?\d{16,})\s*$"
_TWO_READINGS = r"^[-+−]?[1-9]\d{0,2}[.,]\d{3}$"


class Numerals:
    """A column of trimmed text, and what its cells say about the decimal mark.

    Attributes:
        proofs: For each mark, the first row that is a number with that mark only.
        doubt: The first row that is another number with each mark, or -1.
    """

    def __init__(self, cells: pa.ChunkedArray) -> None:
        self.cells = cells
        fits = {mark: pc.match_substring_regex(cells, pattern) for mark, pattern in _NUMBER.items()}
        self._is_number = pc.or_(*fits.values())
        self._all = bool(pc.all(self._is_number).as_py())
        self.numeric = self._all or (pc.any(self._is_number).as_py() and not holds_labels(cells.to_pandas()))
        self.proofs: dict[str, int] = {}
        self.doubt = -1
        if self.numeric:
            rows = {mark: _first(pc.and_not(fits[mark], fits[other])) for mark, other in _OTHER.items()}
            self.proofs = {mark: row for mark, row in rows.items() if row >= 0}
            self.doubt = _first(pc.match_substring_regex(cells, _TWO_READINGS))

    def read(self, mark: str) -> pa.ChunkedArray:
        """Numbers or, if some cells are none, text in which the others are written like 1234.5."""
        plain = pc.replace_substring_regex(self.cells, f"[+{_OTHER[mark]}{_GAPS}]", "")
        plain = pc.replace_substring(pc.replace_substring(plain, ",", "."), "−", "-")
        if not self._all:
            return pc.if_else(self._is_number, plain, self.cells)
        with suppress(pa.ArrowInvalid):
            return plain.cast(pa.int64())
        return plain.cast(pa.float64())

    def show(self, row: int) -> str:
        return f"{self.cells[row].as_py()!r} in data row {row + 1}"


def read_numbers(
    columns: Mapping[int, Numerals],
    names: Sequence[str],
    request: Request,
    delimiter: str = "",
    proven: Iterable[str] = (),
) -> dict[int, pa.ChunkedArray]:
    """The columns that hold numbers with one reading. `proven` are the marks that other columns show."""
    marks = {*proven, *(mark for column in columns.values() for mark in column.proofs)}
    numbers = {}
    for k, column in columns.items():
        if not column.numeric:
            continue
        try:
            numbers[k] = column.read(_mark(column, request.options.decimal, marks, delimiter))
        except _Unclear as problem:
            if names[k] in request.used:
                raise ValueError(f"column {names[k]!r} has {problem}") from None
            if not request.used:
                warnings.warn(f"Column {names[k]!r} has {problem}.", stacklevel=2)
    return numbers


class _Unclear(Exception):
    pass


def _mark(column: Numerals, decimal: str | None, marks: set[str], delimiter: str) -> str:
    """A column's own cells decide first, then the argument, then the rest of the file."""
    if len(column.proofs) == 2:
        one, other = map(column.show, column.proofs.values())
        raise _Unclear(f"{one} and {other}, with different decimal marks. Write them alike")
    own = next(iter(column.proofs), None)
    if column.doubt < 0:
        return own or "."
    if own and decimal and own != decimal:
        raise _Unclear(
            f"{column.show(column.proofs[own])}, which is no number with decimal={decimal!r}. "
            "Correct the cell or the argument"
        )
    if mark := own or decimal:
        return mark
    cells = column.cells.filter(pc.match_substring_regex(column.cells, _TWO_READINGS))
    point, comma = (pc.any(pc.match_substring(cells, sign)).as_py() for sign in ".,")
    # Semicolons are a sign of decimal commas, though no proof.
    if not comma and (
        marks == {"."} or (not marks and delimiter != ";") or ("." in marks and delimiter == ",")
    ):
        return "."
    if not point and (marks == {","} or (marks == {"."} and delimiter != ";")):
        return next(iter(marks))
    cell = column.cells[column.doubt].as_py()
    sign = "," if "," in cell else "."
    raise _Unclear(
        f"{column.show(column.doubt)}, which could be {cell.replace(sign, '.')} or {cell.replace(sign, '')}. "
        f"Pass decimal={sign!r} for the first or decimal={_OTHER[sign]!r} for the second"
    )


def holds_codes(cells: pa.ChunkedArray) -> bool:
    """Whether some text would lose digits as a number."""
    return bool(pc.any(pc.match_substring_regex(cells, _CODE)).as_py())


def trimmed(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Text without the spaces around it. A cell of spaces is missing."""
    cells = pc.utf8_trim_whitespace(cells)
    empty = pc.equal(cells, "")
    return pc.if_else(empty, None, cells) if pc.any(empty).as_py() else cells


def _first(mask: pa.ChunkedArray) -> int:
    return int(pc.index(mask, True).as_py())
