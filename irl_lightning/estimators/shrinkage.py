"""A reward that is as simple as the choices allow.

A free-form fit learns each state's reward from that state's rows alone. Here the reward is linear in a basis,
and Q follows from it through the Bellman equation, so that states borrow strength from one another. The
evidence decides which groups of features stay: a column, a product, a column's spline, a network's features.
Simplest of all is a reward with no constant, which vanishes where the state does; it stands if the data do
not reject it. Policy iteration alternates with the fit, as in nested pseudo-likelihood.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from irl_lightning.dp import log_policy, soft_value
from irl_lightning.estimators.evidence import plausible_zeros, posterior, select
from irl_lightning.estimators.likelihood import basis_information, entropy, log_likelihood
from irl_lightning.estimators.projection import Projection, identity_like
from irl_lightning.estimators.stages import Total

CONSTANT_VARIANCE = 1e6
LINEAR_MARGIN = 1.0  # nats of evidence
NONLINEAR_MARGIN = 3.0  # a Bayes factor of 20
SELECTIONS = 6  # iterations in which the prior may change
MAX_ITERATIONS = 30


@dataclass
class Shrinkage:
    """The problem, in units of σ. Weights are vectors [A·p], action by action."""

    projection: Projection
    counts: Tensor  # [S, A]
    available: Tensor
    anchor: int
    anchor_weights: Tensor  # [p]: r* on the basis
    origin: Tensor | None  # [p]: the basis where the state is zero, if zero means something
    linear: list[slice]  # the features that are columns of the state
    nonlinear: list[slice]  # runs of other features that stand or fall together
    discount: float
    total: Total

    def fit(self, q: Tensor) -> tuple[Tensor, Tensor, float] | None:
        """From a first q [S, A]: the weights [p, A] of Q and of the reward, and the effective parameters.

        None if the iteration does not settle.
        """
        n_actions, size = self.counts.shape[1], len(self.anchor_weights)
        constants = [action * size for action in range(n_actions) if action != self.anchor]
        linear, nonlinear = (
            [slice(first + group.start, first + group.stop) for first in constants for group in groups]
            for groups in (self.linear, self.nonlinear)
        )
        self.known = self.anchor_weights.new_zeros(n_actions * size)
        self.known.view(n_actions, size)[self.anchor] = self.anchor_weights
        variance = torch.zeros_like(self.known)
        variance[constants] = CONSTANT_VARIANCE
        plain = variance.clone()  # the prior of the best linear reward, on which the rest builds

        for iteration in range(MAX_ITERATIONS):
            choosing = iteration < SELECTIONS
            if choosing:
                self.projection.tune(soft_value(q, self.available, 1.0))
            self._evaluate_policy(q)
            information, moment = self._expand(q)
            if choosing:
                plain = select(information, moment, linear, plain, LINEAR_MARGIN)
                others = [group for group in linear + nonlinear if plain[group.start] == 0]
                variance = torch.where(plain > 0, 10 * plain, variance)
                variance = select(information, moment, others, variance, NONLINEAR_MARGIN)
                zeros = plausible_zeros(information, moment, variance, self._origins(nonlinear, variance))
            weights, covariance = posterior(information, moment, variance, zeros)
            q_weights = self.base + self.resolvent @ weights
            q, distance = self._approach(q, self._logits(q_weights))
            if distance < 1e-3:
                break
        if not distance < 0.5:
            return None
        q_weights, reward_weights = (w.view(n_actions, size).T for w in (q_weights, self.known + weights))
        return q_weights, reward_weights, float((covariance * information).sum())

    def _logits(self, weights: Tensor) -> Tensor:
        return self.projection.basis @ weights.view(self.counts.shape[1], -1).T

    def _evaluate_policy(self, q: Tensor) -> None:
        """Under q's policy, Q is affine in the reward's weights."""
        log_p = log_policy(q, self.available, 1.0)
        step = self.projection.step(log_p.exp(), self.discount)
        self.resolvent = torch.linalg.inv(identity_like(step) - self.discount * step)
        shocks = self.projection.expect(entropy(log_p)[:, None]).flatten()
        self.base = self.resolvent @ (self.known + self.discount * shocks)

    def _expand(self, q: Tensor) -> tuple[Tensor, Tensor]:
        """The log-likelihood to second order around q, as a function of the reward's weights."""
        basis, visits = self.projection.basis, self.counts.sum(1)
        policy, shift = log_policy(q, self.available, 1.0).exp(), q - self._logits(self.base)
        shift = shift - (policy * shift).sum(1, keepdim=True)
        working = self.counts + visits[:, None] * policy * (shift - 1)
        information = self.total(basis_information(basis, policy, visits))
        return self.resolvent.T @ information @ self.resolvent, self.resolvent.T @ self.total(
            working.T @ basis
        ).flatten()

    def _origins(self, groups: list[slice], variance: Tensor) -> Tensor:
        """For each action whose reward is a polynomial, the row that gives its reward at the origin."""
        n_actions, size = self.counts.shape[1], len(self.anchor_weights)
        if self.origin is None:
            return variance.new_zeros(0, len(variance))
        curved = {g.start // size for g in groups if g.stop - g.start > 1 and variance[g.start] > 0}
        rows = torch.block_diag(*[self.origin[None]] * n_actions)
        return rows[[action for action in range(n_actions) if action not in {self.anchor, *curved}]]

    def _approach(self, q: Tensor, goal: Tensor) -> tuple[Tensor, Tensor]:
        """Move toward the goal as far as the second-order expansion holds; also the nats between the two.

        The expansion sees no cost in reversing a choice that is nearly certain.
        """
        policy, change = log_policy(q, self.available, 1.0).exp(), goal - q
        centred = change - (policy * change).sum(1, keepdim=True)
        slope = self.total((self.counts * centred).sum())
        distance = 0.5 * self.total(self.counts.sum(1) @ (policy * centred.square()).sum(1))
        start, length = self.total(log_likelihood(q, self.counts, self.available, 1.0)), 1.0
        for _ in range(30):
            gain = self.total(log_likelihood(q + length * change, self.counts, self.available, 1.0)) - start
            if gain > length * slope - 1.5 * length**2 * distance - 1.0:
                break
            length /= 2
        return q + length * change, distance if length == 1 else distance + 1.0
