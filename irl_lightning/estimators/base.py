"""What every estimator shares: its place in Lightning's loop, its findings and its checkpoint."""

import time
from copy import deepcopy
from dataclasses import asdict, replace
from typing import Any, ClassVar, Self

import torch
from lightning import LightningModule, Trainer
from torch import Tensor, nn

from irl_lightning.data import PanelDataModule, Rows, Schema
from irl_lightning.estimators.arguments import check_discount, check_positive, plain, recall, store
from irl_lightning.estimators.likelihood import log_likelihood
from irl_lightning.estimators.stages import ClosedForm, Descent, DivergenceError, Progress, Stage

__all__ = ["DivergenceError", "Estimator"]

FORMAT = 1
CHECKPOINT_KEY = "irl_lightning"
FULL_BATCH_ROWS = 20_000
SEEN_STATES = 10_000
OBSERVED_ROWS = 20_000


class Estimator(LightningModule):
    """An estimator of the reward behind a table of decisions.

    A subclass passes its constructor's `locals()` and writes four methods: `build` makes its modules from
    the schema, `prepare` adapts them to the training rows, `stages` lists the steps of the fit, and
    `forward` gives Q and the reward. The module, not the Trainer, decides when the fit has converged.
    """

    classes: ClassVar[dict[str, type["Estimator"]]] = {}
    distributes: ClassVar[bool] = True  # whether it trains on several processes, or off the CPU
    schema: Schema
    observed: Rows | None = None  # transitions that a model-free method keeps, for counterfactuals
    target: Self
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
        self.hparams.update(self.settings())
        # Lightning counts optimiser steps, and saves nothing while the count stands still. A closed-form
        # stage steps this parameter, which nothing reads.
        self.clock = nn.Parameter(torch.zeros(()))
        self.register_buffer("seen_states", torch.empty(0, 0, dtype=torch.float64))
        self.register_buffer("seen_counts", torch.empty(0, 0, dtype=torch.float64))
        self._stages: list[Stage] = []
        self._stage = 0
        self._columns: list[str] | None = None  # those that passed a screening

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

    # ---- What a method may use

    def settings(self) -> dict[str, Any]:
        """The constructor's arguments as plain values."""
        return {name: plain(argument) for name, argument in self.given.items()}

    def check_devices(self, trainer: Trainer) -> None:
        if not self.distributes and (trainer.world_size > 1 or trainer.strategy.root_device.type != "cpu"):
            raise ValueError(
                f"{type(self).__name__} solves one small problem exactly, in one CPU process. Use "
                "devices=1 and accelerator='cpu', or an estimator that distributes, such as GLADIUS or TDCCP."
            )

    def train_on(self, columns: list[int]) -> Rows:
        """Train on these state columns alone, which lets more rows collapse into one."""
        self._columns = [self.schema.state[column] for column in columns]
        if len(columns) < len(self.schema.state):
            self.data.train_rows = self.data.rows.merge(columns)
        return self.data.train_rows

    def keep_observed(self, rows: Rows) -> None:
        """Keep the transitions, or an even sample of them that stays within some 20 MB."""
        most = min(OBSERVED_ROWS, 1_000_000 // rows.states.shape[1])
        kept = rows.take(slice(None, None, -(-len(rows) // most)))
        rescale = self.size / self.mass
        self.observed = replace(kept, weight=kept.weight * rescale, first=kept.first * rescale)

    def total(self, tensor: Tensor) -> Tensor:
        """The sum of a tensor over the ranks."""
        if self.trainer.world_size == 1:
            return tensor
        return self.trainer.strategy.reduce(tensor.detach().contiguous().clone(), reduce_op="sum")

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
        return len(self.data.train_dataloader()) == 1

    # ---- Lightning's hooks

    def setup(self, stage: str) -> None:
        if stage != "fit":
            return
        data = self.data
        self.check_devices(self.trainer)
        self.schema = data.schema
        seed = self.trainer.strategy.broadcast(torch.initial_seed())
        data.train_rows, data.default_batch_size, data.shuffle_seed = data.rows, None, seed % 2**31
        self._columns = None
        # Weights count observations; shares that sum to one still stand for a row each.
        self.mass = float(data.rows.weight.sum())
        self.size = max(self.mass, len(data.rows))
        self.cpu()
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            self.build()
            self.prepare(data.rows)
        self._stages, self._stage, self.findings = self.stages(), 0, {}
        if self._descents() and len(data.train_rows) > FULL_BATCH_ROWS:
            data.default_batch_size = min(max(512, len(data.train_rows) // 64), 8192)
        counts = data.rows.counts()
        visits = counts.sum(1)
        most = visits.argsort(descending=True, stable=True)[
            : min(SEEN_STATES, int((visits > 0).sum()))
        ].sort()[0]
        self.seen_states, self.seen_counts = data.rows.states[most], counts[most]

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        players = [player for stage in self._descents() for player in stage.players]
        return [torch.optim.SGD([self.clock], lr=0.0), *(p.make_optimizer(self.full_batch) for p in players)]

    def on_train_start(self) -> None:
        self.rows = self.data.local_rows.to(self.device)
        optimizers = self.optimizers()
        self._clock, *others = optimizers if isinstance(optimizers, list) else [optimizers]
        players = [player for stage in self._descents() for player in stage.players]
        for player, optimizer in zip(players, others, strict=True):
            player.optimizer = optimizer
        self.eval()  # a line search needs the same loss twice, so dropout stays off
        self.begin()

    def begin(self) -> None:
        """Runs once `self.rows`, this rank's share of the training rows, is on the device."""

    def on_train_epoch_start(self) -> None:
        self._losses: dict[str, list[Tensor]] = {}
        self._started = time.perf_counter()
        self._epoch_open = True

    def training_step(self, batch: Rows, batch_index: int) -> None:
        stage = self._current()
        if isinstance(stage, Descent):
            weight = stage.weight(batch)
            share = weight / self.total(weight.sum()).clamp(min=1e-300)
            for player in stage.players:
                loss = player.step(batch, share, 1 / (self.size * self.trainer.world_size), self.total)
                self._losses.setdefault(player.name, []).append(loss)
        else:
            self._clock.step()
        # Closing the epoch here, not in a later hook, lets validation and callbacks see its outcome.
        if batch_index + 1 >= self.trainer.num_training_batches or self._out_of_steps():
            for name, figure in self._close_epoch().items():
                self.log(name, figure.float(), on_step=False, on_epoch=True, batch_size=1, sync_dist=True)

    def validation_step(self, batch: Rows, batch_index: int) -> None:
        if self.findings:
            self.log(
                "val/log_likelihood", self.mean_log_likelihood(batch).float(), batch_size=1, sync_dist=True
            )

    def on_train_end(self) -> None:
        if getattr(self, "_epoch_open", False):
            self._close_epoch(last=True)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["hyper_parameters"] = {name: store(name, item) for name, item in self.given.items()}
        checkpoint[CHECKPOINT_KEY] = {
            "format": FORMAT,
            "estimator": type(self).__name__,
            "schema": self.schema.to_plain(),
            "findings": self.findings,
            "observed": None if self.observed is None else dict(vars(self.observed)),
            "stage": self._stage,
            "progress": [asdict(stage.progress) for stage in self._descents()],
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved = checkpoint[CHECKPOINT_KEY]
        if not self._stages:
            self.schema = Schema.from_plain(saved["schema"])
            with torch.random.fork_rng(devices=[]):
                self.build()
        self.findings, self._stage = saved["findings"], saved["stage"]
        self.observed = saved["observed"] and Rows(**saved["observed"])
        for stage, progress in zip(self._descents(), saved["progress"], strict=False):
            stage.progress = Progress(**progress)
        # Tables and last layers take their sizes from the data, which a checkpoint comes without.
        for name, tensor in self.state_dict(keep_vars=True).items():
            stored = checkpoint["state_dict"].get(name)
            if stored is not None and stored.shape != tensor.shape:
                tensor.data = tensor.new_empty(stored.shape)

    # ---- The course of a fit

    def _descents(self) -> list[Descent]:
        return [stage for stage in self._stages if isinstance(stage, Descent)]

    def _current(self) -> Stage | None:
        return self._stages[self._stage] if self._stage < len(self._stages) else None

    def _out_of_steps(self) -> bool:
        return 0 <= self.trainer.max_steps <= self.trainer.global_step

    def _may_stop(self, stage: Descent) -> bool:
        """The Trainer's `min_epochs` is shared out among the descents."""
        descents = self._descents()
        turn = 1 + [id(each) for each in descents].index(id(stage))
        return self.current_epoch + 1 >= (self.trainer.min_epochs or 0) * turn / len(descents)

    @torch.no_grad()
    def _close_epoch(self, last: bool = False) -> dict[str, Tensor]:
        self._epoch_open = False
        last = last or self._out_of_steps() or self.current_epoch + 1 == self.trainer.max_epochs
        figures = {f"loss/{name}": torch.stack(losses).mean() for name, losses in self._losses.items()}
        self._check_finite(figures)
        stage = self._current()
        if isinstance(stage, Descent):
            may_stop = self._may_stop(stage)
            done = stage.finished(
                self.rows, self.size, self.total, steps=len(self.data.train_dataloader()), may_stop=may_stop
            )
            stage.after_epoch()
        else:
            done = stage is not None
            figures |= stage.solve() if stage else {}
        self._stage += done
        if last:
            # A fit that is cut short still ends with its closed forms, so that it can predict.
            for later in self._stages[self._stage :]:
                figures |= later.solve() if isinstance(later, ClosedForm) else {}
        figures["loss/choice"] = -self.mean_log_likelihood(self.rows)
        self._check_finite(figures)
        self._record(-float(figures["loss/choice"]), final=last or self._current() is None)
        self.trainer.should_stop |= self._current() is None
        speed = self.data.counts["used"] / (time.perf_counter() - self._started)
        return figures | {"speed/rows_per_second": torch.tensor(speed, device=self.device)}

    def _check_finite(self, figures: dict[str, Tensor]) -> None:
        for name, figure in figures.items():
            if not figure.abs() < 1e12:
                raise DivergenceError(
                    f"{type(self).__name__} diverged in epoch {self.current_epoch}: {name} is "
                    f"{float(figure):.3g}. Look for extreme values in the state columns, the anchor reward "
                    "or your own module, or go back to the default settings."
                )

    def mean_log_likelihood(self, rows: Rows) -> Tensor:
        fit = log_likelihood(self.logits(rows.states), rows.counts(), rows.available, self.scale)
        fit, mass = self.total(torch.stack([fit, rows.weight.sum()]))
        return fit / mass

    def _record(self, mean_log_likelihood: float, final: bool) -> None:
        own = self.describe()
        converged = final and all(stage.progress.settled for stage in self._descents())
        self.findings = own | {
            "loglik": mean_log_likelihood * self.mass,
            "rows": self.data.counts["used"],
            "data": dict(self.data.counts),
            "epochs": self.current_epoch + 1,
            "converged": converged and own.get("converged", True),
            "warnings": list(own.get("warnings", [])),
        }
        if self._columns is not None:
            self.findings["columns"] = self._columns
        if not self.findings["converged"]:
            self.findings["warnings"].append(
                "The fit stopped before it converged; treat the result as rough."
            )
        if final and (held := self.data.val_rows) is not None:
            held = held.to(self.device)
            fit = log_likelihood(self(held.states)[0], held.counts(), held.available, self.scale)
            self.findings["val_loglik"] = float(fit / held.weight.sum())
