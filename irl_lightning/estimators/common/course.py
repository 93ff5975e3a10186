"""The course of one fit: which stage runs, when it ends, and how it goes on from a checkpoint."""

import time
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from irl_lightning.data import Rows
from irl_lightning.data.batches import Cursor
from irl_lightning.estimators.common.stages import (
    ClosedForm,
    Descent,
    DivergenceError,
    Player,
    Progress,
    Stage,
    step_together,
)

if TYPE_CHECKING:
    from irl_lightning.estimators.base import Estimator

ROUND_STEPS = 250  # a long epoch renews its targets and last layers this often


class Course:
    """Whatever a method keeps outside its weights, its `begin` rebuilds from those of the round's start."""

    def __init__(self, model: "Estimator", stages: list[Stage]) -> None:
        self.model, self.stages, self.stage = model, stages, 0
        self.descents = [stage for stage in stages if isinstance(stage, Descent)]
        self.players: list[Player] = [player for stage in self.descents for player in stage.players]
        self.concluded = False
        self._round_start: list[Tensor] = []

    @property
    def current(self) -> Stage | None:
        return self.stages[self.stage] if self.stage < len(self.stages) else None

    @torch.no_grad()
    def start(self) -> None:
        model = self.model
        now = self._weights()
        self._set_weights(self._round_start or now)
        model.begin()
        self._round_start = self._weights()
        self._set_weights(now)
        self._losses: dict[str, list[Tensor]] = {}
        self._figures: dict[str, Tensor] = {}
        self._timer = time.perf_counter(), model.data.cursor.batch

    def step(self, batch: Rows) -> dict[str, Tensor]:
        """Train on a batch. Returns the figures of an epoch that it ends."""
        model, cursor = self.model, self.model.data.cursor
        if not cursor.batch:
            self._open_epoch()
        if isinstance(stage := self.current, Descent):
            for player, loss in zip(stage.players, self._descend(stage, batch), strict=True):
                self._losses.setdefault(player.name, []).append(loss)
        else:
            model.tick()
        cursor.batch += 1
        trainer = model.trainer
        out_of_steps = 0 <= trainer.max_steps <= trainer.global_step
        # Closing the epoch here, not in a later hook, lets validation and callbacks see its outcome.
        if cursor.batch >= trainer.num_training_batches or out_of_steps or not isinstance(stage, Descent):
            return self._close_epoch(last=out_of_steps or trainer.current_epoch + 1 == trainer.max_epochs)
        if cursor.batch % ROUND_STEPS == 0:
            with torch.no_grad(), model.full_precision():
                self._close_round(stage)
        return {}

    def finish(self) -> None:
        """Conclude a fit that something other than the module has ended."""
        if not self.concluded:
            with torch.no_grad():
                if isinstance(stage := self.current, Descent):
                    self._close_round(stage)
                self._solve_the_rest()
                self.model.recorder.record(self.model, final=True)

    def _descend(self, stage: Descent, batch: Rows) -> list[Tensor]:
        model = self.model
        # Dividing by an average batch's weight keeps the gradient unbiased, and needs no word between ranks.
        mass = model.batch_mass * (1 - model.held_share if stage.holds_out else 1)
        arguments = batch, stage.weight(batch) / mass, model.prior_weight, model.all_reduce
        if not model.full_batch:
            return step_together(stage.players, *arguments)
        with model.full_precision():  # a line search cannot tell a descent from half precision's rounding
            return [player.search(*arguments) for player in stage.players]

    @torch.no_grad()
    def _open_epoch(self) -> None:
        model = self.model
        with model.full_precision():
            self._solve_until_a_descent()
            if self.current is not None and not model.findings and not model.full_batch:
                # So that a checkpoint from within the first epoch can predict.
                model.recorder.record(model, final=False)

    def _close_round(self, stage: Descent) -> None:
        stage.after_epoch()
        self._round_start = self._weights()

    @torch.no_grad()
    def _close_epoch(self, last: bool) -> dict[str, Tensor]:
        model, stage, data = self.model, self.current, self.model.data
        figures = self._figures
        figures |= {f"loss/{name}": torch.stack(losses).mean() for name, losses in self._losses.items()}
        (started, first), trained = self._timer, time.perf_counter()
        self._check_finite(figures)
        with model.full_precision():
            if isinstance(stage, Descent):
                self.stage += stage.finished(
                    model.rows,
                    model.size,
                    model.all_reduce,
                    steps=data.n_batches,
                    may_stop=self._may_stop(stage),
                )
                self._close_round(stage)
                self._solve_until_a_descent()
            if last:
                self._solve_the_rest()
            self.concluded = last or self.current is None
            figures["loss/choice"] = -model.recorder.record(model, final=self.concluded)
        self._check_finite(figures)
        seconds = {"seconds": time.perf_counter() - model.started}
        model.history.append({name: float(figure) for name, figure in figures.items()} | seconds)
        model.trainer.should_stop |= self.current is None
        part = (data.cursor.batch - first) / data.n_batches if isinstance(stage, Descent) else 1.0
        speed = torch.tensor(part * data.counts["used"] / (trained - started), device=model.device)
        data.cursor, self._timer = Cursor(data.cursor.epoch + 1), (time.perf_counter(), 0)
        self._losses, self._figures = {}, {}
        return figures | {"speed/rows_per_second": speed}

    def _solve_until_a_descent(self) -> None:
        while isinstance(stage := self.current, ClosedForm):
            self._figures |= stage.solve()
            self.stage += 1

    def _solve_the_rest(self) -> None:
        """A fit that is cut short still ends with its closed forms, so that it can predict."""
        for stage in self.stages[self.stage :]:
            if isinstance(stage, ClosedForm):
                self._figures |= stage.solve()

    def _may_stop(self, stage: Descent) -> bool:
        """The Trainer's `min_epochs` is shared out among the descents."""
        trainer, turn = self.model.trainer, 1 + [id(each) for each in self.descents].index(id(stage))
        return trainer.current_epoch + 1 >= (trainer.min_epochs or 0) * turn / len(self.descents)

    def _check_finite(self, figures: dict[str, Tensor]) -> None:
        for name, figure in figures.items():
            if not figure.abs() < 1e12:
                raise DivergenceError(
                    f"{type(self.model).__name__} diverged in epoch {self.model.current_epoch}: {name} is "
                    f"{float(figure):.3g}. Look for extreme values in the state columns, the anchor reward "
                    "or your own module, or go back to the default settings."
                )

    def _weights(self) -> list[Tensor]:
        return [parameter.detach().clone() for parameter in self.model.parameters()]

    def _set_weights(self, weights: list[Tensor]) -> None:
        for parameter, weight in zip(self.model.parameters(), weights, strict=True):
            parameter.copy_(weight)

    # ---- The checkpoint

    def state(self) -> dict[str, Any]:
        data = self.model.data
        return {
            "stage": self.stage,
            "progress": [asdict(stage.progress) for stage in self.descents],
            "cursor": asdict(data.cursor),
            "shuffle_seed": data.shuffle_seed,
            "round_start": self._round_start if data.cursor.batch else [],
        }

    def restore(self, saved: dict[str, Any]) -> None:
        data, self.stage = self.model.data, min(saved["stage"], len(self.stages))
        for stage, progress in zip(self.descents, saved["progress"], strict=False):
            stage.progress = Progress(**progress)
        if "cursor" in saved:
            data.cursor, data.shuffle_seed = Cursor(**saved["cursor"]), saved["shuffle_seed"]
            self._round_start = saved["round_start"]
        # `begin` undoes the closed forms that end a fit, so a finished one solves them again.
        if not isinstance(self.current, Descent):
            while self.stage and isinstance(self.stages[self.stage - 1], ClosedForm):
                self.stage -= 1
