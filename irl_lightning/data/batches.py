"""One process's share of the rows, and loaders that Lightning leaves alone."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from irl_lightning.data.batch import Batch
from irl_lightning.data.panel import Panel
from irl_lightning.data.rows import Rows


@dataclass
class Cursor:
    """The next batch to train on. It means the same batch on any number of processes."""

    epoch: int = 0
    batch: int = 0


def deal(rows: Tensor, n_batches: int, shuffle: Sequence[int] | None = None) -> Sequence[Tensor]:
    """Split these row numbers into batches, after shuffling them if there are seeds to `shuffle` by.

    The batches are of even size, since a last one of a few rows would end each epoch on a noisy step.
    """
    if shuffle is not None:
        rows = rows[np.random.default_rng([seed % 2**64 for seed in shuffle]).permutation(len(rows))]
    return rows.tensor_split(n_batches)


def batch_of(rows: Rows, chosen: Tensor | slice = slice(None), *, all_open: bool = False) -> Batch:
    """The chosen rows with their states spelt out. `all_open` says that no action is ever unavailable."""
    index, next_index = rows.index[chosen], rows.next_index[chosen]
    return Batch(
        observations=rows.states.index_select(0, index),
        actions=rows.action[chosen],
        next_observations=rows.states.index_select(0, next_index),
        continues=rows.continues[chosen],
        has_next=rows.has_next[chosen],
        weights=rows.weight[chosen],
        held=rows.held[chosen],
        first=rows.first[chosen],
        available=None if all_open else rows.available.index_select(0, index),
        next_available=None if all_open else rows.available.index_select(0, next_index),
    )


class Shard:
    """Every `world`-th distinct transition, and for sums by id, every `world`-th id."""

    def __init__(self, rows: Rows, panel: Panel, val_rows: Rows | None, rank: int, world: int) -> None:
        self.rank, self.world, self.rows_in_all = rank, world, len(rows)
        self.rows = rows.shard(rank, world)
        self.panel = panel if world == 1 else panel.select(panel.group % world == rank)
        self.val_rows = None if val_rows is None else val_rows.shard(rank, world)
        self._all_open = bool(rows.available.all())
        self._whole: Batch | None = None

    def at_most(self, n_rows: int) -> Rows:
        """This process's part of an even sample, which is the same for any number of processes."""
        stride = -(-self.rows_in_all // n_rows)
        if stride == 1:
            return self.rows
        position = torch.arange(len(self.rows)) * self.world + self.rank
        return self.rows.take(position % stride == 0)

    def batches(self, n_batches: int, *, seed: int, epoch: int, start: int) -> Iterator[Batch]:
        """This process's part of each batch of one shuffle of all the rows. A part may be empty."""
        if n_batches == 1:
            if self._whole is None:
                self._whole = batch_of(self.rows, all_open=self._all_open)
            yield self._whole
            return
        for batch in deal(torch.arange(self.rows_in_all), n_batches, (seed, epoch))[start:]:
            mine = batch[batch % self.world == self.rank] // self.world
            yield batch_of(self.rows, mine, all_open=self._all_open)


class Batches:
    """A sized iterable of ready batches, which Lightning leaves alone: no sampler, no collation."""

    def __init__(self, batches: Callable[[], Iterator[Any]], length: Callable[[], int]) -> None:
        self._batches = batches
        self._length = length

    def __iter__(self) -> Iterator[Any]:
        return self._batches()

    def __len__(self) -> int:
        return self._length()


class NoValidation:
    """A loader of no batches, with which Lightning skips validation."""

    def __iter__(self) -> Iterator[Batch]:
        return iter(())

    def __len__(self) -> int:
        return 0
