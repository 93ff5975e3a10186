"""Reads the arrays that have one value for each transition: ends, episodes and weights.

Both DataModules read a mapping of arrays through here. They differ only in how they hold the observations.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from irl_lightning.data import columns
from irl_lightning.data.ingest.names import STARTS
from irl_lightning.data.labels import Label, listing


class Fields(NamedTuple):
    """The checked arrays, each [n]."""

    flags: dict[str, np.ndarray]  # those that are given, which `data.ends` reads
    either_end: bool  # the flags are imitation's, which marks time limits as it does terminal states
    weights: np.ndarray
    episodes: np.ndarray | None  # the user's ids
    group: np.ndarray | None  # their codes, from 0


def read_fields(arrays: Mapping[str, Any], given: Mapping[Any, Any], n: int, *, whole: bool = True) -> Fields:
    """Check the arrays of n transitions. Episodes get codes only if these are the `whole` of the data."""
    episodes = column(arrays["episode_ids"], "episode_ids", n) if "episode_ids" in arrays else None
    group = None if episodes is None or not whole else codes(episodes, "episode_ids")[0]
    flags = {
        name: _flags(arrays[name], name, n) for name in ("terminals", "dones", "timeouts") if name in arrays
    }
    if STARTS in arrays and given.get("dones") is None and "dones" in arrays:
        flags[STARTS] = _flags(np.ravel(arrays[STARTS]), STARTS, n)
    weights = np.ones(n)
    if "weights" in arrays:
        weights = columns.weights(pd.Series(column(arrays["weights"], "weights", n), name="weights"), _row)
    either_end = "acts" in given and "dones" in given and not {"terminals", "timeouts"} & given.keys()
    return Fields(flags, either_end, weights, episodes, group)


def require_names(arrays: Mapping[str, Any], given: Mapping[Any, Any], *more: str) -> None:
    """Refuse arrays that lack the observations, the actions, the ends, or any of these further names."""
    needed = ["observations", "actions", *more]
    for name in (*needed, "dones" if "dones" in arrays else "terminals"):
        if name not in arrays:
            raise ValueError(
                f"The transitions lack `{name}`; they have {listing(given) or 'nothing'}. They need "
                f"{', '.join(f'`{each}`' for each in needed)} and `terminals`."
            )
    shape = tuple(getattr(arrays.get("terminals", arrays.get("dones")), "shape", ()))
    if len(shape) == 2 and shape[1] > 1:
        raise ValueError(
            f"The ends have shape {shape}; they must have shape (n,), one value per transition. If the axes "
            "are steps and environments, swap them in every array and join them: "
            "x.swapaxes(0, 1).reshape(-1, *x.shape[2:]). Give each row's environment in `episode_ids`."
        )


def as_array(value: Any, name: str) -> np.ndarray:
    if isinstance(value, Tensor):
        return (value.float() if value.dtype == torch.bfloat16 else value).detach().cpu().numpy()
    if isinstance(value, Mapping):
        raise ValueError(f"`{name}` is a dict or a group. It must be one array, with a row per transition.")
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"The rows of `{name}` differ in shape. Give one array.") from None
    if array.dtype.kind in "cV":
        raise ValueError(f"`{name}` holds {array.dtype} values. Convert it to real numbers or to text.")
    if array.dtype.kind == "S" or (array.dtype.kind == "O" and array.size and type(array.flat[0]) is bytes):
        return np.char.decode(array.astype("S"), "utf-8", "replace")  # as HDF5 stores text
    return array.astype(array.dtype.newbyteorder("="), copy=False) if array.dtype.kind in "iuf" else array


def column(value: Any, name: str, n: int) -> np.ndarray:
    array = as_array(value, name)
    if array.shape not in ((n,), (n, 1)):
        raise ValueError(
            f"`{name}` has shape {array.shape}; it must have shape ({n},), one value per transition."
        )
    return array.reshape(n).astype(np.float32) if array.dtype == np.float16 else array.reshape(n)


def codes(array: np.ndarray, name: str) -> tuple[np.ndarray, list[Label]]:
    if array.dtype.kind in "iu":
        labels, positions = np.unique(array, return_inverse=True)
        return positions, labels.tolist()
    return columns.factorise(pd.Series(array, name=name), _row)


def _row(position: int) -> str:
    return f"row {position}"


def _flags(value: Any, name: str, n: int) -> np.ndarray:
    array = column(value, name, n)
    if array.dtype.kind in "biuf" and ((array == 0) | (array == 1)).all():
        return array.astype(bool)
    return columns.flags(pd.Series(array, name=name), _row)
