"""An estimator's optimiser and learning rates: the user's where given, and else chosen from the data."""

import warnings
from typing import Any

import torch

from irl_lightning.data.base import DecisionData
from irl_lightning.estimators.common import optimizers, requests
from irl_lightning.estimators.common.evaluation import Evaluated
from irl_lightning.estimators.common.optimizers import OptimizerArgument, SchedulerArgument
from irl_lightning.estimators.common.schedule import Schedule
from irl_lightning.recipe import RECIPE


class Optimized(Evaluated):
    """A model with one optimiser, and a `Schedule` that says how long it runs."""

    # The user's choices, where an estimator offers them. None leaves one to `default_rates`.
    lr: float | None = None
    weight_decay: float | None = None
    optimizer: OptimizerArgument | None = None
    lr_scheduler: SchedulerArgument | None = None

    has_prior = False  # whether its `penalty` has a strength that the held-out ids are to choose
    schedule: Schedule

    @property
    def fewest_last_steps(self) -> int:
        """The least length of the stage that follows the search."""
        return 0

    @property
    def backup_steps(self) -> int:
        """The steps in which a value network's targets move by one backup; 0 if there is no such network."""
        return 0

    @property
    def fixed_steps(self) -> int | None:
        """The default length of a fit whose loss on held-out rows says nothing of how good it is."""
        return None

    def default_rates(self) -> tuple[float, float]:
        """The learning rate and the weight decay."""
        return (RECIPE.full_batch_rate if self.data.n_batches == 1 else RECIPE.rate), 0.01

    def set_optimization(
        self,
        lr: float | None,
        weight_decay: float | None,
        optimizer: OptimizerArgument | None,
        lr_scheduler: SchedulerArgument | None,
    ) -> None:
        """For a constructor that offers these four. None leaves any that a subclass sets as an attribute."""
        for name, choice in zip(
            optimizers.SETTINGS, (lr, weight_decay, optimizer, lr_scheduler), strict=True
        ):
            setattr(self, name, getattr(type(self), name) if choice is None else choice)
        self.lr = optimizers.check_rate("lr", self.lr)
        self.weight_decay = optimizers.check_rate("weight_decay", self.weight_decay)
        optimizers.check_factories(
            self.optimizer, self.lr_scheduler, lr=self.lr, weight_decay=self.weight_decay
        )

    def record_optimization(self) -> None:
        """A tuner, or the user, may have changed these since construction: as attributes, or in `hparams`."""
        for name in ("lr", "weight_decay"):
            before, in_hparams = self.arguments.get(name), self.hparams.get(name)
            rate = optimizers.check_rate(name, getattr(self, name) if in_hparams == before else in_hparams)
            setattr(self, name, rate)
            if rate not in (None, before) and name in self.arguments:
                self.optimizer = optimizers.without(self.optimizer, name)
        self.arguments.update(
            {name: getattr(self, name) for name in optimizers.SETTINGS if name in self.arguments}
        )
        self.save_hyperparameters(self.settings())

    def plan_optimization(self, data: DecisionData) -> None:
        """Size the batches and make the schedule, by how much of the optimisation the user has taken over."""
        trainer = self.trainer
        manual = (
            any(choice is not None for choice in (self.lr, self.optimizer, self.lr_scheduler))
            or type(self).configure_optimizers is not Optimized.configure_optimizers
            or bool(requests.steering(trainer))
        )
        untouched = not (manual or self.weight_decay is not None or requests.gradient_options(trainer))
        self.size_batches(data, line_search=self.convex and untouched)
        line_search = self.convex and untouched and data.n_batches == 1
        size = self.mass_in_all * self.rescale
        self.schedule = Schedule(
            self.trainable(),
            manual=manual,
            line_search=line_search,
            size=size,
            fewest_last_steps=self.fewest_last_steps,
            backup_steps=self.backup_steps,
            fixed_steps=self.fixed_steps,
            fades=self.has_prior and not self.warm,
        )
        self.schedule.position.strength = self.schedule.position.chosen_strength = self.design.strength

    def configure_optimizers(self) -> Any:
        parameters = self.trainable()
        if not self.descends:
            return torch.optim.SGD([self.clock], lr=0.0)
        if self.schedule.line_search:
            return optimizers.line_search(parameters)
        if (make := optimizers.factory("optimizer", self.optimizer)) is not None:
            optimizer = optimizers.make_optimizer(
                make, parameters, lr=self.lr, weight_decay=self.weight_decay
            )
        else:
            lr, decay = self.default_rates()
            lr *= min(self.batch_growth**0.5, RECIPE.most_rate_growth)  # the square-root rule for Adam
            lr, decay = (
                lr if self.lr is None else self.lr,
                decay if self.weight_decay is None else self.weight_decay,
            )
            # The fused kernel walks a weight and its gradient in the order of their memory.
            fused = not self.trainer.gradient_clip_val and all(each.is_contiguous() for each in parameters)
            optimizer = torch.optim.AdamW(parameters, lr, weight_decay=decay, fused=fused)
        if self.has_reward and not self.convex and optimizer.defaults.get("line_search_fn"):
            warnings.warn(
                f"A line search may stall, since {type(self).__name__}'s loss stops some of its gradients. "
                "Leave line_search_fn out.",
                stacklevel=2,
            )
        validates = self.data.counts["held_out"] and requests.logs_each_validation(self.trainer)
        monitor = "val/loss" if validates else "loss/total"
        config = optimizers.make_scheduler(self.lr_scheduler, optimizer, monitor)
        if not self.schedule.manual:
            falling = torch.optim.lr_scheduler.MultiplicativeLR(
                optimizer, lambda _: self.schedule.rate_ratio()
            )
            config = {"scheduler": falling, "interval": "step"}
        return optimizer if config is None else {"optimizer": optimizer, "lr_scheduler": config}
