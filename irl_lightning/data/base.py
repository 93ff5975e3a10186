"""What an estimator asks of a DataModule, whether that holds a table or tensors."""

import warnings
from collections.abc import Iterator
from typing import Any, Literal, Protocol, Self, runtime_checkable

import numpy as np
import pandas as pd
import torch
from lightning.pytorch import LightningDataModule

from irl_lightning.data.batch import Batch, in_float32
from irl_lightning.data.batches import Batches, Cursor, NoValidation, Shard, batch_of
from irl_lightning.data.lives import Life
from irl_lightning.data.panel import Panel
from irl_lightning.data.prefetch import pinned
from irl_lightning.data.rows import Rows
from irl_lightning.data.schema import Schema

Split = Literal["held", "val", "test", "predict"]
PINNING_DEVICES = ("cuda",)


@runtime_checkable
class Adaptable(Protocol):
    """A module that builds its networks from the data."""

    def adapt(self, data: "DecisionData") -> None: ...


def check_splitting(val_fraction: Any, batch_size: Any) -> int | None:
    """Returns the batch size as a plain number."""
    if not isinstance(val_fraction, int | float | np.number) or not 0 <= val_fraction < 1:
        raise ValueError(f"`val_fraction` must be at least 0 and below 1; got {val_fraction!r}.")
    if batch_size is not None and (not isinstance(batch_size, int | np.integer) or batch_size < 1):
        raise ValueError(f"`batch_size` must be a whole number of 1 or more; got {batch_size!r}.")
    return None if batch_size is None else int(batch_size)


