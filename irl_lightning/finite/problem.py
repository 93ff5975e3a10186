"""A finite model with unknown parameters and the data's counts on it, under all structural methods."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from irl_lightning.dp import ConvergenceError, Periods, Transitions, log_policy, soft_fixed_point, soft_value
from irl_lightning.dp.resolvent import Resolvent
from irl_lightning.nets.utility import Utility
from irl_lightning.stats import likelihood
from irl_lightning.stats.likelihood import Maximum, contrasts, entropy, outer, scores

MOST_DISCOUNT = 0.9999  # that an estimate may reach, without a finite horizon


def within_bounds(theta: Tensor, finite: bool) -> Tensor:
    """Keep the discount, which is the last of these parameters, within its bounds."""
    return torch.cat([theta[:-1], theta[-1:].clamp(0.0, 1.0 if finite else MOST_DISCOUNT)])


@dataclass
class Problem:
    utility: Utility
    states: Tensor  # [S, D]
    available: Tensor  # [S, A]
    counts: Tensor  # [S, A]
    transitions: Transitions
    discount: float
    scale: float
    guess: Tensor | None = None  # the last V, from which the next solve starts
    free_discount: bool = False  # the last of θ is β, and `discount` follows the θ last solved at
    payoffs: Any = None  # the `Payoffs` whose likelihood joins that of the choices

    @cached_property
    def _linear(self) -> tuple[Tensor, Tensor]:
        return self.utility.linearise(self.states, None, self.available)

    def reward(self, theta: Tensor) -> Tensor:
        if not self.utility.linear:
            return self.utility(self.states, theta, self.available)
        offset, features = self._linear
        return offset + features @ theta

    def features(self, theta: Tensor) -> Tensor:
        """Return the reward's derivatives ∂r/∂θ [S, A, K]."""
        return (
            self._linear[1]
            if self.utility.linear
            else self.utility.linearise(self.states, theta, self.available)[1]
        )

    def future(self, values: Tensor) -> Tensor:
        """Return the discounted expectation βE[values(s′) | s,a] of values [S] or [S, k]."""
        return self.discount * self.transitions.expect(values)

    def log_policy(self, q: Tensor) -> Tensor:
        return log_policy(q, self.available, self.scale)

    def log_likelihood(self, q: Tensor) -> Tensor:
        return likelihood.log_likelihood(q, self.counts, self.available, self.scale)

    def solve(self, theta: Tensor) -> Tensor:
        """Solve the dynamic programme at θ, and return Q."""
        reward = self.reward(theta)
        self.follow_discount(theta)
        if isinstance(self.transitions, Periods):
            available = self.available.chunk(self.transitions.horizon)
            return self.transitions.backward(
                reward, self.discount, lambda q, t: soft_value(q, available[t], self.scale)
            )
        solution = soft_fixed_point(
            self.transitions,
            reward,
            self.discount,
            scale=self.scale,
            available=self.available,
            start=self.guess,
        )
        self.guess = solution.value
        return solution.q

    def regressors(self) -> Tensor:
        """Return the features [S, p] through which the transitions see the state. A grid's have none."""
        return self.counts[:, :0]

    def thinned(self) -> tuple["Problem", Tensor | slice]:
        """Return the problem on which to train a network for V, and which of these states it has."""
        return self, slice(None)

    def follow_discount(self, theta: Tensor) -> None:
        """Take β from these parameters, if it is one of them."""
        if self.free_discount:
            self.discount = float(theta[-1])

    def optimal_slopes(self, theta: Tensor, q: Tensor) -> Tensor:
        """Return ∂Q/∂θ, given the exact Q at θ."""
        self.follow_discount(theta)
        return self.under(self.log_policy(q)).slopes(theta, q)

    def under(self, log_policy: Tensor) -> "PolicyEvaluation":
        return PolicyEvaluation(self, log_policy)

    def maximise(
        self,
        q_of: Callable[[Tensor], Tensor],
        slopes_of: Callable[[Tensor, Tensor], Tensor],
        start: Tensor,
        *,
        from_zero: bool = True,
    ) -> Maximum:
        """Maximise the likelihood of Q(θ) by Fisher scoring. `slopes_of(θ, Q)` gives ∂Q/∂θ [S, A, K].

        Args:
            from_zero: Start a linear utility from zeros, if that is better than `start`.
        """
        last: dict[str, Tensor] = {}

        def objective(theta: Tensor) -> Tensor:
            try:
                last.update(theta=theta, q=q_of(theta))
            except ConvergenceError:
                self.guess = None
                return theta.new_tensor(-torch.inf)
            paid = 0.0 if self.payoffs is None else self.payoffs.log_likelihood(theta)
            return (self.log_likelihood(last["q"]) + paid).nan_to_num(nan=-torch.inf, neginf=-torch.inf)

        def derivatives(theta: Tensor) -> tuple[Tensor, Tensor]:
            q = last["q"] if last and torch.equal(last["theta"], theta) else q_of(theta)
            seen = self.counts.any(1)
            parts = q[seen], contrasts(slopes_of(theta, q)[seen]), self.counts[seen], self.available[seen]
            found = likelihood.logit_derivatives(*parts, self.scale)
            if self.payoffs is not None:
                gradient, information = self.payoffs.gradient_and_information(theta)
                found = found[0] + gradient, found[1] + information
            return likelihood.along_bounds(theta, *found, project) if self.free_discount else found

        def project(theta: Tensor) -> Tensor:
            return (
                within_bounds(theta, isinstance(self.transitions, Periods)) if self.free_discount else theta
            )

        if from_zero and self.utility.linear and not self.free_discount:
            start = likelihood.sound_start(objective, start)
        return likelihood.maximise(objective, derivatives, start, project=project)


