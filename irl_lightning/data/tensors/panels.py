"""Transitions as a `Panel` of flat states, and how many rows such a table may have."""

from collections.abc import Sequence

import torch
from torch import Tensor

from irl_lightning.data.batch import Batch
from irl_lightning.data.panel import Panel
from irl_lightning.data.rows import distinct
from irl_lightning.data.schema import Part, Schema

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
    following = schema.flatten(batch.next_observations)
    states = torch.cat(
        [schema.flatten(batch.observations), following if continues.all() else following[continues]]
    )
    if batch.available is None or batch.next_available is None:
        available = torch.ones(len(states), len(schema.actions), dtype=torch.bool)
    else:
        available = torch.cat([batch.available, batch.next_available[continues]])
    representative, position = distinct(states.numpy(), available.numpy())
    index, next_index = position[:n], position[:n].clone()
    next_index[continues] = position[n:]
    key, order = key.sort(stable=True)
    return Panel(
        schema=schema,
        states=states.index_select(0, representative),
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
