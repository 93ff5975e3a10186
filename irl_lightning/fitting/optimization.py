"""Chooses an estimator's batches, optimiser and schedule. The user's settings stand where given."""

import warnings
from typing import Any

import torch

from irl_lightning.data.base import DecisionData
from irl_lightning.fitting import trainer_options
from irl_lightning.fitting.schedule import Schedule
from irl_lightning.nets.design import is_flat
from irl_lightning.recipe import RECIPE
from irl_lightning.settings import optimizers

CONVEX_FULL_BATCH_ROWS = 100_000  # distinct rows


def record_settings(model: Any) -> None:
    """Take up a rate or a decay that a tuner or the user has set since construction, even in `hparams`."""
    arguments = model.arguments
    for name in ("lr", "weight_decay"):
        before, in_hparams = arguments.get(name), model.hparams.get(name)
        rate = optimizers.check_rate(name, getattr(model, name) if in_hparams == before else in_hparams)
        setattr(model, name, rate)
        if rate not in (None, before) and name in arguments:
            model.optimizer = optimizers.without(model.optimizer, name)
    arguments.update({name: getattr(model, name) for name in optimizers.SETTINGS if name in arguments})
    model.save_hyperparameters(model.settings())


def default_batch_rows(data: DecisionData, line_search: bool) -> int | None:
    """Return the rows of a batch on one device, or None if all the rows should make one batch."""
    n_rows = data.n_train_rows
    if not (line_search or is_flat(data.schema)):
        least, most = RECIPE.tensor_batch_rows
        return min(max(least, n_rows // RECIPE.tensor_batches), most)
    if data.sampled or n_rows > (CONVEX_FULL_BATCH_ROWS if line_search else RECIPE.full_batch_rows):
        least, most = RECIPE.batch_rows
        batches = RECIPE.control_batches if data.schema.controls else RECIPE.batches
        return min(max(least, n_rows // batches), most)
    return None


def make_schedule(model: Any, *, own_optimizer: bool) -> Schedule:
    """Size the batches and make the schedule, by how much of the optimisation the user has taken over.

    Args:
        own_optimizer: Whether a subclass configures the optimiser itself.
    """
    trainer, data = model.trainer, model.data
    chosen = any(choice is not None for choice in (model.lr, model.optimizer, model.lr_scheduler))
    manual = chosen or own_optimizer or bool(trainer_options.steering(trainer))
    untouched = not (manual or model.weight_decay is not None or trainer_options.gradient_options(trainer))
    line_search, growth = model.convex and untouched, 1.0
    if (size := model.default_batch_rows(data, line_search)) is not None:
        data.default_batch_size = max(size, min(size * model.batch_devices, -(-data.n_train_rows // 2)))
        growth = 1.0 if data.batch_size else data.default_batch_size / size
    if is_flat(model.schema) and data.batch_size is None and not line_search:
        data.passes = -(-RECIPE.steps_between_scores[0] // data.n_batches)
    data.idle = not model.uses_gradients
    schedule = Schedule(
        model.trainable(),
        manual=manual,
        line_search=line_search and data.n_batches == 1,
        size=model.mass_in_all * model.rescale,
        fades=model.has_prior and not model.warm,
    )
    schedule.batch_growth, schedule.n_batches = growth, data.n_batches
    schedule.holds_out = not model.convex and not (manual and trainer_options.has_limit(trainer))
    schedule.held_share = min(float(data.rows.held.sum()) / model.mass, 1 - 1e-9)
    schedule.position.strength = schedule.position.chosen_strength = model.design.strength
    return schedule


def configure_optimizers(model: Any) -> Any:
    """Return the optimiser and any scheduler, in the form that Lightning takes."""
    trainer, parameters = model.trainer, model.trainable()
    if model.schedule.line_search:
        return optimizers.line_search(parameters)
    if (make := optimizers.factory("optimizer", model.optimizer)) is not None:
        optimizer = optimizers.make_optimizer(make, parameters, lr=model.lr, weight_decay=model.weight_decay)
    else:
        lr, decay = model.default_rates()
        lr *= min(model.schedule.batch_growth**0.5, RECIPE.most_rate_growth)  # the square-root rule for Adam
        # The fused kernel walks a weight and its gradient in the order of their memory.
        fused = not trainer.gradient_clip_val and all(each.is_contiguous() for each in parameters)
        optimizer = torch.optim.AdamW(
            parameters,
            lr if model.lr is None else model.lr,
            weight_decay=decay if model.weight_decay is None else model.weight_decay,
            fused=fused,
        )
    if model.has_reward and not model.convex and optimizer.defaults.get("line_search_fn"):
        warnings.warn(
            f"A line search may stall, since {type(model).__name__}'s loss stops some of its gradients. "
            "Leave line_search_fn out.",
            stacklevel=2,
        )
    validates = model.data.counts["held_out"] and trainer_options.logs_each_validation(trainer)
    config = optimizers.make_scheduler(
        model.lr_scheduler, optimizer, "val/loss" if validates else "loss/total"
    )
    return optimizer if config is None else {"optimizer": optimizer, "lr_scheduler": config}
