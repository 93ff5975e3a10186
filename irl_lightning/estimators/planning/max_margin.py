"""Max-margin IRL: Abbeel and Ng (2004). The expert beats the policies found so far by the widest margin.

max_w t    such that    wᵀ(μ_E − μ_j) ≥ t for each policy j,    wᵀ(μ_E − μ_0) = 1

μ_π = E[Σ_t βᵗ φ(s_t, a_t)] are a policy's feature counts. Policy 0 chooses at random, and each round adds
the best deterministic policy under the last w.

The paper bounds ‖w‖ by 1 instead. That depends on the features' units, and it ends at w = 0 for an expert
who sometimes errs. Fixing the expert's lead over policy 0 avoids both: t may fall below 0, and w is then the
reward under which the expert loses least to the best policy.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.optimize import linprog, nnls
from torch import Tensor

from irl_lightning.estimators.structural.base import Structural
from irl_lightning.finite.problem import Problem
from irl_lightning.finite.rival_policies import best_policy, expert_policy, occupancy
from irl_lightning.fitting.lifetimes import check_lifetime
from irl_lightning.settings.arguments import TransitionsArgument, UtilityArgument
from irl_lightning.stats.covariance import NOT_PINNED, confounding, diagnose
from irl_lightning.stats.likelihood import Maximum

MAX_POLICIES = 1000
TOLERANCE = 1e-7  # of the margin
BOUND = 1e4  # on w, where few policies leave it free; the smallest w that is allowed has length 1
UNSEEN_SHARE = 0.05


def widest_margin(leads: Tensor) -> tuple[Tensor, float]:
    """w [K] and t, from the expert's leads μ_E − μ_j [J, K]. The first is over policy 0."""
    length, size = leads[0].norm(), leads.shape[1]
    rows = (leads / length).numpy()
    solved = linprog(
        np.append(np.zeros(size), -1.0),
        A_ub=np.column_stack([-rows, np.ones(len(rows))]),
        b_ub=np.zeros(len(rows)),
        A_eq=np.append(rows[0], 0.0)[None],
        b_eq=[1.0],
        bounds=[(-BOUND, BOUND)] * size + [(None, None)],
    )
    if not solved.success:
        raise RuntimeError(f"The margin's linear programme failed: {solved.message} Simplify the utility.")
    margin = float(solved.x[-1])
    return torch.from_numpy(_shortest(rows, margin, solved.x[:-1])) / length, margin


def _shortest(rows: np.ndarray, margin: float, vertex: np.ndarray) -> np.ndarray:
    """The shortest w with this margin. Many may have it, and the solver's vertex depends on rounding.

    With w = rows[0] + v and v orthogonal to rows[0], this is Lawson and Hanson's least-distance problem.
    """
    along = rows[1:] @ rows[0]
    needed = margin - TOLERANCE / 100 * (1 + abs(margin)) - along
    system = np.vstack([(rows[1:] - np.outer(along, rows[0])).T, needed])
    target = np.eye(len(system))[-1]
    residual = system @ nnls(system, target)[0] - target
    return vertex if residual[-1] > -(BOUND**-2) else rows[0] - residual[:-1] / residual[-1]


def nearest_mixture(leads: Tensor) -> Tensor:
    """The shares λ [J], which sum to 1, that minimise ‖Σ λ_j (μ_E − μ_j)‖."""
    # Asking for a sum of 1 by least squares only shrinks the solution, and dividing by the sum undoes that.
    system = np.vstack([(leads / leads[0].norm()).numpy().T, np.ones(len(leads))])
    shares = nnls(system, np.eye(len(system))[-1])[0]
    return torch.from_numpy(shares / shares.sum())


@dataclass
class Margin:
    directions: list[Tensor]  # each round's w [K]
    margin: float  # over the best policy under the last of them
    shares: Tensor  # [J]: the mixture of the policies whose counts are nearest to the expert's
    converged: bool


def max_margin(first_lead: Tensor, lead_over_best: Callable[[Tensor], Tensor]) -> Margin:
    """`lead_over_best(w)` is μ_E − μ_π [K] for the best policy π under w."""
    if not first_lead.any():
        return Margin([first_lead], 0.0, first_lead.new_ones(1), True)
    leads, directions, promised = [first_lead], [first_lead / first_lead.square().sum()], 1.0
    while True:
        leads.append(lead_over_best(directions[-1]))
        margin = float(directions[-1] @ leads[-1])
        matched = bool(leads[-1].norm() <= TOLERANCE * first_lead.norm())  # an expert who never errs
        converged = matched or margin >= promised - TOLERANCE * (1 + abs(promised))
        if converged or len(leads) >= MAX_POLICIES:
            return Margin(directions, margin, nearest_mixture(torch.stack(leads)), converged)
        direction, promised = widest_margin(torch.stack(leads))
        directions.append(direction)


def likeliest(problem: Problem, directions: list[Tensor]) -> tuple[Tensor, Maximum]:
    """The θ along one of the directions that best explains the choices, and the fit of its length.

    The last round's need not be it: a wide cone of rewards may share one best policy, and the margin ends on
    an edge of that cone. The shocks pay for every period that an episode lasts, which the margin ignores,
    so the likelihood also sets the utility's constant, if it has one.
    """
    features = problem.features(directions[0])[problem.available]
    constant = features.pinverse().sum(1)
    has_constant = bool(((features @ constant - 1).abs() < 1e-8).all())

    def fit(direction: Tensor) -> tuple[Tensor, Maximum]:
        span = torch.stack([direction, constant * has_constant], 1)

        def slopes(at: Tensor, q: Tensor) -> Tensor:
            return problem.under(problem.log_policy(q)).slopes(span @ at) @ span

        maximum = problem.maximise(lambda at: problem.solve(span @ at), slopes, span.new_zeros(2))
        return span @ maximum.theta, maximum

    return max(map(fit, directions), key=lambda each: float(problem.log_likelihood(problem.solve(each[0]))))


