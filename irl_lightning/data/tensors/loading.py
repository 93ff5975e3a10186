"""Read the user's Datasets and DataLoaders: collate their items, seed them, and check their batches."""

import random
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import count
from typing import Any

import numpy as np
import torch
from lightning.pytorch.utilities.seed import isolate_rng
from torch import Tensor

from irl_lightning.data.ends.arrays import read_ends
from irl_lightning.data.ends.observed import SAMPLE_CELLS, SAMPLE_ROWS
from irl_lightning.data.ends.wording import DATASET
from irl_lightning.data.ingest.fields import codes
from irl_lightning.data.ingest.names import is_used
from irl_lightning.data.tensors.arrays import read_arrays
from irl_lightning.data.tensors.observations import observed
from irl_lightning.data.tensors.source import blamed_on
from irl_lightning.data.tensors.transitions import TransitionArrays, concatenate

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


def with_ends_checked(pieces: Iterable[TransitionArrays]) -> Iterator[TransitionArrays]:
    """Pass the pieces on, and then warn of doubtful ends among the first rows. No item is ever changed."""
    ids: list[Any] = []
    kept, cuts, labels, room = [], [], [], float(SAMPLE_ROWS)
    for piece in pieces:
        if room > 0:
            # Copies, since a worker's tensors each hold a file open.
            kept.append(piece.take(torch.arange(len(piece))))
            cuts.append(piece.cut.numpy().copy())
            ids += [] if piece.episodes is None else piece.episodes.tolist()
            labels += [piece.labels[k] for k in piece.actions.tolist()] if piece.labels else [0] * len(piece)
            room -= len(piece) * max(sum(part.size for part in piece.parts) * SAMPLE_ROWS / SAMPLE_CELLS, 1)
        yield piece
    if kept:
        batch = concatenate(kept)
        now, after = batch.observations, batch.next_observations
        read_ends(
            {"terminals": ~batch.continues.numpy(), "timeouts": np.concatenate(cuts)},
            codes(np.array(ids), "episode_ids")[0] if ids else None,
            observed(now, after),
            observed(after, now),
            codes(np.array(labels), "actions")[0],
            wording=DATASET,
        )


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
