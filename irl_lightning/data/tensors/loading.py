"""Read the user's Datasets and DataLoaders: collate their items, seed them, and check their batches."""

import random
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import count
from typing import Any

import numpy as np
import torch
from lightning.pytorch.utilities.seed import isolate_rng
from torch import Tensor

from irl_lightning.data.ingest.names import is_used
from irl_lightning.data.tensors.arrays import read_arrays
from irl_lightning.data.tensors.source import blamed_on
from irl_lightning.data.tensors.transitions import TransitionArrays

SCAN_ROWS = 256  # items that are read at once where no batch size applies
_END = object()


def collate(items: Sequence[Any]) -> dict[str, Any]:
    """Stack items of one transition each. Entries that are not used are listed, but may be of any kind."""
    for item in items:
        _require_mapping(item, "item")
        if item.keys() != items[0].keys():
            raise ValueError(
                f"One item has the keys {list(items[0])} and another {list(item)}. Make them alike."
            )
    stacked = {key: _stack([item[key] for item in items], key) if is_used(key) else None for key in items[0]}
    if "infos" in stacked:
        stacked["infos"] = [item["infos"] for item in items]
    flags = (stacked.get(name) for name in ("terminals", "dones"))
    if any(each is not None and np.shape(each)[1:] not in ((), (1,)) for each in flags):
        raise ValueError(
            "An item of the Dataset holds several transitions. Yield one at a time, or pass "
            "DataLoader(dataset, batch_size=None) to use each item as a batch."
        )
    return stacked


def seeded(loader: Iterable[Any], key: tuple[int, ...], start: int = 0) -> Iterator[Any]:
    """A loader's batches, each drawn under global random states that depend only on `key` and its position.

    Shuffles are then the same on every process and in a resumed run. The caller's random states stay as
    they are.
    """
    iterator = None
    for position in count(start):
        seed = int(np.random.SeedSequence([*key, position]).generate_state(1)[0])
        with isolate_rng(include_cuda=False):
            random.seed(seed)
            np.random.seed(seed)
            torch.default_generator.manual_seed(seed)
            iterator = iter(loader) if iterator is None else iterator
            batch = next(iterator, _END)
        if batch is _END:
            return
        yield batch


def read_batches(batches: Iterable[Any]) -> Iterator[TransitionArrays]:
    start = 0
    for batch in batches:
        _require_mapping(batch, "batch")
        with blamed_on(
            f"In the batch whose row 0 is row {start:,} of the pass" if start else "In the first batch"
        ):
            piece = read_arrays(batch, whole=False)
        start += len(piece)
        yield piece


def _require_mapping(value: Any, kind: str) -> None:
    if not isinstance(value, Mapping):
        raise ValueError(
            f"Each {kind} must be a mapping with `observations`, `actions`, `next_observations` and "
            f"`terminals`; got {type(value).__name__}."
        )


def _stack(values: list[Any], name: str) -> Any:
    # Torch's own collation would transpose an observation that is a list of numbers.
    if values[0] is None:
        return None
    try:
        if isinstance(values[0], Mapping):
            return {key: _stack([value[key] for value in values], name) for key in values[0]}
        if isinstance(values[0], Tensor):
            return torch.stack(values)
        return np.array(values)
    except (ValueError, RuntimeError, KeyError, TypeError):
        raise ValueError(f"The items' `{name}` differ in shape or in kind. Make them alike.") from None
