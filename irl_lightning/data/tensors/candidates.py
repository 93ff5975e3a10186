"""Actions that are offered anew in each row, with features. They become a part of the observation."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from irl_lightning.data.batch import Observations
from irl_lightning.data.tensor_layout import CANDIDATES, OBSERVATIONS
from irl_lightning.data.tensors.observations import as_observations, as_tensor, named
from irl_lightning.data.tensors.ragged import padded, row_lengths
from irl_lightning.data.tensors.transitions import TransitionArrays


def read_offers(given: Any, name: str, width: int = 0) -> tuple[Tensor, Tensor | None]:
    """Return the features [N, K, F], and if the rows were padded to `width`, which candidates are real."""
    lengths, mask = row_lengths(given), None
    if len({*lengths, width or max(lengths, default=0)}) > 1:
        offers, mask = padded(given, name, width or max(lengths))
    else:
        offers = as_tensor(given, f"`{name}`")
    if offers.ndim != 3 or not offers.shape[2]:
        raise ValueError(
            f"`{name}` has shape {tuple(offers.shape)}; it must have shape (rows, candidates, features). "
            "For ids or a single feature, add a last axis."
        )
    return offers, mask


def with_offers(observations: Observations, offers: Tensor) -> dict[str, Tensor]:
    """Return a dict of the observations and the candidates. A lone tensor gets the key "observations"."""
    parts = {key or OBSERVATIONS: each for key, each in named(observations).items()}
    if CANDIDATES in parts:
        raise ValueError(f"The observations have a key {CANDIDATES!r} too. Rename that one.")
    return parts | {CANDIDATES: offers}


def read_with_candidates(
    arrays: Mapping[str, Any], read: Callable[[Mapping[str, Any]], TransitionArrays]
) -> TransitionArrays:
    """Read transitions whose `actions` are positions among each row's `candidates`.

    Args:
        read: Reads the arrays once the candidates are among the observations.
    """
    arrays = dict(arrays)
    offered = {key: arrays.pop(key) for key in (CANDIDATES, f"next_{CANDIDATES}") if key in arrays}
    if CANDIDATES not in offered or (len(offered) > 1 and "next_observations" not in arrays):
        raise ValueError(
            "`next_candidates` needs `candidates` and `next_observations` beside it. Give all three."
        )
    if "next_observations" in arrays and len(offered) == 1:
        arrays = _as_a_chain(arrays, read(_without(arrays, "available", "next_available")))
    width = max((length for given in offered.values() for length in row_lengths(given)), default=0)
    for name, given in offered.items():
        key, flags = name.replace(CANDIDATES, OBSERVATIONS), name.replace(CANDIDATES, "available")
        offers, real = read_offers(given, name, width)
        if real is not None and flags in arrays:
            raise ValueError(
                f"The rows of `{name}` differ in length, so leave closed ones out, and `{flags}` too."
            )
        arrays |= {} if real is None else {flags: real}
        arrays[key] = with_offers(as_observations(arrays[key], key), offers)
    if len(offered) > 1:
        for one, other in (("available", "next_available"), ("next_available", "available")):
            if width and one in arrays:
                arrays.setdefault(other, torch.ones(len(offers), width, dtype=torch.bool))
    found, size = read(arrays), offers.shape[1]
    if not found.labels or not all(isinstance(label, int) and 0 <= label < size for label in found.labels):
        raise ValueError(
            f"With `candidates`, each action is the position of the chosen one, from 0 to {size - 1}."
        )
    return replace(found, offered=True)


def _without(arrays: Mapping[str, Any], *names: str) -> dict[str, Any]:
    return {key: each for key, each in arrays.items() if key not in names}


def _as_a_chain(arrays: Mapping[str, Any], plain: TransitionArrays) -> dict[str, Any]:
    """Let each row's successor be the next row of its episode, which also shows the next candidates."""
    chain = _without(arrays, "next_observations", "next_available", "dones")
    ends = {"terminals": (plain.has_next & ~plain.continues).numpy(), "timeouts": plain.cut.numpy()}
    return chain | ends | {"episode_ids": plain.in_episodes("Without `next_candidates`, a fit")}
