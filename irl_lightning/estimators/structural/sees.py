"""Sieve-based efficient estimation: Luo and Sang (2024). The Bellman equation as a penalty on a sieve V_φ.

    max_{θ,φ} Σ log π(a|s) − λN · mean_s ((σ log Σ_a exp(Q/σ) − V_φ(s)) / σ)²        Q = r(θ) + βFV_φ

λ rises tenfold until θ settles.
"""

from dataclasses import replace

import torch
from torch import Tensor

from irl_lightning.data import Rows
from irl_lightning.dp import soft_value
from irl_lightning.dp.limits import check_dense, check_unknowns
from irl_lightning.estimators.structural.base import Structural
from irl_lightning.finite.approximate import check_approximation, relevance, unsaturated
from irl_lightning.finite.learned import is_learned
from irl_lightning.finite.problem import Problem
from irl_lightning.fitting.lifetimes import check_lifetime
from irl_lightning.nets.basis import KNOTS_IN_ALL, KNOTS_PER_COLUMN, Splines
from irl_lightning.nets.inputs import Standardise
from irl_lightning.parametric.estimation import Inference
from irl_lightning.settings.arguments import TransitionsArgument, UtilityArgument, check_option
from irl_lightning.stats import likelihood
from irl_lightning.stats.likelihood import Maximum, contrasts, entropy, logit_derivatives, outer

PENALTIES = [10.0**power for power in range(-3, 9)]
LOOK_AHEAD = 4
# Moves of θ from one λ to the next, in standard errors.
STILL, SETTLED = 1e-3, 1.0
MAX_STEPS = 50  # for one λ
MAX_TABLE = 2_000


class Penalised:
    """The objective over x = (θ, φ), for V = basis [S, p] @ φ."""

    def __init__(self, problem: Problem, basis: Tensor) -> None:
        self.problem, self.basis, self.later = problem, basis, problem.future(basis)
        self.weight, self.size = relevance(problem), len(problem.utility.names)

    def q_and_residual(self, x: Tensor) -> tuple[Tensor, Tensor]:
        problem, theta, phi = self.problem, x[: self.size], x[self.size :]
        q = problem.reward(theta) + self.later @ phi
        return q, (soft_value(q, problem.available, problem.scale) - self.basis @ phi) / problem.scale

    def maximise(self, penalty: float, start: Tensor) -> tuple[Maximum, Tensor]:
        """Gauss-Newton steps; also returns the information on θ once φ is profiled out."""
        problem, k = self.problem, self.size
        weight = penalty * problem.counts.sum() * self.weight

        def objective(x: Tensor) -> Tensor:
            q, residual = self.q_and_residual(x)
            return problem.log_likelihood(q) - weight @ residual.square()

        def derivatives(x: Tensor) -> tuple[Tensor, Tensor]:
            q, residual = self.q_and_residual(x)
            slopes = torch.cat([problem.features(x[:k]), self.later], 2)
            gradient, information = logit_derivatives(
                q, contrasts(slopes), problem.counts, problem.available, problem.scale
            )
            jacobian = (problem.log_policy(q).exp()[..., None] * slopes).sum(1)
            jacobian[:, k:] -= self.basis
            jacobian /= problem.scale
            return gradient - 2 * (weight * residual) @ jacobian, information + 2 * outer(weight, jacobian)

        fit = likelihood.maximise(objective, derivatives, start, MAX_STEPS)
        joint = derivatives(fit.theta)[1]
        return fit, joint[:k, :k] - joint[:k, k:] @ torch.linalg.solve_ex(joint[k:, k:], joint[k:, :k])[0]


