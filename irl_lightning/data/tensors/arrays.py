"""From a mapping of arrays with one row per transition to checked `TransitionArrays`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from irl_lightning.data.batch import Observations, apply
from irl_lightning.data.controls import Controls, are_vectors, refuse_one_hot
from irl_lightning.data.ingest.fields import as_array, codes, column, read_fields, require_names
from irl_lightning.data.ingest.names import under_our_names
from irl_lightning.data.ingest.splits import MIN_IDS_TO_HOLD
from irl_lightning.data.labels import Label
from irl_lightning.data.tensors.disk import rows_equal, store
from irl_lightning.data.tensors.observations import (
    as_observations,
    as_tensor,
    finite_rows,
    named,
    part_name,
    require_finite,
)
from irl_lightning.data.tensors.transitions import TransitionArrays

CHAINED_SHARE = 0.9  # of the rows that must lead to the row below, for the order to count as that of time


def read_arrays(given: Mapping[Any, Any], *, whole: bool = True) -> TransitionArrays:
    """Check the arrays, without copying the observations.

    Only the `whole` of the data shows where episodes end. A batch of it must say so itself, row by row.
    """
    arrays = under_our_names(given)
    _require_names(arrays, given, whole)
    labels, actions = read_actions(arrays["actions"])
    n = len(actions)
    if stored := store(arrays["observations"], arrays.get("next_observations")):
        arrays = {**arrays, "observations": apply(lambda tensor: tensor[: stored.n_rows], stored.frames)}
    frames = _observations(arrays, "observations", n)
    require_finite(frames, "observations")
    terminal, ended, weights, episodes, group = read_fields(arrays, n, whole=whole)
    rows = torch.arange(n)

    if "next_observations" in arrays:
        next_index, has_next = rows, torch.ones(n, dtype=torch.bool)
        if stored and stored.next_index is not None:
            next_frames, next_index = stored.frames, rows.where(torch.from_numpy(terminal), stored.next_index)
            require_finite(next_frames, "next_observations", next_index)
        else:
            next_frames = _next_frames(_observations(arrays, "next_observations", n), frames, terminal)
        if whole and episodes is None:
            below = apply(lambda tensor: tensor[1:], frames)
            episodes = _chains(next_index == rows + 1 if stored else rows_equal(next_frames, below), ended)
    else:
        if group is None:
            episodes = group = np.cumsum(ended) - ended
        next_frames, next_index = frames, _successors(group, ended)
        has_next = (next_index != rows) | torch.from_numpy(terminal)

    available, next_available = (_mask(arrays, name, n) for name in ("available", "next_available"))
    if available is not None and not labels:
        raise ValueError("`available` applies to discrete actions, and these are continuous. Leave it out.")
    if available is not None and next_available is None:
        next_available = available[next_index]
    if available is not None and next_available is not None and available.shape != next_available.shape:
        raise ValueError("`available` and `next_available` differ in shape. Give each a column per action.")
    return TransitionArrays(
        frames=frames,
        next_frames=next_frames,
        index=rows,
        next_index=next_index,
        labels=labels,
        actions=actions,
        continues=has_next & torch.from_numpy(~terminal),
        has_next=has_next,
        weights=torch.tensor(weights),
        episodes=episodes,
        available=available,
        next_available=next_available,
    )


def read_actions(value: Any) -> tuple[tuple[Label, ...], Tensor]:
    """The sorted labels, and each row's position among them; or no labels, and continuous actions [n, K]."""
    array = as_array(value, "actions")
    if not array.size:
        raise ValueError("`actions` has no rows.")
    if are_vectors(array):
        refuse_one_hot(vectors := array.reshape(len(array), -1))
        return (), Controls.within(None, vectors.shape[1]).check(vectors)
    if not array.ndim or array.shape[1:] not in ((), (1,)):
        raise ValueError(
            f"`actions` has shape {array.shape}; it must have shape (n,), one value per transition. Turn "
            "one-hot or multi-part actions into one label each, or give continuous ones as floats."
        )
    positions, labels = codes(column(array, "actions", len(array)), "actions")
    return tuple(labels), torch.from_numpy(positions)


