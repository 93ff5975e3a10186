"""What every estimator shares: its place in Lightning's loop, its findings and its checkpoint."""

import time
from collections.abc import Iterable
from copy import deepcopy
from dataclasses import replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from irl_lightning.data import PanelDataModule, Rows, Schema
from irl_lightning.dp import log_policy
from irl_lightning.estimators.common.arguments import check_discount, check_positive, plain, recall, store
from irl_lightning.estimators.common.course import Course
from irl_lightning.estimators.common.devices import DeviceAware
from irl_lightning.estimators.common.file_format import CHECKPOINT_KEY, FORMAT, own_entry, reading_checkpoint
from irl_lightning.estimators.common.findings import Recorder
from irl_lightning.estimators.common.stages import DivergenceError, Stage

__all__ = ["DivergenceError", "Estimator"]

FULL_BATCH_ROWS = 20_000
OBSERVED_ROWS = 20_000
WATCHED_ROWS = 20_000


class Estimator(DeviceAware):
    """An estimator of the reward behind a table of decisions.

    A subclass passes its constructor's `locals()` and writes four methods: `build` makes its modules from
    the schema, `prepare` adapts them to the training rows, `stages` lists the steps of the fit, and
    `forward` gives Q and the reward. The module, not the Trainer, decides when the fit has converged.
    """

    classes: ClassVar[dict[str, type["Estimator"]]] = {}
    has_reward: ClassVar[bool] = True  # false where log π only stands in for one
    schema: Schema
    observed: Rows | None = None  # what a model-free method keeps, for counterfactuals and intervals
    observed_share: float = 1.0  # of the training rows' weight
    target: Self
    watched: Rows  # this rank's rows for `describe`: during a long fit a sample, and at its end all
    seen_states: Tensor  # [n, D]: the most visited training states
    seen_counts: Tensor  # [n, A]

    def __init_subclass__(cls) -> None:
        Estimator.classes.setdefault(cls.__name__, cls)

    def __init__(self, arguments: dict[str, Any]) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.given = {
            name: recall(name, item) for name, item in arguments.items() if name not in ("self", "__class__")
        }
        finite = self.given.get("horizon") is not None
        self.discount = check_discount(self.given.get("discount", 0.0), allow_one=finite)
        self.scale = check_positive("scale", self.given["scale"])
        self.findings: dict[str, Any] = {}
        self.history: list[dict[str, float]] = []  # each epoch's figures, and the "seconds" so far
        self.hparams.update(self.settings())
        # Lightning counts optimiser steps, and saves nothing while the count stands still. A closed-form
        # stage steps this parameter, which nothing reads.
        self.clock = nn.Parameter(torch.zeros(()))
        self.register_buffer("seen_states", torch.empty(0, 0, dtype=torch.float64))
        self.register_buffer("seen_counts", torch.empty(0, 0, dtype=torch.float64))
        self._course: Course | None = None

    # ---- What a method defines

    def build(self) -> None:
        """Make the modules, from `self.schema` and `self.given` alone."""
        raise NotImplementedError

    def prepare(self, rows: Rows) -> None:
        """Check the training rows, and size whatever depends on them."""

    def stages(self) -> list[Stage]:
        raise NotImplementedError

    def forward(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """Q and the reward, each [n, A], at states [n, D] in the user's units."""
        raise NotImplementedError

    def describe(self) -> dict[str, Any]:
        """The method's own findings: `identification`, and any `warnings`, `params` and `details`."""
        raise NotImplementedError

    def reward(self, states: Tensor) -> Tensor:
        """The reward alone, as ONNX export traces it; NaN where there is none."""
        return self(states)[1].masked_fill(~self.knows(states)[:, None], torch.nan)

    def encode(self, states: Tensor) -> Tensor:
        """The states as the method sees them."""
        return states

    def logits(self, states: Tensor) -> Tensor:
        """Q up to a function of the state, for a method that has it cheaper than Q."""
        return self(states)[0]

    def knows(self, states: Tensor) -> Tensor:
        """Whether the model has an answer at each state."""
        return torch.ones_like(states[:, 0], dtype=torch.bool)

    @property
    def streams(self) -> bool:
        """Whether it can be set up on a sample, and meet the other rows piece by piece."""
        return False

    # ---- What a method may use

    def settings(self) -> dict[str, Any]:
        """The constructor's arguments as plain values."""
        return {name: plain(argument) for name, argument in self.given.items()}

    def unfitted(self, **changes: Any) -> Self:
        """A new estimator with these settings but for the changes. A user's module is copied as it is."""
        return type(self)(**(deepcopy(self.given) | changes))

    def train_on(self, columns: list[int]) -> Rows:
        """Train on these state columns alone, which lets more rows collapse into one."""
        self.recorder.columns = [self.schema.state[column] for column in columns]
        if len(columns) < len(self.schema.state):
            self.data.train_on(columns)
        return self.data.train_rows

    def keep_observed(self, rows: Rows) -> None:
        """Keep the transitions, or an even sample of them that stays within some 20 MB."""
        most = min(OBSERVED_ROWS, 1_000_000 // rows.states.shape[1])
        kept = rows.take(slice(None, None, -(-len(rows) // most)))
        self.observed = replace(kept, weight=kept.weight * self.rescale, first=kept.first * self.rescale)
        self.observed_share = 1.0
        if len(kept) < len(rows) or self.data.sampled:
            self.observed_share = float(kept.weight.sum()) / self.mass_in_all

    def mean_log_likelihood(self, pieces: Iterable[Rows]) -> Tensor:
        sums = torch.zeros(2, dtype=torch.float64, device=self.device)
        for piece in pieces:
            rows = piece.to(self.device)
            log_p = rows.at(
                rows.index, lambda states, available: log_policy(self.logits(states), available, self.scale)
            )
            fit = rows.weight @ log_p.gather(1, rows.action[:, None])[:, 0].where(rows.weight > 0, 0.0)
            sums += torch.stack([fit, rows.weight.sum()])
        fit, mass = self.all_reduce(sums)
        return fit / mass

    def frozen(self) -> Self:
        """A copy whose predictions stay as they are while this model trains on."""
        copy = type(self).__new__(type(self))
        copy.__dict__.update(self.__dict__ | {"target": None})
        copy._modules, copy._buffers = deepcopy(self._modules), deepcopy(self._buffers)
        return copy

    def freeze_target(self) -> None:
        """Keep a frozen copy as `self.target`, for regression targets that must stand still."""
        self.__dict__["target"] = self.frozen()  # not a submodule: it has no place in the checkpoint

    @property
    def data(self) -> PanelDataModule:
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, PanelDataModule):
            raise ValueError("An estimator trains on a PanelDataModule: call fit(model, datamodule=data).")
        return data

    @property
    def full_batch(self) -> bool:
        return self.data.n_batches == 1

    @property
    def course(self) -> Course:
        assert self._course is not None
        return self._course

    @property
    def arguments(self) -> dict[str, Any]:
        """The constructor's arguments, by name."""
        return self.given

    @property
    def stage_name(self) -> str:
        """What the fit is doing, in a word or two."""
        return "done" if (stage := self.course.current) is None else stage.name

    @property
    def planned_steps(self) -> int:
        """The optimiser steps that the whole fit is now expected to take."""
        return max(self.trainer.global_step + 1, 25 * self.data.n_batches)

    # ---- Lightning's hooks

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: Any,
        map_location: Any = None,
        hparams_file: Any = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **kwargs: Any,
    ) -> Self:
        """As Lightning's, but the file chooses no code: it is unpickled only if `weights_only` is False."""
        # An instantiator that the file names would import any class that its hyper-parameters name.
        kwargs["_instantiator"] = None
        with reading_checkpoint():
            return super().load_from_checkpoint(
                checkpoint_path, map_location, hparams_file, strict, weights_only is not False, **kwargs
            )

    def setup(self, stage: str) -> None:
        if stage != "fit":
            return
        data, self.started, self.history = self.data, time.perf_counter(), []
        self.check_devices(self.trainer)
        if not self.streams:
            data.load(type(self).__name__)
        self.schema = data.schema
        seed = self.trainer.strategy.broadcast(torch.initial_seed())
        data.start_fit(seed % 2**31)
        self.recorder = Recorder()
        # Weights count observations; shares that sum to one still stand for a row each. `mass` and `size`
        # are of the rows in memory, which for a stream are a sample.
        self.mass, self.mass_in_all = float(data.rows.weight.sum()), data.mass
        self.size = max(self.mass, len(data.rows))
        self.rescale = self.size / self.mass
        self.prior_weight = 1 / (self.mass_in_all * self.rescale * self.trainer.world_size)
        self.cpu()
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            self.build()
            self.prepare(data.rows)
        self._course, self.findings = Course(self, self.stages()), {}
        if self.course.descents and (data.sampled or data.n_train_rows > FULL_BATCH_ROWS):
            data.default_batch_size = min(max(512, data.n_train_rows // 64), 8192)
        self.batch_mass = self.mass_in_all / data.n_batches
        self.held_share = min(float(data.rows.held.sum()) / self.mass, 1 - 1e-9)
        self.recorder.start(self)

    def transfer_batch_to_device(self, batch: Rows, device: torch.device, dataloader_idx: int) -> Rows:
        # A full batch is already there, and being the same object lets a method keep what it computed on it.
        return self.rows if batch is self.data.shard.rows else batch.to(self.device)

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        own = [player.make_optimizer(self.full_batch) for player in self.course.players]
        return [torch.optim.SGD([self.clock], lr=0.0), *own]

    def on_train_start(self) -> None:
        share = self.data.keep_shard()
        self.rows = share.rows.to(self.device)
        self.recorder.few_rows = self.rows if self.full_batch else share.at_most(WATCHED_ROWS).to(self.device)
        optimizers = self.optimizers()
        self._clock, *others = optimizers if isinstance(optimizers, list) else [optimizers]
        for player, optimizer in zip(self.course.players, others, strict=True):
            player.optimizer = optimizer
        self.eval()  # a line search needs the same loss twice, so dropout stays off
        self.course.start()

    def begin(self) -> None:
        """Runs once `self.rows`, this rank's share of the training rows, is on the device."""

    def tick(self) -> None:
        self._clock.step()

    def training_step(self, batch: Rows, batch_index: int) -> None:
        for name, figure in self.course.step(batch).items():
            self.log(name, figure.float(), on_step=False, on_epoch=True, batch_size=1, sync_dist=True)

    def validation_step(self, batch: Rows, batch_index: int) -> None:
        if self.findings:
            with self.full_precision():
                fit = self.mean_log_likelihood([batch])
            self.log("val/log_likelihood", fit.float(), batch_size=1, sync_dist=True)
            if self.history:
                self.history[-1]["val/log_likelihood"] = float(fit)

    def on_train_end(self) -> None:
        self.course.finish()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["hyper_parameters"] = {name: store(name, item) for name, item in self.given.items()}
        checkpoint[CHECKPOINT_KEY] = {
            "format": FORMAT,
            "estimator": type(self).__name__,
            "schema": self.schema.to_plain(),
            "findings": self.findings,
            "observed": None if self.observed is None else dict(vars(self.observed)),
            "observed_share": self.observed_share,
            "history": self.history,
            "stage": 0,
            "progress": [],
        }
        if self._course is not None and self._course.model is self:  # a frozen copy does not train on
            checkpoint[CHECKPOINT_KEY] |= self._course.state()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved = own_entry(checkpoint)
        self.history = saved.get("history", [])
        if self._course is not None:
            self._course.restore(saved)
            self.started -= self.history[-1]["seconds"] if self.history else 0.0
        else:
            self.schema = Schema.from_plain(saved["schema"])
            with torch.random.fork_rng(devices=[]):
                self.build()
        self.findings = saved["findings"]
        self.observed = saved["observed"] and Rows(**saved["observed"])
        if self.observed is not None:
            by_rows = float(self.observed.weight.sum()) / self.findings.get("rows", 1)
            self.observed_share = saved.get("observed_share", min(by_rows, 1.0))
        # Tables and last layers take their sizes from the data, which a checkpoint comes without.
        for name, tensor in self.state_dict(keep_vars=True).items():
            stored = checkpoint["state_dict"].get(name)
            if stored is not None and stored.shape != tensor.shape:
                tensor.data = tensor.new_empty(stored.shape)
