"""Text tables that are split by spaces, or have no header, rewritten as the delimited reader expects them."""

import csv
import io
import re

from irl_lightning.data.io import margins
from irl_lightning.data.io.request import Request

_CELL = re.compile(rb'"(?:[^"]|"")*"|[^ \t]+')
_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")
_DELIMITERS = ",;\t|"


def separated(data: bytes, request: Request) -> bytes:
    """The data with a tab for each run of spaces, if that splits them better than any one separator does."""
    lines, wanted = _lines(data), request.wanted
    if not lines:
        return data
    spaced = [[cell.strip(b'"').decode(errors="ignore") for cell in _CELL.findall(line)] for line in lines]
    delimited = [_cells(line, delimiter) for line in lines for delimiter in _DELIMITERS]
    if (
        request.options.header is True
        and (best := [margins.n_named(row, wanted) for row in spaced])
        and max(best)
    ):
        if max(best) <= max(margins.n_named(row, wanted) for row in delimited):
            return data
        first = best.index(max(best))
    else:
        first, widths = 0, {len(row) for row in spaced}
        named = request.options.header is True and any(margins.n_named(row, wanted) for row in delimited)
        if named or len(widths) > 1 or max(widths) < 2 or any(row[0][-1:] in ",;|" for row in spaced):
            return data
        # Numbers with a decimal comma are no sign of a separator, where every cell is one.
        if _delimiter(lines)[1] > 1 and not all(_NUMBER.fullmatch(cell) for cell in spaced[-1]):
            return data
    rows = [b"\t".join(_CELL.findall(line) if b'"' in line else line.split()) for line in data.splitlines()]
    if request.options.header is True and {len(row) for row in spaced[first + 1 :]} == {
        len(spaced[first]) + 1
    }:
        header = [k for k, row in enumerate(rows) if row][first]
        rows[header] = b"row\t" + rows[header]  # R writes no name for its rows' names
    return b"\n".join([b"sep=\t", *rows])


def with_header(data: bytes, request: Request) -> bytes:
    """The data under the names that `header` gives. A first row of numbers is not taken for names."""
    declared = b"sep=\t\n" if data.startswith(b"sep=\t\n") else b""
    data, header, wanted = data[len(declared) :], request.options.header, request.wanted
    if not (lines := _lines(data)):
        return declared + data
    delimiter, width = ("\t", len(_cells(lines[0], "\t"))) if declared else _delimiter(lines)
    if header is True:
        first = _cells(lines[0], delimiter)
        numbers = sum(bool(_NUMBER.fullmatch(cell.strip())) for cell in first)
        named = (margins.n_named(_cells(line, each), wanted) for line in lines for each in _DELIMITERS)
        if wanted and width > 1 and numbers >= width / 2 and not any(named):
            raise ValueError(
                f"its first row ({delimiter.join(first)[:60]!r}) looks like data, and no row names the "
                "columns. If it has no header, give their names with header=[...], or header=False to call "
                "them 0, 1, 2, ..."
            )
        return declared + data
    names = [str(name) for name in (range(width) if header is False else header)]
    if len(names) != width:
        raise ValueError(
            f"`header` has {len(names)} names, but the rows have {width} cells. Name each column"
        )
    if margins.n_named(_cells(lines[0], delimiter), names) == width and header:
        raise ValueError("its first row holds the names that `header` gives. Leave `header` out")
    line = io.StringIO()
    csv.writer(line, delimiter=delimiter, lineterminator="\n").writerow(names)
    return declared + line.getvalue().encode() + data


def _lines(data: bytes) -> list[bytes]:
    lines = data[: 2**20].splitlines()[: None if len(data) < 2**20 else -1]
    return [line for line in lines[: 4 * margins.REACH] if line.strip()][: margins.REACH]


def _cells(line: bytes, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line.decode(errors="ignore")], delimiter=delimiter), [])
    except csv.Error:
        return []


def _delimiter(lines: list[bytes]) -> tuple[str, int]:
    """The one that gives every line as many cells, and that number. A comma may be a decimal mark."""
    for delimiter in _DELIMITERS[::-1]:
        widths = {len(_cells(line, delimiter)) for line in lines}
        if len(widths) == 1 and max(widths) > 1:
            return delimiter, max(widths)
    return max(((each, len(_cells(lines[0], each))) for each in _DELIMITERS), key=lambda pair: pair[1])
