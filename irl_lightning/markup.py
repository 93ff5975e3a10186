"""Tables and notes as text, HTML, Markdown, LaTeX and CSV. Each form escapes the user's labels."""

import csv
import io
import math
import re
import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from html import escape
from typing import Any

from irl_lightning.data.io.writing import without_formula

WIDTH = 88
_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After \\ these would be read as its options.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}


@dataclass
class Table:
    header: list[str]  # the title, then the columns' names; just the title for label-value pairs
    rows: list[list[Any]]

    @property
    def numeric(self) -> bool:
        return len(self.header) > 1

    def cells(self, protect: Callable[[str], str] = str) -> list[list[str]]:
        """The header and the rows as text, all of one length."""
        width = max(map(len, [self.header, *self.rows]))
        return [
            [protect(" ".join(_show(cell).split())) for cell in row] + [""] * (width - len(row))
            for row in [self.header, *self.rows]
        ]


def as_text(tables: list[Table], notes: list[str], heading: str = "") -> str:
    indent = max(len(row[0]) for table in tables for row in table.cells()[1:])
    blocks = []
    for table in tables:
        header, *rows = table.cells()
        widths = [max(map(len, column)) * table.numeric for column in zip(header, *rows, strict=True)]
        lines = [
            "  ".join([label.ljust(indent + 2), *map(str.rjust, cells, widths[1:])]).rstrip()
            for label, *cells in [header, *([f"  {row[0]}", *row[1:]] for row in rows)]
        ]
        blocks.append("\n".join(lines))
    if heading:
        wrap = textwrap.TextWrapper(
            WIDTH, initial_indent="  ", subsequent_indent="    ", break_on_hyphens=False
        )
        return "\n\n".join([*blocks, "\n".join([heading, *map(wrap.fill, notes)])])
    return "\n\n".join(blocks + [textwrap.fill(note, WIDTH) for note in notes])


def as_html(tables: list[Table], notes: list[str], heading: str = "") -> str:
    # tex2jax_ignore keeps a notebook from reading "$" in a label as mathematics.
    parts = ['<div class="tex2jax_ignore mathjax_ignore">']
    for table in tables:
        header, *rows = table.cells(escape)
        parts.append('<table><tr><th style="text-align:left">' + "</th><th>".join(header) + "</th></tr>")
        parts += ["<tr><td>" + "</td><td>".join(row) + "</td></tr>" for row in rows]
        parts.append("</table>")
    if heading:
        parts.append(f"<p><b>{escape(heading)}</b></p>")
    return "".join([*parts, *(f"<p>{escape(note)}</p>" for note in notes), "</div>"])


def as_markdown(tables: list[Table], notes: list[str], heading: str = "") -> str:
    def protect(text: str) -> str:
        return escape(re.sub(r"([\\`*_\[\]|$~])", r"\\\1", " ".join(text.split())), quote=False)

    blocks = []
    for table in tables:
        header, *rows = table.cells(protect)
        rule = ["---"] + ["---:" if table.numeric else "---"] * (len(header) - 1)
        blocks.append("\n".join(f"| {' | '.join(row)} |" for row in [header, rule, *rows]))
    if heading:
        blocks.append(f"**{protect(heading)}**")
    return "\n\n".join([*blocks, *map(protect, notes)]) + "\n"


def as_latex(tables: list[Table], notes: list[str], heading: str = "") -> str:
    def protect(text: str) -> str:
        return text.translate(str.maketrans(_LATEX))

    blocks = []
    for table in tables:
        cells = table.cells(protect)
        header, *rows = (" & ".join(row) + r" \\" for row in cells)
        columns = "l" + ("r" if table.numeric else "l") * (len(cells[0]) - 1)
        lines = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", header, r"\hline", *rows, r"\hline"]
        blocks.append("\n".join([*lines, r"\end{tabular}"]))
    if heading:
        blocks.append(rf"\textbf{{{protect(heading)}}}")
    return "\n\n".join([*blocks, *map(protect, notes)]) + "\n"


def as_csv(tables: list[Table], notes: list[str]) -> str:
    """One rectangle, with the numbers in full."""

    def protect(cell: Any) -> Any:
        if isinstance(cell, int | float) and not isinstance(cell, bool):
            return cell
        return without_formula(" ".join(_show(cell).split()))

    rows = [row for table in tables for row in [table.header, *table.rows]] + [["Note", n] for n in notes]
    width, file = max(map(len, rows)), io.StringIO()
    csv.writer(file, lineterminator="\n").writerows(
        [*map(protect, row), *[""] * (width - len(row))] for row in rows
    )
    return file.getvalue()


def _show(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int) or (isinstance(value, float) and value.is_integer() and abs(value) < 1e15):
        return f"{int(value):,}"
    if isinstance(value, float) and math.isfinite(value):
        digits = 3 if abs(value) < 1e-4 else 6
        return f"{value:,.2f}" if 1e3 <= abs(value) < 1e15 else f"{value:.{digits}g}"
    return str(value)
