"""The unnested fixed point: Oguz and Bray (2026). For a linear utility, a closed form.

With Δ the difference from a reference action, and φ and e = −σ log π̂ averaged under π̂ as Φ and E, each
visited state gives y = Xθ:

    X = Δφ + βΔF (I − βF_π̂)⁻¹ Φ        y = σ·log-odds − βΔF (I − βF_π̂)⁻¹ E

Weighting state s by its count times diag(π̂) − π̂π̂ᵀ is as efficient as maximum likelihood.
"""

import torch
from torch import Tensor, nn

from irl_lightning.data import Rows
from irl_lightning.dp.limits import check_dense
from irl_lightning.estimators.structural.base import Structural
from irl_lightning.finite.problem import PolicyEvaluation, Problem
from irl_lightning.fitting.lifetimes import check_lifetime
from irl_lightning.parametric.estimation import Inference
from irl_lightning.settings.arguments import TransitionsArgument, UtilityArgument
from irl_lightning.stats.covariance import SANDWICH, ScoreSums, clustered
from irl_lightning.stats.likelihood import Maximum, contrasts, outer, scores, solve_information

MAX_PROJECTIONS = 100_000


def optimal_weights(x: Tensor, y: Tensor, policy: Tensor, visits: Tensor) -> tuple[Tensor, Tensor]:
    """XᵀWX and XᵀWy. Centring under π̂ stands in for Δ, so that no action has to be the reference."""
    centred, weight = scores(policy, x), visits[:, None] * policy
    return outer(weight, centred), ((weight * y)[..., None] * centred).sum((0, 1))


def projected(
    following: PolicyEvaluation, instruments: Tensor, theta: Tensor, y: Tensor
) -> tuple[Tensor, Tensor]:
    """ZᵀX and Zᵀy for instruments [S, A, m], through m duals of (I − βF_π̂ᵀ); `y` lacks its later part."""
    problem, duals = following.problem, following.visits(instruments)
    weight = (instruments + following.policy[..., None] * duals[:, None]).flatten(0, 1)
    known = weight.T @ problem.reward(torch.zeros_like(theta)).flatten() + duals.T @ following.shocks
    return weight.T @ problem.features(theta).flatten(0, 1), instruments.flatten(0, 1).T @ y.flatten() - known


