"""Counterfactuals on large states: the learned dynamics, and the figures of agents who are simulated in them.

`simulated_outcome` plans a change under these dynamics, and follows the agents.
"""

import warnings
from collections.abc import Iterable, Iterator
from functools import cached_property, partial
from itertools import islice
from typing import Any
from weakref import WeakKeyDictionary

import torch
from scipy.spatial import KDTree
from torch import Tensor

from irl_lightning.data import Rows, Schema
from irl_lightning.dynamics.laws import find_laws
from irl_lightning.dynamics.learned import LearnedMoves, States, evenly, held_counts, learn_moves, pick
from irl_lightning.dynamics.network import MOST_EPOCHS, MoveNetwork
from irl_lightning.estimators.base import Estimator
from irl_lightning.fitting.preparation import OBSERVED_CELLS, OBSERVED_ROWS
from irl_lightning.fitting.refitting import fit_within
from irl_lightning.inference.assumptions import Assumption
from irl_lightning.inference.behaviour import Behaviour, learn_behaviour
from irl_lightning.inference.change import Change
from irl_lightning.inference.scenario import Crowd, Outcome, Period, Scenario
from irl_lightning.inference.simulated_outcome import SimulatedOutcome
from irl_lightning.planning.fitted import Expectations, Featured, FittedValue

PLANNED, FEWEST_PLANNED = 8000, 2000  # the states to plan on, of which there are fewer if options are many
SUCCESSORS, MOST_DRAWS = 12, 130_000  # next states, from each of those over all the options, and in all
AGENTS = 20_000  # on a path
LONG_RUN_AGENTS, LONG_RUN_PERIODS = 2000, 80  # of which the later half count
TYPICAL_STATES = 2000
MISFIT = 0.02  # in the next period's share of an action, or in its mean


class NewDynamics:
    """The moves under a change. All the plans under them share one sample of next states."""

    def __init__(self, scenario: "Simulated", moves: LearnedMoves) -> None:
        self._scenario, self.moves, self.draw = scenario, moves, moves.draw

    @cached_property
    def samples(self) -> tuple[Expectations, Expectations]:
        """The expectations under the old dynamics, and under these."""
        # New dynamics are worth a difference of two expectations of V, which is far noisier than ΔV.
        expect = partial(self._scenario.expectations, successors=2 * SUCCESSORS)
        return expect(self._scenario.moves), expect(self.moves)


