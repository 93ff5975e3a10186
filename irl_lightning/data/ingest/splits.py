"""Split a panel by id, and scale it from the training ids alone."""

from dataclasses import replace
from hashlib import blake2b

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from irl_lightning.data.ingest.clock import starting_at
from irl_lightning.data.labels import plain_label
from irl_lightning.data.moments import Moments
from irl_lightning.data.panel import Panel
from irl_lightning.data.schema import Schema

HELD_SHARE = 0.15
MIN_IDS_TO_HOLD = 10
UNITS_TO_HALVE = 2 * MIN_IDS_TO_HOLD


def split(
    panel: Panel, ids: pd.DataFrame, val_fraction: float
) -> tuple[Panel, Panel | None, pd.DataFrame, pd.DataFrame | None]:
    """The training panel, with its inner hold-out marked; the validation panel; and the ids of each."""
    n_ids = len(ids)
    n_val = count_validation(n_ids, val_fraction)
    n_held = count_held(n_ids - n_val)
    rank = hash_ranks(ids)
    row_rank = torch.from_numpy(rank)[panel.group]
    panel = replace(panel, held=panel.weight * (row_rank >= n_ids - n_held))

    train = starting_at(panel.select(row_rank >= n_val), panel.periods[0]) if n_val else panel
    val = panel.select(row_rank < n_val) if n_val else None
    for name, part in (("training", train), ("validation", val)):
        if part is not None and not part.weight.any():
            raise ValueError(f"`weight` is zero in all the {name} rows. Some must have a positive weight.")
    schema = _scaled(train)
    if val is None:
        return replace(train, schema=schema), None, ids, None
    train_ids, val_ids = (ids[rows].reset_index(drop=True) for rows in (rank >= n_val, rank < n_val))
    return replace(train, schema=schema, key=train.group), replace(val, schema=schema), train_ids, val_ids


def halve(group: Tensor) -> tuple[Tensor, Tensor]:
    """For rows' id codes [N]: codes of the units that a split keeps whole, and which rows are in one half.

    The units are the ids, or if those are few, runs of consecutive rows.
    """
    if int(group.max()) + 1 < UNITS_TO_HALVE:
        group = torch.arange(len(group)) * UNITS_TO_HALVE // len(group)
    order = torch.randperm(int(group.max()) + 1, generator=torch.Generator().manual_seed(0))
    return group, order[group] % 2 == 0


def count_validation(n_ids: int, val_fraction: float) -> int:
    """How many ids are set aside for validation."""
    if val_fraction and n_ids < 2:
        raise ValueError("`val_fraction` splits by id, and the data has a single id. Set it to 0.")
    return min(max(round(val_fraction * n_ids), 1), n_ids - 1) if val_fraction else 0


def count_held(n_ids: int) -> int:
    """How many of the training ids are held out to choose when to stop."""
    return round(HELD_SHARE * n_ids) if n_ids >= MIN_IDS_TO_HOLD else 0


def hash_ranks(ids: pd.DataFrame) -> np.ndarray:
    """A shuffle of the ids that depends on nothing but their text."""
    parts = [
        map(str, cells.tolist() if cells.dtype.kind in "iu" else map(plain_label, cells.tolist()))
        for _, cells in ids.items()
    ]
    texts = map(str.encode, map("\x1f".join, zip(*parts, strict=True)))
    digests = b"".join([blake2b(text, digest_size=8).digest() for text in texts])
    return np.argsort(np.argsort(np.frombuffer(digests, dtype=">u8"), kind="stable"))


def _scaled(panel: Panel) -> Schema:
    share = torch.bincount(panel.index, panel.weight, minlength=len(panel.states)) / panel.weight.sum()
    # Measured from a visited state, a constant column has a variance of exactly zero.
    origin = panel.states[share.argmax()]
    centred = panel.states - origin
    shift = share @ centred
    std = (share @ centred.sub_(shift).square_()).sqrt()
    if not std.isfinite().all():
        name = panel.schema.state[int(std.isfinite().long().argmin())]
        raise ValueError(f"Column {name!r} has values too large to square. Rescale it.")
    std = torch.where(std > 0, std, 1.0)
    schema = replace(panel.schema, mean=tuple((origin + shift).tolist()), std=tuple(std.tolist()))
    if schema.controls is None:
        return schema
    moments = Moments(len(schema.controls))
    moments.add(panel.action.numpy(), panel.weight.numpy())
    return replace(schema, controls=schema.controls.scaled(moments))