def coming_flows(problem: Problem, theta: Tensor, q: Tensor) -> Tensor:
    """The expected flow under Q's policy, and its slopes in θ, in each of the next few periods.

    Their sum is the start of V, with the interactions between columns that splines lack.
    """
    log_policy = problem.log_policy(q)
    policy = log_policy.exp()[..., None]
    flow = problem.reward(theta) + problem.scale * entropy(log_policy)[:, None]
    flows = [(policy * torch.cat([flow[..., None], problem.features(theta)], 2)).sum(1)]
    for _ in range(LOOK_AHEAD):
        flows.append((policy * problem.future(flows[-1])).sum(1))
    return torch.cat(flows, 1)


def sieve_estimate(
    problem: Problem, features: Tensor, start: Tensor, adapt: bool
) -> tuple[Maximum, float, float]:
    """θ̂, the root mean square of the Bellman residual, and the final λ."""
    theta, weight, k = unsaturated(problem, start), relevance(problem), len(start)
    value, penalties = torch.zeros_like(weight), PENALTIES
    if problem.guess is not None:  # light penalties would only lead away from a start that comes with its V
        theta, value, penalties = start, problem.guess, [each for each in PENALTIES if each >= 1]
    previous, iterations, path = torch.inf, 0, []
    for penalty in penalties:
        q = problem.reward(theta) + problem.future(value)
        basis = orthonormal(
            torch.cat([features, coming_flows(problem, theta, q)], 1) if adapt else features, weight
        )
        penalised, level = Penalised(problem, basis), weight @ value
        phi = torch.cat([level[None], (weight * (value - level)) @ basis[:, 1:]])
        fit, information = penalised.maximise(penalty, torch.cat([theta, phi]))
        change, theta, value = fit.theta[:k] - theta, fit.theta[:k], basis @ fit.theta[k:]
        residual = float(weight @ penalised.q_and_residual(fit.theta)[1].square()) ** 0.5
        iterations += fit.iterations
        if penalty >= 1:  # the lighter penalties only lead the way: θ can stand still there too
            move = float((change @ information @ change).abs().sqrt())
            path.append((move, penalty, residual, fit, value))
            if move < STILL or residual > 0.7 * previous:
                break
        previous = residual
    # Once the residual is as small as the sieve allows, more λ only bends θ toward a V that it can hold.
    # The estimate is therefore taken where θ moved least.
    move, penalty, residual, fit, problem.guess = min(path, key=lambda point: point[0])
    maximum = Maximum(fit.theta[:k], fit.converged and move < SETTLED, iterations)
    return maximum, problem.scale * residual, penalty


def orthonormal(features: Tensor, weight: Tensor) -> Tensor:
    """A basis for the span of the features and a constant.

    The constant moves the residual by only 1 − β. It stands alone, so that it can have a scale of its own.
    """
    features = features[:, features.amax(0) - features.amin(0) > 1e-10 * features.abs().amax(0)]
    centred = features - weight @ features
    centred = centred / (weight @ centred.square()).sqrt()
    _, sizes, axes = torch.linalg.svd(weight.sqrt()[:, None] * centred, full_matrices=False)
    kept = sizes > 1e-8
    return torch.cat([torch.ones_like(weight[:, None]), centred @ axes[kept].T / sizes[kept]], 1)


