"""The DataModule for observations that are tensors: images, sequences, vectors, or dicts of them."""

import os
from collections.abc import Iterator, Mapping
from copy import copy
from typing import Any, Literal, Self, cast

import numpy as np
import pandas as pd
import torch
from torch.utils.data import DataLoader

from irl_lightning.data.base import DecisionData, Split, check_splitting
from irl_lightning.data.batch import Batch
from irl_lightning.data.batches import Batches
from irl_lightning.data.controls import plain_bounds
from irl_lightning.data.counts import account
from irl_lightning.data.ingest.splits import count_validation, halve
from irl_lightning.data.labels import Label, declared_actions
from irl_lightning.data.lags import check_history
from irl_lightning.data.panel import Panel
from irl_lightning.data.rows import Rows
from irl_lightning.data.tensors.indexed import Indexed, InMemory
from irl_lightning.data.tensors.opening import describe, is_dataset, open_source
from irl_lightning.data.tensors.ragged import with_one_length
from irl_lightning.data.tensors.source import Source, blamed_on
from irl_lightning.data.tensors.wild import screened, warn_of_wild
from irl_lightning.data.wild import check_wild

FALLBACK_BATCH_SIZE = 256  # where neither the user nor the estimator sets one
HELD_ROWS = 4096
LOADED_CELLS = 2**27  # the largest table that `load` builds: a gigabyte of float64