class UFXP(Structural):
    """A linear utility in closed form, from one factorisation.

    Args:
        discount: β, at least 0 and below 1.
        utility: An expression per action; or a module from raw states to utilities.
        parameters: The parameters' names and start values.
        transitions: "frequency", an `Increments`, a `Factors`, one matrix per action, or a `FiniteMDP`.
        first_stage: "logit" (smooth), "frequency", "network", or your own module.
        projections: Use this many random projections of the equations, in place of optimal weights.
        min_count: Leave out the equations of states with fewer observations.
        fixed: Parameters to hold at given values.
        bins: For each continuous column, a number of cells or their edges.
        errors: "bhhh", "hessian", "cluster", "corrected" or "bootstrap".
        draws: How many times the bootstrap resamples the ids.
        scale: σ, the scale of the shocks.
        horizon: The number of periods in a life, if finite. The time column then joins the state, and its
            earliest value is the first period.
    """

    linear_only = True

    def __init__(
        self,
        *,
        discount: float,
        utility: UtilityArgument,
        parameters: dict[str, float] | None = None,
        transitions: TransitionsArgument = "frequency",
        first_stage: str | nn.Module = "logit",
        projections: int | None = None,
        min_count: float = 0.0,
        fixed: dict[str, float] | None = None,
        bins: dict[str, int | list[float]] | None = None,
        errors: str = "bhhh",
        draws: int = 200,
        scale: float = 1.0,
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
        )
        self.lifetime = check_lifetime(horizon)
        self.projections, self.min_count = projections, min_count
        if projections is not None and (not isinstance(projections, int) or projections < 1):
            raise ValueError(f"projections must be a whole number of 1 or more, not {projections!r}.")
        if projections is not None and projections > MAX_PROJECTIONS:
            raise ValueError(
                f"projections may be at most {MAX_PROJECTIONS:,}, not {projections:,}. Leave it out: the "
                "optimal weights are what ever more projections tend to."
            )

    def _visits(self, problem: Problem) -> Tensor:
        visits = problem.counts.sum(1)
        kept = visits * (visits >= self.min_count)
        if not kept.any():
            raise ValueError(f"No state has min_count={self.min_count} observations. Lower it.")
        return kept

    def _instruments(self, problem: Problem, policy: Tensor) -> Tensor:
        count = self.projections
        assert count is not None
        if count < len(self.theta):
            raise ValueError(f"projections must be at least the {len(self.theta)} parameters; got {count}.")
        axes = {"states": len(policy), "actions": policy.shape[1], "projections": count}
        check_dense("The instruments", axes, "Use fewer projections, or leave them out.")
        generator = torch.Generator().manual_seed(self.data.shuffle_seed)
        noise = torch.randn(*policy.shape, count, generator=generator, dtype=torch.float64)
        # Scaled so that, as the projections grow many, the weights tend to the optimal ones.
        noise = (self._visits(problem)[:, None] * policy).sqrt()[..., None] * noise
        return noise - policy[..., None] * noise.sum(1, keepdim=True)

    def maximise(self, problem: Problem, rows: Rows) -> Maximum:
        log_policy = self.first_policy(problem, rows)
        following, y = problem.under(log_policy), self.scale * log_policy.nan_to_num(neginf=0.0)
        # A smooth π̂ alone would pass its own bias on. Its residuals, as in one step of scoring, remove that.
        expected = problem.counts.sum(1, keepdim=True) * following.policy
        y = y + self.scale * torch.where(expected > 0, problem.counts / expected - 1, 0.0)
        if self.projections is None:
            x, known = contrasts(following.slopes(self.theta)), following.q(torch.zeros_like(self.theta))
            matrix, moment = optimal_weights(
                x, y - (known - known[:, :1]), following.policy, self._visits(problem)
            )
        else:
            zx, zy = projected(following, self._instruments(problem, following.policy), self.theta, y)
            matrix, moment = zx.T @ zx, zx.T @ zy
        theta = solve_information(matrix, moment)
        return Maximum(theta, bool(theta.isfinite().all()), 1)

    def infer(self) -> Inference:
        inference = super().infer()
        if self.projections is None and not self.min_count:
            return inference
        # Fewer equations than the likelihood has: the errors are those of the moments that were used.
        panel, problem = self.data.panel, self.problem(self.grid, self.counts)
        optimal = problem.under(problem.log_policy(self.q_table))
        expected = self.counts.sum(1, keepdim=True) * optimal.policy
        score = moments = scores(optimal.policy, contrasts(optimal.slopes(self.theta)) / self.scale)
        if self.projections is not None:
            first = self.first_policy(problem, self.binned(self.data.rows)).exp()
            instruments = self._instruments(problem, first)
            zx = instruments.flatten(0, 1).T @ score.flatten(0, 1)
            weight = (self.counts.sum(1, keepdim=True) * first).clamp(min=1e-300)
            moments, expected = instruments @ zx / weight[..., None], weight
        moments = moments * (self._visits(problem) > 0)[:, None, None]
        bread = inference.diagnosis.inverse(
            (expected[..., None] * moments).flatten(0, 1).T @ score.flatten(0, 1)
        )
        row_moments = moments[self._position, panel.action]
        inference.covariances = {
            "bhhh": bread @ outer(panel.weight, row_moments) @ bread.T,
            "hessian": bread @ outer(expected, moments) @ bread.T,
            "cluster": clustered(bread, row_moments, panel),
            SANDWICH: ScoreSums.of(row_moments, panel).unclustered(bread),
            "corrected": clustered(bread, row_moments + self.transition_influence(optimal, moments), panel),
        }
        return inference
