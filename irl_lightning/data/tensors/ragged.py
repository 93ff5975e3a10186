"""Rows of differing lengths, such as token ids or lists of candidates, as padded tensors with masks."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from irl_lightning.data.tensors.observations import as_tensor

# Hugging Face's names, so that its models take such observations as they come.
TOKENS, VALUES, ATTENTION_MASK = "input_ids", "values", "attention_mask"
OBSERVED = ("observations", "next_observations", "obs", "next_obs")


def row_lengths(rows: Any) -> list[int]:
    """Return the length of each row of a list of sequences, or nothing for any other value."""
    is_list = isinstance(rows, list) or (isinstance(rows, np.ndarray) and rows.dtype == object)
    if is_list and all(isinstance(row, list | tuple) or getattr(row, "ndim", 0) for row in rows):
        return [len(row) for row in rows]
    return []


def padded(rows: Any, name: str, width: int) -> tuple[Tensor, Tensor]:
    """Return the rows with zeros after their ends [N, width, ...], and a mask [N, width] of the rest."""
    lengths = torch.tensor(row_lengths(rows))
    if lengths.min() < 1 or lengths.max() > width:
        row = int(((lengths < 1) | (lengths > width)).byte().argmax())
        raise ValueError(
            f"Row {row} of `{name}` has {int(lengths[row])} entries; it must have 1 to {width}. Drop the "
            "row, or cut it."
        )
    tensors = [as_tensor(row, f"`{name}`") for row in rows]
    if len({each.shape[1:] for each in tensors}) > 1:
        raise ValueError(f"The rows of `{name}` may differ in length, but their entries must have one shape.")
    if any(each.is_floating_point() for each in tensors):
        tensors = [each if each.is_floating_point() else each.double() for each in tensors]
    joined = pad_sequence(tensors, batch_first=True)
    spare = joined.new_zeros(len(joined), width - joined.shape[1], *joined.shape[2:])
    return torch.cat([joined, spare], 1), torch.arange(width) < lengths[:, None]


def padded_observations(rows: Any, name: str, width: int) -> dict[str, Tensor]:
    """Return a dict of the rows as `input_ids`, or `values` if they are floats, and `attention_mask`."""
    cells, mask = padded(rows, name, width)
    return {VALUES if cells.is_floating_point() else TOKENS: cells, ATTENTION_MASK: mask.long()}


def with_one_length(splits: Mapping[str, Any]) -> dict[str, Any]:
    """Pad the observations of all the splits to the longest one, if their lengths vary."""
    lengths = {
        length for given in splits.values() for key in _listed(given) for length in row_lengths(given[key])
    }
    if len(lengths) < 2:
        return dict(splits)
    return {
        name: {**given, **{key: padded_observations(given[key], key, max(lengths)) for key in keys}}
        if (keys := _listed(given))
        else given
        for name, given in splits.items()
    }


def _listed(given: Any) -> Iterable[str]:
    """Name the entries of a mapping that list one sequence for each action."""
    if not isinstance(given, dict):
        return []
    actions = given.get("actions", given.get("acts"))
    count = len(actions) if hasattr(actions, "__len__") and np.ndim(actions) else -1  # type: ignore[arg-type]
    return [key for key in OBSERVED if len(row_lengths(given.get(key))) == count]
