"""The uncertainty of a reward of free form, from one linearised refit on the estimator's basis.

An anchored reward follows from two things that the rows estimate: the log-odds ℓ of each action against the
anchor, and the expectations EV of the next value. Errors w in the first and ε in the second travel through
the Bellman equation, with π the policy and * the anchor:

    δV = βδEV(·,*) + Σ_a π_a w_a        δEV(·,a) = ε_a + E[δV(s′) | ·,a]        δr_a = w_a − β(δEV_a − δEV_*)

A fit shrinks toward a simple reward, so its own curvature would understate how wrong it can be. Here w and ε
are fitted again with hardly any shrinkage. Their means say where the data would move the answer, and their
covariances how far that could be off. Given the state, each row's errors are unrelated to the past, so the
rows of one id need no clustering.

The weights belong to the model's `Slots`. Where several of those are anchors, only the first has w = 0, and
each state's w counts from that of its own anchor.
"""

from copy import deepcopy
from typing import Any

import torch
from torch import Tensor

from irl_lightning.data import Rows
from irl_lightning.dp import log_policy, soft_value
from irl_lightning.inference.states import in_chunks, q_and_reward
from irl_lightning.refine.shrinkage import expansion
from irl_lightning.stats.likelihood import outer
from irl_lightning.stats.projection import Projection, identity_like
from irl_lightning.stats.reduce import alone
from irl_lightning.stats.regression import Regression

MAX_WEIGHTS = 5_000
# Of each weight, in units of σ. A network's basis builds a function from many features, the others from few.
PRIOR_VARIANCE = {"neural": 1.0, "linear": 100.0, "tabular": 100.0}


class Debiased:
    """Errors are arrays [..., 1 + k]: a mean, then loadings on k independent standard normal variables."""

    def __init__(self, model: Any) -> None:
        self.model, self.slots = model, deepcopy(model.reward_model.closed_form.slots).cpu()
        self.rows, self.anchors = self.slots.recode(model.observed), self.slots.anchored
        self.n_actions, self.size = (
            self.slots.size,
            in_chunks(model, model.basis, self.rows.states[:1]).shape[1],
        )
        if self.n_actions * self.size > MAX_WEIGHTS:
            raise ValueError(
                f"Intervals take a dense matrix with a row per action and feature, and this fit has "
                f"{self.n_actions} × {self.size:,}, more than {MAX_WEIGHTS:,}. Use q='neural' in place of a "
                "large table, merge rare actions, or use an estimator with named parameters."
            )
        self.prior = PRIOR_VARIANCE[model.kind]
        self.basis = in_chunks(model, model.basis, self.rows.states)
        states = self.rows.states
        q, reward = (self.slots.spread(each, states) / model.scale for each in q_and_reward(model, states))
        value = soft_value(q, self.rows.available, 1.0)
        projection = Projection(self.basis, self.rows, self.rows.weight, alone, exact=model.tabular)
        projection.tune(value)

        # β·EV, which a discount of zero leaves defined.
        surprises = [
            self._expectation(regression, model.discount * value, (q - reward)[:, action])
            for action, regression in enumerate(projection.regressions)
        ]
        blocks = [self._log_odds(q), *surprises]
        mean = torch.cat([block[:, :1] for block in blocks])
        errors = torch.cat([mean, torch.block_diag(*(block[:, 1:] for block in blocks))], 1)
        if (share := model.observed_share) < 1:
            # The mean is only as precise as the sample that was kept, and the fit itself saw every row.
            errors = torch.cat([0 * mean, errors[:, 1:] * share**0.5], 1)
        self.log_odds, surprise = (model.scale * errors).view(2, self.n_actions, self.size, -1)
        self._propagate(projection, log_policy(q, self.rows.available, 1.0).exp(), surprise)

    def _log_odds(self, q: Tensor) -> Tensor:
        """The error w [A·p, 1 + k] of the log-odds, by one Newton step. The anchor's is zero."""
        rows: Rows = self.rows
        information, score = expansion(self.basis, q, torch.zeros_like(q), rows.counts(), rows.available)
        free = torch.arange(len(score)) // self.size != self.anchors[0]
        sizes, axes = torch.linalg.eigh(information[free][:, free])
        root = axes * (sizes.clamp(min=0.0) + 1 / self.prior).rsqrt()
        error = score.new_zeros(len(score), 1 + len(root))
        error[free] = torch.cat([(root @ (root.T @ score[free]))[:, None], root], 1)
        return error

    def _expectation(self, moves: Regression, value: Tensor, fitted: Tensor) -> Tensor:
        """The error [p, 1 + p] of `fitted` as the expectation of value(s′), with a sandwich covariance."""
        here, weight = self.basis[moves.index], moves.weight
        surprise = moves.at_next(value[:, None])[:, 0] - fitted[moves.index]
        gram, moment = outer(weight, here), here.T @ (weight * surprise)
        noise = weight @ surprise.square() / moves.size
        ridge = (noise / self.prior + 1e-11 * moves.size) * identity_like(gram)
        inverse = torch.linalg.inv(gram + ridge)
        mean = inverse @ moment
        # A state seen once is fitted exactly, and its residual says nothing of its noise.
        leverage = ((here @ inverse) * here).sum(1).clamp(0.0, 1.0)
        spread = (surprise - here @ mean).square() + leverage * noise
        sizes, axes = torch.linalg.eigh(outer(weight * spread, here) + noise * ridge)
        return torch.cat([mean[:, None], inverse @ axes * sizes.clamp(min=0.0).sqrt()], 1)

    def _propagate(self, projection: Projection, policy: Tensor, surprise: Tensor) -> None:
        """Solve the equations above for the weights of βδEV − w, which are the `level`."""
        discount, anchors, shape = self.model.discount, self.anchors, self.log_odds.shape
        shares = self.rows.available[:, anchors].double()
        projection.follow(
            anchors, shares, policy[:, 0], discount
        )  # raises the ridges until the map contracts
        step = projection.step(policy, discount)
        onward = projection.expect((shares[..., None] * self.basis[:, None]).flatten(1))
        direct = surprise - self.log_odds + discount * (step @ self.log_odds.flatten(0, 1)).view(shape)
        among = onward[anchors].flatten(0, 1)
        own = torch.linalg.solve(identity_like(among) - discount * among, direct[anchors].flatten(0, 1))
        self.level = direct + discount * onward @ own

    def errors(self, weights: Tensor, states: Tensor) -> Tensor:
        """The errors [n, A, 1 + k] of the functions that have these weights [slots, p, 1 + k]."""
        return (self.model.basis(states).cpu() @ weights)[
            self.slots(states), torch.arange(len(states))[:, None]
        ]

    def at_anchor(self, errors: Tensor, states: Tensor) -> Tensor:
        """Those [n, 1, 1 + k] of each state's anchor."""
        return errors[torch.arange(len(states)), self.slots.anchors(states)][:, None]

    def reward_errors(self, states: Tensor) -> Tensor:
        level = self.errors(self.level, states)
        return self.at_anchor(level, states) - level
