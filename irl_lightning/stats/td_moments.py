"""TD-CCP's estimating equations: the temporal-difference fixed point, and the locally robust score.

The pseudo-likelihood's score depends on the estimates of h and g. Subtracting λ(s,a) times each row's TD
error, with λ the effect of that error on the summed score, makes the moment insensitive to them. π̂ needs no
term of its own: it enters only through the value of following it, which is flat at the true policy.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from irl_lightning.data import Rows
from irl_lightning.data.rows import at_next
from irl_lightning.dp import log_policy
from irl_lightning.stats.likelihood import Maximum, contrasts, entropy, fit_logit, outer, scores
from irl_lightning.stats.projection import Projection
from irl_lightning.stats.reduce import AllReduce


def with_one(theta: Tensor) -> Tensor:
    return torch.cat([theta, torch.ones_like(theta[:1])])


@dataclass
class Terms:
    """The equations' inputs on some rows' states. A last axis of K + 1 holds φ, then the known part."""

    rows: Rows
    basis: Tensor  # [S, p]
    utility: Tensor  # [S, A, K + 1]
    log_policy: Tensor  # [S, A], of the first stage
    discount: float
    scale: float
    moves: Rows  # on the same states: the rows themselves, or each row under every action
    source: Tensor  # the row behind each move

    def flows(self) -> Tensor:
        """φ and e averaged under π̂: [S, K + 1]."""
        flows = (self.log_policy.exp()[..., None] * self.utility).sum(1)
        flows[:, -1] += self.scale * entropy(self.log_policy)
        return flows

    def futures(self, weights: Tensor) -> Tensor:
        """(h − φ)/β and g/β: [S, A, K + 1]."""
        return (self.basis @ weights).transpose(0, 1)

    def values(self, weights: Tensor) -> Tensor:
        """h and e + g averaged under π̂, which at s′ are the TD targets: [S, K + 1]."""
        return self.flows() + self.discount * (self.log_policy.exp()[..., None] * self.futures(weights)).sum(
            1
        )

    def q(self, weights: Tensor) -> Tensor:
        """h and g: [S, A, K + 1]."""
        return self.utility + self.discount * self.futures(weights)

    def pseudo_likelihood(self, q: Tensor, all_reduce: AllReduce) -> Maximum:
        return fit_logit(
            q[..., -1], q[..., :-1], self.rows.counts(), self.rows.available, self.scale, all_reduce
        )

    def fixed_point(
        self, rescale: float, all_reduce: AllReduce, exact: bool
    ) -> tuple[Tensor, Maximum, Projection]:
        """The weights [A, p, K + 1] of the futures, and θ. `rescale` turns weights into counts."""
        projection = Projection(self.basis, self.moves, self.moves.weight * rescale, all_reduce, exact=exact)
        # The ridge is chosen for V, which needs θ: the static logit's serves at first.
        values, fit = self.flows(), self.pseudo_likelihood(self.utility, all_reduce)
        for _ in range(1 if exact else 2):
            projection.tune(values @ with_one(fit.theta))
            if self.moves is not self.rows:  # errors cancel between actions only if all are smoothed alike
                for regression in projection.regressions:
                    regression.ridge, regression.persistent = projection.regressions[0].ridge, False
            weights = projection.evaluate(self.log_policy.exp(), self.flows(), self.discount)
            values, fit = self.values(weights), self.pseudo_likelihood(self.q(weights), all_reduce)
        return weights, fit, projection

    def score(self, weights: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The fitted policy, and the score [S, A, K] of each choice."""
        q = self.q(weights)
        policy = log_policy(q @ with_one(theta), self.rows.available, self.scale).exp()
        return policy, scores(policy, contrasts(q[..., :-1]) / self.scale)

    def correction(
        self, weights: Tensor, theta: Tensor, projection: Projection, all_reduce: AllReduce
    ) -> Tensor:
        """The weights [A, p, K] of λ, per observation."""
        policy, score = self.score(weights, theta)
        mass = (
            (self.rows.counts().sum(1, keepdim=True) * policy)[..., None] * score * self.discount / self.scale
        )
        return projection.influence(self.log_policy.exp(), self.discount, mass, all_reduce)

    def robust_moment(self, weights: Tensor, correction: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's corrected score [N, K], and minus the derivative [K, K] of their weighted sum."""
        rows, moves, (policy, score) = self.rows, self.moves, self.score(weights, theta)
        td_error = at_next(self.values(weights), moves) - self.futures(weights)[moves.index, moves.action]
        effect = self.futures(correction)[moves.index, moves.action] * moves.has_next[:, None]
        moment = score[rows.index, rows.action].index_add(
            0, self.source, -effect * (td_error @ with_one(theta))[:, None]
        )
        slope = outer(rows.counts().sum(1, keepdim=True) * policy, score)
        return moment, slope + effect.T @ (moves.weight[:, None] * td_error[:, :-1])
