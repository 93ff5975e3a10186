"""The DataModule: from a table, transition arrays or a stream of Parquet files to batches."""

import os
import pickle
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import IO, Any, Literal, Self

import numpy as np
import pandas as pd
import torch

from irl_lightning.data.added import Added
from irl_lightning.data.base import DecisionData, Split, check_splitting
from irl_lightning.data.batch import Batch
from irl_lightning.data.batches import Batches, Shard, batch_of
from irl_lightning.data.columns import MissingColumnError
from irl_lightning.data.history import panel_with_history
from irl_lightning.data.horizons import life_of, panel_with_life
from irl_lightning.data.ingest.layout import as_settings, check_layout, for_stream, plain_layout
from irl_lightning.data.ingest.memory import Memory
from irl_lightning.data.ingest.sources import (
    HeldTable,
    Reading,
    files_to_stream,
    load,
    load_alike,
    plain_path,
)
from irl_lightning.data.ingest.splits import halve
from irl_lightning.data.ingest.weights import warn_unless_counts
from irl_lightning.data.lags import check_history
from irl_lightning.data.lives import Life
from irl_lightning.data.panel import Panel
from irl_lightning.data.rows import Rows
from irl_lightning.data.tensors.source import blamed_on
from irl_lightning.data.wild import WILD
from irl_lightning.places import as_text, is_remote, locate

STREAM_ROWS = 2_000_000
HELD_SAMPLE_ROWS = 1_000_000  # of which the held-out ones are scored
EVALUATION_ROWS = 4096  # in a batch


