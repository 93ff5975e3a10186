"""The in-memory DataModule: from a table or transition arrays to batches of `Rows`."""

import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from lightning.pytorch import LightningDataModule

from irl_lightning.data.arrays import panel_from_arrays, read_npz
from irl_lightning.data.columns import by_index
from irl_lightning.data.files import find_files, read_tables
from irl_lightning.data.labels import plain_label
from irl_lightning.data.panel import Panel
from irl_lightning.data.rows import Rows
from irl_lightning.data.splits import split
from irl_lightning.data.tables import panel_from_table


class PanelDataModule(LightningDataModule):
    """Decisions of many agents over time, read and checked on construction.

    Args:
        path: A CSV, Parquet or .npz file, or a folder, glob or list of files. In Python, also a
            DataFrame or a mapping of transition arrays.
        id: The column, or columns, that identify an agent.
        time: The column of periods, as numbers or dates. A gap breaks the chain of transitions.
        state: The state columns. For transition arrays, names for them (x0, x1, ... by default).
        action: The column of chosen actions.
        terminal: A column that is true where the process ends after the row's choice.
        weight: A column of frequency weights.
        available: For each action that is not always open, the column that says when it is.
        categorical: State columns whose numbers are labels. Text columns need not be listed.
        val_fraction: The share of ids to set aside for validation.
        batch_size: Distinct transitions per step, over all devices. By default the estimator decides.
    """

    def __init__(
        self,
        path: str | list[str] | os.PathLike | pd.DataFrame | Mapping[str, Any],
        *,
        id: str | list[str] | None = None,
        time: str | None = None,
        state: str | list[str] | None = None,
        action: str | None = None,
        terminal: str | None = None,
        weight: str | None = None,
        available: dict[Any, str] | None = None,
        categorical: str | list[str] | None = None,
        val_fraction: float = 0.0,
        batch_size: int | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(val_fraction, int | float | np.number) or not 0 <= val_fraction < 1:
            raise ValueError(f"`val_fraction` must be at least 0 and below 1; got {val_fraction!r}.")
        if batch_size is not None and (not isinstance(batch_size, int | np.integer) or batch_size < 1):
            raise ValueError(f"`batch_size` must be a whole number of 1 or more; got {batch_size!r}.")
        if available is not None and not isinstance(available, Mapping):
            raise ValueError(f"`available` must map actions to column names; got {available!r}.")
        layout = {
            "id": _names(id, "id"),
            "time": _name(time, "time"),
            "state": _names(state, "state"),
            "action": _name(action, "action"),
            "terminal": _name(terminal, "terminal"),
            "weight": _name(weight, "weight"),
            "available": {plain_label(a): _name(c, "available") for a, c in (available or {}).items()},
            "categorical": _names(categorical, "categorical"),
        }
        whole, ids = _load(path, layout)
        self.panel, self.val_panel, self.val_ids = split(whole, ids, val_fraction)
        self.schema = self.panel.schema
        self.rows = self.panel.collapse()
        self.val_rows = None if self.val_panel is None else self.val_panel.collapse()
        self.counts = {
            "read": len(whole),
            "used": int(self.panel.weight.count_nonzero()),
            "held_out": len(whole) - len(self.panel),
            "ids": self.panel.n_groups,
            "transitions": int((self.panel.has_next & (self.panel.weight > 0)).sum()),
        }
        self.batch_size = None if batch_size is None else int(batch_size)
        # An estimator sets these three afresh for each fit.
        self.train_rows = self.rows  # less any columns that it screens out
        self.default_batch_size: int | None = None
        self.shuffle_seed = 0
        self._settings = {
            "path": _plain_path(path),
            **{argument: value or None for argument, value in layout.items()},
            "val_fraction": float(val_fraction),
            "batch_size": self.batch_size,
        }
        self._shard: tuple[Rows, tuple[int, int], Rows] | None = None

    @classmethod
    def from_arrays(
        cls,
        *,
        observations: Any,
        actions: Any,
        next_observations: Any,
        terminals: Any = None,
        dones: Any = None,
        timeouts: Any = None,
        episode_ids: Any = None,
        weights: Any = None,
        **options: Any,
    ) -> "PanelDataModule":
        """From one array row per transition. `options` go to the constructor."""
        arrays = {
            "observations": observations,
            "actions": actions,
            "next_observations": next_observations,
            "terminals": terminals,
            "dones": dones,
            "timeouts": timeouts,
            "episode_ids": episode_ids,
            "weights": weights,
        }
        return cls(arrays, **options)

    def settings(self) -> dict[str, Any]:
        """The constructor's arguments as plain values; `path` is None for data held in memory."""
        return dict(self._settings)

    @property
    def local_rows(self) -> Rows:
        """This process's share of `train_rows`, the same object on every call."""
        if self._shard is None or self._shard[0] is not self.train_rows or self._shard[1] != self._place:
            self._shard = (self.train_rows, self._place, self.train_rows.shard(*self._place))
        return self._shard[2]

    def train_dataloader(self) -> "Batches":
        return Batches(self._train_batches, self._n_train_batches)

    def val_dataloader(self) -> "Batches | NoValidation":
        if self.val_rows is not None:
            return Batches(self._val_batches, lambda: 1)
        # Lightning warns of an empty loader and of a missing one alike; here, empty is meant.
        warnings.filterwarnings("ignore", message="Total length of `NoValidation` across ranks is zero")
        return NoValidation()

    @property
    def _place(self) -> tuple[int, int]:
        return (0, 1) if self.trainer is None else (self.trainer.global_rank, self.trainer.world_size)

    def _n_train_batches(self) -> int:
        size = self.batch_size or self.default_batch_size
        return 1 if size is None else -(-len(self.train_rows) // size)

    def _train_batches(self) -> Iterator[Rows]:
        n_batches = self._n_train_batches()
        if n_batches == 1:
            yield self.local_rows
            return
        rank, world = self._place
        epoch = 0 if self.trainer is None else self.trainer.current_epoch
        order = np.random.default_rng([self.shuffle_seed % 2**64, epoch]).permutation(len(self.train_rows))
        # Even batches: a last one of a few rows would end each epoch on a noisy step.
        for batch in np.array_split(order, n_batches):
            yield self.train_rows.take(torch.from_numpy(batch[rank::world]))

    def _val_batches(self) -> Iterator[Rows]:
        if self.val_rows is not None:
            yield self.val_rows.shard(*self._place)


class Batches:
    """A sized iterable of ready batches, which Lightning leaves alone: no sampler, no collation."""

    def __init__(self, batches: Callable[[], Iterator[Rows]], length: Callable[[], int]) -> None:
        self._batches = batches
        self._length = length

    def __iter__(self) -> Iterator[Rows]:
        return self._batches()

    def __len__(self) -> int:
        return self._length()


class NoValidation:
    """A loader of no batches, with which Lightning skips validation."""

    def __iter__(self) -> Iterator[Rows]:
        return iter(())

    def __len__(self) -> int:
        return 0


def _load(path: Any, layout: dict[str, Any]) -> tuple[Panel, pd.DataFrame]:
    files: list[Path] = [] if isinstance(path, pd.DataFrame | Mapping) else find_files(path)
    if any(file.suffix.lower() == ".npz" for file in files):
        if len(files) > 1:
            raise ValueError("`path` may name one .npz file, and no other beside it. Join the arrays first.")
        path = read_npz(files[0])
    if isinstance(path, Mapping):
        for argument, value in layout.items():
            if value and argument not in ("state", "categorical"):
                raise ValueError(
                    f"`{argument}` names a column of a table, but the data is transition arrays. "
                    "Leave it out, or pass a DataFrame."
                )
        return panel_from_arrays(path, layout["state"], layout["categorical"])

    missing = [f"`{argument}`" for argument in ("id", "time", "state", "action") if not layout[argument]]
    if missing:
        raise ValueError(f"Say which columns of the table to use as {', '.join(missing)}.")
    if isinstance(path, pd.DataFrame):
        frame, where = path.rename(columns=str), by_index(path)
        levels = [name for name in frame.index.names if name is not None and name not in frame]
        frame = frame.reset_index(levels) if levels else frame
    else:
        single = [layout[argument] for argument in ("time", "action", "terminal", "weight")]
        used = [*layout["id"], *layout["state"], *filter(None, single), *layout["available"].values()]
        frame, where = read_tables(files, used, layout["id"], [layout["action"], *layout["categorical"]])
    return panel_from_table(frame, where, **layout)


def _name(value: Any, argument: str) -> str | None:
    if value is not None and not isinstance(value, str | int):
        raise ValueError(f"`{argument}` must be the name of one column; got a {type(value).__name__}.")
    return None if value is None else str(value)


def _names(value: Any, argument: str) -> list[str]:
    if value is None:
        return []
    names = [str(name) for name in ([value] if isinstance(value, str | int) else value)]
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"`{argument}` lists the column {name!r} twice. List it once.")
    return names


def _plain_path(path: Any) -> Any:
    if isinstance(path, str | os.PathLike):
        return os.fspath(path)
    return [_plain_path(item) for item in path] if isinstance(path, Sequence) else None
