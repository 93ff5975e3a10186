"""The DataModule for comparisons of episodes, with or without demonstrations."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from irl_lightning.data.base import Split, check_splitting
from irl_lightning.data.batch import Batch, apply
from irl_lightning.data.batches import Batches
from irl_lightning.data.counts import account
from irl_lightning.data.numbered import NumberedData, numbered_panel, numbers_of
from irl_lightning.data.preferences.batch import PreferenceBatch
from irl_lightning.data.preferences.comparisons import read_comparisons
from irl_lightning.data.rows import Rows
from irl_lightning.data.tensors.module import TransitionDataModule
from irl_lightning.data.tensors.source import blamed_on
from irl_lightning.places import as_text, is_place

ENDS = {"terminal", "terminated", "terminations", "terminals", "dones"}
DEMONSTRATED_ROWS = 512  # in a batch, at most


class PreferenceDataModule(NumberedData):
    """Episodes, and judgements of which of them, or of their segments, is better.

    Args:
        episodes: A list of dicts of `observations` and `actions`, whose ids are their positions; or one such
            dict of arrays [episodes, steps, ...]. Or a `TransitionDataModule`, or what that takes, with the
            ids in `episode_ids`.
        comparisons: A table or its file, with the episodes' ids in `first` and `second`. `preference` is 1
            if the first is better, as it is by default, 0 if the second is, and 0.5 for a tie. `first_start`,
            `second_start` and `length` cut segments out. Or a list of rankings, each with the best id first
            and with ties in an inner list: [[3, 0], [1, [2, 4], 0]].
        demonstrations: An expert's transitions, in any form of `episodes`, which then train the same reward.
        actions: The choice set, as for a `TransitionDataModule`.
        action_bounds: The bounds of continuous actions, as for a `TransitionDataModule`.
        batch_size: Pairs per step, over all devices. By default the estimator decides.
        val_fraction: The share of the comparisons to set aside for validation.
    """

    kind, evaluation_items = "preferences", 256

    def __init__(
        self,
        episodes: str | os.PathLike | Any,
        comparisons: str | os.PathLike | Any,
        *,
        demonstrations: str | os.PathLike | Any | None = None,
        actions: int | list[Any] | None = None,
        action_bounds: list[Any] | tuple[Any, Any] | None = None,
        batch_size: int | None = None,
        val_fraction: float = 0.0,
    ) -> None:
        super().__init__()
        self.batch_size = check_splitting(val_fraction, batch_size)
        with blamed_on("`episodes`"):
            self.episodes = _opened(episodes, actions=actions, action_bounds=action_bounds)
            labels, self._order, sizes = self.episodes.by_episode()
        self.schema, self._firsts = self.episodes.schema, sizes.cumsum(0) - sizes
        with blamed_on("`comparisons`"):
            self.pairs = pairs = read_comparisons(comparisons, labels, sizes)
        with blamed_on("`demonstrations`"):
            self.demonstrations = None if demonstrations is None else self._alike(demonstrations)
        given = {"episodes": episodes, "comparisons": comparisons, "demonstrations": demonstrations}
        self._settings: dict[str, Any] = {
            **{name: _described(each) for name, each in given.items()},
            **{name: self.episodes.settings().get(name) for name in ("actions", "action_bounds")},
            "batch_size": self.batch_size,
            "val_fraction": float(val_fraction),
        }
        self.number(numbered_panel(pairs.weights, pairs.ranking), val_fraction)
        used = len(self.rows)
        self.counts = account(
            used=used,
            held_out=len(pairs.weights) - used,
            zero_weight=0,
            ids=self.panel.n_groups,
            transitions=0,
            gaps=0,
        )

    def _alike(self, given: Any) -> TransitionDataModule:
        if self.schema.controls:
            raise ValueError("They need discrete actions, and these are continuous. Leave them out.")
        ready = isinstance(given, TransitionDataModule)
        data = given if ready else _opened(given, actions=list(self.schema.actions))
        if (data.schema.parts, data.schema.actions) != (self.schema.parts, self.schema.actions):
            raise ValueError("They have other observations or actions than `episodes`. Make them alike.")
        return data

    def settings(self) -> dict[str, Any]:
        """The constructor's arguments as plain values. Data that are not in a file are only described."""
        return dict(self._settings)

    def batch_of(self, rows: Rows) -> PreferenceBatch:
        pairs, numbers = self.pairs, numbers_of(rows)
        firsts = (self._firsts[pairs.episodes[numbers]] + pairs.starts[numbers]).flatten()
        lengths = pairs.lengths[numbers].flatten()
        segment = torch.arange(len(lengths)).repeat_interleave(lengths)
        places = (firsts - lengths.cumsum(0) + lengths)[segment] + torch.arange(len(segment))
        distinct, step = places.unique(return_inverse=True)
        weights = rows.weight.cpu().float(), rows.held.cpu().float()
        return PreferenceBatch(
            self.episodes.take(self._order[distinct]),
            step,
            segment,
            pairs.preference[numbers].float(),
            *weights,
        )

    def batches_of(self, rows: Rows) -> Iterator[PreferenceBatch]:
        """Spell out all these comparisons, in order and a few at a time."""
        return (
            self.batch_of(rows.take(each)) for each in torch.arange(len(rows)).split(self.evaluation_items)
        )

    def train_batches(self, n_batches: int, *, seed: int, epoch: int, start: int) -> Iterator[Any]:
        batches = super().train_batches(n_batches, seed=seed, epoch=epoch, start=start)
        if (shown := self.demonstrations) is None:
            return batches
        count = max(n_batches, -(-shown.n_train_rows // DEMONSTRATED_ROWS))
        return map(self._beside, batches, shown.train_batches(count, seed=seed, epoch=epoch, start=start))

    def ordered_batches(self, split: Split) -> Batches:
        batches = super().ordered_batches(split)
        if split != "held" or self.demonstrations is None:
            return batches
        held = self.demonstrations.held_rows()
        return Batches(lambda: (self._beside(batch, held) for batch in batches), batches.__len__)

    def _beside(self, batch: PreferenceBatch, shown: Batch) -> PreferenceBatch:
        rank, world = self.place
        return replace(batch, demonstrations=shown.map(lambda tensor: tensor[rank::world]))


def _opened(given: Any, **options: Any) -> TransitionDataModule:
    """Read episodes. One that does not say how it ends was cut off, as a segment is."""
    if isinstance(given, TransitionDataModule):
        if any(option is not None for option in options.values()):
            raise ValueError(
                "A TransitionDataModule has its own `actions` and `action_bounds`. Leave them out here."
            )
        return given
    if isinstance(given, Mapping) and {"observations", "actions"} <= given.keys() and not ENDS & given.keys():
        if "episode_ids" in given:
            given = {**given, "terminals": np.zeros(len(given["actions"]), dtype=bool)}
        elif np.ndim(given["actions"]) > 1:
            given = [
                {key: apply(lambda x, k=k: x[k], each) for key, each in given.items()}
                for k in range(len(given["actions"]))
            ]  # type: ignore[misc]
    if isinstance(given, list):
        given = [
            {**each, "terminated": False} if isinstance(each, Mapping) and not ENDS & each.keys() else each
            for each in given
        ]
    return TransitionDataModule(given, wild="keep", **options)


def _described(given: Any) -> str | None:
    return None if given is None else as_text(given) if is_place(given) else f"<{type(given).__name__}>"
