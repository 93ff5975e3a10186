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
from irl_lightning.data.tensor_layout import Part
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

    def __len__(self) -> int:
        return self.actions.shape[0]

    @property
    def parts(self) -> tuple[Part, ...]:
        """The layout of an observation. Keys are sorted, as files do not keep their order."""
        tensors = sorted(named(self.frames).items(), key=lambda item: item[0] or "")
        return tuple(Part(key, tuple(each.shape[1:]), each.dtype == torch.uint8) for key, each in tensors)

    def take(self, rows: Tensor) -> Batch:
        """The rows at these positions. None is held out, and each counts as the first of an episode."""

        def pick(tensor: Tensor) -> Tensor:
            return tensor.index_select(0, rows)

        index, next_index, weights = pick(self.index), pick(self.next_index), pick(self.weights)
        return Batch(
            observations=apply(lambda frames: frames.index_select(0, index), self.frames),
            actions=pick(self.actions),
            next_observations=apply(lambda frames: frames.index_select(0, next_index), self.next_frames),
            continues=pick(self.continues),
            has_next=pick(self.has_next),
            weights=weights,
            held=torch.zeros_like(weights),
            first=weights,
            available=None if self.available is None else pick(self.available),
            next_available=None if self.next_available is None else pick(self.next_available),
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
        return replace(self, **per_row, episodes=episodes)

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
            f"{listing(actions)}. Drop such rows, or move some of them to `train`."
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
    columns = ([getattr(batch, field.name) for batch in batches] for field in fields(Batch))
    joined: list[Any] = [
        None if column[0] is None else apply(lambda *tensors: torch.cat(tensors), *column)
        for column in columns
    ]
    return Batch(*joined)
