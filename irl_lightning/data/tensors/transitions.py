"""Checked transitions in memory, from which batches are cut by indexing."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from irl_lightning.data.batch import Batch, Observations, apply
from irl_lightning.data.labels import Label, find_label, listing
from irl_lightning.data.schema import Schema
from irl_lightning.data.tensor_layout import CANDIDATES, HISTORY, Part
from irl_lightning.data.tensors.observations import named


@dataclass(eq=False)
class TransitionArrays:
    """N transitions that point at their observations, so that a frame which two of them share is stored once.

    The fields shared with `Batch` mean what they do there.
    """

    frames: Observations  # [F, ...]
    next_frames: Observations  # often `frames` itself
    index: Tensor  # [N] into `frames`
    next_index: Tensor  # [N] into `next_frames`
    labels: tuple[Label, ...]  # of the actions, sorted; none if they are continuous
    actions: Tensor  # [N] positions in `labels`, or [N, K]
    continues: Tensor
    has_next: Tensor
    weights: Tensor  # [N] float64
    cut: Tensor  # [N] the record stops after the row, though the process would have gone on
    episodes: np.ndarray | None = None  # [N] the user's ids, if episodes are known
    available: Tensor | None = None
    next_available: Tensor | None = None
    bounds: list[Any] | None = None  # of continuous actions, if the source records them
    extras: dict[str, Tensor] | None = None
    offered: bool = False  # the part "candidates" of the frames holds the actions' features
    past: Tensor | None = None  # [N, history] into `frames`, the oldest first; the last is `index`

    def __len__(self) -> int:
        return self.actions.shape[0]

    @property
    def parts(self) -> tuple[Part, ...]:
        """The layout of an observation. Keys are sorted, as files do not keep their order."""
        tensors = sorted(named(self.frames).items(), key=lambda item: item[0] or "")
        periods = () if self.past is None else (self.past.shape[1],)
        return tuple(
            Part(key, (*periods * (role == HISTORY), *each.shape[1:]), each.dtype == torch.uint8, role)
            for key, each in tensors
            for role in [self._role(key)]
        )

    def _role(self, key: str | None) -> str:
        return CANDIDATES if self.offered and key == CANDIDATES else HISTORY * (self.past is not None)

    def seen(self, rows: Tensor, key: str | None) -> Tensor:
        """Return one part of these rows' observations. A history is put together only now."""
        frames = named(self.frames)[key]
        if self.past is None or self._role(key) != HISTORY:
            return frames.index_select(0, self.index[rows])
        return frames.index_select(0, self.past[rows].flatten()).unflatten(0, (len(rows), self.past.shape[1]))

    def _both_ends(self, rows: Tensor) -> tuple[Any, Any]:
        now, after = {}, {}
        for key, frames in named(self.next_frames).items():
            now[key], after[key] = self.seen(rows, key), frames.index_select(0, self.next_index[rows])
            if self._role(key) == HISTORY:
                after[key] = torch.cat([now[key][:, 1:], after[key][:, None]], 1)
        return now.get(None, now), after.get(None, after)

    def take(self, rows: Tensor) -> Batch:
        """The rows at these positions. None is held out, and each counts as the first of an episode."""

        def pick(tensor: Tensor) -> Tensor:
            return tensor.index_select(0, rows)

        (observations, next_observations), weights = self._both_ends(rows), pick(self.weights)
        return Batch(
            observations=observations,
            actions=pick(self.actions),
            next_observations=next_observations,
            continues=pick(self.continues),
            has_next=pick(self.has_next),
            weights=weights,
            held=torch.zeros_like(weights),
            first=weights,
            available=None if self.available is None else pick(self.available),
            next_available=None if self.next_available is None else pick(self.next_available),
            extras=self.extras and {name: pick(each) for name, each in self.extras.items()},
        )

    def select(self, rows: Tensor) -> "TransitionArrays":
        """The rows at these positions, which still point at the same frames."""
        per_row: dict[str, Any] = {
            field.name: value[rows]
            for field in fields(self)
            if isinstance(value := getattr(self, field.name), Tensor) and "frames" not in field.name
        }
        if self.labels:
            used, per_row["actions"] = per_row["actions"].unique(return_inverse=True)
            per_row["labels"] = tuple(self.labels[k] for k in used.tolist())
        episodes = None if self.episodes is None else self.episodes[rows.numpy()]
        extras = self.extras and {name: each[rows] for name, each in self.extras.items()}
        return replace(self, **per_row, episodes=episodes, extras=extras)

    def in_episodes(self, needed_by: str) -> np.ndarray:
        """Return each row's episode. Without ids, one lasts while each next observation is the next row's."""
        if self.episodes is not None:
            return self.episodes
        follows = self.continues & ~self.cut
        follows[-1] = False
        for key, frames in named(self.frames).items():
            for rows in torch.arange(len(self) - 1).split(1024):
                same = named(self.next_frames)[key][self.next_index[rows]] == frames[self.index[rows + 1]]
                follows[rows] &= same.reshape(len(rows), frames[0].numel()).all(1)
        if 2 * follows.sum() < self.continues.sum() - 1:
            raise ValueError(
                f"{needed_by} needs the rows in episodes, and most do not lead to the next row. Put them in "
                "order, or give `episode_ids`."
            )
        return np.append(0, (~follows[:-1]).cumsum(0).numpy())

    def compact(self) -> "TransitionArrays":
        """The same rows with copies of their own frames, so that the others can be freed."""
        rows = torch.arange(len(self))
        batch = self.take(rows)
        return replace(
            self, frames=batch.observations, next_frames=batch.next_observations, index=rows, next_index=rows
        )

    def with_actions(self, schema: Schema) -> "TransitionArrays":
        """The same rows, with their actions and availability numbered, or bounded, as in training."""
        if schema.controls:
            return replace(self, actions=schema.controls.check(self.actions.numpy()))
        actions = schema.actions
        positions = torch.tensor(action_positions(self.labels, actions), dtype=torch.long)
        numbered = replace(self, labels=actions, actions=positions[self.actions])
        if self.available is None or self.next_available is None:
            return numbered
        columns = availability_columns(self.available.shape[1], actions)
        numbered.available = self.available[:, columns]
        numbered.next_available = self.next_available[:, columns] | ~self.continues[:, None]
        if (closed := ~numbered.available.gather(1, numbered.actions[:, None])[:, 0]).any():
            row = int(closed.byte().argmax())
            raise ValueError(
                f"Row {row} takes the action {actions[numbered.actions[row]]!r}, which `available` says is "
                "not open there. Correct one of the two."
            )
        if (stuck := ~numbered.next_available.any(1)).any():
            raise ValueError(
                f"No action that is ever taken is available after row {int(stuck.byte().argmax())}. Correct "
                "`next_available`, or mark the row as terminal."
            )
        return numbered


