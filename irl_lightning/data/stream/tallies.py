"""What is gathered from the linked rows, a bucket at a time, in bounded memory."""

from dataclasses import replace

import numpy as np

from irl_lightning.data.moments import Moments
from irl_lightning.data.schema import Schema
from irl_lightning.data.stream.ids import mix
from irl_lightning.data.stream.records import Format, join, to_arrow


def scaled(schema: Schema, moments: Moments) -> Schema:
    """The schema with each state column's mean and deviation."""
    if not (finite := np.isfinite(moments.std)).all():
        name = schema.state[int(finite.argmin())]
        raise ValueError(f"Column {name!r} has values too large to square. Rescale it.")
    return replace(schema, mean=tuple(moments.mean.tolist()), std=tuple(moments.std.tolist()))


class RowSample:
    """The `size` records with the lowest hash of id and time, in the order in which they came."""

    def __init__(self, size: int, dtype: np.dtype) -> None:
        self._size = size
        self._bar = np.uint64(2**64 - 1)
        self._records, self._time = np.empty(0, dtype), np.empty(0)
        self._draw, self._group = np.empty(0, np.uint64), np.empty(0, np.int64)

    def add(self, records: np.ndarray, time: np.ndarray, group: np.ndarray) -> None:
        draw = mix(mix(time.view(np.uint64)) ^ records["key"].view(np.uint64))
        new = np.flatnonzero(draw <= self._bar)
        draw = np.append(self._draw, draw[new])
        if len(draw) > self._size:
            self._bar = np.partition(draw, self._size - 1)[self._size - 1]
        kept = np.flatnonzero(draw <= self._bar)
        self._draw = draw[kept]
        self._records = join([self._records, records.take(new)]).take(kept)
        self._time = np.append(self._time, time[new])[kept]
        self._group = np.append(self._group, group[new])[kept]

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """The records and their times."""
        self._records["opens"] = np.diff(self._group, prepend=-1) != 0
        return self._records, self._time


class Distinct:
    """The distinct transitions with their summed weights, until there are more than `limit`.

    Attributes:
        records: One for each transition, or None once they are too many.
        sums: [3, n]: weight, held and first.
    """

    def __init__(self, limit: int, format: Format) -> None:
        self._limit, self._n_bytes = limit, format.transition_bytes
        self.records: np.ndarray | None = np.empty(0, format.dtype)
        self.sums = np.empty((3, 0))

    def add(self, records: np.ndarray) -> None:
        if self.records is None:
            return
        both = join([self.records, records])
        coded = to_arrow(both, self._n_bytes).dictionary_encode()
        if len(coded.dictionary) > self._limit:
            self.records, self.sums = None, np.empty((3, 0))
            return
        codes = coded.indices.to_numpy().astype(np.intp)
        weight = records["weight"].astype(np.float64)
        parts = zip(self.sums, (weight, weight * records["held"], weight * records["first"]), strict=True)
        self.sums = np.stack([np.bincount(codes, np.append(old, new)) for old, new in parts])
        representative = np.empty(len(coded.dictionary), dtype=np.intp)
        representative[codes] = np.arange(len(codes))
        self.records = both.take(representative)