class PanelDataModule(DecisionData):
    """Decisions of many agents over time, read and checked on construction.

    Args:
        path: A table's file, or a folder, glob or list of them; an .npz file; or a Minari data set's folder
            or local id. In Python, also a pandas or polars frame, transition arrays or a `MinariDataset`.
        id: The column, or columns, that identify an agent. Without it each row is another agent's, unless
            `time` never repeats.
        time: The column of periods, as numbers or dates; or several, such as the year and the month. A gap
            breaks the chain of transitions. A static model needs none.
        state: The state columns. For transition arrays, names for them (x0, x1, ... by default).
        action: The column of chosen actions, or several columns. In long data, the flag of the chosen row.
        actions: The choice set: a list of labels, or their number if they count from 0. By default it is the
            labels that occur, sorted.
        action_bounds: For a continuous action, (low, high): each a number, a list of them, or None for no
            bound. Without it, columns of many fractions are taken for an unbounded continuous action.
        alternative: For long data, which have a row for each alternative: the column that names it, or True
            to number the rows of each choice from 1.
        terminal: A column that is true where the process ends after the row's choice.
        weight: A column of weights.
        weight_kind: "frequency" if they count rows, as they do by default; "sampling" for a survey's.
        available: For each action that is not always open, the column that says when it is. In long data,
            one column.
        categorical: State columns whose numbers are labels. Text columns need not be listed.
        val_fraction: The share of ids to set aside for validation.
        batch_size: Distinct transitions per step, over all devices. By default the estimator decides.
        stream: Read Parquet files from disk batch by batch. By default, if they hold over two million rows.
        cache_dir: Where to keep a stream's sorted copy of the rows, for later runs. By default it is
            temporary.
        decimal: A text file's decimal mark, a point or a comma, where its numbers do not show it.
        encoding: A text file's encoding. By default it is detected.
        sheet: The sheet of an Excel workbook.
        header: For a text file without one, the columns' names; or False, to call them 0, 1, 2, ...
        date_format: How dates are written, as for strptime, where the column does not show it.
        missing: What a missing value does: "error", or "drop" its row and break the chain there.
        non_expert: Decisions of other agents, good or bad, in the same form as `path`. `IQLearn` learns from
            them where actions lead.
        player: For a `DynamicGame`, the column that names the player. `id` is then the market, and `state`
            the market's.
        previous: In a game, the column of a player's last action. By default that is read from the period
            before, and called "previous".
        laws: For state columns that move deterministically, a formula of the next value in the state and
            `action`, as in {"age": "age + 1"}. A fit checks them, and counterfactuals follow them. With a
            horizon, a structural estimator builds its grid from them.
        wild: What a number far beyond all the others of its column does, such as a code 9999: "drop" its row
            with a warning, or "keep" it as a true value.
        history: The number of periods that a state covers, the present one included. Each earlier period
            adds its state columns and its action, as `wear_lag1`, `action_lag1`, `wear_lag2` and so on.
    """

    def __init__(
        self,
        path: str | list[str] | os.PathLike | pd.DataFrame | Mapping[str, Any] | Any,
        *,
        id: str | list[str] | None = None,
        time: str | list[str] | None = None,
        state: str | list[str] | None = None,
        action: str | list[str] | None = None,
        actions: int | list[Any] | None = None,
        action_bounds: list[Any] | tuple[Any, Any] | None = None,
        alternative: bool | str | None = None,
        terminal: str | None = None,
        weight: str | None = None,
        weight_kind: Literal["frequency", "sampling"] | None = None,
        available: dict[Any, str] | str | None = None,
        categorical: str | list[str] | None = None,
        val_fraction: float = 0.0,
        batch_size: int | None = None,
        stream: bool | None = None,
        cache_dir: str | os.PathLike | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        sheet: str | int | None = None,
        header: bool | list[str] = True,
        date_format: str | None = None,
        missing: Literal["error", "drop"] = "error",
        non_expert: str | list[str] | os.PathLike | pd.DataFrame | Mapping[str, Any] | Any | None = None,
        player: str | None = None,
        previous: str | None = None,
        laws: dict[str, str | float] | None = None,
        wild: Literal["drop", "keep"] = "drop",
        history: int = 1,
    ) -> None:
        super().__init__()
        self._history = check_history(history)
        for name, setting in {"stream": stream, "alternative": alternative, "player": player}.items():
            if self._history > 1 and (setting or non_expert is not None):
                raise ValueError(
                    f"`history` does not go with `{name if setting else 'non_expert'}`. Add the earlier "
                    "periods to the table as columns."
                )
        self.batch_size = check_splitting(val_fraction, batch_size)
        layout = plain_layout(
            id=id,
            time=time,
            state=state,
            action=action,
            actions=list(range(actions)) if isinstance(actions, int) else actions,
            action_bounds=action_bounds,
            alternative=alternative,
            weight_kind=weight_kind,
            terminal=terminal,
            weight=weight,
            available=available,
            categorical=categorical,
            player=player,
            previous=previous,
        )
        self.kind = "game" if player else self.kind
        self._reading = Reading(
            decimal,
            encoding,
            sheet,
            header if isinstance(header, bool | str) else list(header),
            date_format,
            missing,
            wild,
        )
        if not isinstance(laws, Mapping | None):
            raise ValueError(
                f"`laws` must map columns to formulas, as in {{'age': 'age + 1'}}; got {laws!r}."
            )
        self.laws = {str(name): np.asarray(law).tolist() for name, law in (laws or {}).items()}
        self._layout, self._stream, self._source = layout, None, HeldTable(path)
        self._settings: dict[str, Any] = {
            "path": plain_path(path),
            **as_settings(layout),
            "val_fraction": float(val_fraction),
            "batch_size": self.batch_size,
            **({} if stream is None else {"stream": bool(stream)}),
            **({} if cache_dir is None else {"cache_dir": as_text(cache_dir)}),
            **self._reading.given(),
            **({"laws": self.laws} if self.laws else {}),
            **({"history": self._history} if self._history > 1 else {}),
        }
        self._memory: Memory | None = None
        self._spill: IO[bytes] | None = None
        self._files = files_to_stream(path, layout, stream if self._history == 1 else False, STREAM_ROWS)
        if self._files:
            from irl_lightning.data.stream import Stream

            check_layout(layout)
            folder = None if cache_dir is None else locate(cache_dir)
            if is_remote(folder):
                raise ValueError(f"cache_dir must be a local folder, as every step reads it; got {folder}.")
            self._stream = Stream(
                self._files,
                for_stream(layout),
                val_fraction=val_fraction,
                cache_dir=folder,
                date_format=date_format,
                keep_wild=wild == "keep",
            )
            self._sample = self._stream.sample.collapse()
            if weight is not None and weight_kind is None:
                warn_unless_counts(str(weight), self._stream.sample.weight.numpy())
            self.schema, self.counts = self._stream.schema, self._stream.counts
        else:
            self._read(path)
        if non_expert is not None:
            self.has_non_expert, self._settings["non_expert"] = True, plain_path(non_expert) or "<in memory>"
            with blamed_on("`non_expert`"):
                self._non_expert = load_alike(non_expert, self.schema, layout, self._reading)
        self.start_fit(seed=0, guided=False)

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
        for name in ("available", "next_available"):
            if not isinstance(options.get(name), Mapping | str):
                arrays[name] = options.pop(name, None)
        return cls(arrays, **options)

    def settings(self) -> dict[str, Any]:
        """The constructor's arguments as plain values; `path` is None for data held in memory."""
        return dict(self._settings)

    def with_validation(self, val_fraction: float) -> "PanelDataModule":
        """A module of the same rows that holds out this one's validation ids, or else this share of ids."""
        wanted: dict[str, Any] = {} if self.counts["held_out"] else {"val_fraction": val_fraction}
        if wanted and self._stream is not None:
            return PanelDataModule(**self._settings | wanted)
        memory = None if self._stream is not None else self._whole
        other = copy(self)
        other.trainer, other._settings = None, self._settings | wanted
        if wanted and memory is not None:
            other._memory = memory = memory.with_validation(val_fraction)
            other.schema, other.counts = replace(memory.schema, added=self.schema.added), memory.counts
        other.start_fit(seed=0)
        return other

    def with_columns(self, names: list[str]) -> "PanelDataModule | None":
        try:
            return self._read_again(names, cache_dir=None)
        except MissingColumnError:
            return None

    def with_labels(self, name: str, argument: str) -> "PanelDataModule":
        if name in self.schema.state or self.schema.parts or self.kind != "decisions":
            return self
        if self.has_non_expert or self.schema.lags or self.schema.life:
            given = "history" if self.schema.lags else "horizon" if self.schema.life else "non_expert"
            raise ValueError(f"With `{given}`, {argument} must be a state column. Add {name!r} to `state`.")
        try:
            other = self._read_again([name], categorical=[*(self._layout["categorical"] or ()), name])
        except ValueError as error:
            kind = MissingColumnError if isinstance(error, MissingColumnError) else ValueError
            raise kind(str(error).replace("`state`", f"`{argument}`")) from None
        if other is None:
            return self
        if other.counts != self.counts:
            raise ValueError(
                f"Column {name!r}, which `{argument}` names, is blank in some rows. Give every row a label."
            )
        states = [rows.states for rows in (other.rows, other.val_rows) if rows is not None]
        added = Added.of(torch.cat(states).unique(dim=0), 0 if other.sampled else other.counts["used"])
        other.schema = replace(other.schema, added=added)
        return other

    def with_horizon(self, horizon: int | Life, *, extrapolates: bool = True) -> "PanelDataModule":
        if self.schema.life is not None:
            return self
        if self.has_non_expert or self.schema.lags or self.schema.long:
            raise ValueError(
                "A horizon goes with neither `non_expert`, `history` nor a long table. Leave one out."
            )
        self.load("A horizon")
        other, memory = copy(self), self._whole
        panels = [each for each in (memory.panel, memory.val_panel) if each is not None]
        life = horizon if isinstance(horizon, Life) else life_of(panels, horizon, extrapolates=extrapolates)
        other._memory = memory = memory.mapped(lambda panel: panel_with_life(panel, life))
        other.trainer, other.schema, other.counts = None, memory.schema, memory.counts
        name = life.column if life.column.isidentifier() else f"`{life.column}`"
        other.laws = {life.column: f"{name} + {life.step:.17g}"} | self.laws
        other.start_fit(seed=0)
        return other

    def with_outcomes(self, names: list[str]) -> "PanelDataModule":
        if self._layout.get("outcomes") == names:
            return self
        source = self._settings["path"] or self._source.table
        if source is None or self.schema.long or not self.schema.clock:
            raise ValueError(
                "`outcomes` are columns of a table with a row for each choice. Give such a table."
            )
        for name in set(names) & set(self.schema.state):
            raise ValueError(
                f"{name!r} is an outcome, which is known only after the choice. Leave it out of `state`."
            )
        self.load("A model with outcomes")
        other = copy(self)
        other.trainer, other._layout = None, self._layout | {"outcomes": names}
        with warnings.catch_warnings(action="ignore"):  # the first reading gave them
            other._read(source)
        other.start_fit(seed=0)
        return other

    def _read_again(self, names: list[str], **changes: Any) -> "PanelDataModule | None":
        """Read the source with further state columns, or return None if it is not at hand."""
        settings = {key: each for key, each in self._settings.items() if key != "non_expert"} | changes
        settings |= {
            "path": settings["path"] or self._source.table,
            "state": [*self._layout["state"], *names],
        }
        if WILD not in self.counts:  # a far value of a further column must not take a row away
            settings["wild"] = "keep"
        if settings["path"] is None or self.schema.long or self.schema.lags or self.schema.life:
            return None
        with warnings.catch_warnings(action="ignore"):  # the first reading gave them
            return PanelDataModule(**settings)

    def halves(self) -> list["PanelDataModule"]:
        """Two modules that divide the training ids between them; of a stream, the ids of its sample."""
        group, first = halve(self.panel.group)
        panels = (replace(self.panel, group=group).select(rows) for rows in (first, ~first))
        return [self._of(panel, pd.DataFrame({"id": range(panel.n_groups)})) for panel in panels]

    def reweighted(self, times: torch.Tensor | None) -> Self:
        panel = self.panel
        if times is not None:
            panel = replace(
                panel, weight=panel.weight * times[panel.group], first=panel.first * times[panel.group]
            )
        return self._of(panel, self.train_ids)

    def _of(self, panel: Panel, ids: pd.DataFrame) -> Self:
        other = copy(self)
        other._memory = memory = Memory(panel, ids, {}, 0.0)
        other.trainer, other._stream, other.counts = None, None, memory.counts
        other.schema = replace(memory.schema, added=self.schema.added)
        other.start_fit(seed=0)
        return other

    # ---- All the rows. While several processes train, none of them may ask for these.

    @property
    def sampled(self) -> bool:
        """Whether `rows` is only a sample, of a stream whose transitions are too varied to collapse."""
        stream = self._stream
        return stream is not None and stream.collapsed is None and len(stream.sample) < len(stream)

    @property
    def rows(self) -> Rows:
        """The distinct training transitions."""
        if self._stream is None:
            return self._whole.rows
        return self._sample if self._stream.collapsed is None else self._stream.collapsed

    @property
    def panel(self) -> Panel:
        """The training rows one by one; of a stream, a sample."""
        return self._whole.panel if self._stream is None else self._stream.sample

    @property
    def val_panel(self) -> Panel | None:
        return self._whole.val_panel if self._stream is None else self._stream.val_sample

    @property
    def train_ids(self) -> pd.DataFrame:
        """The id columns of each of `panel`'s groups, for rows in memory."""
        return self._whole.train_ids

    @property
    def val_ids(self) -> pd.DataFrame | None:
        return self._whole.val_ids if self._stream is None else self._stream.val_ids()

    @property
    def val_rows(self) -> Rows | None:
        if self._stream is None:
            return self._whole.val_rows
        return None if self._stream.val_sample is None else self._stream.val_sample.collapse()

    @property
    def mass(self) -> float:
        """The weight of all the training rows, sampled or not."""
        return float(self.rows.weight.sum()) if self._stream is None else self._stream.mass

    @property
    def always_available(self) -> list[bool]:
        source = self.rows.available.all(0) if self._stream is None else self._stream.always_available
        return source.tolist()

    def load(self, needed_by: str) -> None:
        """Stop streaming, for a method that needs every row at once."""
        if self._stream is None:
            return
        if self._settings.get("stream"):
            raise ValueError(
                f"{needed_by} needs all the rows in memory with these settings, and the data are streamed. "
                "Set stream=False, or use GLADIUS, DeepPQR, IQLearn or TDCCP with their default functions."
            )
        added = self.schema.added
        self._read(self._files)
        self._stream, self.schema = None, replace(self.schema, added=added)

    def _read(self, path: Any) -> None:
        panel, ids, left_out = load(path, self._layout, self._reading)
        if self._history > 1:
            panel = panel_with_history(panel, self._history, self._layout["id"] or ())
        self._memory = Memory(panel, ids, left_out, self._settings["val_fraction"])
        self.schema, self.counts = self._memory.schema, self._memory.counts

    @property
    def _whole(self) -> Memory:
        if self._memory is None:
            assert self._spill is not None
            self._spill.seek(0)  # it stays open for any copy of this module
            self._memory, self._spill = pickle.load(self._spill), None  # our own file, which has no name
        return self._memory

    # ---- One fit

    def keep_shard(self) -> Shard:
        """With several processes, move the others' rows to disk, where a later fit finds them again."""
        shard = self.shard
        if shard.world > 1 and self._memory is not None:
            with suppress(OSError):  # with no room on disk, they stay in memory
                file = tempfile.TemporaryFile()  # noqa: SIM115
                pickle.dump(self._memory, file, pickle.HIGHEST_PROTOCOL)
                file.flush()
                self._memory, self._train_rows, self._spill = None, None, file
                self._source = HeldTable(None)
        return shard

    def panels(self) -> Iterator[Panel]:
        """This process's share of all the training rows, in pieces of whole ids."""
        shard = self.shard
        return iter([shard.panel]) if self._stream is None else self._stream.panels(shard.rank, shard.world)

    def val_pieces(self) -> Iterator[Rows]:
        """This process's share of all the validation rows."""
        shard = self.shard
        if self._stream is None:
            return iter([] if shard.val_rows is None else [shard.val_rows])
        return (part.as_rows() for part in self._stream.panels(shard.rank, shard.world, validation=True))

    @property
    def n_train_rows(self) -> int:
        """The rows of an epoch, over all processes."""
        if self._stream is not None and self.sampled:
            return len(self._stream)
        return len(self.train_rows) if self._shard is None else self._shard.rows_in_all

    def train_batches(self, n_batches: int, *, seed: int, epoch: int, start: int) -> Iterator[Batch]:
        shard = self.shard
        if self._stream is None or not self.sampled:
            return shard.batches(n_batches, seed=seed, epoch=epoch, start=start)
        where = {"seed": seed, "epoch": epoch, "start": start, "rank": shard.rank, "world": shard.world}
        return map(batch_of, self._stream.batches(n_batches, **where))

    def non_expert_batches(self) -> Iterator[Batch]:
        yield batch_of(self._non_expert.shard(*self.place))

    def ordered_batches(self, split: Split) -> Batches:
        """A table has no test rows of its own: "test" are its validation rows, or else all of them."""
        shard = self.shard
        if split == "held":
            rows = shard.at_most(HELD_SAMPLE_ROWS)
            rows = replace(rows, weight=rows.held).take(rows.held > 0)
        elif split == "predict":
            if self._stream is not None:
                raise ValueError("Trainer.predict cannot follow a stream's order. Use Result.predict.")
            rows = self.panel.as_rows().shard(shard.rank, shard.world)
        elif shard.val_rows is not None:
            rows = shard.val_rows
        else:
            rows = shard.rows.take(slice(None if split == "test" else 0))
        # Every process takes as many batches as the one with the most rows.
        count = -(-len(rows) // EVALUATION_ROWS)
        if self.trainer is not None and shard.world > 1:
            own = torch.tensor(count, device=self.trainer.strategy.root_device)
            count = int(self.trainer.strategy.reduce(own, reduce_op="max"))
        parts = [slice(i * EVALUATION_ROWS, (i + 1) * EVALUATION_ROWS) for i in range(count)]
        return Batches(lambda: (batch_of(rows, part) for part in parts), lambda: count)
