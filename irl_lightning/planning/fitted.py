"""Plans for a change on large states, by regression on next states that a generative model draws.

The fitted policy π is soft-optimal for the reward log π, with a value of 0, under any dynamics. So the value
of a change δ to the reward solves, in units of σ (van der Laan, Kallus and Bibaut 2025),

    ΔV(s) = log Σ π(a|s) exp(δ(s,a) + β E[ΔV(s′)|s,a])

ΔV is taken to be its own first term, the flow log Σ π exp δ, plus a linear function of features. The
expectation is kept within the bounds that the flows imply, so a subsidy lowers no value and a ban raises
none.

A plan can be made again `near` another, for a slightly different policy or with a bootstrap replicate's error
in the dynamics. It then reuses the other's draws and factorisations, and costs little.
"""

from collections.abc import Callable
from functools import cache, cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from irl_lightning.dp import ConvergenceError
from irl_lightning.dynamics.learned import Move, States
from irl_lightning.planning.timeline import Timeline
from irl_lightning.stats.multipliers import NUDGE, signs

RIDGE = 1e-3  # for each state of the sample
MOST_STEPS, TOLERANCE = 40, 1e-11
DAMPINGS = (1.0, 0.98, 0.9, 0.7, 0.0)  # of the features' persistence, tried in turn until the values settle


class Featured(NamedTuple):
    """States with what the planner needs of them."""

    states: States
    log_policy: Tensor  # [n, A] the fitted one; −inf where closed
    features: Tensor  # [n, p], of which the first is a constant
    shifts: Tensor | None = None  # [R, n, O] how each bootstrap replicate moves the policy's outputs
    slopes: Tensor | None = None  # [n, A, O] of the log policy in those outputs, unless it is they


Function = Callable[[Featured], Tensor]


class Expectations:
    """Expectations over the next state, as weights [p, A] on the features of the present one.

    Args:
        here: A sample of n states.
        moves: For each action, M draws [M·n] from each state.
        see: Gives the features of the states that were drawn.

    Attributes:
        following: All the A·M·n draws. A function of the next state is given by its values at these.
        step: The weights [A, p, p] of the expectation of each feature.
    """

    def __init__(self, here: Featured, moves: list[Move], see: Callable[[States], Featured]) -> None:
        self.here, self._moves, self.features = here, moves, here.features.double()
        self.following = see(States(*map(torch.cat, zip(*(move.states for move in moves), strict=True))))
        self._shape = len(moves), -1, len(self.features)
        self._chance = torch.stack([move.chance for move in moves]).view(self._shape)
        self.project = _projection(self.features)
        self._projections = [
            self.project if is_open.all() else _projection(self.features * is_open[:, None])
            for is_open in here.log_policy.isfinite().T
        ]
        drawn = self.following.features.view(*self._chance.shape, -1)
        self.step = self._regress(torch.einsum("amn,amnp->anp", self._chance.float(), drawn) / drawn.shape[1])

    def _regress(self, means: Tensor) -> Tensor:
        """Return the weights [A, p, k] of functions [A, n, k] of the present state."""
        return torch.stack(
            [each @ mean.double() for each, mean in zip(self._projections, means, strict=True)]
        )

    def of(self, values: Tensor) -> Tensor:
        """Return the weights of the expectation of a function of the next state."""
        return self._regress((values.view(self._shape) * self._chance).mean(1)[..., None])[..., 0].T

    @cached_property
    def _scores(self) -> tuple[Tensor, Tensor]:
        """What each replicate adds to the log-likelihood [R, A, M, n] of a draw, and to its log chance."""
        drawn, going_on = torch.stack([torch.stack(move.scores()) for move in self._moves], 2)
        self._moves = []
        return drawn.view(len(drawn), *self._shape), going_on.view(len(drawn), *self._shape)

    def errors(self, flow: Tensor, rest: Tensor) -> Tensor:
        """Return how each replicate moves the expectation [R, p, A] of a flow plus features · `rest`.

        A replicate reweights the draws by how much likelier its dynamics make them. It also reweights the
        sample's states at random, which measures the error of planning on a sample.
        """
        values = flow + (self.following.features[:, 1:] @ rest[1:].float()).double() + rest[0]
        fitted = (self.features @ self.of(values)).T[:, None]
        values, (drawn, going_on) = values.view(self._shape) * self._chance, self._scores
        surprise = (values - fitted).float()
        moved = (drawn * surprise + going_on * values.float()).mean(2)
        moved += signs(len(self.features), 3)[:, None] * surprise.mean(1)
        return self._regress(moved.permute(1, 2, 0)).permute(2, 1, 0)

    def onward(self, policy: Tensor) -> Tensor:
        """Return the matrix [p, p] from a function's weights to those of its expectation under a policy."""
        onward = torch.zeros_like(self.step[0])
        for chance, step in zip(policy.T, self.step, strict=True):
            if chance.any():
                onward += ((self.project * chance).float() @ self.here.features).double() @ step
        return onward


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


