"""What every estimator shares: its place in Lightning's loop.

The Trainer owns backward, stepping, clipping, accumulation, precision and DDP. An estimator gives it one loss
and one optimiser. Closed forms run once, after the last step; a method that has nothing else takes one
empty step.
"""

import time
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import asdict, replace
from typing import Any, ClassVar

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor
from torch.optim import LBFGS, Optimizer

from irl_lightning.data.base import DecisionData
from irl_lightning.data.batch import Batch
from irl_lightning.data.batches import Cursor, batch_of
from irl_lightning.estimators.common import optimizers, requests
from irl_lightning.estimators.common.arguments import plain
from irl_lightning.estimators.common.curves import Curves, DivergenceError, check_finite
from irl_lightning.estimators.common.file_format import CHECKPOINT_KEY
from irl_lightning.estimators.common.findings import Findings
from irl_lightning.estimators.common.optimization import Optimized
from irl_lightning.estimators.common.schedule import ALL_ROWS, DONE, Position
from irl_lightning.nets.modes import evaluating, running_statistics
from irl_lightning.recipe import RECIPE

__all__ = ["DivergenceError", "Estimator"]

WATCHED_ROWS, WATCHED_CELLS = 4096, 250_000


class Estimator(Optimized):
    """An estimator of the reward behind a table of decisions.

    A subclass writes `build`, `forward` and `describe`. One that `descends` adds a `loss`, and one with
    closed forms adds `solve`.
    """

    transient: ClassVar[tuple[str, ...]] = (
        "schedule",
        "_source",
        "_held",
        "_curves",
        "_findings",
        "_live",
        "_random_state",
        "stoppable",
    )

    concluded = False  # training has ended, and the closed forms are solved
    _live = False  # this is the fit itself, and not a trial of learning rates before it
    _random_state: Tensor | None = None
    # Wraps a closed form that is too long for a signal to wait for. Whoever holds signals back replaces it.
    stoppable: Callable[[], AbstractContextManager[Any]] = staticmethod(nullcontext)

    # ---- What a method defines

    def loss(self, batch: Batch) -> dict[str, Tensor]:
        """Named terms, each a mean over the batch. Their sum is minimised."""
        raise NotImplementedError

    def penalty(self) -> Tensor | None:
        """The negative log of a prior on the weights, in nats."""
        return None

    def score(self, terms: dict[str, Tensor]) -> Tensor:
        """The figure that training should lower on held-out rows, from the loss's terms on them."""
        return torch.stack(list(terms.values())).sum()

    def begin(self) -> None:
        """Runs before the first step, once `self.rows` is on the device."""

    def refresh(self) -> None:
        """Runs after an epoch and before a validation: bring the predictions in line with the weights."""

    def release(self) -> None:
        """Runs with the weights that the held-out ids chose, before those ids train too."""

    def begin_values(self) -> None:
        """Runs once the policy is final, before the stages that train a value network alone."""

    def values_have_settled(self) -> bool:
        """Runs at intervals in the first of those stages, which it ends."""
        return True

    def solve(self) -> None:
        """The closed forms that end a fit."""

    @property
    def refines(self) -> bool:
        """Whether `solve` makes a choice by the held-out ids."""
        return False

    # ---- Before training

    @LightningModule.trainer.setter  # type: ignore[attr-defined]
    def trainer(self, trainer: Trainer | None) -> None:
        # A fit ends by itself. Lightning would put 1000 epochs in place of no limit, as if the user had.
        if trainer is not None and trainer.max_epochs is None:
            trainer.fit_loop.max_epochs = -1
        LightningModule.trainer.fset(self, trainer)  # type: ignore[attr-defined]

    def adapt(self, data: DecisionData) -> None:
        """Set up for a fit. The DataModule calls this, before any callback copies the module."""
        trainer, self._source, self._started = self.trainer, data, time.perf_counter()
        self.check_devices(trainer)
        self.settle_in_worker()
        self.record_optimization()
        optimizers.warn_if_lost(optimizer=self.optimizer, lr_scheduler=self.lr_scheduler)
        if self.findings:  # a refusal must leave a fitted model as it is
            requests.check_requests(trainer, self, descends=self.descends)
        self.meet(data, trainer.strategy.broadcast(torch.initial_seed()))
        requests.check_requests(trainer, self, descends=self.descends)
        requests.check_frozen(trainer, self)

        self.batch_devices = trainer.world_size
        self.plan_optimization(data)
        manual = self.schedule.manual
        self._holds_out = not self.convex and (self.refines or not (manual and requests.has_limit(trainer)))
        self._holds_out &= not self.fixed_steps
        self._held_share = min(float(data.rows.held.sum()) / self.mass, 1 - 1e-9)
        self._findings, self._live, self.concluded = Findings(self), False, False

    def setup(self, stage: str) -> None:
        super().setup(stage)
        # Lightning warns of this whenever there is a DataModule, though ours leave the transfer alone.
        warnings.filterwarnings(
            "ignore", "You have overridden `transfer_batch_to_device` in `LightningModule`"
        )
        if stage == "fit":
            self.data  # noqa: B018  (refuses any other source of batches)

    def on_fit_start(self) -> None:
        self._live = True  # a learning-rate finder has had its turn by now

    def on_train_start(self) -> None:
        trainer, data, shard = self.trainer, self.data, self.data.keep_shard()
        self.rows = shard.rows.to(self.device)
        few = max(min(WATCHED_ROWS, WATCHED_CELLS // len(self.schema.state)), 1)
        self.watched = shard.at_most(few).to(self.device)
        self._curves, self.concluded = Curves(self), False
        # Dividing by an average batch's weight keeps the gradient unbiased, and needs no word between ranks.
        self._batch_mass = self.mass_in_all / data.n_batches / trainer.world_size
        self._held = data.ordered_batches("held") if self._holds_out and self.descends else None
        epoch_steps = -(-int(trainer.num_training_batches) // trainer.accumulate_grad_batches)
        least, limit = requests.steps_left(
            trainer, epoch_steps, data.cursor.batch // trainer.accumulate_grad_batches
        )
        self.schedule.parameters = self.trainable()
        self.schedule.begin(
            epoch_steps,
            least=least if self.descends else 0,
            limit=limit if self.descends else None,
            unchecked=not (self._held or self.convex),
        )
        with evaluating(self), self.full_precision():
            self.begin()
            if self._live and self.schedule.position.stage == DONE:
                self._conclude()
            elif self._live and self.descends:  # so that a checkpoint from the first epoch can predict
                self._findings.record(self, final=False, settled=False)
        if self._random_state is not None:
            torch.set_rng_state(self._random_state)
            self._random_state = None

    # ---- A step

    def on_train_batch_start(self, batch: Batch, batch_idx: int) -> None:
        self.data.cursor.batch += 1
        self._curves.start_batch()

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        if not self.descends:
            return 0 * self.clock
        mass = self._batch_mass
        if self._holds_out and self.schedule.position.stage != ALL_ROWS:
            batch, mass = replace(batch, weights=batch.weights - batch.held), mass * (1 - self._held_share)
        with running_statistics(self) if len(batch) == 1 else nullcontext():
            terms = self.loss(batch)
        share = batch.weights.sum() / mass
        loss = share * sum(terms.values())
        if (penalty := self.penalty()) is not None:
            loss = loss + penalty / (self.mass_in_all * self.rescale)
        self._curves.note(terms, share)
        return loss if self.trainer.world_size == 1 else self._shared(loss)

    def _shared(self, loss: Tensor) -> Tensor:
        """The loss as several ranks need it."""
        # DDP waits for a gradient of every parameter, and a user's module may leave some unused.
        loss = loss + 0 * sum(each.flatten()[:1].sum() for each in self.parameters() if each.requires_grad)
        if isinstance(self.trainer.optimizers[0], LBFGS):  # a line search must see one value on every rank
            loss = self.all_reduce(loss) / self.trainer.world_size + (loss - loss.detach())
        return loss

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        if self.descends and self._curves.due:
            self._curves.note_gradient(optimizer)

    def optimizer_step(
        self,
        epoch: int,
        batch_idx: int,
        optimizer: Any,
        optimizer_closure: Callable[[], Any] | None = None,
    ) -> None:
        # The books are kept here, and not in a later hook, so that every callback sees their outcome.
        optimizer.step(closure=optimizer_closure)
        trainer, position = self.trainer, self.schedule.position
        if self._live and not self.concluded:
            if self.descends:
                self._curves.log_step(optimizer)
                hooks = map(self._at_rest, (self.release, self.begin_values, self.values_have_settled))
                self.schedule.step(self._score, *hooks)
            else:
                position.stage, position.settled = DONE, True
            if self._curves.ends_epoch or position.stage == DONE:
                self._close_epoch()
        if self.data.cursor.batch >= trainer.num_training_batches:
            self.data.cursor = Cursor(self.data.cursor.epoch + (not trainer.overfit_batches))

    def _score(self) -> float:
        batches = self._held or [
            batch_of(self.rows if self.convex and self.schedule.line_search else self.watched)
        ]
        with evaluating(self), self.full_precision():
            self.share_buffers()
            on_device = (batch.to(self.device) for batch in batches)
            terms = self.means(self.weighted(self.loss(batch), batch) for batch in on_device)
            score = self.score(terms)
            if self.convex and (penalty := self.penalty()) is not None:
                score = score + penalty / (self.mass_in_all * self.rescale)
        check_finite(self, {"the score": score})
        self._curves.log({"loss/held_out": score} if self._held else {})
        return float(score)

    def _at_rest(self, hook: Callable[[], Any]) -> Callable[[], Any]:
        """The hook, run in evaluation mode and full precision, with the same buffers on every rank."""

        def run() -> Any:
            with evaluating(self), self.full_precision():
                self.share_buffers()
                return hook()

        return run

    def on_validation_epoch_start(self) -> None:
        # The weights have moved since the last epoch's end, or a callback has just put its average in.
        trainer = self.trainer
        if trainer.state.fn == "fit" and not trainer.sanity_checking and self.descends and not self.concluded:
            with evaluating(self), self.full_precision():
                self.share_buffers()
                self.refresh()
                self._findings.record(self, final=False, settled=False)

    def figures(self, batch: Batch) -> dict[str, Tensor]:
        figures = super().figures(batch)
        if self.descends and "schedule" in vars(self):
            figures["loss"] = torch.stack(list(self.loss(batch).values())).sum()
        return figures

    # ---- The end of an epoch, and of the fit

    def _close_epoch(self) -> None:
        trainer, done = self.trainer, self.schedule.position.stage == DONE
        figures = self._curves.close_epoch()
        last = (
            done
            or trainer.current_epoch + 1 == trainer.max_epochs
            or trainer.global_step == trainer.max_steps
        )
        with evaluating(self), self.full_precision():
            self.share_buffers()
            # A callback that averages the weights puts them in place only when training ends.
            if last and not requests.averages_weights(trainer):
                fit = self._conclude()
            else:
                self.refresh()
                fit = self._findings.record(self, final=False, settled=False)
        trainer.should_stop |= done
        check_finite(self, {"loss/choice": fit})
        if not self.descends:
            figures = self._curves.log_closed_form(fit)
        self.history.append(
            {"loss/choice": -float(fit)} | figures | {"seconds": time.perf_counter() - self._started}
        )

    def _conclude(self) -> Tensor:
        """Settle on the weights, solve the closed forms and record the findings."""
        position = self.schedule.position
        if position.stage != DONE:
            self.schedule.interrupt(self.release)
        self.design = replace(self.design, strength=position.chosen_strength)
        try:
            self.solve()
        except torch.linalg.LinAlgError as error:
            raise ValueError(
                f"{type(self).__name__} met a matrix that is singular or not finite. Look for columns or "
                "terms of the utility that repeat one another or are of extreme size, and for a discount "
                "too near 1."
            ) from error
        self.concluded = True
        self.trainer.should_stop |= position.stage == DONE
        fit = self._findings.record(self, final=True, settled=position.settled)
        if self.descends and not self.convex:
            self.findings["recipe"] = plain(asdict(RECIPE))
        if position.calibration:
            self.findings["calibration"] = position.calibration
        return fit

    def on_train_end(self) -> None:
        if self._live and not self.concluded:  # something other than the module has ended the fit
            with evaluating(self), self.full_precision():
                self.share_buffers()
                if requests.averages_weights(self.trainer):
                    self.schedule.averages = False
                self._conclude()

    def on_fit_end(self) -> None:
        super().on_fit_end()
        if not self.findings:
            raise ValueError(
                "The Trainer took no step: it has reached its max_epochs or max_steps. Use a new one."
            )

    def leave_device(self) -> None:
        super().leave_device()
        vars(self).pop("_curves", None)
        if "schedule" in vars(self):
            position = vars(self.schedule.position)
            position.update(move_data_to_device(position, "cpu"))

    @property
    def stage_name(self) -> str:
        """What the fit is doing, in a word or two."""
        stage = self.schedule.position.stage
        return stage if self.descends or stage == DONE else "solving"

    @property
    def planned_steps(self) -> int:
        """The optimiser steps that the whole fit is now expected to take."""
        to_come = self.schedule.planned_steps - self.schedule.position.steps
        return self.trainer.global_step + to_come if self.descends else 1

    @property
    def finished(self) -> bool:
        """Whether the fit was ended by its own schedule, and not by one of the Trainer's limits."""
        return self.schedule.position.stage == DONE

    # ---- The checkpoint

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.record_optimization()
        super().on_save_checkpoint(checkpoint)
        if "schedule" not in vars(self) or "loops" not in checkpoint:  # a copy does not train on
            return
        # A callback that averages the weights saves its own copy, which has not followed the closed forms.
        checkpoint["state_dict"].update(self.state_dict() if self.concluded else self.named_constants())
        checkpoint[CHECKPOINT_KEY]["fit"] = {
            "position": dict(vars(self.schedule.position)),
            "cursor": dict(vars(self._source.cursor)),
            "shuffle_seed": self._source.shuffle_seed,
            "random_state": torch.get_rng_state(),
            "batch_devices": self.batch_devices,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        resumes = "schedule" in vars(self) and self._trainer is not None and self.trainer.state.fn == "fit"
        if resumes and "loops" in checkpoint:
            requests.check_requeued(self.trainer, self, checkpoint)
        super().on_load_checkpoint(checkpoint)
        if not resumes:
            return
        self._started -= self.history[-1]["seconds"] if self.history else 0.0
        if saved := checkpoint[CHECKPOINT_KEY].get("fit"):
            self.batch_devices = saved.get("batch_devices", 1)  # the cursor counts batches of that size
            self.plan_optimization(self.data)
            self.schedule.position, self._random_state = Position(**saved["position"]), saved["random_state"]
            self.data.cursor, self.data.shuffle_seed = Cursor(**saved["cursor"]), saved["shuffle_seed"]
