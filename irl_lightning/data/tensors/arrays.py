"""From a mapping of arrays with one row per transition to checked `TransitionArrays`."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from irl_lightning.data.batch import Observations, apply
from irl_lightning.data.controls import Controls, are_vectors, refuse_one_hot
from irl_lightning.data.ends.arrays import EpisodeEnds, claimed_terminals, read_ends
from irl_lightning.data.ingest.fields import as_array, codes, column, read_fields, require_names
from irl_lightning.data.ingest.names import under_our_names
from irl_lightning.data.labels import Label
from irl_lightning.data.tensors.candidates import read_with_candidates
from irl_lightning.data.tensors.disk import store
from irl_lightning.data.tensors.observations import (
    as_observations,
    as_tensor,
    finite_rows,
    named,
    observed,
    part_name,
    require_finite,
)
from irl_lightning.data.tensors.transitions import TransitionArrays


def read_arrays(given: Mapping[Any, Any], *, whole: bool = True) -> TransitionArrays:
    """Check the arrays, without copying the observations.

    Only the `whole` of the data shows where episodes end. A batch of it must say so itself, row by row.
    """
    arrays = under_our_names(given, tensors=True)
    read = partial(_read_named, given=given, whole=whole)
    if not {"candidates", "next_candidates"} & arrays.keys():
        return read(arrays)
    require_names(arrays, given, *([] if whole else ["next_observations", "next_candidates"]))
    return read_with_candidates(arrays, read)


def _read_named(arrays: Mapping[str, Any], given: Mapping[Any, Any], whole: bool) -> TransitionArrays:
    _require_names(arrays, given, whole)
    labels, actions = read_actions(arrays["actions"])
    n = len(actions)
    if stored := store(arrays["observations"], arrays.get("next_observations")):
        arrays = {**arrays, "observations": apply(lambda tensor: tensor[: stored.n_rows], stored.frames)}
    frames = _observations(arrays, "observations", n)
    require_finite(frames, "observations")
    flags, either_end, weights, episodes, group = read_fields(arrays, given, n, whole=whole)
    flagged, rows = claimed_terminals(flags), torch.arange(n)

    has_following = "next_observations" in arrays
    next_frames, next_index = frames, rows
    if stored and stored.next_index is not None:
        next_frames, next_index = stored.frames, stored.next_index
    elif has_following:
        next_frames = _observations(arrays, "next_observations", n)
        _require_alike(next_frames, frames)
    if not whole:
        cut, nothing = np.logical_or.reduce(list(flags.values())) & ~flagged, np.zeros(n, dtype=bool)
        ends = EpisodeEnds(flagged, cut, nothing, nothing, rows.numpy(), rows.numpy(), None)
    else:
        following = observed(next_frames, frames)
        now = following[:n] if stored or not has_following else observed(frames, next_frames)
        after = following[next_index.numpy()] if has_following else None
        ends = read_ends(flags, group, now, after, actions.numpy(), either_end=either_end)
    episodes = ends.episode if episodes is None else episodes[ends.owner]
    terminal, unknown = torch.from_numpy(ends.terminal), torch.from_numpy(ends.unknown | ends.unused)
    if has_following:
        # What follows a row that is marked terminal is often a placeholder, such as NaN.
        blank = torch.zeros(n, dtype=torch.bool)
        for tensor in named(next_frames).values():
            blank |= torch.from_numpy(flagged) & ~finite_rows(tensor)[next_index]
        if stored:
            next_index = rows.where(terminal | blank, next_index)
        elif blank.any():
            next_frames = _filled(next_frames, frames, blank)
        require_finite(next_frames, "next_observations", next_index)
        has_next = terminal | ~(unknown | blank)
    else:
        next_index = torch.from_numpy(ends.successor)
        has_next = (next_index != rows) | terminal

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
        continues=has_next & ~terminal,
        has_next=has_next,
        weights=torch.tensor(weights * ~ends.unused),
        cut=torch.from_numpy(ends.cut),
        episodes=episodes,
        available=available,
        next_available=next_available,
        extras=_extras(arrays, n),
    )


def _extras(arrays: Mapping[str, Any], n: int) -> dict[str, Tensor] | None:
    if "extras" not in arrays:
        return None
    if isinstance(extras := _observations(arrays, "extras", n), Tensor):
        raise ValueError("`extras` must be a dict of arrays, as in extras={'returns': returns}.")
    return extras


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


def _require_alike(following: Observations, frames: Observations) -> None:
    if (layout := describe_layout(following)) != describe_layout(frames):
        raise ValueError(
            f"`next_observations` holds {layout}; it must match `observations`, {describe_layout(frames)}."
        )


def _filled(following: Observations, frames: Observations, rows: Tensor) -> Observations:
    """Return the next observations, with the observations themselves in these rows."""
    return apply(
        lambda after, before: torch.where(rows.reshape(-1, *[1] * (after.ndim - 1)), before, after),
        following,
        frames,
    )


def describe_layout(observations: Observations) -> str:
    """Keys, shapes and which tensors are uint8, in words. Equal words mean an equal layout."""
    return " and ".join(
        sorted(
            f"{'' if key is None else f'{key!r} as '}{'uint8' if tensor.dtype == torch.uint8 else 'numbers'} "
            f"of shape ({', '.join(['n', *map(str, tensor.shape[1:])])})"
            for key, tensor in named(observations).items()
        )
    )