def _require_names(arrays: Mapping[str, Any], given: Mapping[Any, Any], whole: bool) -> None:
    require_names(arrays, given, *([] if whole else ["next_observations"]))
    if not whole and not {"terminals", "timeouts"} & arrays.keys():
        raise ValueError(
            "`dones` does not tell terminal states from time limits. Give `terminals`, or add `timeouts`."
        )
    if "next_available" in arrays and "available" not in arrays:
        raise ValueError("`next_available` is given without `available`. Give both.")
    if {"available", "next_observations"} <= arrays.keys() and "next_available" not in arrays:
        raise ValueError("With `next_observations`, `available` needs `next_available` beside it. Give both.")


def _mask(arrays: Mapping[str, Any], name: str, n: int) -> Tensor | None:
    if name not in arrays:
        return None
    mask = as_tensor(arrays[name], f"`{name}`")
    if mask.ndim != 2 or len(mask) != n:
        raise ValueError(f"`{name}` has shape {tuple(mask.shape)}; it must have shape ({n}, actions).")
    if not ((mask == 0) | (mask == 1)).all():
        raise ValueError(f"`{name}` must hold 0 and 1, or true and false.")
    return mask.bool()


def _observations(arrays: Mapping[str, Any], name: str, n: int) -> Observations:
    value = arrays[name]
    # d3rlpy keeps the parts of a tuple observation in a list, which is otherwise a list of rows.
    is_list = isinstance(value, list | tuple) and 0 < len(value) != n
    if is_list and all(getattr(part, "shape", ())[:1] == (n,) for part in value):
        value = dict(enumerate(value))
    observations = as_observations(value, name)
    for key, tensor in named(observations).items():
        if tensor.shape[:1] != (n,) or not tensor.numel():
            raise ValueError(
                f"{part_name(name, key)} has shape {tuple(tensor.shape)}; it must have a row of one or more "
                f"values for each of the {n:,} actions."
            )
    return observations


def _next_frames(following: Observations, frames: Observations, terminal: np.ndarray) -> Observations:
    if (layout := describe_layout(following)) != describe_layout(frames):
        raise ValueError(
            f"`next_observations` holds {layout}; it must match `observations`, {describe_layout(frames)}."
        )
    ends = torch.from_numpy(terminal)

    def filled(after: Tensor, before: Tensor) -> Tensor:
        # What follows a terminal row is never used, and is often a placeholder such as NaN.
        if finite_rows(after[ends]).all():
            return after
        return torch.where(ends.reshape(-1, *[1] * (after.ndim - 1)), before, after)

    following = apply(filled, following, frames)
    require_finite(following, "next_observations")
    return following


def describe_layout(observations: Observations) -> str:
    """Keys, shapes and which tensors are uint8, in words. Equal words mean an equal layout."""
    return " and ".join(
        sorted(
            f"{'' if key is None else f'{key!r} as '}{'uint8' if tensor.dtype == torch.uint8 else 'numbers'} "
            f"of shape ({', '.join(['n', *map(str, tensor.shape[1:])])})"
            for key, tensor in named(observations).items()
        )
    )


def _successors(group: np.ndarray, ended: np.ndarray) -> Tensor:
    """The next row of each row's episode, or the row itself if there is none."""
    order = np.argsort(group, kind="stable")
    linked = (group[order[1:]] == group[order[:-1]]) & ~ended[order[:-1]]
    successors = np.arange(len(group))
    successors[order[:-1][linked]] = order[1:][linked]
    return torch.from_numpy(successors)


def _chains(leads_on: Tensor, ended: np.ndarray) -> np.ndarray | None:
    """Episode numbers, if the rows are in the order of time and make enough episodes to hold some out."""
    if len(ended) < MIN_IDS_TO_HOLD:
        return None
    linked = (leads_on.numpy() & ~ended)[:-1]
    episodes = np.concatenate([[0], np.cumsum(~linked)])
    in_order = linked.sum() >= CHAINED_SHARE * (~ended[:-1]).sum()
    return episodes if in_order and episodes[-1] + 1 >= MIN_IDS_TO_HOLD else None
