"""Sources that can only be read from start to end: iterable Datasets, and the user's DataLoaders."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset

from irl_lightning.data.batch import Batch
from irl_lightning.data.panel import Panel
from irl_lightning.data.tensors.inventory import Ids, Inventory
from irl_lightning.data.tensors.loading import SCAN_ROWS, collate, read_batches, seeded, with_ends_checked
from irl_lightning.data.tensors.observations import named
from irl_lightning.data.tensors.panels import sample_rows, table_rows, to_panel
from irl_lightning.data.tensors.source import Place, Shuffle, Source, even_sizes
from irl_lightning.data.tensors.transitions import TransitionArrays, concatenate


class Reservoir:
    """An even sample of rows that pass by once: those that draw the lowest numbers."""

    def __init__(self) -> None:
        self._generator, self._n_seen, self._n_kept, self._limit = np.random.default_rng(1), 0, 0, 1.0
        self._kept: list[
            tuple[TransitionArrays, Tensor, Tensor]
        ] = []  # rows, their positions and their draws

    def add(self, piece: TransitionArrays) -> None:
        positions = torch.arange(len(piece)) + self._n_seen
        self._n_seen += len(piece)
        self._keep(piece, positions, torch.from_numpy(self._generator.random(len(piece))))
        if self._n_kept > 2 * (size := sample_rows(self._n_seen, piece.parts)):
            self._shrink(size)

    def sample(self, size: int) -> tuple[list[TransitionArrays], Tensor]:
        """At most so many rows, in order, and their positions in the pass."""
        if self._n_kept > size:
            self._shrink(size)
        return [piece for piece, _, _ in self._kept], torch.cat([positions for _, positions, _ in self._kept])

    def _keep(self, piece: TransitionArrays, positions: Tensor, draws: Tensor) -> None:
        if len(rows := (draws <= self._limit).nonzero()[:, 0]):
            self._kept.append((piece.select(rows).compact(), positions[rows], draws[rows]))
            self._n_kept += len(rows)

    def _shrink(self, size: int) -> None:
        self._limit = float(torch.cat([draws for _, _, draws in self._kept]).kthvalue(size).values)
        kept, self._kept, self._n_kept = self._kept, [], 0
        for entry in kept:
            self._keep(*entry)


class Streamed(Source):
    """Rows in the order in which a loader yields them. They have no identity, so none is held out.

    Every process reads every batch and keeps its own part. Episodes count only if each comes in one run
    of rows.
    """

    def __init__(self, given: DataLoader | IterableDataset, num_workers: int) -> None:
        if isinstance(given, DataLoader):
            self._loader = given
        else:
            self._loader = DataLoader(given, SCAN_ROWS, num_workers=num_workers, collate_fn=collate)
        if any(
            isinstance(sampler, DistributedSampler) and sampler.num_replicas > 1 for sampler in self._samplers
        ):
            raise ValueError(
                "The DataLoader has a DistributedSampler, but each batch is divided among the processes "
                "here. Leave the sampler out, or pass the Dataset itself."
            )
        self._reservoir = Reservoir()
        self.inventory = Inventory(with_ends_checked(self._scan()))
        self.own_batches = len(self.inventory.sizes) if given is self._loader else None
        ids = self.inventory.ids
        codes, runs = ids.group.unique_consecutive(return_inverse=True)
        if ids.labels is None or len(codes) > len(ids):
            self.inventory.ids = Ids.of(None, len(self))
        else:  # numbered as they come, which is how a later pass can number them too
            self.inventory.ids = Ids(runs, ids.time, [ids.labels[code] for code in codes.tolist()])

    def batches(
        self, n_batches: int, place: Place, shuffle: Shuffle | None = None, start: int = 0
    ) -> Iterator[Batch]:
        (rank, world), batches = place, self._pass(shuffle)
        if n_batches != self.own_batches:
            batches = _rebatched(batches, even_sizes(len(self), n_batches))
        for batch in islice(batches, start, None):
            yield batch if world == 1 else batch.map(lambda tensor: tensor[rank::world])

    def panels(self, place: Place) -> Iterator[Panel]:
        size = table_rows(self.schema.parts, len(self.schema.actions))
        waiting: list[tuple[Batch, Tensor]] = []
        n_waiting, n_ids = 0, 0
        for batch, opens in self._with_openings(None):
            if n_waiting >= size and opens.any():
                cut = int(opens.byte().argmax())
                waiting.append((_sliced(batch, slice(cut)), opens[:cut]))
                yield from self._piece(waiting, n_ids, place)
                n_ids += sum(int(each.sum()) for _, each in waiting)
                waiting, n_waiting, batch, opens = [], 0, _sliced(batch, slice(cut, None)), opens[cut:]
            waiting.append((batch, opens))
            n_waiting += len(batch)
        yield from self._piece(waiting, n_ids, place)

    def _piece(self, waiting: list[tuple[Batch, Tensor]], first_id: int, place: Place) -> Iterator[Panel]:
        batch, opens = (
            concatenate([batch for batch, _ in waiting]),
            torch.cat([opens for _, opens in waiting]),
        )
        group = opens.cumsum(0) - 1
        time, key = torch.arange(len(opens)) - opens.nonzero()[group, 0], group + first_id
        if (mine := key % place[1] == place[0]).any():
            yield to_panel(self.schema, _sliced(batch, mine), key[mine], time[mine])

    def _table(self) -> Panel:
        pieces, rows = self._reservoir.sample(self.n_in_table)
        batch, ids = concatenate([self._as_batch(piece) for piece in pieces]), self.inventory.ids
        batch.first = batch.weights * (ids.time[rows] == 0)
        return to_panel(self.schema, batch, ids.group[rows], ids.time[rows])

    @property
    def _samplers(self) -> list[object]:
        loader = self._loader
        return [loader.sampler, loader.batch_sampler, getattr(loader.batch_sampler, "sampler", None)]

    def _pieces(self, shuffle: Shuffle | None) -> Iterator[TransitionArrays]:
        for each in (*self._samplers, self._loader.dataset):
            if hasattr(each, "set_epoch"):
                each.set_epoch(0 if shuffle is None else shuffle[1])
        return read_batches(seeded(self._loader, shuffle or (0,)))

    def _scan(self) -> Iterator[TransitionArrays]:
        has_copies = isinstance(self._loader.dataset, IterableDataset) and self._loader.num_workers > 1
        for position, piece in enumerate(self._pieces(None)):
            if position == 0:
                first = piece
            elif position == 1 and has_copies and len(piece) > 1 and _same(first, piece):
                raise ValueError(
                    "Every worker yields the same rows of the IterableDataset. Divide them in `__iter__` by "
                    "torch.utils.data.get_worker_info(), or use at most one worker."
                )
            self._reservoir.add(piece)
            yield piece

    def _as_batch(self, piece: TransitionArrays) -> Batch:
        return piece.with_actions(self.schema).take(torch.arange(len(piece)))

    def _with_openings(self, shuffle: Shuffle | None) -> Iterator[tuple[Batch, Tensor]]:
        """The batches of a pass, and which of their rows open an episode."""
        last = None
        for piece in self._counted(self._pieces(shuffle)):
            batch, opens = self._as_batch(piece), np.ones(len(piece), dtype=bool)
            if self.inventory.ids.labels is not None and piece.episodes is not None:
                opens[0], opens[1:] = piece.episodes[0] != last, piece.episodes[1:] != piece.episodes[:-1]
                last = piece.episodes[-1]
            batch.first = batch.weights * torch.from_numpy(opens)
            yield batch, torch.from_numpy(opens)

    def _pass(self, shuffle: Shuffle | None) -> Iterator[Batch]:
        return (batch for batch, _ in self._with_openings(shuffle))

    def _counted(self, pieces: Iterator[TransitionArrays]) -> Iterator[TransitionArrays]:
        """The pieces of a pass that is as long as the first. The trainer relies on that."""
        unit, left = ("batches", self.own_batches) if self.own_batches else ("rows", len(self))
        expected = left
        for piece in pieces:
            left -= 1 if self.own_batches else len(piece)
            if left < 0 or (left == 0 and next(pieces, None) is not None):
                left = -1
                break
            yield piece
        if left:
            raise ValueError(
                f"The data gave {expected:,} {unit} when first read, and now "
                f"{'more' if left < 0 else 'fewer'}. Every pass must be as long, on every process: start "
                "afresh in `__iter__`, and do not divide the rows by rank."
            )


def _sliced(batch: Batch, rows: slice | Tensor) -> Batch:
    return batch.map(lambda tensor: tensor[rows])


def _rebatched(batches: Iterable[Batch], sizes: Sequence[int]) -> Iterator[Batch]:
    """The same rows in batches of these sizes."""
    remaining = iter(batches)
    rest = next(remaining)
    for size in sizes:
        gathered, n_rows = [rest], len(rest)
        while n_rows < size and (batch := next(remaining, None)) is not None:
            gathered.append(batch)
            n_rows += len(batch)
        joined = concatenate(gathered)
        rest = _sliced(joined, slice(size, None))
        yield _sliced(joined, slice(size))


def _same(one: TransitionArrays, other: TransitionArrays) -> bool:
    frames = named(other.frames)
    return one.actions.equal(other.actions) and all(
        key in frames and tensor.equal(frames[key]) for key, tensor in named(one.frames).items()
    )
