"""A change against the baseline: the choice of solver, and every figure with its interval."""

import warnings
from collections.abc import Callable
from copy import copy
from functools import cache, partial

import pandas as pd
import torch
from torch import Tensor

from irl_lightning.dp import log_policy, soft_value
from irl_lightning.estimators.base import Estimator
from irl_lightning.inference.abilities import (
    HasBasis,
    HasImpliedReward,
    on_grid,
)
from irl_lightning.inference.change import Change, estimate
from irl_lightning.inference.delta import Figures, probability_interval, standard_errors
from irl_lightning.inference.errors import covariance, critical_value, has_errors
from irl_lightning.inference.exact import Exact
from irl_lightning.inference.model_free import ModelFree
from irl_lightning.inference.scenario import Outcome, Scenario
from irl_lightning.inference.states import read_periods, read_states
from irl_lightning.inference.static import Static

SIDES = ("baseline", "counterfactual", "change")
DRAWS, NUDGE = 20, 1e-4  # of the observed transitions' counts; the nudge is in sampling errors


def scenario_for(model: Estimator, change: Change) -> Scenario:
    name, rows = type(model).__name__, model.observed
    if on_grid(model):
        return Exact(model, change)
    if rows is None:
        raise ValueError(
            f"This {name} keeps neither a grid of states nor observed transitions, so it cannot answer a "
            "counterfactual. Fit NFXP, TDCCP or GLADIUS."
        )
    if change.transitions is not None:
        raise ValueError(
            f"{name} has no model of the transitions, so they cannot be changed. Fit NFXP for that."
        )
    if rows is None or not isinstance(model, HasBasis):
        return Static(model, change)
    if model.design.critic:
        raise ValueError(
            "A fit with `env` or `non_expert` has no counterfactuals, since it keeps only the expert's "
            "transitions. Train an agent on the changed reward, by way of RewardWrapper."
        )
    return ModelFree(model, change, rows.to("cpu"))


def intervals(
    model: Estimator, figures: Callable[..., Figures], solvers: list["Solver"], alpha: float
) -> dict[str, tuple[Tensor, Tensor, Tensor]]:
    """Each of `figures(*solvers, theta)` at the estimate, with its lower and upper end.

    The ends are NaN for a model without errors. The variance is that from the parameters plus, where the
    solvers regress on observed transitions, that from the sampling of those.
    """
    z, theta = critical_value(alpha), estimate(model)
    centre = figures(*solvers, theta)
    errors = {name: figure * torch.nan for name, figure in centre.items()}
    if has_errors(model):
        moved = [
            figures(*(solver.nudged(draw) for solver in solvers), theta)
            for draw in range(DRAWS * solvers[0].scenario.resamples)
        ]
        spread = torch.tensor(covariance(model).to_numpy())
        for name, error in standard_errors(partial(figures, *solvers), theta, spread).items():
            variance = sum(((each[name] - centre[name]) / NUDGE).square() for each in moved) / DRAWS
            errors[name] = (error.square() + variance).sqrt()
    answers = {}
    for name, figure in centre.items():
        quantity, _, side = name.partition("/")
        reach = z * errors[name]
        low, high = figure - reach, figure + reach
        if side != "change" and quantity in ("choices", "action_shares"):
            low, high = probability_interval(figure, reach)
        elif quantity in ("choices", "action_shares", "state_shares"):
            low, high = low.clamp(min=-1 if side == "change" else 0), high.clamp(max=1)
        answers[name] = figure, low, high
    return answers


class Solver:
    """Solves a scenario once for each θ, with the parameters that the user set staying as set."""

    def __init__(self, model: Estimator, change: Change) -> None:
        self.model, self.change, self.scenario = model, change, scenario_for(model, change)
        self._forget()

    def _forget(self) -> None:
        self._solve = cache(lambda theta: self.scenario.solve(torch.tensor(theta, dtype=torch.float64)))

    def nudged(self, draw: int) -> "Solver":
        """The same draw moves the rows of any two solvers alike."""
        other = copy(self)
        other.scenario = self.scenario.nudged(draw, NUDGE)
        other._forget()
        return other

    def __call__(self, theta: Tensor) -> Outcome:
        return self._solve(tuple(self.change.theta(theta).tolist()))

    def choose(self, theta: Tensor, states: pd.DataFrame | None, period: int | str | None) -> Figures:
        """The policy and the value at the user's states, or else at the scenario's own."""
        model, scenario, outcome = self.model, self.scenario, self(theta)
        if states is None:
            q, encoded, available = outcome.q, scenario.states, scenario.available
        else:
            encoded, stated = read_states(model, states)
            available = scenario.availability(encoded, stated)
            q = outcome.q_at(encoded, read_periods(model, states, period))
        allowed = self.change.allowed(encoded, available)
        policy = log_policy(q, allowed, model.scale).exp()
        return {"choices": policy, "value": soft_value(q, allowed, model.scale)}

    def warn(self) -> list[str]:
        doubts = self.scenario.doubts(self(estimate(self.model)))
        if not self.model.findings.get("converged"):
            doubts.append("The fit did not converge, so the counterfactual is as rough as the estimate.")
        if isinstance(self.model, HasImpliedReward) and self.model.anchor is None:
            doubts.append(
                "Without an anchor, IQLearn's reward is one of many, and so are the levels of value. Read "
                "only the policy, the shares and the change in value, which are the same for all of them."
            )
        for doubt in doubts:
            warnings.warn(doubt, stacklevel=4)
        return doubts


def compare(before: Solver, after: Solver, theta: Tensor, states: pd.DataFrame | None) -> Figures:
    """Figures named quantity/side."""
    # One set of weights serves both sides, so that the mean change is the gain to those who are there now.
    finite = before.model.horizon is not None
    weight = before.scenario.start if finite else before(theta).state_shares
    old, new = (
        solver.choose(theta, states, None)
        | {
            "action_shares": solver(theta).action_shares,
            "state_shares": solver(theta).state_shares,
            "mean_value": weight @ solver.choose(theta, None, None)["value"][:, None],
        }
        for solver in (before, after)
    )
    return {
        f"{name}/{side}": figure
        for name in old
        for side, figure in zip(SIDES, (old[name], new[name], new[name] - old[name]), strict=True)
    }
