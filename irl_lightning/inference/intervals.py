"""Pointwise intervals for the reward, the value and the policy, at any states."""

from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from irl_lightning.dp import log_policy, soft_value
from irl_lightning.estimators.base import Estimator
from irl_lightning.inference.abilities import (
    has_splines,
    is_anchored,
    on_grid,
)
from irl_lightning.inference.debiased import Debiased
from irl_lightning.inference.delta import Figures, probability_interval, standard_errors
from irl_lightning.inference.errors import covariance, critical_value, has_errors, posterior_of
from irl_lightning.inference.halves import HALVES, needs_halves, others_than_anchor
from irl_lightning.inference.kept_rows import has_rows, lacks_rows
from irl_lightning.inference.states import has_images, in_chunks
from irl_lightning.refine.value_checks import leads_out

# An error has a loading per weight of the fit, so few states at a time fill the memory.
PIECE_STATES = 256
CROSS_FIT = "Call cross_fit() on the result, or run `irl-lightning audit --cross-fit`, to measure the error."


class Band(NamedTuple):
    lower: Tensor
    upper: Tensor


class Intervals:
    """A fitted model's intervals. States are encoded [n, D], and `available` is [n, A]."""

    def __init__(self, model: Estimator) -> None:
        self.model = model

    @property
    def obstacle(self) -> str | None:
        """Why this model has no intervals, if it has none."""
        model, name = self.model, type(self.model).__name__
        if has_errors(model):
            return None
        if "errors" in model.arguments:
            return f"This {name} stopped before it had standard errors. Let the fit run to its end."
        if needs_halves(model) and HALVES in model.findings:
            return None
        if has_images(model.schema) and is_anchored(model):
            return f"This {name} has no intervals yet, as its observations are images. {CROSS_FIT}"
        if is_anchored(model) and not has_splines(model):
            return f"This {name} has no intervals yet. {CROSS_FIT}"
        if is_anchored(model):
            if model.observed is not None:
                return None
            if not has_rows(model):
                return lacks_rows("An interval for a reward of free form")
        return (
            f"This {name} has no intervals. They take a reward that is pinned down, by an anchor (as in "
            "GLADIUS) or by named parameters with standard errors (as in NFXP)."
        )

    @property
    def doubt(self) -> str | None:
        """Why its intervals would cover less often than they say, if they would."""
        if needs_halves(self.model) and HALVES not in self.model.findings:
            return (
                "Until the fit is cross-fitted, its intervals are too narrow for their level: they take the "
                "network's features as given, and with several columns most of the error is there. "
                + CROSS_FIT
            )
        findings = self.model.findings
        thin = findings.get("anchor", {}).get("regions") or leads_out(findings.get("values", {}))
        if needs_halves(self.model) and thin:
            return (
                "The anchor is hardly ever taken in part of the data. The fit and its halves then share a "
                "bias that the intervals leave out, so they may cover far less often than they say."
            )
        return None

    @torch.no_grad()
    def reward(self, states: Tensor, alpha: float) -> Band:
        """Each end is [n, A]."""
        model, z = self._checked(), critical_value(alpha)
        estimate = in_chunks(model, model.reward, states)
        if needs_halves(model) and HALVES in model.findings:
            reach = (
                z * estimate.new_tensor(model.findings[HALVES]["error"]) * others_than_anchor(model, states)
            )
            return Band(estimate - reach, estimate + reach)
        if not has_errors(model):
            return _around(estimate, self._moments(lambda part: self._reward_error(states[part]), states), z)

        def reward(theta: Tensor) -> Tensor:
            return in_chunks(model, at_parameters(model, theta).reward, states)

        if (draws := posterior_of(model)) is not None:
            return _quantiles(
                lambda theta, part: at_parameters(model, theta).reward(part), draws, states, alpha
            )
        error = self._delta(lambda theta: {"reward": reward(theta)})["reward"]
        return Band(estimate - z * error, estimate + z * error)

    def reach(self, alpha: float) -> float:
        """Return half the width of the interval for the reward of a continuous action."""
        return critical_value(alpha) * self._checked().findings[HALVES]["reward_error"]

    @torch.no_grad()
    def behaviour(self, states: Tensor, available: Tensor, alpha: float) -> dict[str, Band]:
        """The bands of "value" [n] and "policy" [n, A]; none for a model that cannot be solved again."""
        model, z = self._checked(), critical_value(alpha)

        def figures(q: Tensor) -> Figures:
            policy = log_policy(q, available, model.scale).exp()
            return {"value": soft_value(q, available, model.scale), "policy": policy}

        centre = figures(in_chunks(model, lambda part: model(part)[0], states))
        if not has_errors(model):
            return {} if needs_halves(model) else self._free_behaviour(states, centre, z)
        if model.anchor is not None:  # SAmQ's Q is a table over clusters, whose transitions are not kept
            return {}
        errors = self._delta(lambda theta: figures(in_chunks(model, _solved(model, theta), states)))
        return {
            "value": Band(centre["value"] - z * errors["value"], centre["value"] + z * errors["value"]),
            "policy": Band(*probability_interval(centre["policy"], z * errors["policy"])),
        }

    def _checked(self) -> Estimator:
        if self.obstacle:
            raise ValueError(self.obstacle)
        return self.model

    def _delta(self, figures: Callable[[Tensor], Figures]) -> Figures:
        return standard_errors(figures, self.model.theta.cpu(), torch.tensor(covariance(self.model).values))

    # ---- A reward of free form

    @cached_property
    def _debiased(self) -> Debiased:
        return Debiased(self.model)

    def _reward_error(self, states: Tensor) -> Tensor:
        return self._debiased.reward_errors(states)

    def _moments(self, error: Callable[[Tensor], Tensor], states: Tensor) -> Tensor:
        """The mean and the standard deviation [n, ..., 2] of an error, which is a function of row numbers."""
        pieces = map(error, torch.arange(len(states)).split(PIECE_STATES))
        return torch.cat([torch.stack([each[..., 0], each[..., 1:].norm(dim=-1)], -1) for each in pieces])

    def _free_behaviour(self, states: Tensor, centre: Figures, z: float) -> dict[str, Band]:
        fit, policy = self._debiased, centre["policy"]

        def error(part: Tensor) -> Tensor:
            """Of the value, then of each action's log-odds against all the others."""
            log_odds = fit.errors(fit.log_odds, states[part])
            mean = (policy[part, :, None] * log_odds).sum(1, keepdim=True)
            against = (log_odds - mean) / (1 - policy[part, :, None]).clamp(min=1e-12) / self.model.scale
            return torch.cat(
                [fit.at_anchor(fit.errors(fit.level, states[part]), states[part]) + mean, against], 1
            )

        moments = self._moments(error, states)
        lower, upper = _around(policy.logit(), moments[:, 1:], z)
        return {
            "value": _around(centre["value"], moments[:, 0], z),
            "policy": Band(lower.sigmoid(), upper.sigmoid()),
        }


