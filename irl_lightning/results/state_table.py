"""The states at which a result is asked for answers: in memory, or in Parquet files read in batches."""

import json
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd
import pyarrow as pa

from irl_lightning.data import ReadOptions, Schema, write_table
from irl_lightning.data.columns import require_columns
from irl_lightning.data.frames import to_pandas
from irl_lightning.data.ingest.arrays import read_npz
from irl_lightning.data.io.files import find_files, is_parquet, partition_values, read_file, write_batches
from irl_lightning.data.io.request import Request
from irl_lightning.data.labels import listing
from irl_lightning.data.long import wide_name
from irl_lightning.data.stream.parquet import ParquetTable, as_frame
from irl_lightning.inference.states import are_tensors, has_images
from irl_lightning.places import is_place, locate

BATCH_ROWS = 2**17
# A wide table gets fewer rows in a batch.
BATCH_CELLS = 2**22
BESIDE = ("candidates", "available")

T = TypeVar("T")


class StateTable:
    """A table in memory, a table's file, or a folder of Parquet files.

    Tensor observations, in memory or in an .npz file, count as a table that has no columns of its own.
    """

    def __init__(self, states: Any, schema: Schema, options: ReadOptions) -> None:
        self._schema = schema
        self._frame: Any = to_pandas(states)
        self._parquet: ParquetTable | None = None
        if not is_place(states):
            return
        path, used = locate(states), [*schema.state, *filter(None, schema.available)]
        if schema.parts and path.suffix.lower() == ".npz":
            if options != ReadOptions():
                raise ValueError("decimal, encoding and sheet do not apply to an .npz file. Leave them out.")
            self._frame = _read_observations(path)
            return
        if has_images(schema):
            raise ValueError(
                f"'{path}' is read as a table, and this model's observations have several axes. Give an .npz "
                "file of them, or from Python an array."
            )
        if schema.long is not None:
            self._frame = _read_long(path, schema, options)
            return
        if schema.lags is not None:  # a row's past may lie anywhere in the files
            request = Request(options, used[: schema.lags.width], labels=schema.categories, extras=True)
            self._frame = pd.concat(
                [read_file(file, request) for file in find_files(path)], ignore_index=True
            )
            return
        if not path.is_dir() and not is_parquet(path):
            # Categories are read as written, so that the label 01 does not become the number 1.
            request = Request(options, used, labels=schema.categories, extras=True)
            self._frame = read_file(path, request)
            return
        self._parquet = ParquetTable(find_files(path) if path.is_dir() else [path], used)
        # A folder named like run=3 above the data is no column of it, unless the model reads one.
        outer = set(partition_values(path / "file" if path.is_dir() else path))
        self._fields = _common_fields(self._parquet, outer - {*schema.state, *schema.available})
        self._n_answers = 3 * len(schema.actions)

    @property
    def columns(self) -> list[str]:
        if self._parquet is not None:
            return self._fields.names
        return [] if are_tensors(self._schema, self._frame) else list(self._frame.columns)

    def map(self, function: Callable[[pd.DataFrame], T]) -> Iterator[T]:
        """`function` of each batch of rows. There is always at least one."""
        if self._parquet is None:
            return iter([function(self._frame)])
        return (answer for _, answer in self._answered(self._parquet, function))

    def whole(self) -> pd.DataFrame:
        if self._parquet is None and are_tensors(self._schema, self._frame):
            return self._schema.as_frame(self._frame)
        frame = pd.concat(self.map(lambda part: part))
        return frame if frame.index.is_unique else frame.reset_index(drop=True)  # each file counts its own

    def write(self, path: Path, answer: Callable[[pd.DataFrame], dict[str, Any]]) -> int:
        """Write the table with the columns that `answer` gives added. Returns the number of rows."""
        if self._parquet is None:
            answers = answer(self._frame)
            if are_tensors(self._schema, self._frame):
                table = pd.DataFrame(answers)
            else:
                is_table = isinstance(self._frame, pd.DataFrame)
                table = extend(self._frame if is_table else self._schema.as_frame(self._frame), answers)
            write_table(table, path)
            return len(table)
        files = self._parquet.files
        if len(files) > 1 and path.exists() and path.resolve() in [file.resolve() for file in files]:
            raise ValueError(f"'{path}' is one of the files of states. Write outside their folder.")
        return write_batches((_append(*pair) for pair in self._answered(self._parquet, answer)), path)

    def _answered(
        self, table: ParquetTable, function: Callable[[pd.DataFrame], T]
    ) -> Iterator[tuple[pa.Table, T]]:
        if not len(table):
            empty = self._fields.empty_table()
            yield empty, function(as_frame(empty))
        size = max(min(BATCH_ROWS, BATCH_CELLS // (len(self._fields) + self._n_answers)), 1)
        for start, batch in table.batches(self._fields.names, size):
            file, first = table.locate(start)
            frame = as_frame(batch)
            # Messages name a row by its index.
            frame.index = pd.RangeIndex(first, first + len(frame))
            try:
                answer, batch = function(frame), batch.cast(self._fields)
            except (ValueError, pa.ArrowException) as error:
                raise ValueError(f"In data rows {first} to {frame.index[-1]} of {file}: {error}") from None
            yield batch, answer


def extend(states: pd.DataFrame, columns: dict[str, Any]) -> pd.DataFrame:
    added = pd.DataFrame(_renamed(columns, states.columns), index=states.index)
    return pd.concat([states, added], axis=1)


def _read_long(path: Path, schema: Schema, options: ReadOptions) -> pd.DataFrame:
    """Whole, since the rows of one choice may lie anywhere in it. The file may also be wide."""
    long = schema.long
    assert long is not None
    labels = {name: schema.categories.get(wide_name(name, schema.actions[0])) for name in long.varying}
    named = {name: each for name, each in labels.items() if each} | (
        {long.alternative: schema.actions} if long.alternative else {}
    )
    request = Request(options, [*long.varying, *schema.state], labels=named | schema.categories, extras=True)
    return pd.concat([read_file(file, request) for file in find_files(path)], ignore_index=True)


def _read_observations(path: Path) -> Any:
    """The array `observations` of an .npz file, or a dict of the arrays `observations/<key>`.

    Any `candidates` and `available` come with it.
    """
    pattern = re.compile(r"observations(?:[./](.+))?")
    arrays = read_npz(path, lambda name: name in BESIDE or bool(pattern.fullmatch(name)))
    found = {
        match[1] and match[1].replace("/", "_"): array
        for name, array in arrays.items()
        if (match := pattern.fullmatch(name))
    }
    if not found:
        raise ValueError(f"'{path}' has no array named 'observations'; it has {listing(arrays) or 'none'}.")
    beside = {name: arrays[name] for name in BESIDE if name in arrays}
    return {"observations": found.get(None, found), **beside} if beside else found.get(None, found)


def _append(batch: pa.Table, columns: dict[str, Any]) -> pa.Table:
    for name, values in _renamed(columns, batch.column_names).items():
        batch = batch.append_column(name, pa.array(values, from_pandas=True))
    return batch


def _renamed(columns: dict[str, Any], taken: Iterable[str]) -> dict[str, Any]:
    """An answer whose name the input already uses gains a suffix, so that neither is lost."""
    taken, renamed = set(taken), {}
    for name, values in columns.items():
        while name in taken:
            name += "_predicted"
        renamed[name] = values
    return renamed


def _common_fields(table: ParquetTable, unwanted: set[str]) -> pa.Schema:
    """The columns, each in a type that holds its values from all the files."""
    schemas = [table.schemas[k] for k in table.filled or [0]]
    names = list(dict.fromkeys(name for schema in schemas for name in schema.names))
    names = [name for name in names if name in table.stored or name not in unwanted]
    table.require_alike(names)
    require_columns(pd.DataFrame(columns=schemas[0].names), names, "states")
    types = {name: _common_type({schema.field(name).type for schema in schemas}) for name in names}
    notes = schemas[0].pandas_metadata
    if not notes:
        return pa.schema(types)
    # By its notes pandas restores types such as nullable integers. The index has become plain columns.
    unchanged = [name for name in names if types[name] == schemas[0].field(name).type]
    columns = [column for column in notes["columns"] if column["name"] in unchanged]
    notes |= {"index_columns": [], "column_indexes": [], "columns": columns}
    return pa.schema(types, {"pandas": json.dumps(notes)})


def _common_type(types: set[pa.DataType]) -> pa.DataType:
    if len(types) == 1:
        return types.pop()
    plain = [pa.schema({"column": t.value_type if pa.types.is_dictionary(t) else t}) for t in types]
    try:
        return pa.unify_schemas(plain, promote_options="permissive").types[0]
    except pa.ArrowException:
        return pa.large_string()
