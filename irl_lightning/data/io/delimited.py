"""CSV and its relatives. Only the two ends are parsed here; Arrow parses the rows between."""

import csv
import re
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from irl_lightning.data.frames import matched_names
from irl_lightning.data.io import margins
from irl_lightning.data.io.decoding import as_utf8
from irl_lightning.data.io.numerals import Numerals, holds_codes, read_numbers, trimmed
from irl_lightning.data.io.plain_text import separated, with_header
from irl_lightning.data.io.request import Request

_DELIMITERS = ",;\t|"
# For a table of one column, in which a comma belongs to the number.
_NO_DELIMITER = "\x1f"
_BLANK = f" \r\n{_DELIMITERS}".encode()
_SAMPLE = 2**20


def read_delimited(data: bytes, request: Request) -> pd.DataFrame:
    data = separated(as_utf8(data, request.options.encoding), request)
    body = _Body(with_header(data, request), request.wanted)
    names = body.names
    text = {k for k, name in enumerate(names) if request.is_text(name)}
    if extras := {k for k, name in enumerate(names) if request.is_extra(name)}:
        text |= {k for k, column in enumerate(body.parse(extras)) if k in extras and holds_codes(column)}
    cells = body.parse(text)
    if any(column.null_count < len(column) for column in cells[len(names) :]):
        raise ValueError("some rows have more cells than the header has names. Name every column")
    strings = {k: trimmed(column) for k, column in enumerate(cells) if pa.types.is_string(column.type)}
    keep = _filled_rows([strings.get(k, column) for k, column in enumerate(cells)])

    def rows(column: pa.ChunkedArray) -> pa.ChunkedArray:
        return column if keep is None else column.filter(keep)

    body.skipped["blank"] += body.n_short_blank + (0 if keep is None else len(keep) - pc.sum(keep).as_py())
    cells = [rows(strings.get(k, cells[k])) for k in range(len(names))]
    found = {k: Numerals(cells[k]) for k in strings if k < len(names) and k not in text}
    proven = set()
    commas = any("," in column.proofs or column.doubt >= 0 for column in found.values())
    if commas or body.delimiter == ";" or request.options.decimal == ",":
        # Arrow took every point for a decimal one. Where the values leave that open, look at their text.
        floats = {k for k, column in enumerate(cells) if pa.types.is_floating(column.type)}
        sure = set() if request.options.decimal == "," else {k for k in floats if _has_decimals(cells[k])}
        proven = {"."} if sure else set()
        if floats - sure:
            written = body.parse(text | floats)
            found |= {k: Numerals(rows(trimmed(written[k]))) for k in floats - sure}
    for k, numbers in read_numbers(found, names, request, body.delimiter, proven).items():
        if k not in extras or not pa.types.is_string(numbers.type):
            cells[k] = numbers

    kept = [k for k, name in enumerate(names) if name or cells[k].null_count < len(cells[k])]
    frame = pa.table({str(k): cells[k] for k in kept}).to_pandas(date_as_object=False)
    for k in extras.intersection(kept):
        if pa.types.is_integer(cells[k].type) and cells[k].null_count:  # or 7 would be written as 7.0
            frame[str(k)] = cells[k].to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get)
    frame.columns = [names[k] for k in kept]
    frame.attrs["skipped"] = body.skipped
    return frame


