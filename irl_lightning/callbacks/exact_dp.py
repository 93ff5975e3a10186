"""Validation of a fit against exact dynamic programming."""

import warnings
from typing import Any, cast

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor
from torchmetrics import Metric

from irl_lightning import metrics
from irl_lightning.callbacks.observed import Observed
from irl_lightning.callbacks.reading import read
from irl_lightning.callbacks.schedule import Schedule
from irl_lightning.callbacks.truth import Truth
from irl_lightning.dp import ConvergenceError, FiniteMDP, log_policy, soft_fixed_point, soft_value
from irl_lightning.estimators.base import Estimator

TIME_SHARE = 0.05
# The wait before the first measurement, whose cost is not yet known. A quick fit of a large MDP pays once.
SECONDS_PER_STATE = 1e-3


class ExactDP(Callback):
    """Log how far the estimator is from the exact solution of an MDP, under `dp/…`.

    It takes about a twentieth of the training time, and always measures the final model. Its figures are
    those of a stationary problem, so it skips a model with a finite horizon.

    Args:
        mdp: The true model, with `states` holding the data's state columns. Without one, the transitions
            are the observed frequencies, and only the figures that need no truth are logged.

    Attributes:
        latest: The last figures by tag; after the fit, those of the final model.
    """

    def __init__(self, mdp: FiniteMDP | None = None) -> None:
        if mdp is not None and not isinstance(mdp, FiniteMDP):
            raise ValueError(f"mdp must be a FiniteMDP, such as env.mdp, not {type(mdp).__name__}.")
        if mdp is not None and mdp.horizon is not None:
            raise ValueError("mdp has a finite horizon, and ExactDP compares with a stationary solution.")
        self.mdp = mdp
        self.latest: dict[str, float] = {}
        self._reference: Truth | Observed | None = None

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        data = cast(Estimator, pl_module).data
        self.latest, self._reference = {}, None
        if getattr(pl_module, "horizon", None) is not None:
            if self.mdp is not None:
                warnings.warn("ExactDP is skipped, as the model has a finite horizon.", stacklevel=2)
            return
        if self.mdp is None:
            self._reference = Observed(data.schema, data.rows)
        else:
            self._reference = Truth(self.mdp, data.schema, data.rows)
        self._schedule = Schedule(TIME_SHARE, delay=SECONDS_PER_STATE * len(self._reference.states))

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Nothing here communicates, so the first rank can go by its own clock.
        if self._reference and trainer.is_global_zero and self._schedule.due() and not trainer.should_stop:
            with self._schedule.running():
                self._measure(trainer, cast(Estimator, pl_module))

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._reference is None:
            return
        # Not on_train_end: estimators finalise in theirs, which runs after the callbacks'.
        self._measure(trainer, cast(Estimator, pl_module))
        # Only here, where every rank comes: reading callback_metrics makes the ranks communicate.
        trainer.callback_metrics.update(
            {tag: torch.tensor(figure, dtype=torch.float64) for tag, figure in self.latest.items()}
        )

    @torch.no_grad()
    def _measure(self, trainer: Trainer, model: Estimator) -> None:
        if isinstance(self._reference, Truth):
            self.latest = against_truth(model, self._reference)
        elif self._reference is not None:
            self.latest = against_observed(model, self._reference)
        for logger in trainer.loggers:
            logger.log_metrics(self.latest, step=trainer.fit_loop.total_batch_idx)


def against_truth(model: Estimator, truth: Truth) -> dict[str, float]:
    mdp, solution = truth.mdp, truth.solution
    q, reward, known = read(model, truth.states)
    q, reward = q[:, truth.order], reward[:, truth.order]
    value = soft_value(q, mdp.available, model.scale)
    known = known & truth.encodable & value.isfinite()
    value = torch.where(known, value, 0.0)
    pairs = known[:, None] & mdp.available & reward.isfinite()
    leads_to_known = mdp.continuation.expect((~known).double()) <= 0

    # Where the model is silent the true reward stands in, shaped as the estimate is elsewhere, so that
    # only errors that the model did make cost anything.
    if not pairs[mdp.available].all():
        shaping = metrics.best_shaping(reward - mdp.reward, mdp.continuation, mdp.discount, pairs.double())
        reward = torch.where(pairs, reward, mdp.reward + shaping)
    resolved = _resolve(model, mdp.continuation, reward, mdp.available)

    by_pair, by_state = (pairs, truth.counts), (known, truth.counts.sum(1))
    log_fitted = log_policy(q, mdp.available, model.scale)
    bellman = (q, reward, value, mdp.continuation, model.discount)
    figures = {
        **_both("q_error", metrics.TableError, (q, solution.q), *by_pair),
        **_both("reward_error", metrics.TableError, (reward, mdp.reward), *by_pair),
        **_both("shaped_reward_error", metrics.ShapedRewardError, (reward, mdp), *by_pair),
        **_both("policy_kl", metrics.PolicyKL, (log_fitted, solution.policy), *by_state),
        **_both("bellman_residual", metrics.BellmanResidual, bellman, pairs & leads_to_known, truth.counts),
    }
    if resolved is not None:
        figures |= _both("regret", metrics.Regret, (resolved, mdp), *by_state, optimal=solution.value)
    return figures


def against_observed(model: Estimator, observed: Observed) -> dict[str, float]:
    q, reward, known = read(model, observed.states)
    value = soft_value(q, observed.available, model.scale)
    known = known & value.isfinite()
    value = torch.where(known, value, 0.0)
    pairs = known[:, None] & (observed.followed > 0) & reward.isfinite()
    leads_to_known = observed.transitions.expect((~known).double()) <= 0

    # Where no outcome was seen, the reward that reproduces the fitted Q stands in.
    consistent = q - model.discount * observed.transitions.expect(value)
    resolved = _resolve(model, observed.transitions, reward.where(pairs, consistent), observed.available)

    visits = observed.counts.sum(1)
    by_state = (known & (visits > 0), visits)
    log_fitted = log_policy(q, observed.available, model.scale)
    bellman = (q, reward, value, observed.transitions, model.discount)
    figures = {
        **_both("policy_kl", metrics.PolicyKL, (log_fitted, observed.counts / visits[:, None]), *by_state),
        **_both(
            "bellman_residual", metrics.BellmanResidual, bellman, pairs & leads_to_known, observed.followed
        ),
    }
    if resolved is not None:
        figures |= _both("policy_gap", metrics.PolicyGap, (log_fitted.exp(), resolved), *by_state)
    return figures


def _resolve(model: Estimator, transitions: Any, reward: Tensor, available: Tensor) -> Tensor | None:
    """The optimal policy for a reward, or None: a wild estimate early in a fit must not end the fit."""
    reward = reward.where(available, 0.0)
    try:
        solution = soft_fixed_point(
            transitions, reward, model.discount, scale=model.scale, available=available
        )
    except ConvergenceError:
        return None
    return solution.policy


def _both(
    name: str, kind: type[Metric], arguments: tuple[Any, ...], used: Tensor, visits: Tensor, **options: Any
) -> dict[str, float]:
    """A metric over the entries `used`: first alike, then weighted by visits."""
    figures = {}
    for tag, weight in ((f"dp/{name}", used.double()), (f"dp/{name}_visited", used * visits)):
        metric = kind(sync_on_compute=False)
        metric.update(*arguments, weight, **options)
        figures[tag] = float(metric.compute())
    return figures
