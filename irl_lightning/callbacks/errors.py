"""How far an estimator is from a true or an observed MDP, as the `dp/…` figures."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from irl_lightning import metrics
from irl_lightning.callbacks.observed import Observed
from irl_lightning.callbacks.reading import read
from irl_lightning.callbacks.truth import Truth
from irl_lightning.dp import (
    ConvergenceError,
    Solution,
    log_policy,
    policy_value,
    soft_fixed_point,
    soft_value,
)
from irl_lightning.dp.shaping import best_potential, shaping
from irl_lightning.dp.transitions import LARGE
from irl_lightning.estimators.base import Estimator


def against_truth(model: Estimator, truth: Truth) -> dict[str, float]:
    """Each figure's mean over the views. Averaging the answers instead would let their errors cancel."""
    by_view = [_against_view(model, truth, states) for states in truth.views.unbind(1)]
    tags = [tag for tag in by_view[0] if all(tag in figures for figures in by_view)]
    return {tag: sum(figures[tag] for figures in by_view) / len(by_view) for tag in tags}


def _against_view(model: Estimator, truth: Truth, states: Tensor) -> dict[str, float]:
    mdp, solution = truth.mdp, truth.solution
    q, reward, known = read(model, states)
    q, reward = q[:, truth.order], reward[:, truth.order]
    value = soft_value(q, mdp.available, model.scale)
    known = known & truth.encodable & value.isfinite()
    value = torch.where(known, value, 0.0)
    pairs = known[:, None] & mdp.available & reward.isfinite()
    leads_to_known = pairs if known.all() else mdp.continuation.expect((~known).double()) <= 0

    # Where the model is silent the true reward stands in, shaped as the estimate is elsewhere, so that
    # only errors that the model did make cost anything.
    if not pairs[mdp.available].all():
        shaped = metrics.best_shaping(reward - mdp.reward, mdp.continuation, mdp.discount, pairs.double())
        reward = torch.where(pairs, reward, mdp.reward + shaped)

    by_pair, by_state = (pairs, truth.counts), (known, truth.counts.sum(1))
    log_fitted = log_policy(q, mdp.available, model.scale)
    bellman = (q, reward, value, mdp.continuation, model.discount)
    figures = {
        **_both("q_error", metrics.TableError, (q, solution.q), *by_pair),
        **_both("reward_error", metrics.TableError, (reward, mdp.reward), *by_pair),
        **_shaped_errors(reward - mdp.reward, truth, pairs),
        **_both("policy_kl", metrics.PolicyKL, (log_fitted, solution.policy), *by_state),
        **_both("bellman_residual", metrics.BellmanResidual, bellman, pairs & leads_to_known, truth.counts),
    }
    sizes = _both("reward_error", metrics.TableError, (mdp.reward * 0, mdp.reward), *by_pair)
    figures |= {
        tag.replace("dp/", "dp/relative_"): figures[tag] / size for tag, size in sizes.items() if size
    }
    distances = _both(
        "epic_distance", metrics.EPICDistance, (reward, mdp), pairs & leads_to_known, truth.counts
    )
    figures |= {tag: each for tag, each in distances.items() if not math.isnan(each)}  # a constant has none
    lost = _lost_value(model, reward, truth)
    if lost is not None:
        for tag, weight in _weights("regret", *by_state):
            figures[tag] = float((weight * lost).sum() / weight.sum())
    return figures


def _shaped_errors(error: Tensor, truth: Truth, pairs: Tensor) -> dict[str, float]:
    figures, process = {}, (truth.mdp.continuation, truth.mdp.discount)
    for tag, weight in _weights("shaped_reward_error", pairs, truth.counts):
        truth.starts[tag] = best_potential(error, *process, weight, truth.starts.get(tag))
        figures[tag] = _compute(metrics.TableError, (error, shaping(truth.starts[tag], *process)), weight)
    return figures


def _lost_value(model: Estimator, reward: Tensor, truth: Truth) -> Tensor | None:
    """The true value [S] lost by acting optimally for `reward`, or None if that cannot be solved."""
    mdp, optimal = truth.mdp, truth.solution.value
    start = truth.starts.pop("value", optimal)
    resolved = _resolve(model, mdp.continuation, reward, mdp.available, start)
    if resolved is None:
        return None
    truth.starts["value"] = resolved.value
    try:
        # From the optimal value, the residual is the loss of one period, so the tolerance is relative to it.
        earned = policy_value(mdp, resolved.policy, start=optimal, tol=2e-4 * (1 - mdp.discount))
    except ConvergenceError:
        return None
    return (optimal - earned).clamp(min=0)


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
        figures |= _both("policy_gap", metrics.PolicyGap, (log_fitted.exp(), resolved.policy), *by_state)
    return figures


def _resolve(
    model: Estimator, transitions: Any, reward: Tensor, available: Tensor, start: Tensor | None = None
) -> Solution | None:
    """The solution for a reward, or None: a wild estimate early in a fit must not end the fit."""
    reward = reward.where(available, 0.0)
    tol, max_iter = (1e-6, 100) if len(reward) > LARGE else (1e-11, None)
    try:
        return soft_fixed_point(
            transitions,
            reward,
            model.discount,
            scale=model.scale,
            available=None if available.all() else available,
            start=start,
            tol=tol,
            max_iter=max_iter,
        )
    except ConvergenceError:
        return None


def _both(
    name: str, kind: type[Metric], arguments: tuple[Any, ...], used: Tensor, visits: Tensor
) -> dict[str, float]:
    return {tag: _compute(kind, arguments, weight) for tag, weight in _weights(name, used, visits)}


def _weights(name: str, used: Tensor, visits: Tensor) -> Iterator[tuple[str, Tensor]]:
    """A figure's two tags, with their weights on the entries `used`: first alike, then by visits."""
    yield f"dp/{name}", used.double()
    yield f"dp/{name}_visited", used * visits


def _compute(kind: type[Metric], arguments: tuple[Any, ...], weight: Tensor) -> float:
    metric = kind(sync_on_compute=False).to(weight.device)
    metric.update(*arguments, weight)
    return float(metric.compute())
