"""Constrained maximum likelihood: Su and Judd (2012). θ and V are chosen together.

    max_{θ,V} Σ log π(a|s)    subject to    V = σ log Σ_a exp(Q/σ),    where Q = r(θ) + βFV

It is solved by sequential quadratic programming, and the Bellman equation holds only at the end.
"""

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import splu
from torch import Tensor

from irl_lightning.data import Rows
from irl_lightning.dp import Kronecker, soft_value
from irl_lightning.estimators.structural.base import Structural
from irl_lightning.finite.approximate import unsaturated
from irl_lightning.finite.problem import Problem
from irl_lightning.fitting.lifetimes import check_lifetime
from irl_lightning.settings.arguments import TransitionsArgument, UtilityArgument
from irl_lightning.stats.likelihood import Maximum, contrasts, scores, solve_information

MAX_ITERATIONS = 300
MAX_ENTRIES = 20_000_000


def likelihood_and_constraint(problem: Problem, theta: Tensor, value: Tensor) -> tuple[Tensor, Tensor]:
    """The objective, and the Bellman residual [S] that must vanish."""
    q = problem.reward(theta) + problem.future(value)
    return problem.log_likelihood(q), soft_value(q, problem.available, problem.scale) - value


def quadratic_step(
    problem: Problem, moves: sp.csr_array, theta: Tensor, value: Tensor, violation: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The steps in θ and V, the multipliers [S], and the step's squared length in standard errors.

    `moves` [S·A, S] is ∂Q/∂V. The Hessian is the expected one, which is never indefinite. The KKT system is
    solved in the null space of the constraints, so that only their sparse Jacobian in V is factorised.
    """
    policy = problem.log_policy(problem.reward(theta) + problem.future(value)).exp()
    (n_states, n_actions), features = policy.shape, problem.features(theta)
    cells = np.arange(policy.numel())
    average = sp.csr_array((policy.flatten().numpy(), (cells // n_actions, cells)))
    jacobian = splu(sp.csc_array(sp.eye_array(n_states) - average @ moves))
    # The first column restores the linearised constraints; the others keep them while θ moves.
    sides = torch.cat([violation[:, None], (policy[..., None] * features).sum(1)], 1)
    along = torch.from_numpy(jacobian.solve(sides.numpy()))
    later = problem.future(along)
    score = scores(policy, contrasts(features + later[..., 1:]) / problem.scale)
    restoring = scores(policy, later[..., :1] / problem.scale)[..., 0]

    expected = problem.counts.sum(1, keepdim=True) * policy
    curvature = expected + 1e-10 * problem.counts  # keeps the step finite where the choices seem certain
    pull, flat = problem.counts - expected - curvature * restoring, score.flatten(0, 1)
    step = solve_information(flat.T @ (curvature.reshape(-1, 1) * flat), pull.flatten() @ flat)
    pull = pull - curvature * (score @ step)
    pull = (pull - policy * pull.sum(1, keepdim=True)) / problem.scale
    multipliers = torch.from_numpy(jacobian.solve(moves.T @ pull.flatten().numpy(), trans="T"))
    length = (curvature * (restoring + score @ step).square()).sum()
    return step, along[:, 0] + along[:, 1:] @ step, multipliers, length


def constrained_maximum(problem: Problem, start: Tensor) -> tuple[Maximum, float]:
    """θ̂, and the largest violation of the Bellman equation there."""
    n_states, n_actions = problem.available.shape
    by_state = np.arange(n_states * n_actions).reshape(n_actions, n_states).T.flatten()
    moves = problem.discount * sp.csr_array(sp.vstack(problem.transitions.matrices()))[by_state]
    theta, value, prices = unsaturated(problem, start), start.new_zeros(n_states), start.new_zeros(n_states)
    height, violation = likelihood_and_constraint(problem, theta, value)
    for iteration in range(MAX_ITERATIONS):
        step, value_step, multipliers, length = quadratic_step(problem, moves, theta, value, violation)
        rounding = 1e-14 * (problem.scale + value.abs().max())
        if length < 1e-13 * height.abs() + 1e-14 and violation.abs().max() < 1e-9 * problem.scale + rounding:
            return Maximum(theta, True, iteration), float(violation.abs().max())
        # Powell's merit function: with each violation priced above its multiplier, a short step gains.
        prices = torch.maximum(1.5 * multipliers.abs(), (prices + multipliers.abs()) / 2)
        merit = height - prices @ violation.abs()
        slack = rounding * (prices.sum() + height.abs() / problem.scale)
        for halvings in range(200):
            trial = theta + step * 0.5**halvings, value + value_step * 0.5**halvings
            trial_height, trial_violation = likelihood_and_constraint(problem, *trial)
            if trial_height - prices @ trial_violation.abs() >= merit - slack:
                break
        else:
            break
        (theta, value), height, violation = trial, trial_height, trial_violation
    return Maximum(theta, False, iteration + 1), float(violation.abs().max())


class MPEC(Structural):
    """NFXP's estimate, with the Bellman equation as a constraint.

    Args:
        discount: β, at least 0 and below 1.
        utility: An expression per action; or a module from raw states to utilities.
        parameters: The parameters' names and start values.
        transitions: "frequency", an `Increments`, a `Factors`, one matrix per action, or a `FiniteMDP`.
        fixed: Parameters to hold at given values.
        bins: For each continuous column, a number of cells or their edges.
        errors: "bhhh", "hessian", "cluster", "corrected" or "bootstrap".
        draws: How many times the bootstrap resamples the ids.
        scale: σ, the scale of the shocks.
        horizon: The number of periods in a life, if finite. The time column then joins the state, and its
            earliest value is the first period.
    """

    def __init__(
        self,
        *,
        discount: float,
        utility: UtilityArgument,
        parameters: dict[str, float] | None = None,
        transitions: TransitionsArgument = "frequency",
        fixed: dict[str, float] | None = None,
        bins: dict[str, int | list[float]] | None = None,
        errors: str = "bhhh",
        draws: int = 200,
        scale: float = 1.0,
        horizon: int | None = None,
    ) -> None:
        super().__init__(discount, utility, parameters, transitions, fixed, bins, errors, draws, scale)
        self.lifetime = check_lifetime(horizon)

    def prepare(self, rows: Rows) -> None:
        super().prepare(rows)
        if isinstance(moves := self.grid.transitions, Kronecker):
            entries = moves.count_entries()
            if entries > MAX_ENTRIES:
                raise ValueError(
                    f"MPEC needs the transition matrices in full, and these would have {entries:,} entries; "
                    f"it takes at most {MAX_ENTRIES:,}. Use NFXP, which gives the same estimate without "
                    "forming them."
                )

    def maximise(self, problem: Problem, rows: Rows) -> Maximum:
        maximum, self.estimation.details["Constraint violation"] = constrained_maximum(problem, self.theta)
        return maximum