def action_positions(labels: Sequence[Label], actions: tuple[Label, ...]) -> list[int]:
    """Where each label stands among the training actions."""
    exact = {label: position for position, label in enumerate(actions)}
    positions = [exact[label] if label in exact else find_label(label, actions) for label in labels]
    if -1 in positions:
        raise ValueError(
            f"The action {labels[positions.index(-1)]!r} is never taken in `train`, whose actions are "
            f"{listing(actions)}. Drop such rows, move some of them to `train`, or declare it in `actions`."
        )
    return positions


def availability_columns(width: int, actions: tuple[Label, ...]) -> list[int]:
    """The column of `available` for each action. A mask may also have columns for actions never taken."""
    if width == len(actions):
        return list(range(width))
    if all(isinstance(action, int) and 0 <= action < width for action in actions):
        return [int(action) for action in actions]
    raise ValueError(
        f"`available` has {width} columns. It needs one for each of the actions {listing(actions)}, in that "
        "order."
    )


def concatenate(batches: Sequence[Batch]) -> Batch:
    """The rows of several batches of one layout, in order."""
    if len(batches) == 1:
        return batches[0]
    if any(batch.episodes is None for batch in batches):  # such as an environment's, beside the expert's
        batches = [replace(batch, episodes=None) for batch in batches]
    if any(batch.extras is None for batch in batches):
        batches = [replace(batch, extras=None) for batch in batches]
    columns = ([getattr(batch, field.name) for batch in batches] for field in fields(Batch))
    joined: list[Any] = [
        None if column[0] is None else apply(lambda *tensors: torch.cat(tensors), *column)
        for column in columns
    ]
    return Batch(*joined)
