"""A problem whose states are those of the data, and whose transitions are a regression on features φ.

    E[f(s′) | s,a] = φ(s) Bₐ f

Bₐ f holds the coefficients of f at the next state, over the rows that took the action a. After an episode's
end f counts as zero. The operator has a low rank, so the values of a policy take one small linear solve.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from irl_lightning.data import Rows
from irl_lightning.dp import ConvergenceError, soft_value
from irl_lightning.finite.problem import Problem

TRAINING_STATES = 2_000
MOST_STEPS, STILL = 40, 1e-7  # of the exact solve; the second is a change in the policy


@dataclass
class RegressedMoves:
    """What a `Problem` asks of its transitions, from one ridge regression for each action."""

    basis: Tensor  # [S, p]
    levers: list[Tensor]  # for each action, what each of n values adds to the coefficients: [p, n]
    arrivals: list[Tensor]  # for each action, the states [n] at which those values are read
    inverses: Tensor  # [A, p, p], of the penalised Gram matrices

    @classmethod
    def fit(cls, basis: Tensor, rows: Rows, ridge: Tensor) -> "RegressedMoves":
        """Regress on the features [S, p] of the rows' states, with a penalty [p] on each coefficient."""
        levers, arrivals, inverses = [], [], []
        for action in range(rows.available.shape[1]):
            own = (rows.action == action) & rows.has_next & (rows.weight > 0)
            here, goes_on = basis[rows.index[own]], rows.continues[own]
            weighted = here * rows.weight[own, None]
            gram = weighted.T @ here + ridge.diag()
            inverses.append(torch.linalg.inv(gram) if own.any() else torch.zeros_like(gram))
            levers.append(inverses[-1] @ weighted[goes_on].T)
            arrivals.append(rows.next_index[own][goes_on])
        return cls(basis, levers, arrivals, torch.stack(inverses))

    def coefficients(self, values: Tensor) -> Tensor:
        """Return Bₐ f, as [A, p] or [A, p, k], for values [S] or [S, k]."""
        return torch.stack([lever @ values[at] for lever, at in zip(self.levers, self.arrivals, strict=True)])

    def expand(self, coefficients: Tensor) -> Tensor:
        """Return the functions [S, A, ...] that have these coefficients [A, p, ...]."""
        return torch.tensordot(self.basis, coefficients, ([1], [1]))

    def spread(self, wanted: Tensor) -> Tensor:
        """Return the adjoint of `coefficients`: from [A, p, ...] to [S, ...]."""
        total = wanted.new_zeros(len(self.basis), *wanted.shape[2:])
        for lever, at, part in zip(self.levers, self.arrivals, wanted, strict=True):
            total.index_add_(0, at, lever.T @ part)
        return total

    def gather(self, mass: Tensor) -> Tensor:
        """Return the adjoint of `expand`: from [S, A, ...] to [A, p, ...]."""
        return torch.tensordot(self.basis, mass, ([0], [0])).transpose(0, 1)

    def expect(self, values: Tensor) -> Tensor:
        return self.expand(self.coefficients(values))

    def push(self, mass: Tensor) -> Tensor:
        return self.spread(self.gather(mass))

    def resolvent(self, policy: Tensor, discount: float) -> "LowRankResolvent":
        return LowRankResolvent(self, policy, discount)

    def among(self, states: Tensor) -> "RegressedMoves":
        """Return these moves on some of the states, where a function is known by its projection on φ."""
        basis = self.basis[states]
        levers = self.coefficients(self.basis) @ torch.linalg.pinv(basis, rtol=1e-3)
        return RegressedMoves(basis, list(levers), [torch.arange(len(states))] * len(levers), self.inverses)

    def influence(self, rows: Rows, weight: Tensor, value: Tensor, arrived: Tensor | None = None) -> Tensor:
        """Return how each row moves Σ weight · E[value(s′) | s,a], as [N, K], for a weight [S, A, K].

        Args:
            arrived: The value [N] after each row, if that is not the one at its next state.
        """
        at, arrived = (rows.index, rows.action), value[rows.next_index] if arrived is None else arrived
        surprise = (arrived * rows.continues - self.expect(value)[at]) * rows.has_next
        return surprise[:, None] * self.expand(self.inverses @ self.gather(weight))[at]


class LowRankResolvent:
    """Solves with I − βF_π by Woodbury's identity, in the A·p coefficients of the regressions."""

    def __init__(self, moves: RegressedMoves, policy: Tensor, discount: float) -> None:
        self.moves, self.policy, self.discount = moves, policy[..., None], discount
        blocks = [
            torch.cat([(lever * chance) @ arrived for chance in policy[at].T], 1)
            for lever, at in zip(moves.levers, moves.arrivals, strict=True)
            for arrived in [moves.basis[at]]
        ]
        onward = torch.cat(blocks)
        self.inverse = torch.linalg.inv_ex(torch.eye(len(onward), dtype=onward.dtype) - discount * onward)[0]

    def solve(self, flows: Tensor) -> Tensor:
        first = self.moves.coefficients(flows.reshape(len(flows), -1))
        later = self.moves.expand((self.inverse @ first.flatten(0, 1)).view_as(first))
        return flows + self.discount * (self.policy * later).sum(1).view_as(flows)

    def solve_transposed(self, mass: Tensor) -> Tensor:
        first = self.moves.gather(self.policy * mass.reshape(len(mass), 1, -1))
        later = self.moves.spread((self.inverse.T @ first.flatten(0, 1)).view(first.shape))
        return mass + self.discount * later.view_as(mass)


@dataclass
class SampledProblem(Problem):
    """A `Problem` with `RegressedMoves` for its transitions."""

    transitions: RegressedMoves  # type: ignore[assignment]

    def solve(self, theta: Tensor) -> Tensor:
        """Return Q at θ by policy iteration. A regression need not be a contraction, so this can fail."""
        q = self.reward(theta) + (0.0 if self.guess is None else self.future(self.guess))
        for _ in range(MOST_STEPS):
            evaluation = self.under(self.log_policy(q))
            q = evaluation.q(theta)
            # The error in Q is of the order of the square of this change.
            if (self.log_policy(q).exp() - evaluation.policy).abs().max() ** 2 < STILL:
                self.guess = soft_value(q, self.available, self.scale)
                return q
        raise ConvergenceError(
            "The Bellman equation has no stable solution under the learned moves. They rest on too few rows "
            "for some action, or the discount is too near 1. Merge rare actions, or use bins or TDCCP."
        )

    def regressors(self) -> Tensor:
        """An approximation of V should span these, since its error along them passes straight into Q."""
        return self.transitions.basis[:, 1:]

    def thinned(self) -> tuple[Problem, Tensor | slice]:
        if len(self.states) <= TRAINING_STATES:
            return self, slice(None)
        kept = torch.linspace(0, len(self.states) - 1, TRAINING_STATES).long()
        parts = {name: getattr(self, name)[kept] for name in ("states", "available", "counts")}
        return replace(self, **parts, transitions=self.transitions.among(kept), guess=None), kept