class DecisionData(LightningDataModule):
    """Transitions in two forms: `Batch`es for gradient steps, and `Rows` of flat states for closed forms.

    No loader here needs a sampler from Lightning. Each gives a process its own part of every batch, so all
    processes take the same number of steps, and a part may be empty.
    """

    schema: Schema
    counts: dict[str, int]  # as `counts.account` gives them; "held_out" are the validation rows
    batch_size: int | None  # the user's, over all processes
    kind = "decisions"  # of single agents; or "routes", or "game"
    laws: dict[str, Any] = {}  # noqa: RUF012 (it is replaced, and never changed)
    has_non_expert = False  # whether it also holds transitions that are not the expert's
    reads_ahead = True  # whether another thread may read its batches
    _device = torch.device("cpu")  # of the fit

    # ---- What a subclass defines

    def settings(self) -> dict[str, Any]:
        """The constructor's arguments as plain values."""
        raise NotImplementedError

    def with_validation(self, val_fraction: float) -> Self:
        """A module of the same rows that holds out this one's validation rows, or else this share of ids."""
        raise NotImplementedError

    def with_columns(self, names: list[str]) -> "DecisionData | None":
        """A module of the same rows whose state also has these columns, or None if the source lacks one."""
        return None

    def with_labels(self, name: str, argument: str) -> "DecisionData":
        """A module of the same rows whose states carry this column of labels, which `argument` names.

        It is this module if they do already, or if it has no other columns to read.
        """
        return self

    def with_horizon(self, horizon: int | Life, *, extrapolates: bool = True) -> "DecisionData":
        """A module of the same rows whose states hold the time, and whose process ends at the horizon.

        Args:
            extrapolates: Whether the model can value periods beyond the data. If not, it ends with those.
        """
        raise ValueError(
            "A horizon needs a table with a `time` column. For tensors, put the step in the observations and "
            "mark the last one as terminal."
        )

    def with_outcomes(self, names: list[str]) -> "DecisionData":
        """A module of the same rows whose panel also holds these columns, which may have blanks."""
        raise ValueError("`outcomes` are columns of a table. Use a PanelDataModule.")

    def halves(self) -> list[Self]:
        """Two modules that divide the training ids between them."""
        raise NotImplementedError

    def reweighted(self, times: torch.Tensor | None) -> Self:
        """A module of the training rows, with each id's weight multiplied by `times` [ids]."""
        raise NotImplementedError

    @property
    def train_ids(self) -> pd.DataFrame:
        """The id columns of each of `panel`'s groups."""
        raise NotImplementedError

    @property
    def sampled(self) -> bool:
        """Whether `rows` and `panel` are only a sample, because all the rows would not fit as a table."""
        raise NotImplementedError

    @property
    def rows(self) -> Rows:
        """The distinct training transitions."""
        raise NotImplementedError

    @property
    def panel(self) -> Panel:
        """The training rows one by one."""
        raise NotImplementedError

    @property
    def val_panel(self) -> Panel | None:
        raise NotImplementedError

    @property
    def val_rows(self) -> Rows | None:
        raise NotImplementedError

    @property
    def val_ids(self) -> pd.DataFrame | None:
        raise NotImplementedError

    @property
    def mass(self) -> float:
        """The weight of all the training rows, sampled or not."""
        raise NotImplementedError

    @property
    def always_available(self) -> list[bool]:
        """For each action, whether it is open in every training state."""
        raise NotImplementedError

    @property
    def n_train_rows(self) -> int:
        """The rows of one pass of `train_batches`, over all processes."""
        raise NotImplementedError

    def load(self, needed_by: str) -> None:
        """Stop sampling, for a method that needs every row at once; or refuse, naming that method."""
        raise NotImplementedError

    def panels(self) -> Iterator[Panel]:
        """This process's part of all the training rows, sampled or not, in pieces of whole ids."""
        raise NotImplementedError

    def val_pieces(self) -> Iterator[Rows]:
        """This process's part of all the validation rows."""
        raise NotImplementedError

    def train_batches(self, n_batches: int, *, seed: int, epoch: int, start: int) -> Iterator[Batch]:
        """This process's part of each batch of one shuffle, from batch `start` on.

        The same arguments give the same batches, on any number of processes.
        """
        raise NotImplementedError

    def ordered_batches(self, split: Split) -> Batches:
        """The rows of a split, unshuffled, in as many batches on every process; none if it has no rows.

        "held" are the rows on which a fit chooses when to stop, with that part of the weight as `weights`.
        "predict" are the test rows if there are any, and else the training rows, each in the user's order.
        """
        raise NotImplementedError

    def batch_of(self, rows: Rows) -> Any:
        """Return these rows as one batch, of the kind that the estimator's loss takes."""
        return batch_of(rows)

    def non_expert_batches(self) -> Iterator[Batch]:
        """This process's part of the non-expert transitions, coded as the training rows are."""
        raise NotImplementedError

    # ---- One fit

    def setup(self, stage: str) -> None:
        # Callbacks that copy the module, as weight averaging does, are set up after this hook and before
        # the module's own. The networks must exist by then.
        if stage == "fit" and self.trainer is not None:
            self._device = self.trainer.strategy.root_device
            if isinstance(module := self.trainer.lightning_module, Adaptable):
                module.adapt(self)

    def start_fit(self, seed: int, *, guided: bool = True) -> None:
        """Forget what the last fit's estimator set. Only a `guided` fit moves the cursor itself."""
        self.shuffle_seed, self.cursor, self._guided = seed, Cursor(), guided
        self.default_batch_size: int | None = None
        self.passes = 1  # over the rows in an epoch; more where one pass is only a few steps
        self.idle = False  # the estimator reads `rows` itself, and its one step needs no batch
        self.single = False  # it takes its training batches in float32
        self._train_rows: Rows | None = None
        self._shard: Shard | None = None

    @property
    def place(self) -> tuple[int, int]:
        """This process's rank, and the number of processes."""
        return (0, 1) if self.trainer is None else (self.trainer.global_rank, self.trainer.world_size)

    @property
    def train_rows(self) -> Rows:
        """`rows`, less any columns that the estimator has screened out."""
        return self.rows if self._train_rows is None else self._train_rows

    def train_on(self, columns: list[int] | None) -> None:
        """Keep only these state columns, if any are named, so that more of `train_rows` collapse."""
        if columns is not None and len(columns) < len(self.schema.state):
            self._train_rows, self._shard = self.rows.merge(columns), None

    @property
    def shard(self) -> Shard:
        """This process's part of `train_rows`, `panel` and `val_rows`."""
        if self._shard is None or (self._shard.rank, self._shard.world) != self.place:
            self._shard = Shard(self.train_rows, self.panel, self.val_rows, *self.place)
        return self._shard

    def keep_shard(self) -> Shard:
        """The shard, after which the other processes' rows need not stay in memory."""
        return self.shard

    @property
    def n_batches(self) -> int:
        """The batches of one pass over the rows."""
        size = self.batch_size or self.default_batch_size
        return 1 if size is None else max(-(-self.n_train_rows // size), 1 + self.sampled)

    def train_dataloader(self) -> Batches:
        if self.idle:
            return Batches(lambda: iter([()]), lambda: 1)
        return Batches(self._epoch, lambda: self.n_batches * self.passes)

    def val_dataloader(self) -> Batches | NoValidation:
        if self.counts["held_out"]:
            return self.ordered_batches("val")
        # Lightning warns of an empty loader and of a missing one alike; here, empty is meant.
        warnings.filterwarnings("ignore", message="Total length of `NoValidation` across ranks is zero")
        return NoValidation()

    def test_dataloader(self) -> Batches:
        return self.ordered_batches("test")

    def predict_dataloader(self) -> Batches:
        return self.ordered_batches("predict")

    def _for_device(self, batches: Iterator[Batch]) -> Iterator[Batch]:
        if self.trainer is None or self._device.type not in PINNING_DEVICES:
            return batches
        return pinned(batches, self._device, ahead=self.reads_ahead)

    def _epoch(self) -> Iterator[Batch]:
        # A generator, so that the cursor is read only once a checkpoint has restored it.
        cursor, n_batches = self.cursor, self.n_batches
        if not self._guided and self.trainer is not None:
            cursor = Cursor(self.trainer.current_epoch)
        first, start = divmod(cursor.batch, n_batches)
        for epoch in range(cursor.epoch * self.passes + first, (cursor.epoch + 1) * self.passes):
            batches = self.train_batches(n_batches, seed=self.shuffle_seed, epoch=epoch, start=start)
            yield from self._for_device(map(in_float32, batches) if self.single else batches)
            start = 0
