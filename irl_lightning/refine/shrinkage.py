"""A reward that is as simple as the choices allow.

A free-form fit learns each state's reward from that state's rows alone. Here the reward is linear in a basis,
and Q follows from it through the Bellman equation, so that states borrow strength from one another. The
evidence decides which groups of features stay: a column, a product, a column's spline, a network's features.
Policy iteration alternates with the fit, as in nested pseudo-likelihood.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from irl_lightning.dp import log_policy, soft_value
from irl_lightning.stats.evidence import posterior, select
from irl_lightning.stats.likelihood import basis_information, entropy, log_likelihood
from irl_lightning.stats.projection import Projection, identity_like
from irl_lightning.stats.reduce import AllReduce

CONSTANT_VARIANCE = 1e6
LINEAR_MARGIN = 1.0  # nats of evidence
NONLINEAR_MARGIN = 3.0  # a Bayes factor of 20
PREDICTABLE = 0.25  # the share of the choices' entropy that the state leaves unexplained
SELECTIONS = 6  # iterations in which the prior may change


def expansion(
    basis: Tensor, q: Tensor, shift: Tensor, counts: Tensor, available: Tensor
) -> tuple[Tensor, Tensor]:
    """Expand the log-likelihood to second order around q, in weights whose logits add to q − shift."""
    visits, policy = counts.sum(1), log_policy(q, available, 1.0).exp()
    shift = shift - (policy * shift).sum(1, keepdim=True)
    working = counts + visits[:, None] * policy * (shift - 1)
    return basis_information(basis, policy, visits), (working.T @ basis).flatten()


@dataclass
class Shrinkage:
    """The problem, in units of σ. Weights are vectors [A·p], action by action."""

    projection: Projection
    counts: Tensor  # [S, A]
    available: Tensor
    anchors: list[int]  # the actions whose reward is known
    anchor_weights: Tensor  # [p]: r* on the basis
    origin: Tensor | None  # [p]: the basis at a state where the rewards are assumed to be zero
    linear: list[slice]  # the features that are columns of the state
    nonlinear: list[slice]  # runs of other features that stand or fall together
    learned: list[slice]  # the networks' features
    held: Tensor  # [S, A]: the counts that were held out while the networks trained
    network_held: float  # the policy network's negative log-likelihood of those, at the time
    discount: float
    all_reduce: AllReduce

    max_iterations = 30

    def fit(self, q: Tensor) -> tuple[Tensor, Tensor, float] | None:
        """Start from q [S, A]. Return the weights [p, A] of Q and the reward, and their effective number.

        None if the iteration does not settle or, unless there is an `origin`, the first q predicts better.
        """
        self.first_loss, shares = -self._fit(q, self.counts), self.all_reduce(self.counts.sum(0))
        # Choices that the state all but determines leave the reward's scale open, and the evidence with it.
        optional = self.origin is None
        if optional and self.first_loss < PREDICTABLE * -torch.xlogy(shares, shares / shares.sum()).sum():
            return None
        n_actions, size = self.counts.shape[1], len(self.anchor_weights)
        self.constants = [action * size for action in range(n_actions) if action not in self.anchors]
        self.known = self.anchor_weights.new_zeros(n_actions * size)
        self.known.view(n_actions, size)[self.anchors] = self.anchor_weights
        self.plain = torch.zeros_like(self.known)  # the prior of the best linear reward
        self.plain[self.constants] = CONSTANT_VARIANCE
        self.strong = self.plain.clone()  # that, with the terms for which the evidence is strong
        self.offered = self._for_each_action(self.nonlinear)

        q_weights = None
        for iteration in range(self.max_iterations):
            if iteration < SELECTIONS:
                self.projection.tune(soft_value(q, self.available, 1.0))
            information, moment = self._linearise(q, q_weights)
            information, moment = self.resolvent.T @ information @ self.resolvent, self.resolvent.T @ moment
            if iteration < SELECTIONS:
                variance = self._choose_prior(information, moment, first=iteration == 0)
            weights, covariance = posterior(information, moment, variance, self._zeros())
            q_weights = self.base + self.resolvent @ weights
            q, distance = self._approach(q, self._logits(q_weights))
            if distance < 1e-3:
                break
        freedom = float((covariance * information).sum())
        if (
            q_weights is None
            or not distance < 0.5
            or (optional and self._network_wins(q, freedom, margin=0.0))
        ):
            return None
        return q_weights.view(n_actions, size).T, (self.known + weights).view(n_actions, size).T, freedom

    def _for_each_action(self, groups: list[slice]) -> list[slice]:
        return [
            slice(first + group.start, first + group.stop) for first in self.constants for group in groups
        ]

    def _choose_prior(self, information: Tensor, moment: Tensor, first: bool) -> Tensor:
        """Choose the weights' prior variances: those of the linear terms first, and then the others."""
        linear = self._for_each_action(self.linear)
        self.plain = select(information, moment, linear, self.plain, LINEAR_MARGIN)
        spare = [group for group in linear if self.plain[group.start] == 0]
        start = torch.where(self.plain > 0, 10 * self.plain, self.strong)
        self.strong = select(information, moment, spare + self.offered, start, NONLINEAR_MARGIN)
        if first:
            # The networks' features were fitted to these very choices, so the evidence would flatter them.
            weights, covariance = posterior(information, moment, self.strong, information[:0])
            draft = self._logits(self.base + self.resolvent @ weights)
            if self._network_wins(draft, float((covariance * information).sum()), NONLINEAR_MARGIN):
                self.offered += self._for_each_action(self.learned)
                return self._choose_prior(information, moment, first=False)
        if not any(self.strong[group.start] > 0 for group in self.offered):
            return self.strong
        # The reward is not linear, and a polynomial is only a guess at it, which the splines may correct.
        wide = [group for group in self.offered if group.stop - group.start > 1]
        return select(information, moment, wide, self.strong, margin=0.0)

    def _fit(self, q: Tensor, counts: Tensor) -> Tensor:
        return self.all_reduce(log_likelihood(q, counts, self.available, 1.0))

    def _network_wins(self, q: Tensor, freedom: float, margin: float) -> bool:
        """Say whether the network predicted the held-out rows better than q would have without them."""
        held, everything = self.all_reduce(torch.stack([self.held.sum(), self.counts.sum()]))
        if not held > 0:
            return bool(-self._fit(q, self.counts) > self.first_loss + 10)
        excess = freedom * held / everything - self._fit(q, self.held) - self.network_held
        # The held-out score is noisy, so the fit to all the rows has to bear it out.
        return bool(excess > margin and -self._fit(q, self.counts) > self.first_loss + 10)

    def _logits(self, weights: Tensor) -> Tensor:
        return self.projection.basis @ weights.view(self.counts.shape[1], -1).T

    def _linearise(self, q: Tensor, q_weights: Tensor | None) -> tuple[Tensor, Tensor]:
        """Evaluate q's policy, and expand the log-likelihood in the weights of Q less `base`."""
        log_p, projection = log_policy(q, self.available, 1.0), self.projection
        self._resolve(projection.step(log_p.exp(), self.discount), projection.expect(entropy(log_p)[:, None]))
        shift = q - self._logits(self.base)
        information, moment = expansion(projection.basis, q, shift, self.counts, self.available)
        return self.all_reduce(information), self.all_reduce(moment)

    def _resolve(self, step: Tensor, shocks: Tensor) -> None:
        """Solve for Q under a given policy, where it is affine in the reward's weights."""
        self.resolvent = torch.linalg.inv(identity_like(step) - self.discount * step)
        self.base = self.resolvent @ (self.known + self.discount * shocks.flatten())

    def _zeros(self) -> Tensor:
        """Return the row that gives each action's reward at the origin, but the anchor's, if there is one."""
        n_actions = self.counts.shape[1]
        if self.origin is None:
            return self.known.new_zeros(0, len(self.known))
        rows = torch.block_diag(*[self.origin[None]] * n_actions)
        return rows[[action for action in range(n_actions) if action not in self.anchors]]

    def _approach(self, q: Tensor, goal: Tensor) -> tuple[Tensor, Tensor]:
        """Move toward the goal as far as the second-order expansion holds; also the nats between the two.

        The expansion sees no cost in reversing a choice that is nearly certain.
        """
        policy, change = log_policy(q, self.available, 1.0).exp(), goal - q
        centred = change - (policy * change).sum(1, keepdim=True)
        slope = self.all_reduce((self.counts * centred).sum())
        distance = 0.5 * self.all_reduce(self.counts.sum(1) @ (policy * centred.square()).sum(1))
        start, length = self._fit(q, self.counts), 1.0
        for _ in range(30):
            gain = self._fit(q + length * change, self.counts) - start
            if gain > length * slope - 1.5 * length**2 * distance - 1.0:
                break
            length /= 2
        return q + length * change, distance if length == 1 else distance + 1.0
