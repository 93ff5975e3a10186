"""From Parquet files to a store of linked, shuffled records.

Three passes: spill the rows to buckets; sort each bucket, which gives the period and the number of ids;
link each row to its successor, which needs both.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from irl_lightning.data.counts import account
from irl_lightning.data.ends.observed import SAMPLE_ROWS
from irl_lightning.data.ends.tables import check_ends
from irl_lightning.data.ingest.layout import used_columns
from irl_lightning.data.ingest.splits import HELD_SHARE, MIN_IDS_TO_HOLD
from irl_lightning.data.ingest.times import one_period, warn_of_gaps
from irl_lightning.data.moments import Moments
from irl_lightning.data.schema import Schema
from irl_lightning.data.stream.buckets import spill
from irl_lightning.data.stream.encoder import Encoder
from irl_lightning.data.stream.ordering import sort_bucket
from irl_lightning.data.stream.parquet import ParquetTable
from irl_lightning.data.stream.records import Format
from irl_lightning.data.stream.tallies import Distinct, RowSample, scaled
from irl_lightning.data.wild import WILD, WildCells, wild_states

BUCKET_ROWS = 250_000
PANEL_ROWS = 25_000
# Wide states get fewer rows in a bucket or a sample, so that it holds no more numbers than this.
MAX_CELLS = 2_000_000


def build(
    folder: Path,
    files: list[Path],
    layout: dict[str, Any],
    val_fraction: float,
    sample_rows: int,
    distinct_rows: int,
    date_format: str | None,
    keep_wild: bool,
) -> dict[str, Any]:
    """Write the store's files, and return its description in plain values."""
    most_rows = max(MAX_CELLS // len(layout["state"]), 1)
    size = min(BUCKET_ROWS, most_rows)
    table = ParquetTable(files, used_columns(layout))
    encoder = Encoder(table, layout, max(size // 2, 1), date_format)
    schema, sorted_files, n_ids, period = _sort(encoder, folder, size)

    if val_fraction and n_ids < 2:
        raise ValueError("`val_fraction` splits by id, and the data has a single id. Set it to 0.")
    # Ids come in order of their hash, so these counts are thresholds on it.
    n_val = min(max(round(val_fraction * n_ids), 1), n_ids - 1) if val_fraction else 0
    n_held = round(HELD_SHARE * (n_ids - n_val)) if n_ids - n_val >= MIN_IDS_TO_HOLD else 0

    types: dict[str, Any] = {
        "state": [narrowest.name for narrowest in encoder.state_types],
        "weight": encoder.weight_type.name,
        "n_actions": len(schema.actions),
        "flagged": [schema.action_index(label, "available") for label in layout["available"]],
    }
    format = Format(**types)
    train, val = (_Part(folder, name, min(sample_rows, most_rows), format) for name in ("train", "val"))
    moments, distinct = Moments(len(schema.state)), Distinct(min(distinct_rows, 2 * most_rows), format)
    always_available = np.ones(len(schema.actions), dtype=bool)
    ids_done = n_follow = held_out = transitions = terminal = gaps = n_wild = 0
    found = WildCells()
    for file in sorted_files:
        n = file.stat().st_size // (encoder.dtype.itemsize + 1)
        rows, opens = (
            np.fromfile(file, encoder.dtype, n),
            np.fromfile(file, bool, offset=n * encoder.dtype.itemsize),
        )
        file.unlink()
        time = rows["time"].copy()
        follows = np.append(~opens[1:] & one_period(np.diff(time), period), False)
        group = ids_done + np.cumsum(opens) - 1
        wild = np.zeros(n, dtype=bool) if keep_wild else _wild_rows(rows, schema, encoder, found)
        rows["weight"][wild], n_wild = 0, n_wild + int(wild.sum())
        records = _link(rows, opens, follows & ~np.roll(wild, -1), format)
        # Where an episode loses its first row, the next one opens it.
        records["first"][~wild] = np.diff(np.cumsum(records["first"])[~wild], prepend=0) > 0
        if not ids_done:  # a bucket is a random sample of the ids
            head = slice(min(SAMPLE_ROWS, most_rows))
            check_ends(format.panel(records[head], schema, time[head]), layout["terminal"])
        records["held"] = group >= n_ids - n_held
        ids_done, n_follow = int(group[-1]) + 1, n_follow + int(follows.sum())
        held_out += int((~wild & (group < n_val)).sum())
        own, linked = group[~wild], records["has_next"][~wild]
        gaps += int(((np.diff(own) == 0) & ~linked[:-1] & (own[1:] >= n_val)).sum())
        with (folder / "val_ids").open("ab") as id_rows:
            id_rows.write(rows["row"][opens & (group < n_val)].data)

        # A row of weight zero has served, as a successor.
        used = rows["weight"] > 0
        if len(kept := np.flatnonzero(used & (group < n_val))):
            val.add(records.take(kept), time[kept], group[kept])
        if len(kept := np.flatnonzero(used & (group >= n_val))):
            if len(kept) < len(rows):
                rows, records = rows.take(kept), records.take(kept)
            train.add(records, time[kept], group[kept])
            moments.add(rows["state"], rows["weight"])
            distinct.add(records)
            transitions += int(records["has_next"].sum())
            terminal += int((records["has_next"] & ~records["continues"]).sum())
            always_available[format.flagged] &= records["available"].all(axis=(0, 1))

    found.warn(n_wild)
    warn_of_gaps(n_follow, len(table) - n_ids, period, layout["time"])
    for name, empty in (("training", not train.rows), ("validation", n_val and not val.rows)):
        if empty:
            raise ValueError(f"`weight` is zero in all the {name} rows. Some must have a positive weight.")
    arrays: dict[str, Any] = {}
    arrays["train"], arrays["train_time"] = train.sample.arrays()
    if n_val:
        arrays["val"], arrays["val_time"] = val.sample.arrays()
    if distinct.records is not None:
        arrays["distinct"], arrays["sums"] = distinct.records, distinct.sums
    # As bytes, because NumPy refuses to load the header of a record with very many fields.
    np.savez(folder / "small.npz", **{k: a.view(np.uint8) if a.dtype.names else a for k, a in arrays.items()})
    return {
        "schema": replace(scaled(schema, moments), time=encoder.clock.describe(period)).to_plain(),
        "format": types,
        "counts": account(
            used=train.rows,
            held_out=held_out,
            zero_weight=len(table) - train.rows - held_out - n_wild,
            ids=n_ids - n_val,
            transitions=transitions,
            gaps=gaps,
            ends=(terminal, train.rows - transitions),
            **{WILD: n_wild},
        ),
        "mass": moments.mass,
        "always_available": always_available.tolist(),
        "cuts": {"train": train.cuts, "val": val.cuts},
    }


def _sort(encoder: Encoder, folder: Path, size: int) -> tuple[Schema, list[Path], int, float]:
    """The unscaled schema, the files of sorted rows, the number of ids and the shortest step."""
    buckets = spill(encoder.batches(), len(encoder.table), folder, size)
    schema = encoder.finish()
    files, n_ids, period = [], 0, np.inf
    for bucket in buckets:
        rows, opens = sort_bucket(bucket, encoder, schema)
        n_ids += int(opens.sum())
        period = min(period, float(np.diff(rows["time"])[~opens[1:]].min(initial=np.inf)))
        with bucket.path.open("wb") as file:
            file.write(rows.view(np.uint8).data)
            file.write(opens.data)
        files.append(bucket.path)
    return schema, files, n_ids, period


def _wild_rows(rows: np.ndarray, schema: Schema, encoder: Encoder, found: WildCells) -> np.ndarray:
    """Mark the rows of a bucket that hold a wild cell. A bucket is a random sample of the ids."""
    states, actions = rows["state"], list(encoder.layout["available"])
    wild = wild_states(states, schema.state, schema.categories, rows["available"], actions)
    found.add(states, wild, schema.state, lambda row, _: encoder.table.where(int(rows["row"][row])))
    return wild.sum(1) > 0


def _link(rows: np.ndarray, opens: np.ndarray, follows: np.ndarray, format: Format) -> np.ndarray:
    ends = rows["ends"]
    continues = follows & ~ends
    successors = rows.take(np.arange(len(rows)) + continues)
    records = np.zeros(len(rows), format.dtype)
    for side, source in enumerate((rows, successors)):
        for name, columns in format.runs.items():
            records[name][:, side] = source["state"][:, columns]
        records["available"][:, side] = source["available"]
    for name in ("action", "weight", "key"):
        records[name] = rows[name]
    records["has_next"] = continues | ends
    records["continues"] = continues
    # A row after a terminal one starts a new episode, as a new id does.
    records["first"] = opens | np.append(False, ends[:-1])
    return records


class _Part:
    """The file of training or of validation records.

    Attributes:
        cuts: For each bucket, the rows of the file at which its panels begin, and that at which it ends.
    """

    def __init__(self, folder: Path, name: str, sample_rows: int, format: Format) -> None:
        self._path = folder / name
        self._path.touch()
        self.sample = RowSample(sample_rows, format.dtype)
        self.rows = 0
        self.cuts: list[list[int]] = []

    def add(self, records: np.ndarray, time: np.ndarray, group: np.ndarray) -> None:
        n = len(records)
        opens = np.diff(group, prepend=-1) != 0
        records["opens"], records["place"] = opens, np.arange(n)
        self.sample.add(records, time, group)
        starts = np.append(np.flatnonzero(opens), n)
        even = np.linspace(0, n, max(round(n / PANEL_ROWS), 1) + 1)
        self.cuts.append((self.rows + np.unique(starts[np.searchsorted(starts, even)])).tolist())
        order = np.random.default_rng(len(self.cuts)).permutation(n)
        with self._path.open("ab") as file:
            file.write(records.take(order).view(np.uint8).data)
        self.rows += n