class Simulated(Scenario):
    """The model with what `learn_dynamics` found."""

    has_replicates, exact_long_run = True, False

    def __init__(self, model: Estimator, stored: dict[str, Any]) -> None:
        self.model, self.unknown, self._misfit = model, tuple(stored["unknown"]), stored["misfit"]
        self.moves = LearnedMoves(model.schema, stored["moves"])
        self.behaviour = Behaviour(model, stored["behaviour"])
        self.states, self._visits = States(*stored["states"]), stored["visits"]
        self.start = Crowd(States(*stored["start"][:2]), stored["start"][2])
        self._typical = self.states.take(evenly(self._visits, TYPICAL_STATES))
        self._last_fitted: tuple[Featured, Tensor] | None = None
        self._levels = WeakKeyDictionary[Assumption, Tensor]()
        self.method = (
            f"Simulated under dynamics that were learned from {stored['rows']:,.0f} moves. On held-out ones, "
            f"they give the next period's {self.behaviour.menu.measure} of each action to within "
            f"{self._misfit[0]:.3f}. The mean value is over the data's states."
        )

    def fitted(self, states: States) -> tuple[Featured, Tensor]:
        """Return the states' features and fitted value. The last are kept, as each variant asks for them."""
        last = self._last_fitted
        if last is None or any(a is not b for a, b in zip(last[0].states, states, strict=True)):
            last = self._last_fitted = self.behaviour.see(states), self.behaviour.menu.value(states)
        return last

    @cached_property
    def _planned(self) -> Featured:
        """The states to plan on. A third have been moved on by a random action."""
        menu, generator = self.behaviour.menu, torch.Generator().manual_seed(0)
        size = min(PLANNED, max(MOST_DRAWS // len(menu.offered), FEWEST_PLANNED))
        states = self.states.take(evenly(self._visits, size))
        some = states.take(slice(None, None, 3))
        options = pick(
            (some.available & menu.offered).double(), torch.rand(len(some.values), generator=generator)
        )
        states.values[::3], states.available[::3] = self.moves.draw(
            some, menu.actions(some.values, options), 1
        ).states
        return self.behaviour.see(states)

    def expectations(self, moves: LearnedMoves, successors: int) -> Expectations:
        """Draw about so many next states from each state to plan on, with the same random numbers."""
        here, menu = self._planned, self.behaviour.menu
        n, n_options = here.log_policy.shape
        states = here.states.take(torch.arange(n).repeat(-(-successors // n_options)))
        actions = (
            menu.actions(states.values, torch.full((len(states.values),), k)) for k in range(n_options)
        )
        return Expectations(here, [moves.draw(states, each, 0) for each in actions], self.behaviour.see)

    @cached_property
    def _usual(self) -> Expectations:
        return self.expectations(self.moves, SUCCESSORS)

    def samples(self, moves: NewDynamics | None) -> tuple[Expectations, Expectations]:
        """Return the expectations under the old dynamics, and under these."""
        return (self._usual, self._usual) if moves is None else moves.samples

    @cached_property
    def _anchor_flow(self) -> Tensor:
        """The weights [p, A] of the expectation of the fit's next flow along the anchor."""
        seen, behaviour = self._usual.following, self.behaviour
        reward = behaviour.menu.reward(seen.states.values)
        return self._usual.of(behaviour.level_flow(seen, reward, behaviour.followed(seen)))

    def level(self, change: Change, seen: Featured) -> Tensor:
        """Return what another anchor's reward and discount add to the fitted value [n], in units of σ."""
        if (assumed := change.assumed) is None or not change.reanchored:
            return seen.log_policy.new_zeros(len(seen.features))
        if assumed not in self._levels:
            samples, flow = self._usual, self._anchor_flow
            value = partial(FittedValue, samples, self.behaviour.followed(samples.here))
            extra = samples.of(change.extra_flow(samples.following.states.values))
            old, new = value(self.model.discount).rest(flow), value(change.discount).rest(flow + extra)
            self._levels[assumed] = new - old
        return change.extra_flow(seen.states.values) + seen.features.double() @ self._levels[assumed]

    def walk(self, variants: list[Any], crowd: Crowd) -> Iterator[Period]:
        return variants[0].follow(variants, crowd, AGENTS)

    def _long_run(self, variants: list[Any], origin: Crowd) -> tuple[Tensor, Tensor, Tensor]:
        """Return the actions' shares [V, A], and a sample of the visited states with their weights [V, n]."""
        answer, menu, half = variants[0], variants[0].change.menu, LONG_RUN_PERIODS // 2
        if answer.last_long_run[0] == (key := (variants, origin)):
            return answer.last_long_run[1]
        visited, weights, actions, late = [], [], [], []
        walk = answer.follow(variants, origin, LONG_RUN_AGENTS, answer.change.timeline.settled)
        for period, (states, shares, policy) in enumerate(islice(walk, LONG_RUN_PERIODS)):
            visited.append(states.values[period % 7 :: 7].float())
            weights.append(shares)
            actions.append((shares[..., None] * menu.average(states.values, policy)).sum(1))
            if period >= half and not period % 8 and shares[0].sum() > 0.05:
                late.append(Period(states, shares[0], policy[0]))
        for doubt in self.behaviour.doubts(late, "In the long run"):
            warnings.warn(doubt, stacklevel=2)
        # Those who leave are replaced, so the early periods count by the share who leave. The later half
        # stand for all the time that the others have still to come.
        mass = torch.stack(weights).sum(2)
        counts = torch.ones_like(mass)
        counts[:half] = 1 - mass[-1] / mass[half].clamp(min=1e-300)
        shares = (counts[..., None] * torch.stack(actions)).sum(0) / (counts * mass).sum(0)[:, None]
        kept = torch.cat([each[:, t % 7 :: 7] * counts[t, :, None] for t, each in enumerate(weights)], 1)
        answer.last_long_run = key, (shares, torch.cat(visited), kept / kept.sum(1, keepdim=True))
        return answer.last_long_run[1]

    def action_shares(self, variants: list[Any], origin: Crowd) -> Tensor:
        return self._long_run(variants, origin)[0]

    def state_shares(self, variants: list[Any], origin: Crowd) -> Tensor:
        _, visited, weights = self._long_run(variants, origin)
        shares = weights.new_zeros(len(weights), len(self.states.values))
        return shares.index_add(1, self.nearest(visited.double()), weights)

    def mean_value(self, variants: list[Any], baselines: list[Any], origin: Crowd) -> Tensor:
        states = (
            self._typical
            if origin is self.start
            else origin.states.take(evenly(origin.weights, TYPICAL_STATES))
        )
        return torch.stack([each.choose(states)["value"].mean() for each in variants])

    def _coordinates(self, states: Tensor) -> Tensor:
        return self.behaviour.features.coordinates(*self.behaviour.read(states))

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._coordinates(self.states.values))

    def nearest(self, states: Tensor) -> Tensor:
        """Return the position of the nearest of its own states."""
        return torch.from_numpy(self._tree.query(self._coordinates(states))[1])

    def new_moves(self, change: Change) -> NewDynamics:
        schema, stored = self.model.schema, self.moves.stored
        if (rows := change.new_rows) is not None:
            stored = _learn(schema, rows, find_laws(schema, rows), seed=1).stored
        return NewDynamics(self, LearnedMoves(schema, stored, change.laws.formulas))

    def solve(self, change: Change, moves: Any, theta: Tensor, replicate: int | None, near: Any) -> Outcome:
        return SimulatedOutcome(self, change, moves, theta, replicate, near)

    def doubts(self, outcome: Outcome, path: Iterable[Period]) -> list[str]:
        gap, error = self._misfit
        misfit = (
            f"The learned dynamics miss the next period's {self.behaviour.menu.measure} of an action by "
            f"{gap:.3f} on held-out moves, so the path may drift. Declare `laws` for the columns that "
            "have one, or give more rows."
        )
        return [misfit] * (gap > max(MISFIT, 4 * error)) + self.behaviour.doubts(path)


def _learn(schema: Schema, rows: Rows, laws: dict[str, Any], seed: int) -> LearnedMoves:
    def train(network: MoveNetwork) -> None:
        with torch.inference_mode(False):
            fit_within(network, None, seed, max_epochs=MOST_EPOCHS)

    return learn_moves(schema, rows, laws, train, seed)


def learn_dynamics(
    model: Estimator, rows: Rows, share: float, laws: dict[str, Any], unknown: tuple[int, ...]
) -> dict[str, Any]:
    """Return all that `Simulated` needs, as tensors and plain values. The rows' weights are counts."""
    moves, behaviour = _learn(model.schema, rows, laws, seed=0), learn_behaviour(model, rows, share)
    table, most = (
        States(rows.states, rows.available),
        max(min(OBSERVED_ROWS, OBSERVED_CELLS // rows.states.shape[1]), 1),
    )

    def sample(weights: Tensor) -> tuple[Tensor, ...]:
        visits = rows.counts(weights).sum(1)
        if visits.count_nonzero() > most:
            visits = torch.bincount(evenly(visits, most), minlength=len(visits)).double()
        return *table.take(visits > 0), visits[visits > 0] / visits.sum()

    *states, visits = sample(rows.weight)
    return {
        "moves": moves.stored,
        "behaviour": behaviour.stored,
        "states": states,
        "visits": visits,
        "start": list(sample(rows.first if rows.first.any() else rows.weight)),
        "rows": float(rows.weight @ rows.has_next.double()),
        "unknown": list(unknown),
        "misfit": _misfit(moves, behaviour, rows),
    }


def _misfit(moves: LearnedMoves, behaviour: Behaviour, rows: Rows) -> list[float]:
    """Return the largest gap in an action's share between drawn and held-out next states, and its error."""
    counts = held_counts(rows) * rows.continues
    if not counts.any():
        return [torch.nan, torch.nan]
    at, table = evenly(counts, 20_000), States(rows.states, rows.available)
    drawn, seen = (
        behaviour.menu.average(states.values, behaviour.see(states).log_policy.exp())
        for states in (
            moves.draw(table.take(rows.index[at]), rows.action[at], 0).states,
            table.take(rows.next_index[at]),
        )
    )
    gaps = drawn - seen
    worst = int(gaps.mean(0).abs().argmax())
    return [
        float(gaps[:, worst].mean().abs()),
        float(gaps[:, worst].std() / counts.sum().clamp(max=len(at)).sqrt()),
    ]