class TransitionDataModule(DecisionData):
    """Transitions whose observations have any shape, or are dicts of such, read and checked on construction.

    Args:
        train: A mapping of arrays with a row per transition: `observations`, `actions` and `terminals`, and
            optionally `next_observations`, `timeouts`, `episode_ids`, `weights`, `available`,
            `next_available`, `candidates`, `next_candidates` and a dict of `extras`. Or an .npz or HDF5 file
            of those; a Minari data set, its folder or its local id; d3rlpy's or imitation's data; a Dataset
            that yields such a mapping for one transition at a time; or a DataLoader that yields them in
            batches.
        val: Validation data, in any of those forms.
        test: Test data, in any of those forms.
        batch_size: Transitions per step, over all devices. By default the estimator decides. A DataLoader
            keeps its own.
        num_workers: The processes that read a Dataset. A DataLoader keeps its own.
        action_bounds: Actions that are floats with a second axis are continuous. These are their (low, high):
            each a number, a list of them, or None for no bound. A Minari data set has its own.
        non_expert: Transitions of other agents, good or bad, in any of those forms. `IQLearn` learns from
            them where actions lead.
        wild: What a number far beyond all the others of its column does, such as a code 9999: "drop" its row
            with a warning, or "keep" it as a true value. A Dataset's is only named, as a fit starts.
        actions: The choice set: a list of labels, or their number if they count from 0, as a vocabulary's
            do. By default it is the labels that occur, sorted.
        history: The number of periods that an observation covers, the present one included. They come on a
            new first axis, the oldest first.
        val_fraction: The share of `train`'s episodes to set aside for validation, in place of `val`.
        whole_episodes: Fill each batch with whole episodes, each in the order of time.
    """

    def __init__(
        self,
        train: str | os.PathLike | Mapping[str, Any] | Any,
        val: str | os.PathLike | Mapping[str, Any] | Any | None = None,
        test: str | os.PathLike | Mapping[str, Any] | Any | None = None,
        batch_size: int | None = None,
        num_workers: int = 0,
        action_bounds: list[Any] | tuple[Any, Any] | None = None,
        non_expert: str | os.PathLike | Mapping[str, Any] | Any | None = None,
        wild: Literal["drop", "keep"] = "drop",
        actions: int | list[Any] | None = None,
        history: int = 1,
        val_fraction: float = 0.0,
        whole_episodes: bool = False,
    ) -> None:
        super().__init__()
        check_wild(wild)
        check_splitting(val_fraction, None)
        if val_fraction and val is not None:
            raise ValueError("`val` and `val_fraction` both give validation rows. Leave one of them out.")
        self._actions: tuple[Label, ...] | None = declared_actions(actions)
        history, self._whole_episodes = check_history(history), bool(whole_episodes)
        others = {"val": val, "test": test, "non_expert": non_expert}
        given = {"train": train} | {name: each for name, each in others.items() if each is not None}
        self.has_non_expert = non_expert is not None
        _check_loading(given, batch_size, num_workers)
        self._sources: dict[str, Source] = {}
        for name, each in with_one_length(given).items():
            with blamed_on(f"`{name}`"):
                source = open_source(each, int(num_workers))
                self._sources[name] = _with_history(source if wild == "keep" else screened(source), history)
        # A user's Dataset is read under the global random states, and has workers to read ahead.
        self.reads_ahead = isinstance(self._train, InMemory)
        self.batch_size = None if batch_size is None else int(batch_size)
        if isinstance(train, DataLoader):
            self.batch_size = train.batch_size or max(self._train.inventory.sizes)
        self._settings: dict[str, Any] = {
            **dict.fromkeys(("train", "val", "test")),
            **{name: describe(each, self._sources[name]) for name, each in given.items()},
            "batch_size": None if batch_size is None else int(batch_size),
            "num_workers": int(num_workers),
        }
        self._bounds = plain_bounds(action_bounds)
        self._settings |= {"action_bounds": self._bounds} if self._bounds else {}
        self._settings |= {"wild": wild} if wild == "keep" else {}
        chosen = {
            "actions": self._actions
            and (list(self._actions) if hasattr(actions, "__len__") else len(self._actions)),
            "history": history > 1 and history,
            "val_fraction": float(val_fraction),
            "whole_episodes": self._whole_episodes,
        }
        self._settings |= {name: setting for name, setting in chosen.items() if setting}
        self._set_aside(val_fraction)
        self._bind()

    def setup(self, stage: str) -> None:
        if stage == "fit" and "wild" not in self._settings and not isinstance(self._train, InMemory):
            warn_of_wild(self._train)
        super().setup(stage)

    def _bind(self) -> None:
        """Take the schema from the training rows, and hold the other splits to it."""
        train, inventory = self._train, self._train.inventory
        with blamed_on("`train`"):
            self.schema = inventory.schema(self._bounds, self._actions)
        for name, source in self._sources.items():
            with blamed_on(f"`{name}`"):
                if source.inventory.parts != inventory.parts:
                    raise ValueError(
                        f"The observations are {source.inventory.layout}, but those of `train` are "
                        f"{inventory.layout}. Make them alike."
                    )
                source.bind(self.schema)
                if self._whole_episodes:
                    _batch_by_episode(source)
        if isinstance(train, Indexed):
            train.hold_out()
        used, ids = inventory.weights > 0, inventory.ids
        is_last = ids.time == torch.bincount(ids.group)[ids.group] - 1
        cut = inventory.cut | (is_last & ~inventory.terminal & (ids.labels is not None))
        self.counts = account(
            used=int(used.sum()),
            held_out=len(self._sources.get("val", ())),
            zero_weight=int((~used).sum()),
            ids=len(ids),
            transitions=int((inventory.has_next & used).sum()),
            ends=(int((inventory.terminal & used).sum()), int((cut & used).sum())),
            gaps=int((~inventory.has_next & ~is_last).sum()),
        )
        self.start_fit(seed=0, guided=False)

    @property
    def _train(self) -> Source:
        return self._sources["train"]

    def settings(self) -> dict[str, Any]:
        """The constructor's arguments as plain values. Data that are not in a file are only described."""
        return dict(self._settings)

    def with_validation(self, val_fraction: float) -> Self:
        other = copy(self)
        other.trainer, other._sources = None, {name: copy(source) for name, source in self._sources.items()}
        other._set_aside(val_fraction)
        other._bind()
        return other

    def _set_aside(self, val_fraction: float) -> None:
        """Make this share of the training episodes the validation rows, unless there are some."""
        train = self._train
        if "val" not in self._sources and val_fraction:
            if not isinstance(train, Indexed):
                raise ValueError(
                    "Validation rows cannot be split off a DataLoader or an IterableDataset. Pass `val`."
                )
            ids = train.inventory.ids
            aside = ids.ranks() < count_validation(len(ids), val_fraction)
            for name, rows in (("train", ~aside), ("val", aside)):
                with blamed_on(f"`{name}`"):
                    self._sources[name] = train.subset(rows.nonzero()[:, 0])

    def halves(self) -> list[Self]:
        if not isinstance(train := self._train, Indexed):
            raise ValueError(
                "A DataLoader or an IterableDataset cannot be divided by id. Pass the same transitions as "
                "arrays or as a Dataset."
            )
        first, halves = halve(train.inventory.ids.group)[1], [copy(self), copy(self)]
        for half, rows in zip(halves, (first, ~first), strict=True):
            half.trainer, half._sources = None, {"train": train.subset(rows.nonzero()[:, 0])}
            half.has_non_expert = False
            half._bind()
        return halves

    def reweighted(self, times: torch.Tensor | None) -> Self:
        if not isinstance(train := self._train, InMemory) or train.inventory.ids.labels is None:
            raise ValueError(
                "A Mixture must know which rows share a type. Pass the transitions as arrays, with "
                "`episode_ids`."
            )
        other = copy(self)
        other.trainer, other.has_non_expert = None, False
        other._sources = {
            "train": train.reweighted(1.0 if times is None else times[train.inventory.ids.group])
        }
        other._bind()
        return other

    @property
    def train_ids(self) -> pd.DataFrame:
        return self._train.inventory.ids.to_frame()

    # ---- Flat states, for closed forms and audits

    @property
    def sampled(self) -> bool:
        return self._train.sampled

    @property
    def rows(self) -> Rows:
        return self._train.rows

    @property
    def panel(self) -> Panel:
        return self._train.panel

    @property
    def val_panel(self) -> Panel | None:
        return self._sources["val"].panel if "val" in self._sources else None

    @property
    def val_rows(self) -> Rows | None:
        return self._sources["val"].rows if "val" in self._sources else None

    @property
    def val_ids(self) -> pd.DataFrame | None:
        return self._sources["val"].inventory.ids.to_frame() if "val" in self._sources else None

    @property
    def mass(self) -> float:
        return self._train.inventory.mass

    @property
    def always_available(self) -> list[bool]:
        return [column is None for column in self.schema.available]

    def load(self, needed_by: str) -> None:
        sampled = {
            name: source
            for name, source in self._sources.items()
            if name in ("train", "val") and source.sampled
        }
        for name, source in sampled.items():
            cells = 2 * len(source) * len(self.schema.state)
            if not isinstance(source, InMemory) or cells > LOADED_CELLS:
                reason = (
                    f"would take {cells:,} cells"
                    if isinstance(source, InMemory)
                    else "is read batch by batch"
                )
                raise ValueError(
                    f"{needed_by} needs all the rows in one table with these settings, and `{name}` "
                    f"{reason}. Pass fewer rows as arrays, or use GLADIUS, DeepPQR, IQLearn or TDCCP with a "
                    "network."
                )
        for source in sampled.values():
            source.resize_table(len(source))
            self._train_rows, self._shard = None, None

    def panels(self) -> Iterator[Panel]:
        return self._train.panels(self.place) if self.sampled else iter([self.shard.panel])

    def val_pieces(self) -> Iterator[Rows]:
        if (val := self._sources.get("val")) is None:
            return iter(())
        if val.sampled:
            return (panel.as_rows() for panel in val.panels(self.place))
        return iter([val.rows.shard(*self.place)])

    # ---- Batches

    @property
    def n_train_rows(self) -> int:
        return self._train.n_shuffled

    @property
    def n_batches(self) -> int:
        if self._train.own_batches:
            return self._train.own_batches
        size = self.batch_size or self.default_batch_size or (FALLBACK_BATCH_SIZE if self.sampled else None)
        count = 1 if size is None else -(-self.n_train_rows // size)
        return min(count, len(self._train.inventory.ids)) if self._whole_episodes else count

    def batch_of(self, rows: Rows) -> Batch:
        """A table's rows lack the episodes and the extras, so the first batch stands in where those count."""
        first = next(iter(self._train.batches(self.n_batches, self.place)))
        return _in_float32(first) if first.extras or self._whole_episodes else super().batch_of(rows)

    def train_batches(self, n_batches: int, *, seed: int, epoch: int, start: int) -> Iterator[Batch]:
        return map(_in_float32, self._train.batches(n_batches, self.place, (seed % 2**64, epoch), start))

    def ordered_batches(self, split: Split) -> Batches:
        train = self._train
        if split == "held" and isinstance(train, Indexed):
            return Batches(lambda: self._held_batches(train), lambda: self._count_batches(len(train.held)))
        name = {"held": "val", "predict": "test" if "test" in self._sources else "train"}.get(split, split)
        if (source := self._sources.get(name)) is None:
            return Batches(lambda: iter(()), lambda: 0)

        def length() -> int:
            return source.own_batches or self._count_batches(len(source))

        def batches() -> Iterator[Batch]:
            return map(_as_held if split == "held" else _in_float32, source.batches(length(), self.place))

        return Batches(batches, length)

    def in_order(self) -> Iterator[Batch]:
        """All the training rows, in the user's order."""
        return self._train.batches(self._train.own_batches or self._count_batches(len(self._train)), (0, 1))

    def by_episode(self) -> tuple[list[Label], torch.Tensor, torch.Tensor]:
        """The episodes' ids, the positions of their rows one episode after another, and their sizes."""
        inventory = self._train.inventory
        if not isinstance(self._train, Indexed) or inventory.ids.labels is None:
            raise ValueError(
                "The rows must be in episodes. Give a list of them, or arrays with `episode_ids`."
            )
        used = inventory.weights.nonzero()[:, 0]
        group, order = inventory.ids.group[used].sort(stable=True)
        return inventory.ids.labels, used[order], group.bincount(minlength=len(inventory.ids))

    def take(self, rows: torch.Tensor) -> Batch:
        """The training rows at these positions."""
        return _in_float32(cast(Indexed, self._train).take(rows))

    def held_rows(self) -> Batch:
        """Some of the rows that are held out to choose when to stop, as one batch."""
        held = cast(Indexed, self._train).held
        return self.take(held[:: 1 + len(held) // HELD_ROWS])

    def non_expert_batches(self) -> Iterator[Batch]:
        source = self._sources["non_expert"]
        return source.batches(source.own_batches or self._count_batches(len(source)), self.place)

    def _held_batches(self, train: Indexed) -> Iterator[Batch]:
        n_batches = self._count_batches(len(train.held))
        return map(_as_held, train.held_batches(n_batches, self.place) if n_batches else ())

    def _count_batches(self, n_rows: int) -> int:
        return -(-n_rows // (self.batch_size or max(self.default_batch_size or 0, FALLBACK_BATCH_SIZE)))


def _with_history(source: Source, length: int) -> Source:
    if length == 1:
        return source
    if not isinstance(source, InMemory):
        raise ValueError(
            "`history` needs arrays, episodes or a file. A Dataset or a DataLoader must stack its own frames."
        )
    return source.with_history(length)


def _batch_by_episode(source: Source) -> None:
    if not isinstance(source, Indexed) or source.inventory.ids.labels is None:
        raise ValueError(
            "`whole_episodes` needs arrays, episodes or a map-style Dataset, with `episode_ids`."
        )
    source.whole_episodes = True


def _in_float32(batch: Batch) -> Batch:
    batch.weights, batch.held, batch.first = batch.weights.float(), batch.held.float(), batch.first.float()
    return batch


def _as_held(batch: Batch) -> Batch:
    batch.held = batch.weights
    return _in_float32(batch)


def _check_loading(given: Mapping[str, Any], batch_size: Any, num_workers: Any) -> None:
    for name, value, least in (
        ("batch_size", 1 if batch_size is None else batch_size, 1),
        ("num_workers", num_workers, 0),
    ):
        if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
            raise ValueError(f"`{name}` must be a whole number of {least} or more; got {value!r}.")
    train = given["train"]
    if isinstance(train, DataLoader) and batch_size not in (None, train.batch_size):
        raise ValueError(
            f"`batch_size` is {batch_size}, but `train` is a DataLoader, which makes its own batches. Leave "
            "`batch_size` out, or pass the Dataset itself."
        )
    if not num_workers or any(map(is_dataset, given.values())):
        return
    loaders = {name: each for name, each in given.items() if isinstance(each, DataLoader)}
    if not loaders:
        raise ValueError(
            "`num_workers` applies to a Dataset. Arrays and files are indexed in memory, which is faster "
            "without workers. Leave it out."
        )
    for name, loader in loaders.items():
        if loader.num_workers != num_workers:
            raise ValueError(
                f"`num_workers` is {num_workers}, but `{name}` is a DataLoader with {loader.num_workers} of "
                "its own. Set them there, and leave `num_workers` out."
            )
