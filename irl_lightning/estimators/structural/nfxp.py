"""The nested fixed point: Rust (1987). Maximum likelihood, with the dynamic programme solved at each θ.

max_θ Σ log π_θ(a|s)        ∂Q/∂θ = ∂r/∂θ + βF (I − βF_π)⁻¹ Σ_a π_a ∂r_a/∂θ
"""

from dataclasses import replace

from torch import Tensor

from irl_lightning.data import Rows
from irl_lightning.dp import Periods
from irl_lightning.estimators.structural.base import Structural
from irl_lightning.finite.problem import Problem
from irl_lightning.settings.arguments import TransitionsArgument, UtilityArgument
from irl_lightning.stats.likelihood import Maximum


def nested_fixed_point(problem: Problem, start: Tensor) -> Maximum:
    if problem.discount == 1 and not isinstance(problem.transitions, Periods):
        # Only some θ make going on for ever costly enough for a value to exist. A patient agent's is among
        # them.
        for discount in (0.9, 0.99, 0.9999):
            start = nested_fixed_point(replace(problem, discount=discount), start).theta
        problem.solve(start)
    return problem.maximise(problem.solve, problem.optimal_slopes, start)


class NFXP(Structural):
    """Maximum likelihood for a utility of any form, on a finite state space.

    Args:
        discount: β, at least 0 and below 1; or 1, if every path ends.
        utility: An expression per action; or a module from raw states to utilities.
        parameters: The parameters' names and start values.
        transitions: "frequency", an `Increments`, a `Factors`, one matrix per action, or a `FiniteMDP`.
        horizon: The number of periods, if finite; the discount may then be 1. The earliest time in the
            data is the first period.
        fixed: Parameters to hold at given values.
        bins: For each continuous column, a number of cells or their edges.
        errors: "bhhh", "hessian", "cluster", "corrected" or "bootstrap".
        draws: How many times the bootstrap resamples the ids.
        scale: σ, the scale of the shocks.
        estimate_discount: Estimate β too, starting at `discount`. It is then `params["discount"]`.
    """

    undiscounted = True

    def __init__(
        self,
        *,
        discount: float,
        utility: UtilityArgument,
        parameters: dict[str, float] | None = None,
        transitions: TransitionsArgument = "frequency",
        horizon: int | None = None,
        fixed: dict[str, float] | None = None,
        bins: dict[str, int | list[float]] | None = None,
        errors: str = "bhhh",
        draws: int = 200,
        scale: float = 1.0,
        estimate_discount: bool = False,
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
            horizon=horizon,
            estimate_discount=estimate_discount,
        )

    def maximise(self, problem: Problem, rows: Rows) -> Maximum:
        return nested_fixed_point(problem, self.theta)
