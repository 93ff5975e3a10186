"""Nested pseudo-likelihood: Aguirregabiria and Mira (2002). CCP, repeated with the policy that it fits.

Each round is also a step of policy iteration, so the fixed point solves the dynamic programme and is the
maximum-likelihood estimate.
"""

from dataclasses import replace

from torch import Tensor, nn

from irl_lightning.data import Rows
from irl_lightning.estimators.structural.base import Structural
from irl_lightning.finite.problem import Problem
from irl_lightning.fitting.lifetimes import check_lifetime
from irl_lightning.settings.arguments import TransitionsArgument, UtilityArgument
from irl_lightning.stats.likelihood import Maximum

MAX_ROUNDS = 200


def nested_pseudo_likelihood(problem: Problem, log_policy: Tensor, theta: Tensor) -> Maximum:
    for rounds in range(1, MAX_ROUNDS + 1):
        following = problem.under(log_policy)
        fit = following.fit(theta)
        theta, log_policy = fit.theta, problem.log_policy(following.q(fit.theta))
        if (log_policy.exp() - following.policy).abs().max() < 1e-8:
            return replace(fit, iterations=rounds)
    return replace(fit, converged=False, iterations=MAX_ROUNDS)


class NPL(Structural):
    """NFXP's estimate, without solving the dynamic programme at each θ.

    Args:
        discount: β, at least 0 and below 1; or 1, if every path ends.
        utility: An expression per action; or a module from raw states to utilities.
        parameters: The parameters' names and start values.
        transitions: "frequency", an `Increments`, a `Factors`, one matrix per action, or a `FiniteMDP`.
        first_stage: "logit" (smooth), "frequency", "network", or your own module.
        fixed: Parameters to hold at given values.
        bins: For each continuous column, a number of cells or their edges.
        errors: "bhhh", "hessian", "cluster", "corrected" or "bootstrap".
        draws: How many times the bootstrap resamples the ids.
        scale: σ, the scale of the shocks.
        estimate_discount: Estimate β too, starting at `discount`. It is then `params["discount"]`.
        horizon: The number of periods in a life, if finite. The time column then joins the state, and its
            earliest value is the first period.
    """

    undiscounted = True

    def __init__(
        self,
        *,
        discount: float,
        utility: UtilityArgument,
        parameters: dict[str, float] | None = None,
        transitions: TransitionsArgument = "frequency",
        first_stage: str | nn.Module = "logit",
        fixed: dict[str, float] | None = None,
        bins: dict[str, int | list[float]] | None = None,
        errors: str = "bhhh",
        draws: int = 200,
        scale: float = 1.0,
        estimate_discount: bool = False,
        horizon: int | None = None,
    ) -> None:
        super().__init__(
            discount,
            utility,
            parameters,
            transitions,
            fixed,
            bins,
            errors,
            draws,
            scale,
            first_stage=first_stage,
            estimate_discount=estimate_discount,
        )
        self.lifetime = check_lifetime(horizon)

    def maximise(self, problem: Problem, rows: Rows) -> Maximum:
        return nested_pseudo_likelihood(problem, self.first_policy(problem, rows), self.theta)
