"""Solves a problem as an agent does who misjudges the moves, or overweighs the present, or both."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from irl_lightning.dp import soft_value
from irl_lightning.dp.present_bias import PresentBias
from irl_lightning.finite.beliefs import Values, by_name, slope
from irl_lightning.finite.problem import Problem

PRESENT_BIAS = "present_bias"  # the parameter's name, if it is estimated


class Mistaken:
    """Has a `Problem`'s `solve` and `optimal_slopes`. It leaves the believed moves in that problem.

    Args:
        believed: Gives those moves at parameters by name, unless agents know the real ones.
        names: The parameters on which it depends.
        bias: The present bias. Its factor is a parameter, if the utility has one called so.
    """

    def __init__(
        self, problem: Problem, believed: Callable[..., Any] | None, names: list[str], bias: PresentBias
    ) -> None:
        self.problem, self.believed, self.names, self.bias = problem, believed, names, bias

    def solve(self, theta: Tensor) -> Tensor:
        """Return the Q by which the agent chooses. `value` is then V, as the period before sees it."""
        problem, values = self.problem, by_name(self.problem.utility, theta)
        if self.believed is not None:
            problem.transitions = self.believed(values)
        self.bias, reward = bias_at(self.bias, values), problem.reward(theta)
        patient = soft_value(problem.solve(theta), problem.available, problem.scale)
        self.value = self.bias.solve(
            problem.transitions, reward, problem.discount, problem.available, problem.scale, patient
        )
        return reward + self.bias.factor * problem.future(self.value)

    def optimal_slopes(self, theta: Tensor, q: Tensor) -> Tensor:
        """Return ∂Q/∂θ [S, A, K], at the θ of the last `solve`."""
        problem, names, factor = self.problem, self.problem.utility.names, self.bias.factor
        features, ahead = problem.features(theta), problem.future(self.value)
        direct = torch.zeros_like(features)  # how θ moves βE[V(s′)] while V stays as it is
        for name in self.names:
            direct[..., names.index(name)] = slope(self._ahead, by_name(problem.utility, theta), name)
        if problem.free_discount:
            direct[..., -1] = problem.transitions.expect(self.value)
        own = torch.zeros_like(features)  # how it moves Q through the factor
        if PRESENT_BIAS in names:
            own[..., names.index(PRESENT_BIAS)] = ahead
        policy, shift = self.bias.weights(problem.reward(theta), ahead, problem.available, problem.scale)
        flows = policy[..., None] * (features + direct) + shift[..., None] * (
            features + factor * direct + own
        )
        value_slopes = problem.transitions.resolvent(policy + factor * shift, problem.discount).solve(
            flows.sum(1)
        )
        return features + own + factor * (direct + problem.future(value_slopes))

    def _ahead(self, values: Values) -> Tensor:
        assert self.believed is not None
        return self.problem.discount * self.believed(values, checked=False).expect(self.value)


def bias_at(bias: PresentBias, values: Values) -> PresentBias:
    """Return the present bias at these parameters."""
    return bias._replace(factor=values.get(PRESENT_BIAS, bias.factor))


def value_lost(problem: Problem, theta: Tensor, q: Tensor) -> Tensor:
    """Return the best value [S] under the problem's real moves, less that of choosing by this Q.

    It is the discounted sum of σ·KL(π ‖ π*) along the agent's own path, and so never negative.
    """
    best, own = problem.log_policy(problem.solve(theta)), problem.log_policy(q)
    flows = problem.scale * (own.exp() * (own - best).where(problem.available, 0.0)).sum(1)
    return problem.transitions.resolvent(own.exp(), problem.discount).solve(flows)
