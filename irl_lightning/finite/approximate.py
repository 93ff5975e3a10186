"""Helpers for the methods that carry an approximate V, in place of solving for it at each θ."""

from typing import Any

import torch
from torch import Tensor

from irl_lightning.finite.problem import Problem
from irl_lightning.parametric.estimation import Inference
from irl_lightning.stats.likelihood import contrasts, logit_derivatives, solve_information

EVEN_SHARE = 0.01
TOLERATED_ERRORS = 1.0


def unsaturated(problem: Problem, start: Tensor) -> Tensor:
    """Return `start`, drawn toward zero if it fits badly at V = 0, since certain choices leave no slope."""

    def fit(theta: Tensor) -> Tensor:
        return problem.log_likelihood(problem.reward(theta))

    if problem.utility.linear:
        return start if fit(start) > fit(0 * start) else 0 * start
    # Zero itself may be a saddle of a nonlinear utility, so stop once the fit is near that of even odds.
    even = problem.log_likelihood(torch.zeros_like(problem.counts))
    while fit(start) < 2 * even and fit(start / 2) > fit(start):
        start = start / 2
    return start


def relevance(problem: Problem) -> Tensor:
    """Return how much each state's Bellman equation counts, [S], summing to one.

    The likelihood reads V wherever an action, taken or not, leads from a visited state. Every other state
    keeps a little weight, since V there matters in later periods.
    """
    visits = problem.counts.sum(1)
    moved = problem.transitions.push(visits[:, None] * problem.available / problem.available.shape[1])
    near = visits + moved.clamp(min=0.0)  # a regression can give a state a negative chance
    return (1 - EVEN_SHARE) * near / near.sum() + EVEN_SHARE / len(near)


def check_approximation(model: Any, inference: Inference, remedy: str) -> Inference:
    """Add a warning if the estimate is far from the maximum of the likelihood under the exact Q."""
    problem, q = model.problem(model.grid, model.counts), model.q_table
    slopes = contrasts(problem.under(problem.log_policy(q)).slopes(model.theta))
    gradient, information = logit_derivatives(q, slopes, model.counts, problem.available, model.scale)
    report_distance(model, inference, float(gradient @ solve_information(information, gradient)), remedy)
    return inference


def report_distance(model: Any, inference: Inference, squared: float, remedy: str) -> None:
    """Record the estimate's distance from that maximum, given in squared standard errors, and warn if far."""
    distance = abs(squared) ** 0.5
    model.estimation.details["Standard errors from maximum likelihood"] = round(distance, 3)
    if distance > TOLERATED_ERRORS:
        inference.warnings.append(
            f"The approximation of V leaves the estimate about {distance:.1f} standard errors from the "
            f"maximum of the exact likelihood, which the errors do not allow for. {remedy}"
        )