class FittedValue:
    """Solves for the discounted sum of a flow along a policy [n, A] at the sample's states."""

    def __init__(self, samples: Expectations, policy: Tensor, discount: float) -> None:
        self._samples, self._policy, self._discount = samples, policy, discount
        onward = samples.onward(policy)
        onward[:, 1:] *= _stabilising(onward)
        self._resolvent = torch.linalg.inv(torch.eye(len(onward)) - discount * onward)

    def rest(self, expected: Tensor) -> Tensor:
        """Return the weights [p] of that sum less its first term, from those [p, A] of the next flow."""
        samples = self._samples
        following = (self._policy * (samples.features @ expected)).sum(1)
        return self._resolvent @ (self._discount * samples.project @ following)


class Tilt:
    """What new dynamics add to each action's value: β(E′[V] − E[V]), with V solved under the old ones.

    Args:
        policy: Any policy [n, A] at the sample's states.
        flow: Gives V less the discounted next value under that policy.

    Attributes:
        weights: Of the tilt [p, A] on the features.
    """

    def __init__(
        self, old: Expectations, new: Expectations, policy: Tensor, flow: Function, discount: float
    ) -> None:
        self._old, self._new, self._discount = old, new, discount
        self._value = FittedValue(old, policy, discount)
        self._flows = [flow(each.following) for each in (old, new)]
        self.weights, self._rest = self._solve(old.of(self._flows[0]), new.of(self._flows[1]))

    def _solve(self, before: Tensor, after: Tensor) -> tuple[Tensor, Tensor]:
        """Return the tilt, and the weights of V less its flow, from the two expectations of the flow."""
        rest = self._value.rest(before)
        return self._discount * (after - before + ((self._new.step - self._old.step) @ rest).T), rest

    @cached_property
    def _errors(self) -> list[Tensor]:
        pairs = zip((self._old, self._new), self._flows, strict=True)
        return [each.errors(flow, self._rest) for each, flow in pairs]

    def near(self, flow: Function, replicate: int | None) -> Tensor:
        """Return the weights for a slightly different flow, and a replicate of the dynamics."""
        expected = [each.of(flow(each.following)) for each in (self._old, self._new)]
        if replicate is not None:
            expected = [
                each + NUDGE * errors[replicate] for each, errors in zip(expected, self._errors, strict=True)
            ]
        return self._solve(*expected)[0]


class Regime(NamedTuple):
    """What holds in a period.

    Attributes:
        logits: Gives log π + δ [n, A], with −inf for a banned action.
        tilt: Weights [p, A] of a further gain, which is what new dynamics are worth.
    """

    logits: Function
    expectations: Expectations
    tilt: Tensor | None = None


class FixedPoint(NamedTuple):
    """The fixed point of a regime that lasts."""

    rest: Tensor  # [p] the weights of ΔV less its flow
    factors: Tensor  # [p] by which those are damped from one period to the next
    onward: Tensor  # [p, p] the last Jacobian of the search


