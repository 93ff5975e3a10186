"""Validation of a fit against exact dynamic programming."""

import warnings
from functools import partial
from time import perf_counter
from typing import Any, cast

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.utilities.seed import isolate_rng

from irl_lightning.callbacks.control_truth import ControlTruth
from irl_lightning.callbacks.errors import against_observed, against_truth
from irl_lightning.callbacks.observed import Observed
from irl_lightning.callbacks.pacing import Pacer
from irl_lightning.callbacks.ranks import on_first_rank
from irl_lightning.callbacks.truth import Truth
from irl_lightning.dp import (
    FiniteMDP,
)
from irl_lightning.envs.control import Control
from irl_lightning.estimators.base import Estimator
from irl_lightning.inference.states import has_images

TIME_SHARE = 0.05
# The wait before the first measurement, whose cost is not yet known. A quick fit of a large MDP pays once.
SECONDS_PER_STATE = 1e-3
# Where that is too long, the set-up is the guide: a measurement costs two or three of them, and the wait
# must pay for the set-up, the first measurement and the final one.
SETUPS_TO_WAIT = (1 + 2.5 + 2.5) / 0.07


class ExactDP(Callback):
    """Log how far the estimator is from the exact solution of an MDP, under `dp/…`.

    It takes about a twentieth of the training time, and always measures the final model. Its figures are
    those of a stationary problem, so it skips a model with a finite horizon. With several processes
    the first one measures, on its own device, while the others wait.

    Args:
        mdp: The true model, with `states` holding the data's state columns. Without one, the transitions
            are the observed frequencies, and only the figures that need no truth are logged. For
            continuous actions, a simulator such as `envs.LinearQuadratic`.
        observations: What the model sees of each of the mdp's S states, if that is not `mdp.states`: an array
            [S, ...], or [S, K, ...] for K observations of each; a dict of such arrays; a table with S·K rows,
            those of state 0 first; or a function from a state's number to its observation, or to K of them.
            With several, each figure is the mean over the K sets. A training row counts as a visit to the
            state with the nearest observation.

    Attributes:
        latest: The last figures by tag; after the fit, those of the final model.
    """

    def __init__(self, mdp: FiniteMDP | Control | None = None, *, observations: Any = None) -> None:
        if mdp is not None and not isinstance(mdp, FiniteMDP | Control):
            raise ValueError(f"mdp must be a FiniteMDP, such as env.mdp, not {type(mdp).__name__}.")
        if isinstance(mdp, FiniteMDP) and mdp.horizon is not None:
            raise ValueError("mdp has a finite horizon, and ExactDP compares with a stationary solution.")
        if not isinstance(mdp, FiniteMDP) and observations is not None:
            raise ValueError("observations describe the states of a finite true model. Pass that as mdp too.")
        self.mdp, self.observations = mdp, observations
        self.latest: dict[str, float] = {}
        self._reference: Truth | ControlTruth | Observed | None = None  # on the first rank alone
        self._pacer: Pacer | None = None

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.latest, self._reference, self._pacer = {}, None, None
        model = cast(Estimator, pl_module)
        if not model.tabulates:
            raise ValueError(
                f"ExactDP checks one reward of single agents. Leave it out for {type(model).__name__}."
            )
        if model.lifetime is not None:
            if self.mdp is not None:
                warnings.warn("ExactDP is skipped, as the model has a finite horizon.", stacklevel=2)
            return
        if self.mdp is None and model.schema.controls:
            warnings.warn(
                "ExactDP is skipped, as it cannot build an MDP from continuous actions.", stacklevel=2
            )
            return
        if self.mdp is not None and isinstance(self.mdp, Control) != bool(model.data.schema.controls):
            raise ValueError(
                "Of ExactDP's true model and the data, one has continuous actions and one has not."
            )
        if self.mdp is None and has_images(model.schema):
            warnings.warn(
                "ExactDP is skipped, as it cannot build an MDP from images. Give it the true one, and what "
                "each state looks like: ExactDP(mdp, observations=...).",
                stacklevel=2,
            )
            return
        delay = on_first_rank(trainer, partial(self._set_up, model))
        self._pacer = Pacer(TIME_SHARE, delay)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any, **__: Any) -> None:
        if self._pacer is not None and self._pacer.due_on_all_ranks(trainer):
            with self._pacer.running():
                self._measure(trainer, cast(Estimator, pl_module))

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._pacer is None:
            return
        # Not on_train_end: estimators finalise in theirs, which runs after the callbacks'.
        self._measure(trainer, cast(Estimator, pl_module))
        # Only here: reading callback_metrics in the middle of an epoch would reduce its logged values early.
        trainer.callback_metrics.update(
            {tag: torch.tensor(figure, dtype=torch.float64) for tag, figure in self.latest.items()}
        )

    def _set_up(self, model: Estimator) -> float:
        """Make the reference, and return the seconds to wait before the first measurement."""
        data, started = model.data, perf_counter()
        if isinstance(self.mdp, Control):
            self._reference = ControlTruth(self.mdp, model.schema, data.rows)
            n_states, n_views = len(self._reference.states), 1
        elif self.mdp is None:
            self._reference = Observed(data.schema, data.rows)
            n_states, n_views = len(self._reference.states), 1
        else:
            # Of wide observations, `rows` holds too few to tell how often each state is visited.
            few = self.observations is not None and data.schema.parts and data.sampled
            # Noise drawn by the user's function or Dataset must not change the random numbers of the fit.
            with isolate_rng(include_cuda=False):
                batches = data.train_batches(data.n_batches, seed=0, epoch=0, start=0) if few else None
                self._reference = Truth(
                    self.mdp, data.schema, data.rows, model.device, self.observations, batches
                )
            n_states, n_views = self._reference.views.shape[:2]
        return n_views * min(SECONDS_PER_STATE * n_states, SETUPS_TO_WAIT * (perf_counter() - started))

    def _measure(self, trainer: Trainer, model: Estimator) -> None:
        self.latest = on_first_rank(trainer, partial(self._figures, model))
        for logger in trainer.loggers:
            logger.log_metrics(self.latest, step=trainer.fit_loop.total_batch_idx)

    @torch.no_grad()
    def _figures(self, model: Estimator) -> dict[str, float]:
        if isinstance(self._reference, ControlTruth):
            return self._reference.figures(model)
        if isinstance(self._reference, Truth):
            return against_truth(model, self._reference)
        return against_observed(model, cast(Observed, self._reference))