class MaxMargin(Structural):
    """A baseline for a linear utility, on a finite state space. It has no standard errors.

    Each round proposes a direction for θ; the likelihood picks one and gives it a length. Q and the policy
    solve the soft Bellman equation under that reward. `mixed_policy` is the paper's own policy.

    Args:
        discount: β, at least 0 and below 1.
        utility: An expression per action, or a module, that is linear in its parameters.
        parameters: The parameters' names. Their values are not used.
        transitions: As in `NFXP`.
        fixed: Parameters to hold at given values.
        bins: For each continuous column, a number of cells or their edges.
        scale: σ, the scale of the shocks.
        horizon: The number of periods in a life, if finite. The time column then joins the state, and its
            earliest value is the first period.
    """

    linear_only = True
    mixture: Tensor  # [S, A]

    def __init__(
        self,
        *,
        discount: float,
        utility: UtilityArgument,
        parameters: dict[str, float] | None = None,
        transitions: TransitionsArgument = "frequency",
        fixed: dict[str, float] | None = None,
        bins: dict[str, int | list[float]] | None = None,
        scale: float = 1.0,
        horizon: int | None = None,
    ) -> None:
        super().__init__(discount, utility, parameters, transitions, fixed, bins, scale=scale)
        self.lifetime = check_lifetime(horizon)

    def build(self) -> None:
        super().build()
        self.register_empty("mixture")
        self._found: dict[str, Any] = {}

    def mixed_policy(self) -> pd.DataFrame:
        """The paper's mixture of policies, as one policy with the same visits: a row per state of the grid.

        It has the expert's feature counts, and so the expert's value under any reward of the utility's form.
        """
        if not self.findings:
            raise ValueError("This MaxMargin has not been fitted. Call irl.fit(model, data).")
        states = self.schema.decode(self.grid.states).set_index(list(self.schema.state)).index
        return pd.DataFrame(self.mixture.cpu().numpy(), states, list(self.schema.actions), copy=True)

    def solve(self) -> None:
        problem, start = self.problem(self.grid, self.counts), self.start_counts / self.start_counts.sum()
        available, size = problem.available, len(self.theta)
        uniform = available / available.sum(1, keepdim=True).double()
        offset, features = self.utility.linearise(problem.states)
        # The part of the utility that has no parameter is one more feature, lest the others stand in for it.
        features = torch.cat([features, offset[..., None]], 2)
        slopes = features + problem.under(uniform.log()).later((uniform[..., None] * features).sum(1))
        # Sums along the data's paths would stop where the panel does, and the rivals' counts do not.
        expert = occupancy(problem, expert_policy(self.counts, available), start)
        # A feature that all policies collect alike, such as a constant, has no axis and so no weight.
        axes = diagnose(slopes, uniform, expert, available).directions
        features, rivals = features @ axes, []

        def lead(policy: Tensor) -> Tensor:
            rivals.append(occupancy(problem, policy, start))
            return torch.einsum("sa,sak->k", expert - rivals[-1], features)

        found = max_margin(lead(uniform), lambda w: lead(best_policy(problem, features @ w)))
        visits = torch.stack(rivals, 2).clamp(min=0) @ found.shares + 1e-12 * uniform
        self.mixture = visits / visits.sum(1, keepdim=True)
        self.theta, length = likeliest(problem, [(axes @ w)[:size] for w in found.directions])
        self.q_table = problem.solve(self.theta)
        self.estimation.details = {"Policies compared": len(found.directions) + 1, "Margin": found.margin}
        confounded = diagnose(slopes[..., :size], uniform, expert, available).confounded
        unseen = float(expert[~self.counts.any(1)].sum() / expert.sum())
        self._found = self._judge(problem, confounded, float(length.theta[0]), unseen)
        self._found["converged"] = found.converged and length.converged and float(length.theta[0]) >= 0

    def _judge(self, problem: Problem, confounded: Tensor, length: float, unseen: float) -> dict[str, Any]:
        optimal = problem.under(problem.log_policy(self.q_table))
        warnings = self.check_moves(optimal)
        findings = {"details": self.estimation.details, "warnings": warnings}
        if confounded.any():
            findings["pinned_by"], findings["identification"] = "nothing", NOT_PINNED
            warnings.append(confounding(self.utility.names, confounded, "other values give the same margin"))
        along = optimal.slopes(self.theta) @ self.theta[:, None]
        if diagnose(along, optimal.policy, self.counts, problem.available).separated.any():
            warnings.append(
                "The reward predicts the choices without error, so its size is arbitrary and other "
                "directions may do as well. Use the policy, not the parameters."
            )
        if length < 0:
            warnings.append(
                "The likelihood favours the opposite of the direction with the widest margin, so the "
                "utility describes these choices poorly. Change it, or use NFXP."
            )
        if unseen > UNSEEN_SHARE:
            warnings.append(
                f"The model sends the expert to states that the data never show for {unseen:.0%} of the "
                "discounted time, and the choices there are a guess. Use longer panels, or NFXP."
            )
        return findings

    def describe(self) -> dict[str, Any]:
        identification = (
            "The utility gives the reward its form. The margin only proposes a few directions for the "
            "parameters, and the likelihood picks one and its size, so they stay biased however much data "
            "there is."
        )
        return super().describe() | {"identification": identification, "pinned_by": "utility"} | self._found
