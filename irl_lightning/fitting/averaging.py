"""The callback that keeps a moving average of the weights, which is what a fit scores and ends with."""

from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

from irl_lightning.recipe import RECIPE


class Averaging(Callback):
    """Updates the average in the estimator's `schedule` after each optimiser step.

    Its span grows with the stage, so that it soon forgets the stage's first weights. Lightning's own
    `WeightAveraging` cannot start again at a stage, or go back to an earlier average.
    """

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._steps = trainer.global_step

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:  # type: ignore[override]
        schedule, stepped, self._steps = (
            pl_module.schedule,
            trainer.global_step > self._steps,
            trainer.global_step,
        )
        if not (stepped and schedule.averages and pl_module.uses_gradients) or pl_module.concluded:
            return
        position = schedule.position
        if not position.average:
            position.average = schedule.copy_weights()
            return
        span = min(1 + (position.steps + 1 - position.stage_start) / 8, RECIPE.averaged_steps)
        with torch.no_grad():
            torch._foreach_lerp_(position.average, schedule.parameters, 1 / span)
