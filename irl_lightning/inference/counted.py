"""Counterfactuals on the observed moves, for states that are few, and for images.

The moves are counted between a finite set of states, on which the change in value is then solved exactly.
Images are first grouped, each with the nearest of a sample of them in the planner's coordinates.
"""

import warnings
from collections.abc import Iterable
from functools import partial
from typing import Any

import torch
from scipy.spatial import KDTree
from torch import Tensor

from irl_lightning.data import Rows
from irl_lightning.data.base import DecisionData
from irl_lightning.dp import Transitions
from irl_lightning.dynamics.laws import Laws, fixed_columns
from irl_lightning.dynamics.learned import States, evenly
from irl_lightning.dynamics.observed import ObservedMoves, between, under_laws
from irl_lightning.estimators.base import Estimator
from irl_lightning.inference.behaviour import learn_behaviour
from irl_lightning.inference.change import Change
from irl_lightning.inference.finite_outcome import FiniteOutcome
from irl_lightning.inference.new_moves import all_pieces
from irl_lightning.inference.scenario import Crowd, Outcome, Period, Scenario
from irl_lightning.inference.states import has_images, q_and_reward
from irl_lightning.planning.exact import Rules, plan_exactly
from irl_lightning.stats.multipliers import NUDGE, multipliers

CELLS, LEAST_MOVES = 3000, 20.0  # the groups of images, and the moves from which each one's are counted
FIXED_WEIGHT = 1e3  # in the distance between states, of a column that never changes


class CountedOutcome(FiniteOutcome):
    """Its plan is of the change in value, which is added to the model's own Q."""

    theta: Tensor
    replicate: int | None

    def q(self, states: States, period: int) -> Tensor:
        scenario, model = self.scenario, self.scenario.model
        q = q_and_reward(model, states.values)[0].double()
        if self.replicate is not None:
            seen = (
                scenario.seen if states.values is scenario.states.values else scenario.behaviour.see(states)
            )
            moved = scenario.behaviour.perturbed(seen, self.replicate).log_policy
            q = q + model.scale * (moved - seen.log_policy).nan_to_num()
        stage, at = self.stage(period), scenario.locate(states)
        return q + self.change.during(period).gain(states.values, self.theta) + stage.future[at]


class Counted(Scenario):
    """The moves between its own states are counted.

    Args:
        rows: Their weights are counts, and they are this `share` of the training rows.
        data: If given, the moves of all its rows are counted, and not only those of `rows`.
    """

    has_replicates = True

    def __init__(
        self,
        model: Estimator,
        rows: Rows,
        share: float,
        laws: dict[str, Any],
        unknown: tuple[int, ...],
        data: DecisionData | None = None,
    ) -> None:
        self.model, self.unknown, self.laws = model, unknown, Laws(laws, model.schema)
        self.behaviour, self.images = learn_behaviour(model, rows, share), has_images(model.schema)
        table = States(rows.states, rows.available)
        self.states = table.take(evenly(rows.counts().sum(1), CELLS).unique()) if self.images else table
        self.seen = self.behaviour.see(self.states)
        self._tree = KDTree(self._points(self.states))
        self._observed = self._count([rows] if data is None else (panel.as_rows() for panel in data.panels()))
        rows = self._observed.rows
        self.method = f"Solved exactly on the {rows.weight @ rows.has_next.double():,.0f} observed moves"
        self.method += ", between groups of like observations." if self.images else "."
        mass = rows.counts(rows.first if rows.first.any() else rows.weight).sum(1)
        self._opening = mass.nonzero()[:, 0]
        self.start = Crowd(self.states.take(self._opening), mass[self._opening] / mass.sum())
        self._moves: dict[int | None, Transitions] = {}

    def _points(self, states: States) -> Tensor:
        schema = self.model.schema
        if self.images:
            points = self.behaviour.features.coordinates(*self.behaviour.read(states.values)).double()
        else:
            fixed = fixed_columns(self.laws.formulas)
            weights = [FIXED_WEIGHT if name in fixed else 1.0 for name in schema.state]
            points = states.values * torch.tensor(weights) / torch.tensor(schema.std)
            points[:, list(self.unknown)] = 0
        return torch.cat([points, states.available.double()], 1)

    def _count(self, pieces: Iterable[Rows], *, strict: bool = False) -> ObservedMoves:
        """Count rows as moves between its own states."""
        rows = between(self.states, pieces, partial(self.locate, strict=strict))
        return ObservedMoves(torch.from_numpy(self._tree.data), rows, LEAST_MOVES * self.images)

    def locate(self, states: States, *, strict: bool = False) -> Tensor:
        """Return the position of the nearest of its own states. If `strict`, warn where that is another."""
        if states.values is self.states.values:
            return torch.arange(len(states.values))
        distance, nearest = self._tree.query(self._points(states))
        if strict and not self.images and (off := distance > 1e-9).any():
            state = self.model.schema.describe(states.values[int(off.argmax())])
            warnings.warn(
                f"The data never show {state}. Such a state is taken to be the nearest that they show.",
                stacklevel=2,
            )
        return torch.from_numpy(nearest)

    def place(self, crowd: Crowd) -> Tensor:
        return self._opening if crowd is self.start else self.locate(crowd.states, strict=True)

    def new_moves(self, change: Change) -> ObservedMoves:
        if change.new_rows is None:
            return self._observed
        return self._count(all_pieces(self.model, change.transitions, change.new_rows), strict=True)

    def _transitions(self, observed: ObservedMoves, replicate: int | None) -> Transitions:
        own, weights = observed is self._observed, observed.rows.weight
        if own and replicate in self._moves:
            return self._moves[replicate]
        if replicate is not None:
            weights = weights + NUDGE * multipliers(weights, 1 if own else 2)[replicate]
        moves = observed.transitions(weights)
        if own and self.laws.columns:  # a borrowed move must keep to them too
            moves = under_laws(moves, self.states, self.laws, self.locate)
        return self._moves.setdefault(replicate, moves) if own else moves

    def solve(self, change: Change, moves: Any, theta: Tensor, replicate: int | None, near: Any) -> Outcome:
        model, states, old = self.model, self.states, self._transitions(self._observed, replicate)
        seen = self.behaviour.perturbed(self.seen, replicate)
        fitted = model.scale * seen.log_policy.where(states.available, 0.0)
        new, tilt = old, torch.zeros_like(fitted)
        if moves is not None:
            new = self._transitions(moves, replicate)
            if change.laws.columns:
                new = under_laws(new, states, change.laws, partial(self.locate, strict=near is None))
            followed = self.behaviour.followed(seen).contiguous()
            flow = self.behaviour.level_flow(seen, change.baseline.reward(states.values, theta), followed)
            value = old.resolvent(followed, model.discount).solve(flow)
            tilt = model.scale * model.discount * (new.expect(value) - old.expect(value))

        def rules(active: bool) -> Rules:
            now = change if active else change.baseline
            reward = fitted + now.gain(states.values, theta) + active * tilt
            return Rules(reward, now.allowed(*states), new if active else old, model.discount)

        stages = plan_exactly(rules, change.timeline, model.scale, near and near.stages[-1].value)
        stages = [
            each._replace(future=each.future + change.timeline.active(t) * tilt)
            for t, each in enumerate(stages)
        ]
        outcome = CountedOutcome(self, change, stages)
        outcome.theta, outcome.replicate = theta, replicate
        return outcome

    def doubts(self, outcome: FiniteOutcome, path: Iterable[Period]) -> list[str]:
        grouped = "The intervals are too narrow: they leave out the bias of grouping the observations."
        return self.behaviour.doubts(path) + [grouped] * self.images
