"""What one pass over the transitions finds: their layout, actions, episodes and moments."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from irl_lightning.data import columns
from irl_lightning.data.controls import Controls
from irl_lightning.data.ingest.actions import check_actions
from irl_lightning.data.ingest.splits import hash_ranks
from irl_lightning.data.labels import Label, listing
from irl_lightning.data.moments import Moments
from irl_lightning.data.schema import Schema, with_controls
from irl_lightning.data.tensor_layout import CANDIDATES, cell_names
from irl_lightning.data.tensors.arrays import describe_layout
from irl_lightning.data.tensors.observations import CHUNK_CELLS
from irl_lightning.data.tensors.transitions import TransitionArrays, availability_columns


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


class Inventory:
    """A summary of transitions that come in pieces. It keeps a few numbers a row, and no observation."""

    def __init__(self, pieces: Iterable[TransitionArrays]) -> None:
        labels: set[Label] = set()
        weights, has_next, terminal, cut, episodes = [], [], [], [], []
        self.always_open: Tensor | None = None  # for each column of `available`
        self.sizes: list[int] = []  # of the pieces
        for piece in pieces:
            if not self.sizes:
                self.parts, self.layout = piece.parts, describe_layout(piece.frames)
                self._moments, form = [Moments(part.size) for part in self.parts], _form(piece)
                self._largest: dict[str | None, int] = {}  # magnitude, of each part that holds integers
                self.action_size = sum(piece.actions.shape[1:])  # 0 for labels
                self._bounds, self._action_moments = piece.bounds, Moments(self.action_size)
            if _form(piece) != form:
                raise ValueError(
                    f"The rows from {sum(self.sizes):,} on have {_form(piece)}, but the first have {form}. "
                    "Make them alike."
                )
            self._add_moments(piece)
            self.sizes.append(len(piece))
            labels.update(piece.labels)
            # As arrays of our own, since a worker's tensors each hold a file open.
            weights.append(piece.weights.numpy().copy())
            has_next.append(piece.has_next.numpy().copy())
            terminal.append((piece.has_next & ~piece.continues).numpy())
            cut.append((piece.cut | ~piece.has_next).numpy())
            episodes += [] if piece.episodes is None else [piece.episodes.copy()]
            if piece.available is not None and piece.next_available is not None:
                is_open = piece.available.all(0) & piece.next_available[piece.continues].all(0)
                self.always_open = is_open if self.always_open is None else is_open & self.always_open
        if not self.sizes:
            raise ValueError("There are no transitions.")
        self.mass = self._moments[0].mass
        if not self.mass:
            raise ValueError("`weights` is zero in all the rows. Some must have a positive weight.")
        self.labels = tuple(columns.sort_labels(list(labels))[1])
        self.weights, self.has_next, self.terminal, self.cut = (
            torch.from_numpy(np.concatenate(each)) for each in (weights, has_next, terminal, cut)
        )
        self.ids = Ids.of(np.concatenate(episodes) if episodes else None, len(self.weights))

    def _add_moments(self, piece: TransitionArrays) -> None:
        used = piece.weights > 0
        rows, weights = used.nonzero()[:, 0], piece.weights[used].numpy()
        if self.action_size and len(rows):
            self._action_moments.add(piece.actions[used].numpy(), weights)
        for part, moments in zip(self.parts, self._moments, strict=True):
            size = max(CHUNK_CELLS // 4 // part.size, 1)
            for start in range(0, len(rows), size):
                cells = piece.seen(rows[start : start + size], part.name).reshape(-1, part.size)
                if not cells.is_floating_point() and cells.dtype != torch.bool:
                    largest = max(abs(int(end)) for end in cells.aminmax())
                    self._largest[part.name] = max(largest, self._largest.get(part.name, 0))
                cells = cells.float() if cells.dtype == torch.bfloat16 else cells  # which NumPy lacks
                moments.add(cells.numpy(), weights[start : start + size])

    def _actions(self, declared: tuple[Label, ...] | None) -> tuple[Label, ...]:
        """Return the choice set: the candidates' positions, the declared actions, or those that are taken."""
        for part in self.parts:
            if part.role == CANDIDATES:
                if declared not in (None, positions := tuple(range(part.shape[0]))):
                    raise ValueError("The `candidates` of a row are its actions. Leave `actions` out.")
                return positions
        if declared is None:
            if not self.action_size:
                check_actions("actions", self.labels, len(self.weights))
            return self.labels
        if self.action_size:
            raise ValueError("`actions` declares discrete actions, and these are continuous. Leave it out.")
        if others := set(self.labels) - set(declared):
            raise ValueError(
                f"The rows take {listing(sorted(others, key=str))}, and `actions` declares only "
                f"{listing(declared)}. Correct those rows, or declare all the actions."
            )
        return declared

    def schema(self, bounds: list[Any] | None, declared: tuple[Label, ...] | None = None) -> Schema:
        """The schema of a model that trains on these transitions, given what the user says of the actions."""
        if bounds and not self.action_size:
            raise ValueError(
                "`action_bounds` applies to continuous actions: give them as floats of shape (n, K)."
            )
        labels, cells = self._actions(declared), cell_names(self.parts)
        if len(self.parts) > 1 and len(set(cells)) < len(cells):
            repeated = next(name for name, count in Counter(cells).items() if count > 1)
            raise ValueError(f"Two keys of `observations` both have a cell called {repeated!r}. Rename one.")
        is_open = [True] * len(labels)
        if self.always_open is not None:
            is_open = self.always_open[availability_columns(len(self.always_open), labels)].tolist()
        mean, std = np.hstack([(moments.mean, moments.std) for moments in self._moments])
        if not np.isfinite(std).all():
            raise ValueError("`observations` has values too large to square. Rescale it.")
        schema = Schema(
            state=cells,
            categories={},
            actions=labels,
            action="actions",
            available=tuple(
                None if always else f"available_{label}"
                for label, always in zip(labels, is_open, strict=True)
            ),
            mean=tuple(mean.tolist()),
            std=tuple(std.tolist()),
            parts=self.parts,
            integers=tuple(self._largest.get(part.name) for part in self.parts if self._largest),
        )
        if not self.action_size:
            return schema
        controls = Controls.within(bounds or self._bounds, self.action_size)
        return with_controls(schema, controls.scaled(self._action_moments))


def _form(piece: TransitionArrays) -> str:
    extras = [] if piece.episodes is None else ["`episode_ids`"]
    extras += [] if piece.available is None else [f"`available` for {piece.available.shape[1]} actions"]
    extras += [] if piece.actions.ndim == 1 else [f"actions of {piece.actions.shape[1]} floats"]
    return ", with ".join([describe_layout(piece.frames), *extras])