class SEES(Structural):
    """Close to NFXP's estimate, with no linear solve over the states while θ is sought.

    Args:
        discount: β, at least 0 and below 1.
        utility: An expression per action; or a module from raw states to utilities.
        parameters: The parameters' names and start values.
        transitions: "frequency", an `Increments`, a `Factors`, one matrix per action, or a `FiniteMDP`. Or
            "learned", which needs no grid: a regression on the data's states, for continuous or many columns.
        sieve: "splines": cubic splines, products of columns, the utility's terms, and the next few periods'
            expected flows, which are renewed with each λ. A number: a fixed sieve with that many knots per
            column. "table": a free value for each state. With learned transitions every sieve holds their
            features, which in "splines" take the place of the splines and products.
        fixed: Parameters to hold at given values.
        bins: For each continuous column, a number of cells or their edges.
        errors: "bhhh", "hessian", "cluster", "corrected" or "bootstrap".
        draws: How many times the bootstrap resamples the ids.
        scale: σ, the scale of the shocks.
        horizon: The number of periods in a life, if finite. The time column then joins the state, and its
            earliest value is the first period.
    """

    learns_moves = True

    def __init__(
        self,
        *,
        discount: float,
        utility: UtilityArgument,
        parameters: dict[str, float] | None = None,
        transitions: TransitionsArgument = "frequency",
        sieve: str | int = "splines",
        fixed: dict[str, float] | None = None,
        bins: dict[str, int | list[float]] | None = None,
        errors: str = "bhhh",
        draws: int = 200,
        scale: float = 1.0,
        horizon: int | None = None,
    ) -> None:
        super().__init__(discount, utility, parameters, transitions, fixed, bins, errors, draws, scale)
        self.lifetime = check_lifetime(horizon)
        self.sieve = sieve
        if isinstance(sieve, str):
            check_option("sieve", sieve, ["splines", "table"])
        elif not isinstance(sieve, int) or sieve < 0:
            raise ValueError(f"sieve must be 'splines', 'table' or a whole number of knots, not {sieve!r}.")
        if sieve == "table" and is_learned(transitions):
            raise ValueError("sieve='table' needs a grid, and transitions='learned' has none. Use 'splines'.")

    def _features(self, problem: Problem, rows: Rows) -> Tensor:
        sieve, states = self.sieve, problem.states
        if sieve == "table":
            if len(states) > MAX_TABLE:
                raise ValueError(
                    f"sieve='table' takes at most {MAX_TABLE:,} states, and the model has {len(states):,}. "
                    "Use sieve='splines', or NFXP."
                )
            return torch.eye(len(states), dtype=torch.float64)
        terms = torch.cat([problem.features(self.theta).flatten(1), problem.regressors()], 1)
        if sieve == "splines" and self.futures is not None:  # the regressors are made from splines already
            axes = {"states": len(states), "actions": len(self.schema.actions), "features": terms.shape[1]}
            check_dense("The sieve's expectations", axes, "Use fewer rows, or MLIRL.")
            return terms
        products = Splines(Standardise(self.schema), hinges=False)
        products.prepare(replace(rows, states=states))  # V is needed on the whole grid, visited or not
        parts = [products(states), terms]
        curved = [column for column in products.inputs(states).T if len(column.unique()) > 3]
        default = min(KNOTS_PER_COLUMN, KNOTS_IN_ALL // max(len(curved), 1))
        knots = default if isinstance(sieve, str) else sieve
        size = sum(part.shape[1] for part in parts) + sum(min(knots + 1, len(c.unique())) for c in curved)
        remedy = "Use fewer knots in sieve, fewer states, or NFXP."
        check_unknowns("The sieve", {"features": size}, remedy)
        axes = {"states": len(states), "actions": len(self.schema.actions), "features": size}
        check_dense("The sieve's expectations", axes, remedy)
        # Cubic, because the kinks of a linear spline leave a residual that a large λ turns into bias.
        for column in curved:
            levels = column.unique()
            places = torch.linspace(0, len(levels) - 1, min(knots + 2, len(levels))).round().long()
            parts.append((column[:, None] - levels[places[:-1]]).clamp(min=0.0) ** 3)
        return torch.cat(parts, 1)

    def maximise(self, problem: Problem, rows: Rows) -> Maximum:
        features, adapt = self._features(problem, rows), self.sieve == "splines"
        maximum, residual, penalty = sieve_estimate(problem, features, self.theta, adapt)
        self.estimation.details |= {"Bellman residual": residual, "Penalty": penalty}
        return maximum

    def basis(self, states: Tensor) -> Tensor:
        """Return the features [n, p] on which the moves were learned."""
        assert self.futures is not None
        return self.futures.basis(states)

    def infer(self) -> Inference:
        if self.futures is not None:
            return self.learned_fit.infer("Use a richer sieve, or NNES.")
        return check_approximation(self, super().infer(), "Use a richer sieve, or NFXP.")
