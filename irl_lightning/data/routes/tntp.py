"""The network and node files of TNTP, the format of the Transportation Networks collection."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

from irl_lightning.data.columns import Where
from irl_lightning.places import is_place, locate

FIELDS = ("u", "v", "capacity", "length", "free_flow_time", "b", "power", "speed", "toll", "link_type")
_METADATA = re.compile(r"<([^>]*)>\s*(\d*)")


def is_tntp(given: Any) -> bool:
    return is_place(given) and ".tntp" in (suffix.lower() for suffix in locate(given).suffixes)


def read_links(path: Path) -> tuple[pd.DataFrame, Where, int]:
    """Return the links, a way to name their lines, and the first node that a trip may pass through."""
    frame, where, metadata, header = _read(path)
    if frame.shape[1] < 3 or "NUMBER OF LINKS" not in metadata:
        raise ValueError(
            f"{path} is not a TNTP network, which states its <NUMBER OF LINKS>. Give the _net file."
        )
    if (stated := metadata["NUMBER OF LINKS"]) != len(frame):
        raise ValueError(
            f"{path} states {stated:,} links, and has {len(frame):,}. Fetch the whole file, or correct its "
            "<NUMBER OF LINKS>."
        )
    # Older files have headings of several words, and keep to the standard order.
    named = header[:2] == ["init_node", "term_node"] and len(header) == frame.shape[1]
    names = ["u", "v", *header[2:]] if named else FIELDS
    frame.columns = pd.Index(
        [names[k] if k < len(names) else f"field_{k + 1}" for k in range(frame.shape[1])]
    )
    return frame, where, metadata.get("FIRST THRU NODE", 1)


def read_nodes(path: Path) -> tuple[pd.DataFrame, Where]:
    frame, where, _, _ = _read(path)
    if frame.shape[1] < 3:
        raise ValueError(f"{path} must have a node, its x and its y on each line. Give the _node file.")
    return frame.iloc[:, :3].set_axis(["node", "x", "y"], axis=1), where


def _read(path: Path) -> tuple[pd.DataFrame, Where, dict[str, int], list[str]]:
    """Return the rows, a way to name them, the metadata, and the words of the last heading before them."""
    if not path.is_file():
        raise ValueError(f"There is no file {path}. Check the path.")
    rows: list[list[str]] = []
    lines, metadata, header = [], dict[str, int](), []
    for number, line in enumerate(path.read_bytes().decode("utf-8-sig", "replace").splitlines(), 1):
        cells = line.partition("~")[0].replace(";", " ").split()
        if stated := _METADATA.match(line.strip()):
            metadata |= {stated[1].strip().upper(): int(stated[2])} if stated[2] else {}
        elif cells and (rows or cells[0].isdigit()):
            rows.append(cells)
            lines.append(number)
        elif not rows and line.strip():
            header = re.sub("[~;]", " ", line).lower().split()
    frame = pd.DataFrame(rows)
    for name, column in frame.items():
        if (numbers := pd.to_numeric(column, errors="coerce")).notna().all():
            frame[name] = numbers
    return frame, lambda row: f"line {lines[row]} of {path}", metadata, header
