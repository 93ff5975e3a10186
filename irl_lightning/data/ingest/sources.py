"""From whatever `path` holds to a whole panel, or to the files to stream."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from irl_lightning.data.columns import MissingValueError, by_index
from irl_lightning.data.controls import plain_bounds
from irl_lightning.data.counts import MISSING, SKIPPED
from irl_lightning.data.frames import to_pandas, with_index_columns, with_names
from irl_lightning.data.ingest.arrays import panel_from_arrays, read_npz
from irl_lightning.data.ingest.clock import with_whole_clock
from irl_lightning.data.ingest.dates import check_format
from irl_lightning.data.ingest.fields import as_array
from irl_lightning.data.ingest.game import load_game
from irl_lightning.data.ingest.ids import warn_of_odd_ids
from irl_lightning.data.ingest.layout import check_layout, named_columns, unstreamable, used_columns
from irl_lightning.data.ingest.minari import read_minari
from irl_lightning.data.ingest.missing import warn_of_lost_moves
from irl_lightning.data.ingest.shapes import without_vectors
from irl_lightning.data.ingest.table import Decisions
from irl_lightning.data.ingest.tables import panel_from_table
from irl_lightning.data.ingest.weights import as_sample
from irl_lightning.data.ingest.wild_rows import Finder, in_arrays, in_table, without_wild
from irl_lightning.data.io.episodes import find_minari
from irl_lightning.data.io.files import ReadOptions, find_files, is_parquet, read_tables
from irl_lightning.data.panel import Panel
from irl_lightning.data.rows import Rows
from irl_lightning.data.schema import Schema
from irl_lightning.data.wild import WILD, check_wild
from irl_lightning.places import as_text, is_place

_FOR_ARRAYS = ("state", "categorical", "actions", "action_bounds", "weight_kind", "wild")


@dataclass(frozen=True)
class Reading:
    """The arguments that say how to read the cells."""

    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    header: bool | list[str] = True
    date_format: str | None = None
    missing: str = "error"
    wild: str = "drop"

    def __post_init__(self) -> None:
        if self.missing not in ("error", "drop"):
            raise ValueError(f'`missing` must be "error" or "drop"; got {self.missing!r}.')
        check_wild(self.wild)
        if self.date_format is not None:
            check_format(self.date_format)

    def given(self) -> dict[str, Any]:
        """Those that are not at their defaults."""
        return {name: value for name, value in asdict(self).items() if value != getattr(Reading, name)}


class HeldTable:
    """Holds a table in memory, whose other columns may be asked for later. A pickled copy holds nothing."""

    def __init__(self, path: Any) -> None:
        self.table = path if hasattr(type(path), "columns") else None

    def __reduce__(self) -> tuple[type, tuple[None]]:
        return HeldTable, (None,)


def load(path: Any, layout: dict[str, Any], reading: Reading) -> tuple[Panel, pd.DataFrame, dict[str, int]]:
    """The panel, not yet scaled or split; the ids; and how many rows were left out, by reason."""
    if layout["player"] or layout["previous"]:
        return load_game(layout, lambda own: load(path, own, reading))
    panel, ids, left_out = _load(path, layout, reading)
    return as_sample(panel) if layout["weight_kind"] == "sampling" else panel, ids, left_out


def load_alike(path: Any, schema: Schema, layout: dict[str, Any], reading: Reading) -> Rows:
    """Other rows with the same columns, whose actions and categories get the codes of this schema."""
    if controls := schema.controls:
        layout = layout | {"action_bounds": plain_bounds((controls.low, controls.high))}
    else:
        layout = layout | {"actions": list(schema.actions)}
    panel = load(path, layout, reading)[0]
    return replace(panel.as_rows(), states=schema.encode(panel.schema.decode(panel.states)))


def _load(path: Any, layout: dict[str, Any], reading: Reading) -> tuple[Panel, pd.DataFrame, dict[str, int]]:
    path, state = to_pandas(path), layout["state"]
    if (dataset := find_minari(path)) is not None:
        path, names, bounds = read_minari(dataset)
        state, layout = state or names, layout | {"action_bounds": layout["action_bounds"] or bounds}
    files = _files(path)
    if any(file.suffix.lower() == ".npz" for file in files):
        if len(files) > 1:
            raise ValueError("`path` may name one .npz file, and no other beside it. Join the arrays first.")
        path = read_npz(files[0])
    if isinstance(path, Mapping):
        for argument, value in (layout | reading.given()).items():
            given = value or argument in reading.given()
            if given and argument not in _FOR_ARRAYS:
                raise ValueError(
                    f"`{argument}` applies to a table, but the data is transition arrays or Minari episodes. "
                    "Leave it out, or pass a DataFrame."
                )
        _refuse_availability(path)
        panel, ids = panel_from_arrays(path, layout | {"state": state})
        if "episode_ids" in ids:
            warn_of_odd_ids(ids["episode_ids"], lambda _: "some rows", "Correct it, or leave those rows out.")
        return _screened(panel, ids, {}, reading, in_arrays(path))

    check_layout(layout)
    used, skipped = [*used_columns(layout), *layout.get("outcomes", ())], {}
    if isinstance(path, pd.DataFrame):
        if reading.header is not True:
            raise ValueError("`header` applies to a text file. Name the DataFrame's columns instead.")
        frame, where = path.rename(columns=str), by_index(path)
        frame = with_names(with_index_columns(frame), used)
    else:
        # As a number, 01022020 would lose its first digit.
        texts = [*layout["id"], *(layout["time"] if reading.date_format else [])]
        options = ReadOptions(reading.decimal, reading.encoding, reading.sheet, reading.header)
        labels = [*layout["action"], *layout["categorical"], *named_columns(layout)["alternative"]]
        frame, where = read_tables(files, used, texts, labels, options)
        skipped = {SKIPPED + reason: n for reason, n in frame.attrs.get("skipped", {}).items()}
    table, drop = without_vectors(Decisions(frame, where, layout)), reading.missing == "drop"
    try:
        panel, ids, left_out = panel_from_table(table, date_format=reading.date_format, drop=drop)
    except MissingValueError as error:
        remedy = "" if drop else ' To leave out all such rows, set missing="drop".'
        if any(f"Column {name!r}" in str(error) for name in layout["state"]):
            remedy += (
                " If it is a payoff of some actions, such as a wage, give it to NFXP's `outcomes` instead."
            )
        raise ValueError(f"{error}{remedy}") from None
    if dropped := any(reason.startswith(MISSING) for reason in left_out):
        warn_of_lost_moves(panel)
    panel = with_whole_clock(panel, table.frame, where, dropped=dropped)
    return _screened(panel, ids, skipped | left_out, reading, in_table(table.frame, where))


def _screened(
    panel: Panel, ids: pd.DataFrame, left_out: dict[str, int], reading: Reading, find: Finder
) -> tuple[Panel, pd.DataFrame, dict[str, int]]:
    if reading.wild == "keep":
        return panel, ids, left_out
    panel, ids, count = without_wild(panel, ids, find)
    return panel, ids, left_out | ({WILD: count} if count else {})


def _refuse_availability(arrays: Mapping[str, Any]) -> None:
    for name in ("available", "next_available"):
        if arrays.get(name) is not None and not np.all(as_array(arrays[name], name) == 1):
            raise ValueError(
                f"The transitions have `{name}`, which PanelDataModule reads only from a table. Pass the "
                "same arrays to TransitionDataModule, which honours it."
            )


def files_to_stream(path: Any, layout: dict[str, Any], stream: bool | None, most_rows: int) -> list[Path]:
    """The files if they are to be streamed, or else none."""
    if stream and (reason := unstreamable(layout)):
        check_layout(layout)
        raise ValueError(f"{reason} needs the whole table in memory. Leave `stream` out.")
    if stream is False or unstreamable(layout):
        return []
    named = is_place(path) or isinstance(path, list | tuple)
    files = _files(path) if named and not find_minari(path) else []
    if files and all(map(is_parquet, files)):
        from irl_lightning.data.stream import parquet_rows
        from irl_lightning.data.stream.parquet import ParquetTable

        if stream:
            return files
        if (parquet_rows(files) or 0) > most_rows:
            used = used_columns(layout)
            return [] if ParquetTable(files, used).nested(used) else files
    if stream:
        raise ValueError("Only Parquet files can be streamed. Convert the data, or leave `stream` out.")
    return []


def plain_path(path: Any) -> Any:
    if is_place(path):
        return as_text(path)
    return [plain_path(item) for item in path] if isinstance(path, Sequence) else None


def _files(path: Any) -> list[Path]:
    return [] if isinstance(path, pd.DataFrame | Mapping) else find_files(path)
