"""Batches and panels from the prepared records."""

from collections.abc import Iterator
from io import FileIO
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from irl_lightning.data.columns import MissingValueError, by_index
from irl_lightning.data.ingest.ids import read_ids
from irl_lightning.data.panel import Panel
from irl_lightning.data.rows import Rows, collapse
from irl_lightning.data.schema import Schema
from irl_lightning.data.stream.build import build
from irl_lightning.data.stream.parquet import ParquetTable, as_frame
from irl_lightning.data.stream.records import Format, read_into
from irl_lightning.data.stream.slices import batch_slices, share
from irl_lightning.data.stream.store import Store, fingerprint


class Stream:
    """The transitions in Parquet files, checked and linked as a table in memory is, but kept on disk.

    Rows of weight zero are counted and serve as successors, and are left out of all else.

    Attributes:
        mass: The total weight of the training rows.
        always_available: [A] bool: open in every training row and at its successor.
        sample: At most `sample_rows` training rows, drawn uniformly, each with its own weight.
        val_sample: The same of the validation rows, if there are any.
        collapsed: All the training rows, or None if over `distinct_rows` are distinct. For wide states
            this limit, like `sample_rows`, is lower.
    """

    def __init__(
        self,
        files: list[Path],
        layout: dict[str, Any],
        *,
        val_fraction: float,
        cache_dir: Path | None,
        sample_rows: int = 100_000,
        distinct_rows: int = 200_000,
        date_format: str | None = None,
        keep_wild: bool = False,
    ) -> None:
        settings = (layout, float(val_fraction), sample_rows, distinct_rows, date_format, keep_wild)
        self._store = Store(fingerprint(files, settings), cache_dir)
        try:
            manifest = self._store.prepare(lambda folder: build(folder, files, *settings))
        except MissingValueError as error:
            raise ValueError(
                f'{error} A stream cannot leave rows out; missing="drop" with stream=False does so in memory.'
            ) from None
        self._files, self._id = [file.absolute() for file in files], layout["id"]
        self._format = Format(**manifest["format"])
        self._cuts: dict[str, list[list[int]]] = manifest["cuts"]
        self.schema = Schema.from_plain(manifest["schema"])
        self.counts: dict[str, int] = manifest["counts"]
        self.mass: float = manifest["mass"]
        self.always_available = torch.tensor(manifest["always_available"])

        dtype = self._format.dtype
        self.val_sample: Panel | None = None
        self.collapsed: Rows | None = None
        with np.load(self._store.folder / "small.npz", allow_pickle=False) as small:
            self.sample = self._format.panel(small["train"].view(dtype), self.schema, small["train_time"])
            if "val" in small:
                self.val_sample = self._format.panel(small["val"].view(dtype), self.schema, small["val_time"])
            if "distinct" in small:
                rows = self._format.indexed_rows(small["distinct"].view(dtype))
                rows.weight, rows.held, rows.first = torch.from_numpy(small["sums"])
                self.collapsed = collapse(rows)

    def __len__(self) -> int:
        return self.counts["used"]

    def batches(
        self, n_batches: int, *, seed: int, epoch: int, rank: int, world: int, start: int = 0
    ) -> Iterator[Rows]:
        """This rank's part, perhaps empty, of each batch from `start` on. An epoch has every row once."""
        with self._open("train") as file:
            for slices in batch_slices(len(self), n_batches, seed, epoch, start):
                yield self._format.rows(self._read(file, share(slices, rank, world)))

    def panels(self, rank: int, world: int, *, validation: bool = False) -> Iterator[Panel]:
        """This rank's share of the rows, as panels of whole ids with `time` zero. It may get none."""
        part = "val" if validation else "train"
        total = self._cuts[part][-1][-1] if self._cuts[part] else 0
        with self._open(part) as file:
            for cuts in self._cuts[part]:
                mine = [(a, b) for a, b in pairwise(cuts) if (a + b) * world // (2 * total) == rank]
                if not mine:
                    continue
                records = self._read(file, [(cuts[0], cuts[-1] - cuts[0])])
                order = np.empty(len(records), dtype=np.intp)
                order[records["place"]] = np.arange(len(records))
                for a, b in mine:
                    yield self._format.panel(records.take(order[a - cuts[0] : b - cuts[0]]), self.schema)

    def val_ids(self) -> pd.DataFrame | None:
        """The validation ids. They may be many, so they are read from the files only when asked for."""
        with self._open("val_ids") as file:
            rows = np.sort(np.frombuffer(file.readall(), np.int64))
        if not len(rows):
            return None
        parts = []
        for start, batch in ParquetTable(self._files, self._id).batches(self._id, 2**17):
            low, high = np.searchsorted(rows, [start, start + len(batch)])
            if low < high:
                parts.append(as_frame(batch.take(rows[low:high] - start)))
        frame = pd.concat(parts, ignore_index=True)
        return read_ids(frame, by_index(frame), self._id)[1]

    def _open(self, part: str) -> FileIO:
        try:
            return FileIO(self._store.folder / part)
        except FileNotFoundError:
            raise ValueError(
                f"The prepared copy of the data in {self._store.folder} was removed while in use. Run again."
            ) from None

    def _read(self, file: FileIO, slices: list[tuple[int, int]]) -> np.ndarray:
        records = np.empty(sum(size for _, size in slices), self._format.dtype)
        done = 0
        for row, size in slices:
            read_into(records[done : done + size], file, row)
            done += size
        return records
