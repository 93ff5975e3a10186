"""Conditional choice probabilities: Hotz and Miller (1993). One linear solve at π̂, then a logit.

V = (I − βF_π̂)⁻¹ Σ_a π̂_a (r_a − σ log π̂_a)        max_θ Σ log softmax((r + βFV)/σ)
"""

from torch import Tensor, nn

from irl_lightning.data import Rows
from irl_lightning.estimators.structural.base import Structural
from irl_lightning.finite.problem import Problem
from irl_lightning.fitting.lifetimes import check_lifetime
from irl_lightning.settings.arguments import TransitionsArgument, UtilityArgument
from irl_lightning.stats.likelihood import Maximum


class CCP(Structural):
    """The two-step estimator: as efficient as NFXP in large samples, if the first stage is right.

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
        return problem.under(self.first_policy(problem, rows)).fit(self.theta)

    def q_and_slopes(self, problem: Problem, theta: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
        following = problem.under(self.first_policy(problem, self.binned(self.data.panel.collapse(times))))
        q = following.q(theta)
        return q, following.slopes(theta, q)
