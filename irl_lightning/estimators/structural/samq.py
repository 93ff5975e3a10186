"""State aggregation by Q: Geng, Nassif and Manzanares (2023). States with like Q(s,·) behave alike.

1. Deep PQR estimates Q.
2. K-means clusters the vectors Q(s,·), weighted by visits.
3. NFXP maximises Σ log π_θ(a | cluster), with each cluster's mean reward and the observed moves between them.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn

from irl_lightning.data import Grid, Rows
from irl_lightning.data.labels import Label
from irl_lightning.data.transitions.influence import influence
from irl_lightning.dp import soft_value
from irl_lightning.estimators.neural.base import NeuralEstimator
from irl_lightning.estimators.structural.base import likelihood_inference
from irl_lightning.estimators.structural.nfxp import nested_fixed_point
from irl_lightning.finite.clusters import Aggregated, cluster_grid
from irl_lightning.fitting.lifetimes import check_lifetime
from irl_lightning.models import RewardModel
from irl_lightning.objectives import FittedIteration, Objective
from irl_lightning.parametric.estimation import Estimation, Inference, UtilityForm
from irl_lightning.settings.arguments import UtilityArgument, check_option
from irl_lightning.stats.clustering import k_means, means, nearest
from irl_lightning.stats.likelihood import Maximum

CANDIDATES = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128)
CHUNK_ROWS = 8192


def information_criterion(criterion: str, log_likelihood: float, n_terms: int, n_rows: float) -> float:
    """AIC or BIC; lower is better."""
    return n_terms * (math.log(n_rows) if criterion == "bic" else 2.0) - 2 * log_likelihood


class SAmQ(NeuralEstimator):
    """Named parameters on continuous or many states. The errors are conditional on the clusters.

    Args:
        discount: β, at least 0 and below 1.
        utility: An expression per action; or a module from raw states to utilities.
        parameters: The parameters' names and start values.
        anchor_action: The action whose reward is known. The anchor shapes the clusters, and nothing else.
        anchor_reward: Its reward: a number, or an expression in the state columns.
        n_clusters: The most clusters to form; None chooses by `criterion`.
        criterion: "bic" or "aic", with each cluster counted as one parameter.
        q: Deep PQR's Q: "neural", "linear", "tabular", or your own module.
        shrink: Whether deep PQR ends by shrinking its reward toward a linear one.
        fixed: Parameters to hold at given values.
        errors: "bhhh", "hessian", "cluster", "corrected" or "bootstrap".
        draws: How many times the bootstrap resamples the ids.
        scale: σ, the scale of the shocks.
        horizon: The number of periods in a life, if finite. The time column then joins the state, and its
            earliest value is the first period.
    """

    distributes = False
    centres: Tensor  # [C, A]: in deep PQR's Q; empty until that is fitted
    q_table: Tensor  # [C, A]: the structural Q

    def __init__(
        self,
        *,
        discount: float,
        utility: UtilityArgument,
        anchor_action: Label,
        parameters: dict[str, float] | None = None,
        anchor_reward: float | str = 0.0,
        n_clusters: int | None = None,
        criterion: str = "bic",
        q: str | nn.Module = "neural",
        shrink: bool = True,
        fixed: dict[str, float] | None = None,
        errors: str = "bhhh",
        draws: int = 200,
        scale: float = 1.0,
        horizon: int | None = None,
    ) -> None:
        super().__init__(discount=discount, scale=scale, q=q)
        self.lifetime = check_lifetime(horizon)
        self.set_anchor(anchor_action, anchor_reward, shrink=shrink)
        self.estimation = Estimation(UtilityForm(utility, parameters, fixed), errors, draws)
        self.n_clusters, self.criterion = n_clusters, criterion
        if n_clusters is not None and (not isinstance(n_clusters, int) or n_clusters < 2):
            raise ValueError(f"n_clusters must be a whole number of 2 or more, or None; got {n_clusters!r}.")
        check_option("criterion", criterion, ["bic", "aic"])

    @property
    def streams(self) -> bool:
        return False

    @property
    def takes_controls(self) -> bool:
        return False

    def make_objective(self, model: RewardModel) -> Objective:
        return FittedIteration(model)

    def build(self) -> None:
        super().build()
        self.estimation.build(self)
        self.register_empty("centres", "q_table")

    def prepare(self, rows: Rows) -> None:
        super().prepare(rows)
        self.estimation.reset(self)
        self.utility.check(self.data.rows.states, self.data.rows.available)

    def start_training(self) -> None:
        self.register_empty("centres", "q_table")
        super().start_training()

    def _first_q(self, states: Tensor) -> Tensor:
        return torch.cat([self.reward_model(part)[0] for part in states.split(CHUNK_ROWS)])

    def _aggregate(self, rows: Rows, centres: Tensor) -> tuple[Aggregated, Grid, Rows]:
        """The model on clusters, for rows whose states have the centres [U, A]."""
        grid, lumped = cluster_grid(self.schema, rows, centres)
        problem = Aggregated(
            self.utility,
            rows.states,
            grid.available,
            grid.counts(lumped),
            grid.transitions,
            self.discount,
            self.scale,
            member=grid.locate(lumped.states),
            # A cluster that is only ever a successor still needs a reward.
            visits=rows.counts().sum(1).clamp(min=1e-100),
        )
        return problem, grid, lumped

    def solve(self) -> None:
        super().solve()
        rows, wanted, fits = self.data.rows, self.n_clusters, []
        q, visits = self._first_q(rows.states), rows.counts().sum(1)
        for count in CANDIDATES if wanted is None else [wanted]:
            centres = k_means(q, visits, count, self.data.shuffle_seed)
            problem = self._aggregate(rows, centres[nearest(q, centres)])[0]
            fit = nested_fixed_point(problem, self.theta)
            height = float(problem.log_likelihood(problem.solve(fit.theta))) * self.rescale
            terms = len(centres) + len(self.theta)
            # Weights that sum to one are exact shares, with no sampling error to pay for.
            rank = information_criterion(
                self.criterion, height, terms * (self.mass > 1.5), self.mass * self.rescale
            )
            n_odds = len(centres) * (q.shape[1] - 1)
            too_few = n_odds <= len(self.theta)
            fits.append(((not fit.converged, too_few, rank), centres, fit))
            if len(centres) >= int((visits > 0).sum()):
                break
        _, self.centres, best = min(fits, key=lambda each: each[0])
        self.estimation.details |= {
            "Clusters": len(self.centres),
            "Standard errors": "conditional on the clusters",
        }
        self.estimation.solve(self, best)

    def _cluster(self, states: Tensor) -> Tensor:
        return nearest(self._first_q(states), self.centres)

    def estimate(self, times: Tensor | None = None) -> Maximum:
        rows = self.data.panel.collapse(times)
        return nested_fixed_point(
            self._aggregate(rows, self.centres[self._cluster(rows.states)])[0], self.theta
        )

    def infer(self) -> Inference:
        panel = self.data.panel
        cluster = self._cluster(panel.states)
        problem, grid, lumped = self._aggregate(panel.as_rows(), self.centres[cluster])
        q = problem.solve(self.theta)
        # Where choice sets split a cluster, each action's Q comes from the parts that offer it.
        offered = (problem.visits[:, None] * panel.available).clamp(min=1e-200)
        columns = zip(q[problem.member].T, offered.T, strict=True)
        self.q_table = torch.stack([means(*column, cluster) for column in columns], 1)

        optimal = problem.under(problem.log_policy(q))
        value = soft_value(q, problem.available, self.scale)

        def moves(score: Tensor) -> Tensor:
            return influence("frequency", grid, lumped, optimal.transition_weight(score), value)

        if grid.unobserved.any():
            self.estimation.details["Cluster-action pairs with borrowed transitions"] = int(
                grid.unobserved.sum()
            )
        return likelihood_inference(optimal, self.theta, panel, problem.member[panel.index], moves)

    def describe(self) -> dict[str, Any]:
        return self.estimation.describe(self)

    # ---- Prediction: deep PQR's while it trains, then the clusters'

    def reward(self, states: Tensor) -> Tensor:
        return self.utility(states, self.theta)

    def forward(self, states: Tensor) -> tuple[Tensor, Tensor]:
        if not len(self.q_table):
            return self.reward_model(states)
        return self.q_table[self._cluster(states)], self.reward(states)

    def logits(self, states: Tensor) -> Tensor:
        return self(states)[0] if len(self.q_table) else super().logits(states)
