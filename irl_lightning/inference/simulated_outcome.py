"""A plan for a change under learned dynamics, and the simulated agents who follow it.

The baseline and the change get the same random numbers. A variant draws nothing anew: it reweights the
answer's own agents, by how much likelier its policy and its dynamics make what happened to them.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from itertools import count
from typing import Any

import torch
from torch import Tensor

from irl_lightning.dynamics.learned import Move, States, evenly, pick
from irl_lightning.inference.change import Change
from irl_lightning.inference.scenario import Crowd, Drawn, Outcome, Period
from irl_lightning.planning.fitted import Expectations, Featured, FittedPlan, Regime, Tilt
from irl_lightning.stats.multipliers import NUDGE, signs

CHECKED_AGENTS = 2000  # on the path that is checked against the data


class SimulatedOutcome(Outcome):
    """The answer to a change, or one of its variants.

    Args:
        moves: The dynamics while the change holds, if they are not the scenario's.
        near: For a variant, the answer.
    """

    def __init__(
        self,
        scenario: Any,
        change: Change,
        moves: Any,
        theta: Tensor,
        replicate: int | None,
        near: "SimulatedOutcome | None",
    ) -> None:
        super().__init__(scenario, change)
        self.theta, self.replicate, self.answer, self._new_moves = theta, replicate, near or self, moves
        self.last_long_run: tuple[Any, Any] = None, None  # what was asked, and its figures
        self._kept: dict[tuple, Tensor] = {}

    # ---- The plan

    def _gain(self, active: bool, states: States) -> Tensor:
        """Return what the change adds [n, A] to the logits of this period."""
        change = self.change if active else self.change.baseline
        gain = change.gain(states.values, self.theta) / self.scenario.model.scale
        return gain.masked_fill(~change.allowed(*states), -torch.inf)

    def _once(self, key: tuple, function: Callable[[], Tensor]) -> Tensor:
        """Return a function of θ at the planner's samples, which all variants with the answer's θ share."""
        if not self.theta.equal(self.answer.theta):
            return function()
        if key not in self.answer._kept:
            self.answer._kept[key] = function()
        return self.answer._kept[key]

    def _planned_logits(self, active: bool, seen: Featured) -> Tensor:
        gain = self._once((id(seen), active), partial(self._gain, active, seen.states))
        return self.scenario.behaviour.perturbed(seen, self.replicate).log_policy + gain

    def _level_flow(self, seen: Featured) -> Tensor:
        behaviour = self.scenario.behaviour
        reward = self._once((id(seen),), partial(self.change.baseline.reward, seen.states.values, self.theta))
        extra = self._once((id(seen), "extra"), partial(self.change.extra_flow, seen.states.values))
        return extra + behaviour.level_flow(
            behaviour.perturbed(seen, self.replicate), reward, behaviour.followed(seen)
        )

    @cached_property
    def _samples(self) -> tuple[Expectations, Expectations]:
        return self.scenario.samples(self._new_moves)

    @cached_property
    def _tilt(self) -> Tilt:
        followed = self.scenario.behaviour.followed(self._samples[0].here)
        return Tilt(*self._samples, followed, self._level_flow, self.change.discount)

    @cached_property
    def _plan(self) -> FittedPlan:
        answer, timeline, tilt = self.answer, self.change.timeline, None
        if self.change.moves_differently:
            tilt = (
                self._tilt.weights if answer is self else answer._tilt.near(self._level_flow, self.replicate)
            )
        old, new = answer._samples
        regimes = {True: Regime(partial(self._planned_logits, True), new, tilt)}
        if timeline.settled:
            regimes[False] = Regime(partial(self._planned_logits, False), old)
        near = None if answer is self else answer._plan
        return FittedPlan(regimes, timeline, self.change.discount, near, self.replicate)

    def _logits(self, seen: Featured, period: int, variants: list["SimulatedOutcome"]) -> Iterator[Tensor]:
        """Yield each variant's changed Q less the fitted V [n, A], in units of σ."""
        active, features = self.change.timeline.active(period), seen.features.double()
        gain = self.answer._gain(active, seen.states)
        for each in variants:
            logits = self.scenario.behaviour.perturbed(seen, each.replicate).log_policy
            same = each.theta.equal(self.answer.theta)
            logits = logits + (gain if same else each._gain(active, seen.states))
            yield logits + each._plan.future(features, period) if self.change.matters or not same else logits

    def q(self, states: States, period: int) -> Tensor:
        seen, value = self.scenario.fitted(states)
        value = value + self.scenario.level(self.change, seen)
        return self.scenario.model.scale * (value[:, None] + next(self._logits(seen, period, [self])))

    # ---- The agents

    def _agents(
        self, variants: list["SimulatedOutcome"], states: States, seed: int, since: int = 0
    ) -> Iterator[tuple[States, Tensor, Tensor, Move]]:
        """Yield each period's states, the variants' policies [V, n, A], the options taken and the move."""
        generator, scenario = torch.Generator().manual_seed(seed), self.scenario
        for period in count(since):
            logits = torch.stack(list(self._logits(scenario.behaviour.see(states), period, variants)))
            policies = (logits - logits[0].amax(1, keepdim=True)).exp_()  # far faster than a narrow softmax
            policies /= policies.sum(2, keepdim=True)
            options = pick(policies[0], torch.rand(len(states.values), generator=generator))
            moves = (self.change.timeline.active(period) and self._new_moves) or scenario.moves
            own_seed = int(torch.randint(2**31, (), generator=generator))
            move = moves.draw(states, self.change.menu.actions(states.values, options), own_seed)
            yield states, policies, options, move
            states = move.states

    def follow(
        self, variants: list["SimulatedOutcome"], crowd: Crowd, n_agents: int, since: int = 0
    ) -> Iterator[Period]:
        """Follow an even number of agents from the crowd, with a weight for each variant.

        Each replicate also moves weight at random within pairs of agents, which measures the error of
        simulating only so many.
        """
        weights = torch.full((len(variants), n_agents), 1 / n_agents, dtype=torch.float64)
        rows = [k for k, each in enumerate(variants) if each.replicate is not None]
        replicates, pairs = [variants[k].replicate for k in rows], signs(n_agents // 2, 4).double()
        weights[rows] *= 1 + NUDGE * torch.stack([pairs, -pairs], 2).flatten(1)[replicates]
        first = crowd.states.take(evenly(crowd.weights, n_agents))
        for states, policies, options, move in self._agents(variants, first, 0, since):
            yield Period(states, weights, policies)
            taken = policies[:, torch.arange(n_agents), options]
            weights = weights * move.chance * taken / taken[0]
            if rows:
                weights[rows] *= 1 + NUDGE * torch.add(*move.scores())[replicates].double()

    def walk(self, crowd: Crowd) -> Iterator[Period]:
        for states, weights, policies in self.follow([self], crowd, CHECKED_AGENTS):
            yield Period(states, weights[0], policies[0])

    def draw(self, crowd: Crowd, at: Tensor, seed: int) -> Iterator[Drawn]:
        generator = torch.Generator().manual_seed(seed)
        for states, _, options, move in self._agents([self], crowd.states.take(at), seed + 1):
            goes_on = torch.rand(len(at), generator=generator) < move.chance
            yield Drawn(states, self.change.menu.actions(states.values, options), goes_on)
