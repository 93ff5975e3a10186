"""The candidates and the mask that go with the tensor observations of a prediction."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from irl_lightning.checkpoints.file_format import CHECKPOINT_KEY
from irl_lightning.checkpoints.snapshots import rebuild, take_apart
from irl_lightning.data import Schema
from irl_lightning.data.tensor_layout import CANDIDATES, MASK, OBSERVATIONS, cell_names
from irl_lightning.data.tensors.candidates import read_offers, with_offers
from irl_lightning.data.tensors.observations import as_observations, as_tensor, named
from irl_lightning.data.tensors.ragged import ATTENTION_MASK, padded_observations, row_lengths
from irl_lightning.data.tensors.transitions import availability_columns
from irl_lightning.estimators.base import Estimator


def joined(schema: Schema, observations: Any, available: Any = None, candidates: Any = None) -> Any:
    """Return the observations as tensors, with any candidates and mask beside them in one dict.

    Those two may also come as in training: in a dict that has `observations`, `candidates` and `available`.
    """
    names = [part.name for part in schema.parts]
    if isinstance(observations, Mapping) and MASK in observations:
        return observations
    if isinstance(observations, Mapping) and OBSERVATIONS in observations:
        outer = observations
        if OBSERVATIONS not in names or schema.candidates:
            observations = outer[OBSERVATIONS]
            available = outer.get("available") if available is None else available
            candidates = outer.get(CANDIDATES) if candidates is None else candidates
    if ATTENTION_MASK in names and row_lengths(observations):
        width = schema.parts[names.index(ATTENTION_MASK)].shape[0]
        observations = padded_observations(observations, OBSERVATIONS, width)
    tensors = as_observations(observations, OBSERVATIONS)
    if candidates is not None:
        if schema.candidates is None:
            raise ValueError("This model was not fitted on `candidates`. Leave them out.")
        offers, real = read_offers(candidates, CANDIDATES)
        if real is not None and available is not None:
            raise ValueError(
                "The rows of `candidates` differ in length, so leave closed ones out, and `available` too."
            )
        tensors, available = with_offers(tensors, offers), available if real is None else real
    if available is None:
        return tensors
    parts = {key or OBSERVATIONS: each for key, each in named(tensors).items()}
    actions = tuple(range(n_offered(schema, parts))) if schema.candidates else schema.actions
    return parts | {MASK: read_mask(available, len(next(iter(parts.values()))), actions)}


def n_offered(schema: Schema, observations: Any) -> int:
    """Return the number of actions in each row of observations that `joined` gave."""
    offers = observations.get(CANDIDATES) if schema.candidates and isinstance(observations, Mapping) else None
    return offers.shape[1] if offers is not None and offers.ndim == 3 else len(schema.actions)


def read_mask(given: Any, n: int, actions: tuple[Any, ...]) -> Tensor:
    """Return which of these actions are open in each of n rows."""
    mask = as_tensor(given, "`available`")
    if mask.ndim not in (1, 2) or mask.shape[:-1] not in ((), (n,)) or not ((mask == 0) | (mask == 1)).all():
        raise ValueError(
            f"`available` must hold true and false in the shape ({n}, {len(actions)}), or ({len(actions)},) "
            f"for all the rows; got shape {tuple(mask.shape)}."
        )
    mask = mask.bool().expand(n, -1)[:, availability_columns(mask.shape[-1], actions)]
    if not mask.any(1).all():
        raise ValueError(f"Row {int(mask.any(1).byte().argmin())} of `available` leaves no action open.")
    return mask


def resized(model: Estimator, count: int) -> Estimator:
    """Return a copy of a model of candidates that takes so many of them in each row."""
    schema, old = model.schema, model.schema.candidates
    assert old is not None
    if model.anchor is not None and model.anchor >= count:
        raise ValueError(
            f"The anchor is the candidate at position {model.anchor}, and a row has only {count}."
        )
    parts = tuple(
        replace(part, shape=(count, part.shape[1])) if part == old else part for part in schema.parts
    )
    first, width = sum(part.size for part in parts[: schema.parts.index(old)]), old.shape[1]

    def repeated(cells: tuple[float, ...]) -> tuple[float, ...]:
        return (*cells[:first], *cells[first : first + width] * count, *cells[first + old.size :])

    other = replace(
        schema,
        parts=parts,
        state=cell_names(parts),
        actions=tuple(range(count)),
        available=tuple(f"available_{k}" if any(schema.available) else None for k in range(count)),
        mean=repeated(schema.mean),
        std=repeated(schema.std),
    )
    kind, checkpoint, modules = take_apart(model)
    checkpoint[CHECKPOINT_KEY] |= {"schema": other.to_plain(), "observed": None}
    checkpoint["state_dict"] |= dict.fromkeys(
        ("seen_states", "seen_counts"), torch.empty(0, dtype=torch.float64)
    )
    return rebuild(kind, checkpoint, modules).to(model.device)
