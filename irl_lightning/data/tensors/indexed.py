"""Sources whose rows can be read by position: arrays in memory, and map-style Datasets."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Subset

from irl_lightning.data.batch import Batch
from irl_lightning.data.batches import deal
from irl_lightning.data.ingest.splits import count_held
from irl_lightning.data.lags import windows
from irl_lightning.data.panel import Panel
from irl_lightning.data.schema import Schema
from irl_lightning.data.tensors.inventory import Ids, Inventory
from irl_lightning.data.tensors.loading import SCAN_ROWS, collate, read_batches, seeded, with_ends_checked
from irl_lightning.data.tensors.panels import table_rows, to_panel
from irl_lightning.data.tensors.source import Place, Shuffle, Source, cut_between_ids
from irl_lightning.data.tensors.transitions import TransitionArrays, concatenate


class Indexed(Source):
    """A row's position identifies it, so rows can be shuffled, sampled and held out."""

    whole_episodes = False  # a batch holds whole episodes, each in the order of time

    def __init__(self, inventory: Inventory) -> None:
        self.inventory = inventory
        self._used = inventory.weights.nonzero()[:, 0]
        self._opens = inventory.ids.time == 0
        self._is_held = torch.zeros_like(self._opens)
        self.held = self._used[:0]  # positions

    @abstractmethod
    def subset(self, rows: Tensor) -> "Indexed":
        """A source of the rows at these positions."""

    @abstractmethod
    def _read(self, selections: Sequence[Tensor], key: tuple[int, ...], start: int = 0) -> Iterator[Batch]:
        """The rows at each list of positions. `key` and the first's number `start` seed any randomness."""

    def hold_out(self) -> None:
        """Mark the episodes on which a fit chooses when to stop."""
        ids = self.inventory.ids
        self._is_held = ids.ranks() >= len(ids) - count_held(len(ids))
        self.held = self._used[self._is_held[self._used]]

    @property
    def n_shuffled(self) -> int:
        return len(self._used)

    def batches(
        self, n_batches: int, place: Place, shuffle: Shuffle | None = None, start: int = 0
    ) -> Iterator[Batch]:
        return self._parts(
            torch.arange(len(self)) if shuffle is None else self._used, n_batches, place, shuffle, start
        )

    def take(self, rows: Tensor) -> Batch:
        """The rows at these positions."""
        return next(self._marked([rows], (0,)))

    def held_batches(self, n_batches: int, place: Place) -> Iterator[Batch]:
        return self._parts(self.held, n_batches, place, None, 0)

    def panels(self, place: Place) -> Iterator[Panel]:
        (rank, world), ids = place, self.inventory.ids
        rows = ids.group.argsort(stable=True)
        rows = rows[ids.group[rows] % world == rank]
        if len(rows):
            size = table_rows(self.schema.parts, len(self.schema.actions))
            selections = rows.split(cut_between_ids(self._opens[rows], size))
            for piece, batch in zip(selections, self._marked(selections, (0,)), strict=True):
                yield to_panel(self.schema, batch, ids.group[piece], ids.time[piece])

    def _table(self) -> Panel:
        rows, ids = torch.arange(len(self)), self.inventory.ids
        if self.sampled:
            size = min(self.n_in_table, len(self._used))
            rows = torch.from_numpy(
                np.sort(np.random.default_rng(1).choice(self._used.numpy(), size, replace=False))
            )
        batch = concatenate(list(self._marked([rows], (0,))))
        return to_panel(self.schema, batch, ids.group[rows], ids.time[rows])

    def _parts(
        self, rows: Tensor, n_batches: int, place: Place, shuffle: Shuffle | None, start: int
    ) -> Iterator[Batch]:
        """Deal these rows, or their episodes, into batches, and return a process's part of each."""
        rank, world = place
        if self.whole_episodes:
            group, order = self.inventory.ids.group[rows].sort(stable=True)
            episodes = rows[order].split(group.unique_consecutive(return_counts=True)[1].tolist())
            dealt = deal(torch.arange(len(episodes)), n_batches, shuffle)
            parts = [torch.cat([rows[:0], *(episodes[k] for k in each[rank::world])]) for each in dealt]
        else:
            parts = [each[rank::world] for each in deal(rows, n_batches, shuffle)]
        return self._marked(parts[start:], (*(shuffle or (0,)), rank), start)

    def _marked(self, selections: Sequence[Tensor], key: tuple[int, ...], start: int = 0) -> Iterator[Batch]:
        for rows, batch in zip(selections, self._read(selections, key, start), strict=True):
            batch.held = batch.weights * self._is_held.index_select(0, rows)
            batch.first = batch.weights * self._opens.index_select(0, rows)
            batch.episodes = self.inventory.ids.group.index_select(0, rows)
            yield batch


