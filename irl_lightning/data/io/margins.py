"""Tell a table from the title above it and the notes below it, in text files and in sheets."""

import re
from collections.abc import Callable, Iterable, Sequence

from irl_lightning.data.frames import loose

# How many lines at either end are searched.
REACH = 100

Row = Sequence[str]

_FIGURE = re.compile(r"[-+−]?[.,]?\d")
_NUMBER = re.compile(r"[-+−]?\d[\d.,]*")
_WORD = re.compile(r"[^\W\d_]{2,}")
_MARKED = re.compile(r"```|[#*†©]+\s*[^\W\d]|[^\W\d][\w .]{0,30}:(\s|$)")
_TOTAL = re.compile(r"(grand )?totals?:?|sum|summe|gesamt", re.IGNORECASE)


def filled(row: Row) -> list[str]:
    return [cell.strip() for cell in row if cell.strip()]


def n_named(row: Row, wanted: Iterable[str]) -> int:
    """How many of the wanted names a row has. The header is the first row with the most."""
    return len(set(map(loose, row)) & set(map(loose, wanted)))


def count_margins(above: Sequence[Row], header: Row, below: Sequence[Row]) -> dict[str, int]:
    """The lines left out at both ends, by reason. None of those above the header may be data."""
    width = len(filled(header))
    for number, cells in enumerate(map(filled, above), 1):
        n_numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
        # In a narrow table, a line such as "Year, 2020" is as wide as the data.
        if len(cells) >= width and n_numbers >= (1 if width > 2 else max(width, 1)):
            raise ValueError(
                f"row {number} looks like data, but the columns are named below it, in row {len(above) + 1}. "
                "Move the names above the data, or delete the row"
            )
    n_above, n_below = (sum(bool(filled(row)) for row in rows) for rows in (above, below))
    blank = len(above) + len(below) - n_above - n_below
    return {"blank": blank, "above the header": n_above, "below the table": n_below}


def n_below(
    rows: Sequence[Row], names: Row, wanted: Sequence[str], starts_a_row: Callable[[str, int], bool]
) -> int:
    """How many of the last rows are blank or notes. A row in doubt is data, and is checked as such.

    `starts_a_row(text, k)` tells whether a row before `rows[k]` begins with `text`.
    """
    needed = [k for k, name in enumerate(names) if name in wanted] or list(range(len(names)))
    start = len(rows)
    for k in reversed(range(len(rows))):
        cells = filled(rows[k])
        if cells:
            # Notes stand apart if a blank row lies between them and the last row of figures.
            before = (row for row in reversed(rows[:k]) if not filled(row) or _has_figures(row))
            apart = not filled(next(before, ["data"]))
            if not _is_note(rows[k], len(names), needed, apart) or starts_a_row(cells[0], k):
                break
        start = k
    return len(rows) - start


def _has_figures(row: Row) -> bool:
    return any(_FIGURE.match(cell) for cell in filled(row))


def _is_note(row: Row, width: int, needed: Sequence[int], apart: bool) -> bool:
    first, *rest = filled(row)
    has = [k for k in needed if k < len(row) and row[k].strip()]
    marked = bool(_MARKED.match(first))
    if len(has) == len(needed) and (len(row) == width or not marked):
        return marked and apart and not rest
    if _TOTAL.fullmatch(first):
        return len(row) == width
    if len(row) == width and rest and any(has):
        return False
    if marked:
        return True
    tokens = re.split(r"[\s;,|]+", first)
    n_words = sum(bool(_WORD.fullmatch(token.strip(".:()"))) for token in tokens)
    n_numbers = sum(bool(_NUMBER.fullmatch(token)) for token in tokens)
    return n_words > n_numbers and n_words >= (1 if apart else 3) and not _has_figures(rest)
