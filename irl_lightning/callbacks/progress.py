"""One progress bar for the whole fit, shown only when someone is waiting for it."""

import sys
from typing import Any, cast

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from tqdm import tqdm

from irl_lightning.estimators.base import Estimator

DELAY_SECONDS = 2.0
SHOWN = ("loss/total", "val/log_likelihood")


class Progress(ProgressBar):
    """Counts optimiser steps and names the stage. The total is the estimator's plan, which may change."""

    def __init__(self) -> None:
        super().__init__()
        self._enabled = True
        self._bar: tqdm | None = None

    def disable(self) -> None:
        self._enabled = False

    def enable(self) -> None:
        self._enabled = True

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        model = cast(Estimator, pl_module)
        if self._enabled and (sys.stderr.isatty() or "ipykernel" in sys.modules):
            self._bar = tqdm(
                desc=_title(model),
                total=_total(trainer, model),
                initial=trainer.global_step,
                bar_format="{desc}: step {n_fmt}/{total_fmt} |{bar}| [{elapsed}<{remaining}{postfix}]",
                delay=DELAY_SECONDS,
                leave=False,
                dynamic_ncols=True,
            )

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any, **__: Any) -> None:
        if self._bar is None:
            return
        model = cast(Estimator, pl_module)
        self._bar.total = _total(trainer, model)
        self._bar.set_description_str(_title(model), refresh=False)
        # Reading the losses waits for the device, so do it only as often as the bar is redrawn.
        if self._bar.update(trainer.global_step - self._bar.n):
            metrics = trainer.callback_metrics
            self._bar.set_postfix({tag: float(metrics[tag]) for tag in SHOWN if tag in metrics})

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._close()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self._close()

    def _close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None


def _title(model: Estimator) -> str:
    return f"{type(model).__name__} ({model.stage_name})"


def _total(trainer: Trainer, model: Estimator) -> int:
    to_come = model.schedule.planned_steps - model.schedule.position.steps
    planned = trainer.global_step + to_come if model.uses_gradients else 1
    return max(planned if trainer.max_steps < 0 else min(planned, trainer.max_steps), trainer.global_step)
