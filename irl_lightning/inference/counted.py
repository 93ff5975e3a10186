"""Counterfactuals on the observed moves, for states that are few, and for images.

The moves are counted between a finite set of states, on which the change in value is then solved exactly.
`cells` makes that set, for which images are first put into groups.
"""

from collections.abc import Iterable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from irl_lightning.dp import Transitions, as_transitions
from irl_lightning.dynamics.laws import Laws
from irl_lightning.dynamics.learned import States
from irl_lightning.dynamics.observed import ObservedMoves, between, in_cells, under_laws
from irl_lightning.inference.behaviour import Behaviour
from irl_lightning.inference.cells import ImageGroups, OwnStates
from irl_lightning.inference.change import Change
from irl_lightning.inference.finite_outcome import FiniteOutcome
from irl_lightning.inference.new_moves import all_pieces
from irl_lightning.inference.scenario import Crowd, Outcome, Period, Scenario
from irl_lightning.inference.states import q_and_reward
from irl_lightning.planning.exact import Rules, plan_exactly
from irl_lightning.stats.multipliers import NUDGE, multipliers


class CountedOutcome(FiniteOutcome):
    """Its plan is of the change in value, which is added to the model's own Q."""

    theta: Tensor
    replicate: int | None
    level: Tensor  # [S] what another anchor's reward and discount add to the fitted value

    def q(self, states: States, period: int) -> Tensor:
        scenario, behaviour = self.scenario, self.scenario.behaviour
        stage, at = self.stage(period), scenario.locate(states)
        moved = behaviour.perturbed(scenario.seen, self.replicate).log_policy - scenario.seen.log_policy
        q = q_and_reward(scenario.model, states.values)[0] + scenario.model.scale * moved.nan_to_num()[at]
        q = q + self.level[at, None]
        return q + self.change.during(period).gain(states.values, self.theta) + stage.future[at]


class Counted(Scenario):
    """The moves between its own states, which are the cells, are counted."""

    has_replicates = True

    def __init__(
        self, behaviour: Behaviour, cells: OwnStates | ImageGroups, laws: Laws, unknown: tuple[int, ...]
    ) -> None:
        self.model, self.behaviour, self.laws, self.unknown = behaviour.model, behaviour, laws, unknown
        self.seen, self.states, self.locate, rows = cells.seen, cells.seen.states, cells.locate, cells.rows
        self._points, self._observed = cells.points, ObservedMoves(cells.points, rows)
        self._blur = cells.blur
        self.method = (
            f"Solved exactly on the {rows.weight @ rows.has_next.double():,.0f} observed moves{cells.note}."
        )
        mass = rows.counts(rows.first if rows.first.any() else rows.weight).sum(1)
        self._opening = mass.nonzero()[:, 0]
        self.start = Crowd(self.states.take(self._opening), mass[self._opening] / mass.sum())
        self._moves: dict[int | None, Transitions] = {}

    def place(self, crowd: Crowd) -> Tensor:
        return self._opening if crowd is self.start else self.locate(crowd.states, strict=True)

    def new_moves(self, change: Change) -> ObservedMoves:
        if change.new_rows is None:
            return self._observed
        parts = [
            in_cells(rows, self.locate(States(rows.states, rows.available), strict=True))
            for rows in all_pieces(self.model, change.transitions, change.new_rows)
        ]
        return ObservedMoves(self._points, between(self.states, parts))

    def _transitions(self, observed: ObservedMoves, replicate: int | None) -> Transitions:
        own, weights = observed is self._observed, observed.rows.weight
        if own and replicate in self._moves:
            return self._moves[replicate]
        if replicate is not None:
            weights = weights + NUDGE * multipliers(weights, 1 if own else 2)[replicate]
        moves = observed.transitions(weights)
        if replicate == 0:  # the one that measures bias
            moves = as_transitions([each + NUDGE * (each @ self._blur - each) for each in moves.matrices()])
        if own and self.laws.columns:  # a borrowed move must keep to them too
            moves = under_laws(moves, self.states, self.laws, self.locate)
        return self._moves.setdefault(replicate, moves) if own else moves

    def solve(self, change: Change, moves: Any, theta: Tensor, replicate: int | None, near: Any) -> Outcome:
        model, states, old = self.model, self.states, self._transitions(self._observed, replicate)
        seen = self.behaviour.perturbed(self.seen, replicate)
        fitted = model.scale * seen.log_policy.where(states.available, 0.0)
        new, tilt, level = old, torch.zeros_like(fitted), torch.zeros_like(fitted[:, 0])
        if moves is not None or change.reanchored:
            followed = self.behaviour.followed(seen).contiguous()
            flow = self.behaviour.level_flow(seen, change.baseline.reward(states.values, theta), followed)
            value = old.resolvent(followed, change.discount).solve(flow + change.extra_flow(states.values))
            if change.reanchored:
                level = model.scale * (value - old.resolvent(followed, model.discount).solve(flow))
        if moves is not None:
            new = self._transitions(moves, replicate)
            if change.laws.columns:
                new = under_laws(new, states, change.laws, partial(self.locate, strict=near is None))
            tilt = model.scale * change.discount * (new.expect(value) - old.expect(value))

        def rules(active: bool) -> Rules:
            now = change if active else change.baseline
            reward = fitted + now.gain(states.values, theta) + active * tilt
            return Rules(reward, now.allowed(*states), new if active else old, change.discount)

        stages = plan_exactly(rules, change.timeline, model.scale, near and near.stages[-1].value)
        stages = [
            each._replace(future=each.future + change.timeline.active(t) * tilt)
            for t, each in enumerate(stages)
        ]
        outcome = CountedOutcome(self, change, stages)
        outcome.theta, outcome.replicate, outcome.level = theta, replicate, level
        return outcome

    def doubts(self, outcome: FiniteOutcome, path: Iterable[Period]) -> list[str]:
        return self.behaviour.doubts(path)
