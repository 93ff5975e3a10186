"""The profile likelihood of the discount, and what it says about whether the data identify that."""

import math
from dataclasses import replace

import numpy as np
from torch import Tensor

from irl_lightning.dp import Periods
from irl_lightning.finite.problem import Problem, within_bounds

LANDMARKS = (0.0, 0.25, 0.5, 0.75, 0.9, 1.0)
ERRORS_OUT = (1.0, 2.0, 3.0)
REJECTED = 1.92  # nats below the maximum: half the 95% point of χ² with one degree of freedom
WIDE = 0.5


def profile(problem: Problem, theta: Tensor, error: float) -> dict[str, list[float]]:
    """The "loglik", maximised over the other parameters, at each "discount" near the estimate."""
    estimate, finite = float(theta[-1]), isinstance(problem.transitions, Periods)
    near = [estimate + side * out * error for side in (-1, 1) for out in ERRORS_OUT if math.isfinite(error)]
    grid = {float(within_bounds(theta.new_tensor([each]), finite)) for each in (estimate, *near, *LANDMARKS)}
    heights = {}
    # Outward from the estimate, so that each fit starts at its neighbour's.
    for side in (
        sorted(each for each in grid if each >= estimate),
        sorted(each for each in grid if each < estimate)[::-1],
    ):
        start = theta
        for discount in side:
            held = replace(problem, discount=discount, free_discount=False, guess=None)
            start = held.maximise(held.solve, held.optimal_slopes, start).theta
            heights[discount] = float(held.log_likelihood(held.solve(start)))
    return {"discount": sorted(heights), "loglik": [heights[each] for each in sorted(heights)]}


def doubts(found: dict[str, list[float]], estimate: float) -> list[str]:
    """Warnings, if the profile is flat or has its maximum on a bound."""
    discounts, heights = np.array(found["discount"]), np.array(found["loglik"])
    kept = discounts[heights > heights.max() - REJECTED]
    if np.ptp(kept) >= WIDE:
        return [
            "The data say little of the discount: at the 5% level they reject no value from "
            f"{kept.min():.2f} to {kept.max():.2f}. That takes a state column that moves the future and not "
            "today's reward, or more data. Fix the discount, and try several values with "
            "discount_sensitivity."
        ]
    if estimate in (discounts[0], discounts[-1]):
        return [
            f"The discount's estimate lies on its bound, {estimate:g}, where standard errors do not hold. "
            "Read its profile likelihood in the report."
        ]
    return []