class PolicyEvaluation:
    """Q when a fixed policy is followed from the next period on. One factorisation serves every θ."""

    def __init__(self, problem: Problem, log_policy: Tensor) -> None:
        self.problem, self.policy = problem, log_policy.exp()
        self.shocks = problem.scale * entropy(log_policy)
        self._discount: float | None = None

    @property
    def resolvent(self) -> Resolvent:
        if self._discount != self.problem.discount:
            self._discount = self.problem.discount
            self._resolvent = self.problem.transitions.resolvent(self.policy, self._discount)
        return self._resolvent

    def later(self, flows: Tensor) -> Tensor:
        """Return what flows [S] or [S, k] are worth from the next period on: βF(I − βF_π)⁻¹ flows."""
        return self.problem.future(self.resolvent.solve(flows))

    def visits(self, mass: Tensor) -> Tensor:
        """Return the discounted later visits [S, k] of a mass [S, A, k]. This is the adjoint of `later`."""
        moved = torch.stack([self.problem.transitions.push(part) for part in mass.unbind(2)], 1)
        return self.problem.discount * self.resolvent.solve_transposed(moved)

    def transition_weight(self, score: Tensor) -> Tensor:
        """Return how the summed score moves with each E[V(s′) | s,a], given each choice's [S, A, K]."""
        problem = self.problem
        direct = (problem.counts.sum(1, keepdim=True) * self.policy)[..., None] * score / problem.scale
        return -problem.discount * (direct + self.policy[..., None] * self.visits(direct)[:, None])

    def q(self, theta: Tensor) -> Tensor:
        reward = self.problem.reward(theta)
        self.problem.follow_discount(theta)
        return reward + self.later((self.policy * reward).sum(1) + self.shocks)

    def slopes(self, theta: Tensor, q: Tensor | None = None) -> Tensor:
        """Return ∂Q/∂θ [S, A, K] under this policy, reusing Q if it is given."""
        problem, features = self.problem, self.problem.features(theta)
        if problem.free_discount:  # β acts as the parameter of one more feature, E[V(s′)]
            value = (self.policy * (self.q(theta) if q is None else q)).sum(1) + self.shocks
            features = torch.cat([features[..., :-1], problem.transitions.expect(value)[..., None]], 2)
        if isinstance(periods := problem.transitions, Periods):
            policies = self.policy[..., None].chunk(periods.horizon)
            return periods.backward(features, problem.discount, lambda later, t: (policies[t] * later).sum(1))
        return features + self.later((self.policy[..., None] * features).sum(1))

    def fit(self, start: Tensor) -> Maximum:
        """Maximise the pseudo-likelihood, in which this policy is followed from the next period on."""
        problem = self.problem
        if not problem.utility.linear or problem.free_discount:
            return problem.maximise(self.q, self.slopes, start)
        offset, features = self.q(torch.zeros_like(start)), self.slopes(start)
        return likelihood.fit_logit(offset, features, problem.counts, problem.available, problem.scale)

    def hessian(self, theta: Tensor, slopes: Tensor) -> Tensor:
        """Return minus the log-likelihood's second derivatives. The policy must be the optimal one at θ."""
        problem = self.problem
        visits = problem.counts.sum(1)
        residual = problem.counts - visits[:, None] * self.policy
        later = self.visits(residual[..., None])[:, 0]
        hessian = outer(
            (visits - later)[:, None] * self.policy, scores(self.policy, contrasts(slopes) / problem.scale)
        )
        weight = (residual + later[:, None] * self.policy) / problem.scale
        if problem.free_discount:
            moved = problem.transitions.expect((self.policy[..., None] * slopes).sum(1))
            cross = torch.zeros_like(hessian)
            cross[-1] = (weight[..., None] * moved).sum((0, 1))
            hessian = hessian - cross - cross.T
        if problem.utility.linear:
            return hessian
        with torch.enable_grad():
            bend = torch.autograd.functional.hessian(lambda t: (weight * problem.reward(t)).sum(), theta)
        return hessian - bend  # type: ignore[operator]
