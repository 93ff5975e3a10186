"""Check and encode a table batch by batch, and gather its labels on the way."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from irl_lightning.data import columns
from irl_lightning.data.columns import Where
from irl_lightning.data.ingest import tables
from irl_lightning.data.ingest.actions import check_action_limit, check_actions
from irl_lightning.data.ingest.ids import unplain_ids, warn_of_twins
from irl_lightning.data.ingest.layout import used_columns
from irl_lightning.data.labels import Label
from irl_lightning.data.schema import Schema, action_index
from irl_lightning.data.stream.clock import Clock
from irl_lightning.data.stream.ids import hash_ids, read_id
from irl_lightning.data.stream.parquet import ParquetTable, as_frame
from irl_lightning.data.stream.records import Narrowest

# Labels are held in memory, and a model has an input for each category.
MAX_CATEGORIES = 1_000_000
MAX_UNPLAIN_IDS = 10_000  # with an invisible character, whose twins are looked for


class Encoder:
    """Labels get codes in the order in which they turn up; `finish` finds the codes that they keep."""

    def __init__(
        self, table: ParquetTable, layout: dict[str, Any], batch_rows: int, date_format: str | None
    ) -> None:
        self.table, self.layout, self.batch_rows = table, layout, batch_rows
        self._used = used_columns(layout)
        table.require_alike(self._used)
        header = pd.DataFrame(columns=table.schemas[table.filled[0] if table.filled else 0].names)
        tables.check_columns(header, layout)
        if not len(table):
            raise ValueError("The data has no rows.")
        tables.check_categorical(layout["state"], layout["categorical"])
        for name in self._used:
            if any(map(pa.types.is_nested, table.types(name))):
                raise ValueError(
                    f"Column {name!r} holds lists or records, which cannot be streamed. Give each value its "
                    "own column, or set stream=False to read lists of numbers in memory."
                )

        labelled = [name for name in layout["state"] if self._holds_labels(name)]
        self._labels: dict[str, dict[Label, int]] = {name: {} for name in [*labelled, layout["action"]]}
        self._unplain: dict[str, set[str]] = {name: set() for name in layout["id"]}
        self.codes: dict[str, np.ndarray] = {}
        self.clock = Clock(layout["time"], date_format)
        kinds = table.types(layout["time"])
        if not all(_is_number(t) or (pa.types.is_temporal(t) and not getattr(t, "tz", None)) for t in kinds):
            self.clock.preview(
                (as_frame(batch)[layout["time"]], self._where(start))
                for start, batch in table.batches([layout["time"]], batch_rows)
            )
        self.state_types = [Narrowest() for _ in layout["state"]]
        self.weight_type = Narrowest()
        single_precision = all(name in labelled or self._fits_float32(name) for name in layout["state"])
        self.dtype = np.dtype(
            [
                ("key", "i8"),
                ("row", "i8"),
                ("time", "f8"),
                ("weight", "f8"),
                ("state", "f4" if single_precision else "f8", (len(layout["state"]),)),
                ("action", "i2"),
                ("ends", "?"),
                ("available", "?", (len(layout["available"]),)),
            ]
        )

    def batches(self) -> Iterator[tuple[np.ndarray, list[pa.Array]]]:
        """Rows of `dtype`, and their id columns."""
        numeric = {name: all(map(_is_number, self.table.types(name))) for name in self.layout["id"]}
        for start, batch in self.table.batches(self._used, self.batch_rows):
            yield self._encode(as_frame(batch), start, numeric)

    def finish(self) -> Schema:
        """The schema, not yet scaled."""
        layout, labels = self.layout, {}
        for name, found in self._labels.items():
            self.codes[name], ordered = columns.sort_labels(list(found))
            labels[name] = tuple(ordered)
        action = layout["action"]
        actions = labels.pop(action)
        for name, categories in labels.items():
            columns.warn_of_lookalikes(name, categories)
        for name, suspects in self._unplain.items():
            if suspects:
                self._warn_of_twins(name, suspects)
        check_actions(action, actions, len(self.table))
        flags = {action_index(a, actions, action, "available"): c for a, c in layout["available"].items()}
        return tables.unscaled_schema(layout["state"], labels, actions, action, flags)

    def _encode(
        self, frame: pd.DataFrame, start: int, numeric: dict[str, bool]
    ) -> tuple[np.ndarray, list[pa.Array]]:
        layout, where = self.layout, self._where(start)
        rows = np.empty(len(frame), self.dtype)
        states = np.empty((len(layout["state"]), len(frame)), self.dtype["state"].base)
        for d, name in enumerate(layout["state"]):
            if name in self._labels:
                states[d] = self._code(frame[name], where)
            else:
                # Adding zero turns -0.0 into 0.0, so that equal states have equal bytes.
                np.add(columns.numbers(frame[name], where, tables.LABEL_ADVICE), 0.0, out=states[d])
            self.state_types[d].see(states[d])
        rows["state"] = states.T
        rows["action"] = self._code(frame[layout["action"]], where)
        for k, name in enumerate(layout["available"].values()):
            rows["available"][:, k] = columns.flags(frame[name], where)
        rows["ends"] = columns.flags(frame[layout["terminal"]], where) if layout["terminal"] else False
        weights = columns.weights(frame[layout["weight"]], where) if layout["weight"] else np.ones(1)
        self.weight_type.see(weights)
        rows["weight"] = weights
        ids = [read_id(frame[name], where, numeric[name]) for name in layout["id"]]
        for name, column in zip(layout["id"], ids, strict=True):
            if not numeric[name] and len(self._unplain[name]) < MAX_UNPLAIN_IDS:
                texts = column.unique()
                for code, seen in unplain_ids(texts).items():
                    self._unplain[name] |= {texts[code].as_py(), seen}
        rows["key"] = hash_ids(ids)
        rows["time"] = self.clock.read(frame[layout["time"]], where)
        rows["row"] = np.arange(start, start + len(frame))
        return rows, ids

    def _warn_of_twins(self, name: str, suspects: set[str]) -> None:
        """Read an id column again, since two ids that look the same may be in different batches."""
        first: dict[str, int] = {}
        for start, batch in self.table.batches([name], self.batch_rows):
            column = as_frame(batch)[name].reset_index(drop=True)
            for row, text in column[column.isin(suspects)].drop_duplicates().items():
                first.setdefault(text, start + row)
        rows = list(first.values())
        warn_of_twins(name, pa.array(list(first), pa.string()), lambda code: self.table.where(rows[code]))

    def _where(self, start: int) -> Where:
        return lambda position: self.table.where(start + position)

    def _code(self, column: pd.Series, where: Where) -> np.ndarray:
        known = self._labels[column.name]
        codes, labels = columns.factorise(column, where)
        positions = np.array([known.setdefault(label, len(known)) for label in labels])
        if column.name == self.layout["action"]:
            check_action_limit(column.name, len(known))
        if len(known) > MAX_CATEGORIES:
            raise ValueError(
                f"Column {column.name!r} has more than {MAX_CATEGORIES:,} different labels. "
                "Group them into fewer categories, or leave the column out of `state`."
            )
        return positions[codes]

    def _holds_labels(self, name: str) -> bool:
        """As `columns.holds_labels` would say of the whole column."""
        types = self.table.types(name)
        if name in self.layout["categorical"] or all(map(pa.types.is_dictionary, types)):
            return True
        if all(_is_number(t) or pa.types.is_timestamp(t) or pa.types.is_duration(t) for t in types):
            return False
        excess = 0
        for start, batch in self.table.batches([name], self.batch_rows):
            column = as_frame(batch)[name]
            numeric = pd.api.types.is_numeric_dtype(column)
            excess += -int(column.count()) if numeric else columns.excess_of_words(column)
            if abs(excess) > len(self.table) - start - len(batch):
                break
        return excess > 0

    def _fits_float32(self, name: str) -> bool:
        return all(t == pa.float32() or (_is_number(t) and t.bit_width <= 16) for t in self.table.types(name))


def _is_number(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind)
