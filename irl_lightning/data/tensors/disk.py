"""Observations too large for memory, in a temporary file that is read as if it were a tensor.

The operating system pages them in as batches ask for them, and frees the file when the process ends.
"""

import math
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import torch
from torch import Tensor

from irl_lightning.data.batch import Observations, apply
from irl_lightning.data.tensors.observations import as_observations, leaves, named, pieces

MEMORY_BYTES = 2**28  # more than this goes to disk
PIECE_BYTES = 2**24


class Frames:
    """Observations of one layout, joined as they come: in memory while they are few, and then on disk."""

    def __init__(self) -> None:
        self.count = 0
        self._waiting: list[Observations] = []
        self._bytes = 0
        self._files: dict[str | None, IO[bytes]] = {}

    def append(self, observations: Observations) -> None:
        tensors = named(observations).values()
        self._waiting.append(observations)
        self._bytes += sum(each.nbytes for each in tensors)
        self.count += len(next(iter(tensors)))
        if self._files or self._bytes > MEMORY_BYTES:
            self._write()

    def joined(self) -> Observations:
        if not self._files:
            return apply(lambda *tensors: torch.cat(tensors), *self._waiting)
        tensors: dict[Any, Tensor] = {}
        for key, blank in self._blanks.items():
            with self._files[key] as file:
                file.flush()
                cells = torch.from_numpy(np.memmap(file, np.uint8, "r+"))
            tensors[key] = cells.view(blank.dtype).view(self.count, *blank.shape[1:])
        return tensors.get(None, tensors)

    def _write(self) -> None:
        try:
            if not self._files:
                self._blanks = {key: each[:0].clone() for key, each in named(self._waiting[0]).items()}
                self._files = {key: tempfile.TemporaryFile() for key in self._blanks}  # noqa: SIM115
            while self._waiting:
                for key, tensor in named(self._waiting.pop(0)).items():
                    if torch.promote_types(tensor.dtype, dtype := self._blanks[key].dtype) != dtype:
                        raise ValueError(
                            f"The observations are {dtype}, then {tensor.dtype}. Make them alike."
                        )
                    self._files[key].write(
                        tensor.to(dtype).contiguous().view(-1).view(torch.uint8).numpy().data
                    )
        except OSError as error:
            raise ValueError(
                f"Cannot keep the observations in {tempfile.gettempdir()}: {error.strerror}. Set TMPDIR to a "
                "local disk with room for them."
            ) from None


@dataclass
class Stored:
    """The N observations, followed by those next observations that are not the row below."""

    frames: Observations
    n_rows: int
    next_index: Tensor | None  # [N] into `frames`, if next observations were given


def store(observations: Any, following: Any) -> Stored | None:
    """Copy large arrays that are read by slices, as those of HDF5 are. None for any others."""
    now, after = _sliceable(observations), _sliceable(following)
    size = sum(math.prod(shape) * dtype.itemsize for shape, dtype in now.values())
    lengths = {shape[0] for shape, _ in now.values()}
    if size <= MEMORY_BYTES or len(lengths) > 1 or (following is not None and after != now):
        return None
    n, frames, others, index = lengths.pop(), Frames(), Frames(), []
    step = max(PIECE_BYTES * n // size, 1)
    coming = _rows(observations, 0, step)
    for start in range(0, n, step):
        piece, coming = coming, _rows(observations, start + step, step)
        frames.append(piece)
        if following is not None:
            below = apply(lambda own, later: torch.cat([own[1:], later[:1]]), piece, coming)
            given = _rows(following, start, step)
            same = rows_equal(given, below)
            index.append(
                torch.where(
                    same, start + 1 + torch.arange(len(same)), n + others.count + (~same).cumsum(0) - 1
                )
            )
            others.append(apply(lambda tensor, same=same: tensor[~same], given))
    if following is not None:
        rest = others.joined()
        for start in range(0, others.count, step):
            frames.append(apply(lambda tensor, start=start: tensor[start : start + step], rest))
    return Stored(frames.joined(), n, torch.cat(index) if index else None)


def rows_equal(one: Observations, other: Observations) -> Tensor:
    """For each row of the one, whether the other has it too, at the same position."""
    same = torch.zeros(len(next(iter(named(one).values()))), dtype=torch.bool)
    if shared := min(len(same), len(next(iter(named(other).values())))):
        same[:shared] = True
        for key, tensor in named(one).items():
            pairs = zip(pieces(tensor[:shared]), pieces(named(other)[key][:shared]), strict=True)
            same[:shared] &= torch.cat([(a == b).reshape(len(a), -1).all(1) for a, b in pairs])
    return same


def _sliceable(value: Any) -> dict[str, tuple[tuple[int, ...], np.dtype]]:
    """The shape and dtype of each part, unless one is in memory already, or is no array."""
    parts = dict(leaves(value, "")) if isinstance(value, Mapping) else {"": value}
    for part in parts.values():
        if (
            isinstance(part, np.ndarray)
            or not isinstance(getattr(part, "dtype", 0), np.dtype)
            or not part.shape
        ):
            return {}
    return {key: (tuple(part.shape), part.dtype) for key, part in parts.items()}


def _rows(value: Any, start: int, count: int) -> Observations:
    rows = slice(start, start + count)
    parts = (
        {key: part[rows] for key, part in leaves(value, "")} if isinstance(value, Mapping) else value[rows]
    )
    return as_observations(parts, "observations")
