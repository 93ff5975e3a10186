"""Reads what the Trainer's options ask of a fit, and refuses those that a fit cannot honour."""

import os
from typing import Any

import numpy as np
from lightning.pytorch import LightningModule, Trainer, callbacks
from torch.nn.modules.batchnorm import _BatchNorm

from irl_lightning.checkpoints.file_format import own_entry
from irl_lightning.data import Schema
from irl_lightning.data.counts import comparable
from irl_lightning.fitting.preparation import other_layout
from irl_lightning.settings.optimizers import SETTINGS

# Older versions of Lightning have only the first.
_AVERAGERS = tuple(
    vars(callbacks)[name]
    for name in ("StochasticWeightAveraging", "WeightAveraging")
    if name in vars(callbacks)
)


def callbacks_of(trainer: Any, *kinds: type) -> list[Any]:
    return [each for each in trainer.callbacks if isinstance(each, kinds)]


def _callbacks(trainer: Trainer, *kinds: type) -> list[str]:
    return [type(each).__name__ for each in callbacks_of(trainer, *kinds)]


def put_first(trainer: Any, kinds: tuple[type, ...]) -> None:
    """Move these callbacks ahead of the user's, which then see a step's outcome. Tuners stay first."""
    tuners = callbacks.LearningRateFinder, callbacks.BatchSizeFinder
    trainer.callbacks.sort(key=lambda each: (not isinstance(each, tuners), not isinstance(each, kinds)))


def averages_weights(trainer: Trainer) -> bool:
    """Say whether a callback will replace the weights when training ends."""
    return bool(_callbacks(trainer, *_AVERAGERS))


def steering(trainer: Trainer) -> list[str]:
    """Return the names of the callbacks that take the learning rate, or the final weights, in hand."""
    return _callbacks(trainer, *_AVERAGERS, callbacks.LearningRateFinder, callbacks.BaseFinetuning)


def gradient_options(trainer: Trainer) -> list[str]:
    """Return the names of the options in use that have a meaning only for plain gradient steps."""
    options = {
        "gradient_clip_val": bool(trainer.gradient_clip_val),
        "accumulate_grad_batches": trainer.accumulate_grad_batches != 1,
    }
    accumulating = _callbacks(trainer, callbacks.GradientAccumulationScheduler)
    return [name for name, used in options.items() if used] + accumulating + steering(trainer)


def logs_each_validation(trainer: Trainer) -> bool:
    """Say whether every epoch ends with `val/…` figures, given validation rows."""
    return not trainer.barebones and trainer.limit_val_batches > 0 and trainer.check_val_every_n_epoch == 1


def has_limit(trainer: Trainer) -> bool:
    """Say whether the user has said how long to train."""
    return trainer.max_steps >= 0 or trainer.max_epochs not in (None, -1)


def may_stop(trainer: Trainer) -> bool:
    """Say whether a limit or a callback may end the fit, or pick its weights, before the schedule does."""
    picks = any(getattr(each, "monitor", None) for each in trainer.checkpoint_callbacks)
    return has_limit(trainer) or picks or bool(_callbacks(trainer, callbacks.EarlyStopping, callbacks.Timer))


def check_options(trainer: Trainer, model: Any) -> None:
    """Refuse the options that would have no effect on this estimator."""
    options = [name for name in SETTINGS if getattr(model, name) is not None] + gradient_options(trainer)
    if options and not model.uses_gradients:
        raise ValueError(
            f"{type(model).__name__} takes no gradient steps of the Trainer's with these settings, so "
            f"{' and '.join(options)} would have no effect. Leave that out."
        )
    if _callbacks(trainer, callbacks.StochasticWeightAveraging) and trainer.max_epochs in (None, -1):
        raise ValueError("StochasticWeightAveraging needs to know how many epochs train. Give max_epochs.")


def check_frozen(trainer: Trainer, model: LightningModule) -> None:
    """Refuse a callback that would change a frozen BatchNorm. The model must be in its training modes."""
    frozen = any(isinstance(part, _BatchNorm) and not part.training for part in model.modules())
    if frozen and _callbacks(trainer, callbacks.StochasticWeightAveraging):
        raise ValueError(
            "StochasticWeightAveraging would reset the statistics of a frozen BatchNorm. Use "
            "WeightAveraging, which keeps them."
        )


def steps_left(trainer: Trainer, epoch_steps: int, taken: int) -> tuple[int, int | None]:
    """Return the fewest and the most steps still asked for, once `taken` of this epoch's are done."""

    def by_epochs(epochs: int) -> int:
        return (epochs - trainer.current_epoch) * epoch_steps - taken

    least = max((trainer.min_steps or 0) - trainer.global_step, by_epochs(trainer.min_epochs or 0), 0)
    limits = [trainer.max_steps - trainer.global_step] * (trainer.max_steps >= 0)
    if trainer.max_epochs not in (None, -1):
        limits.append(by_epochs(trainer.max_epochs))  # type: ignore[arg-type]
    return least, min(limits, default=None)


def check_requeued(trainer: Trainer, model: Any, checkpoint: dict[str, Any]) -> None:
    """Refuse another fit's hpc_ckpt_* file, from which Lightning would resume unasked under SLURM."""
    path = str(trainer.ckpt_path or "")
    if not os.path.basename(path).startswith("hpc_ckpt_"):
        return
    saved, given = own_entry(checkpoint), checkpoint["hyper_parameters"]
    plain = {name: each for name, each in model.settings().items() if isinstance(each, str | int | float)}
    theirs, ours = Schema.from_plain(saved["schema"]), model.schema
    if (
        saved["estimator"] != type(model).__name__
        or any(
            given.get(name) != each for name, each in plain.items() if not isinstance(given.get(name), dict)
        )
        or comparable(saved["findings"].get("data", model.data.counts)) != comparable(model.data.counts)
        or other_layout(theirs, ours)
        or not np.allclose(theirs.mean, ours.mean, rtol=1e-9)
    ):
        raise ValueError(
            f"Lightning would resume from '{path}', which a requeue of another fit left behind. Remove it, "
            "or give each job its own default_root_dir."
        )
