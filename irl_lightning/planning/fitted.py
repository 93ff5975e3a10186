"""Plans for a change on large states, by regression on next states that a generative model draws.

The fitted policy π is soft-optimal for the reward log π, with a value of 0, under any dynamics. So the value
of a change δ to the reward solves, in units of σ (van der Laan, Kallus and Bibaut 2025),

    ΔV(s) = log Σ π(a|s) exp(δ(s,a) + β E[ΔV(s′)|s,a])

ΔV is taken to be its own first term, the flow log Σ π exp δ, plus a linear function of features. The
expectation is kept within the bounds that the flows imply, so a subsidy lowers no value and a ban raises
none.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from irl_lightning.dp import ConvergenceError
from irl_lightning.dynamics.learned import States
from irl_lightning.planning.timeline import Timeline

RIDGE = 1e-3  # for each state of the sample
MOST_STEPS, TOLERANCE = 25, 1e-7
DAMPINGS = (1.0, 0.98, 0.9, 0.7, 0.0)  # of the features' persistence, tried in turn until the values settle


class Featured(NamedTuple):
    """States with what the planner needs of them."""

    states: States
    log_policy: Tensor  # [n, A] the fitted one; −inf where closed
    features: Tensor  # [n, p], of which the first is a constant


Function = Callable[[Featured], Tensor]


class Expectations:
    """Expectations over the next state, as weights [p, A] on the features of the present one.

    Args:
        here: A sample of n states.
        following: For each action, M draws [M·n] from each state, with the chance that the process goes on.
    """

    def __init__(self, here: Featured, following: list[tuple[Featured, Tensor]]) -> None:
        self.here, self.following = here, following
        self.features = here.features.double()
        self.project = _projection(self.features)
        self._projections = [
            self.project if is_open.all() else _projection(self.features * is_open[:, None])
            for is_open in here.states.available.T
        ]
        self.step = self._regress(lambda seen: seen.features)  # [A, p, p]

    def _regress(self, function: Function) -> Tensor:
        means = []
        for seen, chance in self.following:
            values = function(seen)
            means.append(
                (values * chance[:, None].to(values)).view(-1, len(self.features), values.shape[1]).mean(0)
            )
        return torch.stack(
            [each @ mean.double() for each, mean in zip(self._projections, means, strict=True)]
        )

    def of(self, function: Function) -> Tensor:
        """Return the weights of the expectation of a function [n] of the next state."""
        return self._regress(lambda seen: function(seen)[:, None])[..., 0].T

    def onward(self, policy: Tensor) -> Tensor:
        """Return the matrix [p, p] from a function's weights to those of its expectation under a policy."""
        return sum(
            (self.project * chance) @ self.features @ step
            for chance, step in zip(policy.T, self.step, strict=True)
        )  # type: ignore[return-value]

    def evaluate(self, flow: Function, policy: Tensor, discount: float) -> Tensor:
        """Return the weights [p] of the discounted sum of all later flows under a policy [n, A]."""
        onward = self.onward(policy)
        onward[:, 1:] *= _stabilising(onward)
        first = discount * self.project @ (policy * (self.features @ self.of(flow))).sum(1)
        return torch.linalg.solve(torch.eye(len(onward)) - discount * onward, first)


def _projection(features: Tensor) -> Tensor:
    prior = torch.full((features.shape[1],), RIDGE * len(features), dtype=torch.float64)
    prior[0] = 1e-9
    return torch.linalg.solve(features.T @ features + prior.diag(), features.T)


def _stabilising(onward: Tensor) -> float:
    """Return the factor that keeps a regression from making any feature grow with time."""
    power = onward
    for _ in range(8):
        power = (power @ power).clamp(-1e100, 1e100)
    return min(1.0, float(power.abs().amax().clamp(min=10) / 10) ** (-1 / 256))


class Regime(NamedTuple):
    """What holds in a period.

    Attributes:
        gain: Gives δ [n, A], with −inf for a banned action.
        tilt: Weights [p, A] of a further gain, which is what new dynamics are worth.
    """

    gain: Callable[[States], Tensor]
    expectations: Expectations
    tilt: Tensor | None = None

    def flow(self, seen: Featured) -> Tensor:
        return (seen.log_policy + self.gain(seen.states)).logsumexp(1)


class FittedPlan:
    """The weights of the expected change in value, for each period up to `timeline.settled`.

    Args:
        regimes: What holds while the change is active, under True, and while it is not.
    """

    def __init__(self, regimes: dict[bool, Regime], timeline: Timeline, discount: float) -> None:
        self.timeline, self.discount = timeline, discount
        self._tilts = {active: regime.tilt for active, regime in regimes.items()}
        sample = regimes[True].expectations
        features, logits, flows, expected = sample.features, {}, {}, {}
        for active, regime in regimes.items():
            logits[active], flows[active] = (
                sample.here.log_policy + regime.gain(sample.here.states),
                regime.flow(sample.here),
            )
            if regime.tilt is not None:
                logits[active] = logits[active] + features @ regime.tilt
            for later, then in regimes.items():
                expected[active, later] = regime.expectations.of(then.flow)
        reach = torch.cat([features.new_zeros(1), *(each.logsumexp(1) for each in logits.values())]) / (
            1 - discount
        )
        self._bounds = float(reach.min()), float(reach.max())

        last = timeline.active(timeline.settled)
        rest = _fixed_point(
            regimes[last].expectations, logits[last], flows[last], expected[last, last], discount
        )
        self._weights: list[Tensor] = []
        for period in range(timeline.settled, -1, -1):
            now = timeline.active(period)
            weights = expected[now, timeline.active(period + 1)] + (regimes[now].expectations.step @ rest).T
            value = (logits[now] + discount * (features @ weights).clamp(*self._bounds)).logsumexp(1)
            rest = sample.project @ (value - flows[now])
            self._weights.insert(0, weights)

    def future(self, features: Tensor, period: int) -> Tensor:
        """Return what the future adds [n, A] to each action's value in this period."""
        weights, tilt = (
            self._weights[min(period, self.timeline.settled)],
            self._tilts[self.timeline.active(period)],
        )
        future = self.discount * (features.double() @ weights).clamp(*self._bounds)
        return future if tilt is None else future + features.double() @ tilt


def _fixed_point(
    sample: Expectations, logits: Tensor, flow: Tensor, expected: Tensor, discount: float
) -> Tensor:
    """Return the weights [p] of ΔV less its flow under a regime that lasts, by Newton's method."""
    features, identity = sample.features, torch.eye(len(expected))
    first = sample.onward(logits.softmax(1))
    stable = _stabilising(first)
    for damping in DAMPINGS:
        factors = torch.full((len(first),), stable * damping, dtype=torch.float64)
        factors[0] = 1.0
        rest, onward, last = torch.zeros_like(factors), first, torch.inf
        for _ in range(MOST_STEPS):
            q = logits + discount * features @ (expected + (sample.step @ (factors * rest)).T)
            gap = sample.project @ (q.logsumexp(1) - flow) - rest
            if (size := float(gap.abs().max())) <= TOLERANCE * float(rest.abs().max()) + 1e-12:
                return factors * rest
            if size > last / 4:  # until then, the last Jacobian serves
                onward = sample.onward(q.softmax(1))
            rest, last = rest + torch.linalg.solve(identity - discount * onward * factors, gap), size
    raise ConvergenceError("The values under this change did not settle. Try a smaller change.")