def _around(estimate: Tensor, moments: Tensor, z: float) -> Band:
    """The debiased interval, stretched where needed to hold the estimate itself."""
    shift, error = moments.unbind(-1)
    return Band(estimate + (shift - z * error).clamp(max=0.0), estimate + (shift + z * error).clamp(min=0.0))


def _quantiles(
    reward: Callable[[Tensor, Tensor], Tensor], draws: Tensor, states: Tensor, alpha: float
) -> Band:
    levels = torch.tensor([alpha / 2, 1 - alpha / 2], dtype=torch.float64)
    pieces = (torch.stack([reward(theta, part) for theta in draws]) for part in states.split(PIECE_STATES))
    return Band(*torch.cat([piece.quantile(levels, dim=0) for piece in pieces], 1))


def at_parameters(model: Estimator, theta: Tensor) -> Estimator:
    """A view of the model with other parameters."""
    view = copy(model)
    # Not by assignment: a shallow copy shares its table of buffers with the model.
    vars(view)["theta"] = theta.to(model.device)
    return view


def _solved(model: Estimator, theta: Tensor) -> Callable[[Tensor], Tensor]:
    """Q as a function of the state, at other parameters."""
    view = at_parameters(model, theta)
    if on_grid(view):
        vars(view)["q_table"] = view.problem(view.grid, view.counts).solve(view.within_bounds(theta))
    return lambda states: view(states)[0]
