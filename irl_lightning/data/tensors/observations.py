"""Observations from other libraries as tensors: one, or a flat dict of them."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from irl_lightning.data.batch import Observations
from irl_lightning.data.ends.observed import Keyed

CHUNK_CELLS = 2**20  # of a pass over many observations, which bounds its temporary copies


def as_tensor(value: Any, name: str) -> Tensor:
    """Real numbers on the CPU. They keep their dtype, and share their memory, where torch allows it."""
    if isinstance(value, Tensor) and not value.is_complex():
        return value.detach().cpu()
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError):
        raise ValueError(f"The rows of {name} differ in shape. Pad them to one shape.") from None
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} holds {array.dtype} values. Convert it to an array of real numbers.")
    dtype = array.dtype.newbyteorder("=")
    if dtype.kind == "u" and dtype.itemsize > 1:  # torch has few operations for these
        dtype = np.dtype(np.int32 if dtype.itemsize == 2 else np.int64)
    elif dtype.itemsize > 8:
        dtype = np.dtype(np.float64)
    array = array.astype(dtype, copy=False)
    if any(stride < 0 or stride % dtype.itemsize for stride in array.strides):
        array = array.copy()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")  # it is only read
        return torch.from_numpy(array)


def as_observations(value: Any, name: str) -> Observations:
    """A tensor, or a dict of them. The keys of nested dicts are joined by "_"."""
    if not isinstance(value, Mapping):
        return as_tensor(value, f"`{name}`")
    tensors: dict[str, Tensor] = {}
    for key, leaf in leaves(value, ""):
        if key in tensors:
            raise ValueError(f"`{name}` has two entries that are both read as {key!r}. Rename one.")
        tensors[key] = as_tensor(leaf, part_name(name, key))
    if not tensors:
        raise ValueError(f"`{name}` is an empty dict. It needs at least one array.")
    return tensors


def named(observations: Observations) -> dict[str | None, Tensor]:
    """Each tensor under its key, which is None unless the observations are a dict."""
    return {None: observations} if isinstance(observations, Tensor) else dict(observations.items())


def observed(observations: Observations, beside: Observations | None = None) -> Keyed:
    """The observations as the checks of ends read them, comparable with others of the same layout."""
    own, other = named(observations), named(observations if beside is None else beside)
    keys = sorted(own, key=str)
    return Keyed.of([own[key] for key in keys], [other[key] for key in keys])


def part_name(name: str, key: str | None) -> str:
    """One tensor of an argument, for messages."""
    return f"`{name}`" if key is None else f"`{name}[{key!r}]`"


def pieces(tensor: Tensor) -> tuple[Tensor, ...]:
    """Views of a few rows at a time."""
    return tensor.split(max(CHUNK_CELLS // max(tensor.shape[1:].numel(), 1), 1))


def finite_rows(tensor: Tensor) -> Tensor:
    """Whether every cell of each row is finite, [n]."""
    if not tensor.is_floating_point() or not tensor.numel():
        return torch.ones(len(tensor), dtype=torch.bool)
    return torch.cat([piece.isfinite().reshape(len(piece), -1).all(1) for piece in pieces(tensor)])


def require_finite(observations: Observations, name: str, index: Tensor | slice = slice(None)) -> None:
    """`index` says which frame each of the user's rows is."""
    for key, tensor in named(observations).items():
        if not (finite := finite_rows(tensor)[index]).all():
            raise ValueError(
                f"Row {int(finite.byte().argmin())} of {part_name(name, key)} has a value that is NaN or "
                "infinite. Correct or drop the row."
            )


def leaves(mapping: Mapping[Any, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in mapping.items():
        if isinstance(value, Mapping):
            yield from leaves(value, f"{prefix}{key}_")
        else:
            yield f"{prefix}{key}", value