class InMemory(Indexed):
    """Arrays, which are indexed directly."""

    def __init__(self, transitions: TransitionArrays) -> None:
        super().__init__(Inventory([transitions]))
        self._given = transitions

    def bind(self, schema: Schema) -> None:
        super().bind(schema)
        self._numbered = self._given.with_actions(schema)

    @property
    def given(self) -> TransitionArrays:
        return self._given

    def subset(self, rows: Tensor) -> "InMemory":
        return InMemory(self._given.select(rows))

    def with_history(self, length: int) -> "InMemory":
        """A source whose observations cover so many periods. An episode's first stands in for its past."""
        given = replace(self._given, episodes=self._given.in_episodes("`history`"))
        ids = Ids.of(given.episodes, len(self))
        order, previous = ids.group.argsort(stable=True), torch.arange(len(self))
        goes_on = given.continues & ~given.cut & (given.weights > 0)
        follows = (ids.group[order].diff() == 0) & goes_on[order[:-1]]
        previous[order[1:][follows]] = order[:-1][follows]
        return InMemory(replace(given, past=given.index[windows(previous, length).flip(1)]))

    def reweighted(self, times: Tensor | float) -> "InMemory":
        """A source of the same rows, with their weights multiplied by `times` [N]."""
        return InMemory(replace(self._given, weights=self._given.weights * times))

    def _read(self, selections: Sequence[Tensor], key: tuple[int, ...], start: int = 0) -> Iterator[Batch]:
        return map(self._numbered.take, selections)


class MapStyle(Indexed):
    """A Dataset with a length, which a DataLoader reads batch by batch."""

    def __init__(self, dataset: Any, num_workers: int, check_ends: bool = True) -> None:
        if not hasattr(dataset, "__len__"):
            raise ValueError("A map-style Dataset needs `__len__`. Add it, or subclass IterableDataset.")
        self._dataset, self._num_workers = dataset, num_workers
        pieces = self._load(torch.arange(len(dataset)).split(SCAN_ROWS), (0,))
        super().__init__(Inventory(with_ends_checked(pieces) if check_ends else pieces))
        self._empty = next(self._load([torch.arange(1)], (0,), workers=False)).select(torch.arange(0))

    def subset(self, rows: Tensor) -> "MapStyle":
        return MapStyle(Subset(self._dataset, rows.tolist()), self._num_workers, check_ends=False)

    def _read(self, selections: Sequence[Tensor], key: tuple[int, ...], start: int = 0) -> Iterator[Batch]:
        loaded = self._load(selections, key, start)
        for rows in selections:
            piece = next(loaded) if len(rows) else self._empty
            yield piece.with_actions(self.schema).take(torch.arange(len(rows)))

    def _load(
        self, selections: Sequence[Tensor], key: tuple[int, ...], start: int = 0, workers: bool = True
    ) -> Iterator[TransitionArrays]:
        loader = DataLoader(
            self._dataset,
            batch_sampler=[rows.tolist() for rows in selections if len(rows)],
            num_workers=self._num_workers if workers else 0,
            collate_fn=collate,
        )
        return read_batches(seeded(loader, key, start))