class _Body:
    """The rows between the header and any notes."""

    def __init__(self, data: bytes, wanted: Sequence[str]) -> None:
        data, delimiters, self._offset = data.rstrip(b"\x1a"), _DELIMITERS, 0
        if declared := re.match(rb'[\r\n]*"?sep=([\t -!#-~])"?[,;]*(\r\n?|\n)', data):
            data, delimiters, self._offset = data[declared.end() :], declared[1].decode(), 1
        self.n_short_blank = 0
        lines = _head(data)
        first, self.delimiter = _find_header(lines, delimiters, wanted)
        header, n_lines = _record(lines[first:], self.delimiter)
        self.names = matched_names([name.strip() for name in header], wanted)
        self._offset += first + 1
        above = [_record([line], self.delimiter)[0] for line in lines[:first]]
        start = sum(map(len, lines[: first + n_lines]))

        tail = data[max(start, len(data) - _SAMPLE) :].splitlines(keepends=True)[-margins.REACH :]
        last = [_record([line], self.delimiter)[0] for line in tail]

        def starts_a_row(text: str, k: int) -> bool:
            stop = len(data) - sum(map(len, tail[k:]))
            if tail[k].count(b'"') % 2:
                return True  # the end of a cell with several lines
            openings = (end + quote + text.encode() for end in (b"\n", b"\r") for quote in (b"", b'"'))
            return text != "```" and any(data.find(opening, start - 1, stop) >= 0 for opening in openings)

        n_rows = len(tail) - margins.n_below(last, self.names, wanted, starts_a_row)
        self.skipped = margins.count_margins(above, header, last[n_rows:])
        self._data = data[start : len(data) - sum(map(len, tail[n_rows:]))]
        self._quoted = b'"' in self._data
        # Arrow would keep the quotes of a cell that has a space before them.
        if self._quoted and f'{self.delimiter} "'.encode() in self._data:
            self._data = re.sub(self._cell_start(rb' *("(?:[^"]++|"")*+")'), rb"\1", self._data)

        # A separator may end the header alone, or every row but the header.
        following = (_record(lines[k:], self.delimiter)[0] for k in range(first + n_lines, len(lines)))
        row = next(filter(margins.filled, following), header) if self._data else header
        shared = min(len(row), len(header))
        self._width = len(header) if margins.filled([*row[shared:], *header[shared:]]) else len(row)
        self.names = self.names[: self._width]

    def parse(self, text: Iterable[int]) -> list[pa.ChunkedArray]:
        """The columns, in the types that Arrow infers, except those at the positions `text`."""
        if not self._data:
            return [pa.chunked_array([], pa.string())] * self._width
        ragged, blank = [], []

        def on_ragged(row: Any) -> str:
            if row.text.strip(f' \t\u00a0"{self.delimiter}'):
                ragged.append(row)
                return "error"
            blank.append(row)
            return "skip"

        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(self._data if self._data.endswith((b"\n", b"\r")) else self._data + b"\n"),
                # One thread, because only then does a bad row come with its number.
                pyarrow.csv.ReadOptions(use_threads=False, column_names=list(map(str, range(self._width)))),
                pyarrow.csv.ParseOptions(
                    delimiter=self.delimiter,
                    newlines_in_values=self._quoted,
                    ignore_empty_lines=False,
                    invalid_row_handler=on_ragged,
                ),
                pyarrow.csv.ConvertOptions(
                    column_types={str(k): pa.string() for k in text},
                    null_values=[""],
                    strings_can_be_null=True,
                ),
            )
        except pa.ArrowInvalid:
            self._check_quotes()
            if not ragged:
                raise
            row = ragged[0]
            raise ValueError(
                f"row {row.number + self._offset} ({row.text[:60]!r}) has {row.actual_columns} cells, but "
                f"the header has {self._width} ({', '.join(self.names)[:60]!r}). Mend or delete the row, and "
                "quote any cell that holds the separator"
            ) from None
        strings = (column for column in table.columns if self._quoted and pa.types.is_string(column.type))
        if any(pc.any(pc.match_substring_regex(column, "[\r\n]")).as_py() for column in strings):
            self._check_quotes()
        self.n_short_blank = len(blank)
        return table.columns

    def _cell_start(self, pattern: bytes) -> bytes:
        return rb"(?<![^\r\n" + re.escape(self.delimiter.encode()) + rb"])" + pattern

    def _check_quotes(self) -> None:
        """A stray quote would swallow the rows after it, as lines of one cell."""
        closing = rb'(" *(?=[\r\n]|\Z|' + re.escape(self.delimiter.encode()) + rb"))?"
        for cell in re.finditer(self._cell_start(rb'"(?:[^"]++|"")*+' + closing), self._data):
            if not cell[1] and (cell.end() == len(self._data) or re.search(rb"[\r\n]", cell[0])):
                line = len(self._data[: cell.start() + 1].splitlines()) + self._offset
                raise ValueError(f"line {line} opens a quote that is not closed. Close or remove it")


def _head(data: bytes) -> list[bytes]:
    lines = data[:_SAMPLE].splitlines(keepends=True)
    n_blank = next((k for k, line in enumerate(lines) if line.strip(_BLANK)), None)
    if n_blank is None:
        raise ValueError("the file is empty")
    return lines[: n_blank + 2 * margins.REACH]


def _record(lines: Sequence[bytes], delimiter: str) -> tuple[list[str], int]:
    """The cells of the first row, and the number of lines that it takes."""
    text = (line.decode(errors="ignore") for line in lines)
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=delimiter != " ")
    try:
        return next(reader, []), reader.line_num
    except csv.Error:
        return [lines[0].decode(errors="ignore")], 1


def _find_header(lines: Sequence[bytes], delimiters: str, wanted: Sequence[str]) -> tuple[int, str]:
    """The line that has the most wanted names, or else the first with any text; and its separator."""
    best = (-1, 0, "")
    starts = [k for k, line in enumerate(lines) if line.strip(_BLANK)]
    for k in starts[: margins.REACH]:
        rows = {delimiter: _record(lines[k:], delimiter)[0] for delimiter in delimiters}
        scores = {delimiter: (margins.n_named(row, wanted), len(row)) for delimiter, row in rows.items()}
        delimiter = max(scores, key=scores.__getitem__)
        n_named, width = scores[delimiter]
        if n_named > best[0]:
            best = (n_named, k, delimiter if width > 1 else _NO_DELIMITER)
        if n_named == len(wanted):
            break
    return best[1:]


def _filled_rows(columns: Sequence[pa.ChunkedArray]) -> pa.ChunkedArray | None:
    """Which rows are not blank, or None if that is sure of all."""
    if not all(column.null_count for column in columns):
        return None
    return reduce(pc.or_, map(pc.is_valid, columns))


def _has_decimals(column: pa.ChunkedArray) -> bool:
    """Whether some value cannot have been written like 1.234."""
    size = np.abs(column.to_numpy())
    size = size[np.isfinite(size)]
    return bool(
        ((size % 1 > 0) & ((size < 1) | (size >= 1000) | (size.clip(max=1000).round(3) != size))).any()
    )