class FittedPlan:
    """The weights of the expected change in value, for each period up to `timeline.settled`.

    Args:
        regimes: What holds while the change is active, under True, and while it is not.
        near: A plan on the same samples, whose regimes are almost these.
        replicate: Of the dynamics. It needs `near`.
    """

    def __init__(
        self,
        regimes: dict[bool, Regime],
        timeline: Timeline,
        discount: float,
        near: "FittedPlan | None" = None,
        replicate: int | None = None,
    ) -> None:
        self.timeline, self.discount = timeline, discount
        self._tilts = {active: regime.tilt for active, regime in regimes.items()}
        sample = regimes[True].expectations
        features, logits, flows = sample.features, {}, {}
        for active, regime in regimes.items():
            logits[active] = regime.logits(sample.here)
            flows[active] = logits[active].logsumexp(1)
            if regime.tilt is not None:
                logits[active] = logits[active] + features @ regime.tilt
        reach = torch.cat([features.new_zeros(1), *(each.logsumexp(1) for each in logits.values())])
        self._bounds = float(reach.min()) / (1 - discount), float(reach.max()) / (1 - discount)

        @cache
        def next_flow(samples: Expectations, later: bool) -> tuple[Tensor, Tensor]:
            values = regimes[later].logits(samples.following).logsumexp(1)
            return values, samples.of(values)

        def expected_flow(period: int) -> Tensor:
            weights = next_flow(regimes[timeline.active(period)].expectations, timeline.active(period + 1))[1]
            if near is None or replicate is None:
                return weights
            return weights + NUDGE * near._errors[period][replicate]

        last = timeline.active(timeline.settled)
        problem = regimes[last].expectations, logits[last], flows[last], expected_flow(timeline.settled)
        self._solution: FixedPoint = _fixed_point(
            *problem, discount, None if near is None else near._solution
        )
        rest = self._solution.factors * self._solution.rest
        self._weights: list[Tensor] = []
        self._next_values: list[tuple[Expectations, Tensor, Tensor]] = []
        for period in range(timeline.settled, -1, -1):
            now, samples = timeline.active(period), regimes[timeline.active(period)].expectations
            if near is None:
                self._next_values.insert(
                    0, (samples, next_flow(samples, timeline.active(period + 1))[0], rest)
                )
            weights = expected_flow(period) + (samples.step @ rest).T
            value = (logits[now] + discount * (features @ weights).clamp(*self._bounds)).logsumexp(1)
            rest = sample.project @ (value - flows[now])
            self._weights.insert(0, weights)

    @cached_property
    def _errors(self) -> list[Tensor]:
        """For each period, how each replicate moves the expected next value [R, p, A]."""
        return [samples.errors(flow, rest) for samples, flow, rest in self._next_values]

    def future(self, features: Tensor, period: int) -> Tensor:
        """Return what the future adds [n, A] to each action's value in this period."""
        weights = self._weights[min(period, self.timeline.settled)]
        future = self.discount * (features.double() @ weights).clamp(*self._bounds)
        tilt = self._tilts[self.timeline.active(period)]
        return future if tilt is None else future + features.double() @ tilt


def _fixed_point(
    sample: Expectations,
    logits: Tensor,
    flow: Tensor,
    expected: Tensor,
    discount: float,
    near: FixedPoint | None,
) -> FixedPoint:
    """Solve a regime that lasts by Newton's method, from a solution that is `near` or else from zero."""
    features, identity, starts = sample.features, torch.eye(len(expected)), [near] if near else []
    if not starts:
        onward = sample.onward(logits.softmax(1))
        stable = torch.full_like(expected[:, 0], _stabilising(onward))
        starts = [
            FixedPoint(0 * stable, (damping * stable).index_fill(0, torch.tensor(0), 1.0), onward)
            for damping in DAMPINGS
        ]
    for rest, factors, onward in starts:
        last = torch.inf
        for _ in range(MOST_STEPS):
            q = logits + discount * features @ (expected + (sample.step @ (factors * rest)).T)
            gap = sample.project @ (q.logsumexp(1) - flow) - rest
            if (size := float(gap.abs().max())) <= TOLERANCE * float(rest.abs().max()) + 1e-13:
                return FixedPoint(rest, factors, onward)
            if size > last / 4:  # until then, the last Jacobian serves
                onward = sample.onward(q.softmax(1))
            rest, last = rest + torch.linalg.solve(identity - discount * onward * factors, gap), size
    raise ConvergenceError("The values under this change did not settle. Try a smaller change.")
