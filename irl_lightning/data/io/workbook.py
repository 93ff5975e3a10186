"""Excel and OpenDocument workbooks."""

from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from irl_lightning.data.frames import loose, matched_names
from irl_lightning.data.io import margins
from irl_lightning.data.io.delimited import read_delimited
from irl_lightning.data.io.numerals import Numerals, read_numbers
from irl_lightning.data.io.request import Request
from irl_lightning.data.labels import listing, suggest

Grid = list[list[Any]]


def read_workbook(path: Path, request: Request) -> pd.DataFrame:
    with path.open("rb") as file:
        # Many programs export tab-separated text under the name .xls.
        if path.suffix.lower() == ".xls" and not file.read(4).startswith((b"PK", b"\xd0\xcf")):
            return read_delimited(path.read_bytes(), request)
    grid = _choose(_sheets(path, request.options.sheet), request.wanted)
    first = _find_header(grid, request.wanted)[1]
    header, rows = _texts(grid[first]), grid[first + 1 :]
    names = matched_names([name.strip() for name in header], request.wanted)
    last = [_texts(row) for row in rows[-margins.REACH :]]

    def starts_a_row(text: str, k: int) -> bool:
        return any(str(row[0]).strip() == text for row in rows[: len(rows) - len(last) + k])

    n_below = margins.n_below(last, names, request.wanted, starts_a_row)
    skipped = margins.count_margins(
        [_texts(row) for row in grid[:first]], header, last[len(last) - n_below :]
    )
    body = [row for row in rows[: len(rows) - n_below] if any(str(cell).strip() for cell in row)]
    skipped["blank"] += len(rows) - n_below - len(body)
    frame = _as_frame(body, names, request)
    frame.attrs["skipped"] = skipped
    return frame


def _sheets(path: Path, sheet: str | int | None) -> dict[str, Grid]:
    if find_spec("python_calamine") is None:
        raise ModuleNotFoundError(
            f'Reading {path.name} needs python-calamine: pip install "irl-lightning[excel]"',
            name="python_calamine",
        )
    from python_calamine import CalamineError

    try:
        with pd.ExcelFile(path, engine="calamine") as book:
            names = book.sheet_names if sheet is None else [_sheet_name(sheet, book.sheet_names)]
            sheets = pd.read_excel(book, names, header=None, dtype=object, na_filter=False)
    except CalamineError as error:
        raise ValueError(f"it is not a workbook, or is damaged or has a password ({error})") from None
    return {name: cells.to_numpy().tolist() for name, cells in sheets.items()}


def _sheet_name(sheet: str | int, names: Sequence[str]) -> str:
    for name in names:
        if loose(name) == loose(sheet):
            return name
    if str(sheet).isdecimal() and int(sheet) < len(names):
        return names[int(sheet)]
    raise ValueError(f"it has no sheet {sheet!r}.{suggest(sheet, names) or f' It has {listing(names)}'}")


def _choose(sheets: dict[str, Grid], wanted: Sequence[str]) -> Grid:
    """The one sheet that has the most wanted names."""
    scores = {name: _find_header(grid, wanted)[0] for name, grid in sheets.items()}
    best = [name for name, score in scores.items() if score == max(0, *scores.values())]
    if not best:
        raise ValueError("the sheet is empty")
    if len(best) > 1:
        raise ValueError(
            f"the table could be on any of the sheets {listing(best)}. Choose one, as in sheet={best[0]!r}"
        )
    return sheets[best[0]]


def _find_header(grid: Grid, wanted: Sequence[str]) -> tuple[int, int]:
    """The number of wanted names in the header, or -1 if the sheet is empty; and its row."""
    rows = {k: _texts(row) for k, row in enumerate(grid[: margins.REACH])}
    widths = {k: len(margins.filled(row)) for k, row in rows.items()}
    # Where no name tells, a lone cell above wider rows is a title.
    scores = [(margins.n_named(rows[k], wanted), min(width, 2), -k) for k, width in widths.items() if width]
    n_named, _, k = max(scores, default=(-1, 0, 0))
    return n_named, -k


def _texts(row: Sequence[Any]) -> list[str]:
    return [str(cell) for cell in row]


def _as_frame(rows: Grid, names: Sequence[str], request: Request) -> pd.DataFrame:
    columns, found = {}, {}
    for k, name in enumerate(names):
        cells = [row[k] for row in rows]
        tidy = [(cell.strip() or None) if isinstance(cell, str) else cell for cell in cells]
        if not name and all(cell is None for cell in tidy):
            continue
        if request.is_text(name):
            columns[k] = [None if cell is None else str(cell) for cell in tidy]
            continue
        columns[k] = tidy
        # Cells stored as numbers have no decimal mark. Zeros stand in for them, to count as numbers.
        texts = [cell if isinstance(cell, str | None) else "0" for cell in tidy]
        if any(isinstance(cell, str) for cell in tidy):
            found[k] = Numerals(pa.chunked_array([texts], pa.string()))
    for k, numbers in read_numbers(found, names, request).items():
        if not request.is_extra(names[k]):
            pairs = zip(columns[k], numbers.to_pylist(), strict=True)
            columns[k] = [number if isinstance(cell, str) else cell for cell, number in pairs]
    frame = pd.DataFrame({k: _series(cells, request.is_extra(names[k])) for k, cells in columns.items()})
    return frame.set_axis([names[k] for k in columns], axis="columns")


def _series(cells: list[Any], extra: bool) -> pd.Series:
    column = pd.Series(cells)
    if not extra:
        return column
    # Parquet cannot hold a column of mixed types, and an empty cell must not turn 7 into 7.0.
    return column.map(str, na_action="ignore") if column.dtype == object else column.convert_dtypes()
