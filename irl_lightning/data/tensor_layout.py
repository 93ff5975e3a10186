"""Reads observations that are tensors, or dicts of tensors, as the flat states of a `Schema`."""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from irl_lightning.data.batch import Observations
from irl_lightning.data.labels import listing
from irl_lightning.data.tensors.observations import as_observations, named, part_name, require_finite

OBSERVATIONS, CANDIDATES, HISTORY = "observations", "candidates", "history"
MASK = "available mask"  # the key under which a mask [n, A] travels with the observations of a prediction


@dataclass(frozen=True)
class Part:
    """One tensor of an observation."""

    name: str | None  # its key, if the observation is a dict
    shape: tuple[int, ...]  # of one observation
    uint8: bool  # networks then get it divided by 255, unless they read it as ids
    role: str = ""  # its first axis counts the "candidates" on offer, or the periods of a "history"

    @property
    def is_vector(self) -> bool:
        """Whether each cell is a column of its own, as in a vector or a history of vectors."""
        return len(self.shape) <= 1 + (self.role == HISTORY)

    def to_plain(self) -> dict[str, Any]:
        plain = {"name": self.name, "shape": list(self.shape), "uint8": self.uint8}
        return plain | ({"role": self.role} if self.role else {})

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def cell(self, position: int) -> str:
        """Name a cell by its position in row-major order: x0, x1, ..., or key_0, key_1, ... in a dict."""
        if self.name is None:
            return f"x{position}"
        return self.name if self.size == 1 else f"{self.name}_{position}"


@dataclass(frozen=True)
class CellNames(Sequence[str]):
    """The names of an image's cells, which are made only when they are asked for."""

    parts: tuple[Part, ...]
    size: int

    def __len__(self) -> int:
        return self.size

    def __iter__(self) -> Iterator[str]:
        return (part.cell(position) for part in self.parts for position in range(part.size))

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return tuple(self[position] for position in range(self.size)[index])
        position = range(self.size)[index]
        for part in self.parts:
            if position < part.size:
                return part.cell(position)
            position -= part.size


def cell_names(parts: tuple[Part, ...]) -> Sequence[str]:
    """Name the cells of these parts. Those of vectors are a table's columns, and so are listed."""
    names = CellNames(parts, sum(part.size for part in parts))
    return names if not all(part.is_vector for part in parts) else tuple(names)


def are_observations(schema: Any, data: Any) -> bool:
    """Say whether these are observations, and not a table with a column for each cell, as a dict may be."""
    if isinstance(data, Mapping):
        return all(part.name in data for part in schema.parts) or not set(schema.state) <= set(data)
    return not isinstance(data, pd.DataFrame)


def plain_cells(schema: Any, table: Any) -> Tensor | None:
    """Read a table of finite numbers at once, since an image has too many columns for a loop."""
    if not isinstance(table, pd.DataFrame) or not table.columns.is_unique:
        return None
    positions = table.columns.get_indexer(list(schema.state))
    if (positions < 0).any():
        return None
    cells = table.iloc[:, positions].to_numpy()
    if cells.dtype.kind not in "biuf" or not np.isfinite(cells).all():
        return None
    return torch.from_numpy(np.array(cells, dtype=np.float64, order="C"))


def encode_observations(schema: Any, data: Any) -> Tensor:
    observations = shaped(schema, data)
    require_finite(observations, "observations")
    start = 0
    for part, tensor in zip(schema.parts, named(observations).values(), strict=True):
        _warn_of_scale(part, tensor, max(schema.mean[start : start + part.size]))
        start += part.size
    return schema.flatten(observations)


def shaped(schema: Any, data: Any) -> Observations:
    """Return the user's observations as tensors, in the shapes and the order of `parts`."""
    given, keys = as_observations(data, "observations"), [part.name for part in schema.parts]
    if keys == [None] and not isinstance(given, Tensor) and MASK in given:
        given = given[OBSERVATIONS]
    if isinstance(given, Tensor) and given.shape[1:] == (len(schema.state),):
        return schema.unflatten(given)
    tensors = named(given)
    if not set(keys) <= set(tensors):
        wanted, got = (
            "one array" if None in names else f"a dict with the keys {listing(names)}"
            for names in (keys, tensors)
        )
        if schema.candidates and CANDIDATES not in tensors:
            raise ValueError("This model scores candidates. Give those of each row, as in candidates=offers.")
        raise ValueError(f"The observations must be {wanted}, as in training; got {got}.")
    shaped = [_in_shape(part, tensors[part.name]) for part in schema.parts]
    if len({len(tensor) for tensor in shaped}) > 1:
        rows = ", ".join(f"{key!r} has {len(tensor)}" for key, tensor in zip(keys, shaped, strict=True))
        raise ValueError(f"The arrays in `observations` must have as many rows each; {rows}.")
    return shaped[0] if keys == [None] else dict(zip(map(str, keys), shaped, strict=True))


def _in_shape(part: Part, tensor: Tensor) -> Tensor:
    """Return the tensor as [n, *part.shape], from that shape or from flat rows.

    A vector environment of one copy adds an axis of length one, which is dropped.
    """
    shape = tuple(tensor.shape)
    layouts = (part.shape, (part.size,), (1, *part.shape))
    if shape and (shape[1:] in layouts or (len(shape) == 1 and part.size == 1)):
        return tensor.reshape(len(tensor), *part.shape)
    hint = ""
    if shape == part.shape:
        hint = " For a single observation, add a first axis: observation[None]."
    elif part.role == HISTORY and shape[1:] == part.shape[1:]:
        hint = f" Each row is a history of {part.shape[0]} observations, the oldest first."
    elif sorted(shape[1:]) == sorted(part.shape):
        hint = " Put the axes in that order."
    raise ValueError(
        f"{part_name('observations', part.name)} has shape {shape}; it must have shape "
        f"({', '.join(['n', *map(str, part.shape)])}), as in training.{hint}"
    )


def _warn_of_scale(part: Part, tensor: Tensor, largest_mean: float) -> None:
    """Pixels in 0..1 and pixels in 0..255 are easily mistaken for each other, and give no error."""
    if not tensor.numel():
        return
    name = part_name("observations", part.name)
    if part.uint8 and tensor.is_floating_point():
        within = tensor.min() >= 0 and 0 < tensor.max() <= 1
        if within and (largest_mean > 1 or (tensor != tensor.round()).any()):
            warnings.warn(
                f"{name} holds floats between 0 and 1, but the model was trained on uint8 values from 0 to "
                "255, which it divides by 255 itself. Pass the values undivided.",
                stacklevel=4,
            )
    elif not part.uint8 and tensor.dtype == torch.uint8 and largest_mean <= 1 and tensor.max() > 127:
        warnings.warn(
            f"{name} holds uint8 values up to {int(tensor.max())}, but the model was trained on values that "
            "average 1 or less. Scale them as the training data were.",
            stacklevel=4,
        )
