"""Transitions as a `Panel` of flat states, and how many rows such a table may have."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from irl_lightning.data.batch import Batch, Observations
from irl_lightning.data.panel import Panel
from irl_lightning.data.rows import distinct
from irl_lightning.data.schema import Schema
from irl_lightning.data.tensor_layout import Part
from irl_lightning.data.tensors.observations import named

TABLE_CELLS = 4_000_000
SAMPLE_ROWS = 20_000


def table_rows(parts: Sequence[Part], n_actions: int = 0) -> int:
    """The most transitions that fit in a table. Each has two states, and eight flags take a cell's room."""
    return max(TABLE_CELLS // (2 * (sum(part.size for part in parts) + n_actions // 8)), 1)


def sample_rows(n_rows: int, parts: Sequence[Part], n_actions: int = 0) -> int:
    """How many of `n_rows` transitions a table gets: all, or a sample."""
    most = table_rows(parts, n_actions)
    return n_rows if n_rows <= most else min(most, SAMPLE_ROWS)


def to_panel(schema: Schema, batch: Batch, key: Tensor, time: Tensor) -> Panel:
    """The panel of a batch whose rows belong to the ids `key` [N], each id's in the order of time."""
    n, continues = len(batch), batch.continues
    states = torch.cat(
        [_cells(schema, batch.observations), _cells(schema, batch.next_observations)[continues]]
    )
    if batch.available is None or batch.next_available is None:
        available = torch.ones(len(states), len(schema.actions), dtype=torch.bool)
    else:
        available = torch.cat([batch.available, batch.next_available[continues]])
    representative, position = _distinct(states, available)
    index, next_index = position[:n], position[:n].clone()
    next_index[continues] = position[n:]
    key, order = key.sort(stable=True)
    return Panel(
        schema=schema,
        states=states.index_select(0, representative).double(),
        available=available[representative],
        index=index[order],
        action=batch.actions[order],
        next_index=next_index[order],
        has_next=batch.has_next[order],
        continues=continues[order],
        weight=batch.weights[order],
        held=batch.held[order],
        first=batch.first[order],
        group=key.unique_consecutive(return_inverse=True)[1],
        key=key,
        time=time[order].double(),
    )


def _cells(schema: Schema, observations: Observations) -> Tensor:
    """Flat states, [n, D]. Pure images stay uint8, in which they are sorted several times faster."""
    if not all(part.uint8 for part in schema.parts):
        return schema.flatten(observations)
    return torch.cat([named(observations)[part.name].reshape(-1, part.size) for part in schema.parts], 1)


def _distinct(states: Tensor, available: Tensor) -> tuple[Tensor, Tensor]:
    """As `distinct`. Rows of bytes already sort as their values do."""
    if states.dtype != torch.uint8:
        return distinct(states.numpy(), available.numpy())
    cells = torch.cat([states, available.byte()], 1).numpy()
    keys = cells.view(f"S{cells.shape[1]}")[:, 0]
    _, representative, position = np.unique(keys, return_index=True, return_inverse=True)
    return torch.from_numpy(representative), torch.from_numpy(position)
