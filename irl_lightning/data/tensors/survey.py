"""What one pass over the transitions finds: their layout, actions, episodes and moments."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from irl_lightning.data import columns
from irl_lightning.data.ingest.splits import hash_ranks
from irl_lightning.data.ingest.tables import check_actions
from irl_lightning.data.labels import Label
from irl_lightning.data.schema import Part, Schema
from irl_lightning.data.tensors.arrays import describe_layout
from irl_lightning.data.tensors.observations import CHUNK_CELLS, named
from irl_lightning.data.tensors.transitions import Transitions, availability_columns


@dataclass(eq=False)
class Ids:
    """The episode of each row. Where episodes are not known, each row is one."""

    group: Tensor  # [N] codes from 0
    time: Tensor  # [N] the row's position in its episode
    labels: list[Label] | None  # of each code, if episodes are known

    @classmethod
    def of(cls, episodes: np.ndarray | None, n_rows: int) -> "Ids":
        if episodes is None:
            return cls(torch.arange(n_rows), torch.zeros(n_rows, dtype=torch.long), None)
        group, labels = columns.factorise(pd.Series(episodes, name="episode_ids"), "row {}".format)
        order, time = np.argsort(group, kind="stable"), np.empty(n_rows, dtype=np.int64)
        time[order] = np.arange(n_rows) - np.searchsorted(group[order], group[order])
        return cls(torch.from_numpy(group), torch.from_numpy(time), labels)

    def __len__(self) -> int:
        return len(self.group if self.labels is None else self.labels)

    def to_frame(self) -> pd.DataFrame:
        return pd.DataFrame(
            {"row": range(len(self))} if self.labels is None else {"episode_ids": self.labels}
        )

    def ranks(self) -> Tensor:
        """The place of each row's episode in a shuffle that depends on no seed, [N]."""
        if self.labels is None:
            return torch.from_numpy(np.random.default_rng(0).permutation(len(self)))
        return torch.from_numpy(hash_ranks(self.to_frame()))[self.group]


class Moments:
    """The weighted mean and deviation of each cell of the observations, summed piece by piece."""

    def __init__(self, parts: tuple[Part, ...]) -> None:
        self.parts, self.mass = parts, 0.0
        self._sums = [torch.zeros(2, part.size, dtype=torch.float64) for part in parts]
        # Measured from a visited observation, a constant cell has a variance of exactly zero.
        self._origins: dict[str | None, Tensor] = {}

    def add(self, transitions: Transitions) -> None:
        used = transitions.weights > 0
        index, weights = transitions.index[used], transitions.weights[used]
        if not len(index):
            return
        self.mass += float(weights.sum())
        for part, sums in zip(self.parts, self._sums, strict=True):
            frames, size = named(transitions.frames)[part.name], max(CHUNK_CELLS // 8 // part.size, 1)
            origin = self._origins.setdefault(part.name, frames[index[0]].flatten().double().clone())
            for rows, weight in zip(index.split(size), weights.split(size), strict=True):
                centred = frames.index_select(0, rows).reshape(len(rows), -1).double().sub_(origin)
                sums[0] += weight @ centred
                sums[1] += weight @ centred.square_()

    def mean_and_std(self) -> tuple[Tensor, Tensor]:
        """Each [D]. A constant cell gets a deviation of 1."""
        shift, square = torch.cat(self._sums, 1) / self.mass
        std = (square - shift.square()).clamp(min=0).sqrt()
        if not std.isfinite().all():
            raise ValueError("`observations` has values too large to square. Rescale it.")
        origin = torch.cat([self._origins[part.name] for part in self.parts])
        return origin + shift, torch.where(std > 0, std, 1.0)


class Survey:
    """A summary of transitions that come in pieces. It keeps a few numbers a row, and no observation."""

    def __init__(self, pieces: Iterable[Transitions]) -> None:
        labels: set[Label] = set()
        weights, has_next, episodes = [], [], []
        self.always_open: Tensor | None = None  # for each column of `available`
        self.sizes: list[int] = []  # of the pieces
        for piece in pieces:
            if not self.sizes:
                self.parts, self.layout = piece.parts, describe_layout(piece.frames)
                self.moments, form = Moments(self.parts), _form(piece)
            if _form(piece) != form:
                raise ValueError(
                    f"The rows from {sum(self.sizes):,} on have {_form(piece)}, but the first have {form}. "
                    "Make them alike."
                )
            self.moments.add(piece)
            self.sizes.append(len(piece))
            labels.update(piece.labels)
            # As arrays of our own, since a worker's tensors each hold a file open.
            weights.append(piece.weights.numpy().copy())
            has_next.append(piece.has_next.numpy().copy())
            episodes += [] if piece.episodes is None else [piece.episodes.copy()]
            if piece.available is not None and piece.next_available is not None:
                is_open = piece.available.all(0) & piece.next_available[piece.continues].all(0)
                self.always_open = is_open if self.always_open is None else is_open & self.always_open
        if not self.sizes:
            raise ValueError("There are no transitions.")
        if not self.moments.mass:
            raise ValueError("`weights` is zero in all the rows. Some must have a positive weight.")
        self.labels = tuple(columns.sort_labels(list(labels))[1])
        self.weights, self.has_next = (torch.from_numpy(np.concatenate(each)) for each in (weights, has_next))
        self.ids = Ids.of(np.concatenate(episodes) if episodes else None, len(self.weights))

    def schema(self) -> Schema:
        """The schema of a model that trains on these transitions."""
        check_actions("actions", self.labels, len(self.weights))
        cells = tuple(cell for part in self.parts for cell in part.cells)
        if len(set(cells)) < len(cells):
            repeated = pd.Index(cells)[pd.Index(cells).duplicated()][0]
            raise ValueError(f"Two keys of `observations` both have a cell called {repeated!r}. Rename one.")
        is_open = [True] * len(self.labels)
        if self.always_open is not None:
            is_open = self.always_open[availability_columns(len(self.always_open), self.labels)].tolist()
        mean, std = self.moments.mean_and_std()
        return Schema(
            state=cells,
            categories={},
            actions=self.labels,
            action="actions",
            available=tuple(
                None if always else f"available_{label}"
                for label, always in zip(self.labels, is_open, strict=True)
            ),
            mean=tuple(mean.tolist()),
            std=tuple(std.tolist()),
            parts=self.parts,
        )


def _form(piece: Transitions) -> str:
    extras = [] if piece.episodes is None else ["`episode_ids`"]
    extras += [] if piece.available is None else [f"`available` for {piece.available.shape[1]} actions"]
    return ", with ".join([describe_layout(piece.frames), *extras])
