"""Parquet files as one table, read a batch at a time."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from irl_lightning.data.frames import matched_names, with_exact_integers
from irl_lightning.data.io.files import is_parquet, partition_values
from irl_lightning.places import is_remote


def parquet_rows(files: Sequence[Path]) -> int | None:
    """The number of rows, from the files' footers; None unless all the files are Parquet."""
    if not files or not all(map(is_parquet, files)):
        return None
    total = 0
    for file in files:
        with _opened(file) as parquet:
            total += parquet.metadata.num_rows
    return total


class ParquetTable:
    """Rows are numbered from 0 through all the files. Columns are spelled as in `wanted`.

    Attributes:
        schemas: Each file's columns, with those that its folders' names or its pandas index hold.
        stored: The names of the columns that are in the files themselves.
    """

    def __init__(self, files: Sequence[Path], wanted: Sequence[str] = ()) -> None:
        self.files, self._wanted = list(files), wanted
        self.schemas: list[pa.Schema] = []
        self.stored: set[str] = set()
        sizes = []
        # Converting a period makes pandas register its Arrow types; without them, periods read as numbers.
        pa.array(pd.array([], dtype="period[M]"))
        for file in files:
            if not is_parquet(file):
                raise ValueError(f"Only Parquet files can be streamed, and {file} is not one. Convert it.")
            with _opened(file) as parquet:
                stored = parquet.schema_arrow
                self.stored.update(matched_names(stored.names, wanted))
                fields = [field for field in stored if not field.name.startswith("__index_level_")]
                fields += [pa.field(name, cells.type) for name, cells in _implied(file, stored, 0, 1).items()]
                names = matched_names([field.name for field in fields], wanted)
                schema = pa.schema(list(map(pa.Field.with_name, fields, names)), stored.metadata)
                # Thousands of files mostly repeat one schema.
                self.schemas.append(self.schemas[-1] if self.schemas[-1:] == [schema] else schema)
                sizes.append(parquet.metadata.num_rows)
        self.starts = np.cumsum([0, *sizes])
        self.filled = [k for k, size in enumerate(sizes) if size]

    def __len__(self) -> int:
        return int(self.starts[-1])

    def where(self, row: int) -> str:
        file, number = self.locate(row)
        return f"data row {number} of {file}"

    def locate(self, row: int) -> tuple[Path, int]:
        """A row's file, and its number there, from 1."""
        k = self._file_of(row)
        return self.files[k], row - int(self.starts[k]) + 1

    def types(self, name: str) -> set[pa.DataType]:
        return {self.schemas[k].field(name).type for k in self.filled}

    def nested(self, names: Sequence[str]) -> list[str]:
        """Those of these columns that hold lists or records."""
        fields = (field for k in self.filled[:1] for field in self.schemas[k] if field.name in names)
        return [
            each.name for each in fields if pa.types.is_nested(getattr(each.type, "storage_type", each.type))
        ]

    def require_alike(self, names: Sequence[str]) -> None:
        """A column that one file has, all must have. Files without rows do not count."""
        if len(self.filled) < 2:
            return
        for name in names:
            counts = [len(self.schemas[k].get_all_field_indices(name)) for k in self.filled]
            for k, count in zip(self.filled, counts, strict=True):
                if count != 1 and any(counts):
                    raise ValueError(f"{self.files[k]} must have one column {name!r}, as the other files do.")

    def batches(self, names: Sequence[str], size: int) -> Iterator[tuple[int, pa.Table]]:
        """The number of each batch's first row, and its columns. No batch is empty or spans two files."""
        for k in self.filled:
            yield from self._batches(k, names, size)

    def cells(self, row: int, names: Sequence[str]) -> list[tuple[str, object]]:
        """One row's values, for a message."""
        batches = self._batches(self._file_of(row), names, 2**16)
        start, batch = next((start, batch) for start, batch in batches if row < start + len(batch))
        frame = as_frame(batch.slice(row - start, 1))
        return [(name, frame[name].iloc[0]) for name in names]

    def _file_of(self, row: int) -> int:
        return int(np.searchsorted(self.starts, row, side="right")) - 1

    def _batches(self, k: int, names: Sequence[str], size: int) -> Iterator[tuple[int, pa.Table]]:
        file, done = self.files[k], 0
        with _opened(file) as parquet:
            stored = parquet.schema_arrow
            present = [*stored.names, *_implied(file, stored, 0, 1)]
            spelled = dict(zip(matched_names(present, self._wanted), present, strict=True))
            own = {name: spelled[name] for name in names}
            wanted = [name for name in own.values() if name in stored.names]
            for batch in parquet.iter_batches(size, columns=wanted, use_threads=False):
                if len(batch):
                    implied = _implied(file, stored, done, len(batch))
                    cells = {name: implied[c] if c in implied else batch[c] for name, c in own.items()}
                    yield int(self.starts[k]) + done, pa.table(cells)
                    done += len(batch)


def as_frame(batch: pa.Table) -> pd.DataFrame:
    return with_exact_integers(batch.to_pandas(split_blocks=True, use_threads=False), batch.select)


def _implied(file: Path, stored: pa.Schema, start: int, n: int) -> dict[str, pa.Array]:
    """`n` rows of the columns that are not stored cell by cell."""
    cells = {name: pa.repeat(value, n) for name, value in partition_values(file).items()}
    for index in (stored.pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, dict) and index["name"] is not None:
            cells[str(index["name"])] = pa.array(index["start"] + index["step"] * np.arange(start, start + n))
    return {name: column for name, column in cells.items() if name not in stored.names}


@contextmanager
def _opened(file: Path) -> Iterator[pq.ParquetFile]:
    try:
        # With a buffer, a row group is read page by page, however large it is.
        with (
            file.open("rb") if is_remote(file) else nullcontext(file) as source,
            pq.ParquetFile(source, buffer_size=2**16, pre_buffer=False) as parquet,
        ):
            yield parquet
    except FileNotFoundError:
        raise ValueError(f"There is no file {file}. Check the path.") from None
    except (OSError, pa.ArrowException) as error:
        raise ValueError(f"Cannot read {file}: {str(error).rstrip('.')}.") from None
