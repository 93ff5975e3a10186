"""Transitions as records of one width, in the narrowest types that lose nothing."""

from collections.abc import Sequence
from io import RawIOBase
from itertools import groupby

import numpy as np
import pyarrow as pa
import torch

from irl_lightning.data.panel import Panel
from irl_lightning.data.rows import Rows, distinct
from irl_lightning.data.schema import Schema


class Narrowest:
    """The narrowest type that holds all the values seen."""

    def __init__(self) -> None:
        self._low, self._high, self._whole, self._single = 0.0, 0.0, True, True

    def see(self, values: np.ndarray) -> None:
        if self._whole:
            self._whole = bool((values == np.floor(values)).all())
            self._low, self._high = min(self._low, float(values.min())), max(self._high, float(values.max()))
        with np.errstate(over="ignore"):
            self._single = self._single and bool((values.astype(np.float32) == values).all())

    @property
    def name(self) -> str:
        for name in ("u1", "i1", "u2", "i2", "i4") if self._whole else ():
            if np.iinfo(name).min <= self._low and self._high <= np.iinfo(name).max:
                return name
        return "f4" if self._single else "f8"


class Format:
    """A record's fields, and the way back from records to `Rows`.

    Args:
        state: The type of each state column.
        weight: The type of the weights.
        flagged: The actions that have an availability column.
    """

    def __init__(self, state: Sequence[str], weight: str, n_actions: int, flagged: Sequence[int]) -> None:
        self.n_columns, self.n_actions, self.flagged = len(state), n_actions, list(flagged)
        # Neighbouring columns of one type share a field, and are copied together.
        self.runs: dict[str, slice] = {}
        transition: list[tuple] = []
        start = 0
        for kind, run in groupby(state):
            width = len(list(run))
            self.runs[f"state{start}"] = slice(start, start + width)
            transition.append((f"state{start}", kind, (2, width)))  # the row's own, then its successor's
            start += width
        transition += [
            ("available", "?", (2, len(flagged))),
            ("action", "u1" if n_actions <= 256 else "u2"),
            ("has_next", "?"),
            ("continues", "?"),
        ]
        # Two records are the same transition if they agree in this many leading bytes.
        self.transition_bytes = np.dtype(transition).itemsize
        own = [("weight", weight), ("held", "?"), ("first", "?"), ("key", "i8")]
        # `place` undoes the shuffle of a bucket, and `opens` marks where its ids then begin.
        self.dtype = np.dtype([*transition, *own, ("place", "u4"), ("opens", "?")])

    def rows(self, records: np.ndarray) -> Rows:
        """The table of states holds the n rows' own, then their n successors."""
        n = len(records)
        states = np.empty((2, n, self.n_columns))
        for name, columns in self.runs.items():
            states[:, :, columns] = records[name].transpose(1, 0, 2)
        available = np.ones((2, n, self.n_actions), dtype=bool)
        if self.flagged:
            available[:, :, self.flagged] = records["available"].transpose(1, 0, 2)
        index, continues = np.arange(n), records["continues"].copy()
        weight = records["weight"].astype(np.float64)
        arrays = {
            "states": states.reshape(2 * n, self.n_columns),
            "available": available.reshape(2 * n, self.n_actions),
            "index": index,
            "action": records["action"].astype(np.int64),
            "next_index": index + n * continues,
            "has_next": records["has_next"].copy(),
            "continues": continues,
            "weight": weight,
            "held": weight * records["held"],
            "first": weight * records["first"],
        }
        return Rows(**{name: torch.from_numpy(array) for name, array in arrays.items()})

    def indexed_rows(self, records: np.ndarray) -> Rows:
        """The same, with a sorted table of distinct states."""
        rows = self.rows(records)
        representative, position = distinct(rows.states.numpy(), rows.available.numpy())
        rows.states, rows.available = rows.states[representative], rows.available[representative]
        rows.index, rows.next_index = position[rows.index], position[rows.next_index]
        return rows

    def panel(self, records: np.ndarray, schema: Schema, time: np.ndarray | None = None) -> Panel:
        """From records in order of id."""
        return Panel(
            schema=schema,
            **vars(self.indexed_rows(records)),
            group=torch.from_numpy(np.cumsum(records["opens"]) - 1),
            key=torch.from_numpy(records["key"].copy()),
            time=torch.from_numpy(np.zeros(len(records)) if time is None else time),
        )


def read_into(records: np.ndarray, file: RawIOBase, start: int) -> None:
    """Fill `records` from the file's record `start` on. A memory map would count as memory in use."""
    buffer = records.view(np.uint8).data
    file.seek(start * records.itemsize)
    while len(buffer):
        if not (count := file.readinto(buffer)):
            raise ValueError("The prepared copy of the data was cut short while in use. Run again.")
        buffer = buffer[count:]


def join(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Concatenate as bytes, which is many times faster than field by field."""
    return np.concatenate([part.view(np.uint8) for part in parts]).view(parts[0].dtype)


def to_arrow(records: np.ndarray, n_bytes: int | None = None) -> pa.Array:
    """Each record, or its first `n_bytes`, as one binary value."""
    cells = np.ascontiguousarray(records.view(np.uint8).reshape(-1, records.itemsize)[:, :n_bytes])
    return pa.Array.from_buffers(pa.binary(cells.shape[1]), len(cells), [None, pa.py_buffer(cells)])


def from_arrow(cells: pa.Array, dtype: np.dtype) -> np.ndarray:
    return np.frombuffer(cells.buffers()[1], dtype, len(cells), cells.offset * dtype.itemsize)
