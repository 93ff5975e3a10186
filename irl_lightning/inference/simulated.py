"""Counterfactuals on large states: learned dynamics, a fitted plan, and simulated agents.

The baseline and the change get the same random numbers. So does each bootstrap replicate, which is a smaller
run with the last layers of the policy and of the dynamics moved by their sampling error.
"""

import warnings
from collections.abc import Iterable, Iterator
from functools import cached_property, partial
from itertools import count, islice
from typing import Any

import torch
from lightning.pytorch import Trainer
from scipy.spatial import KDTree
from torch import Tensor

from irl_lightning.data import Rows, Schema
from irl_lightning.dynamics.laws import find_laws
from irl_lightning.dynamics.learned import LearnedMoves, States, evenly, held_counts, learn_moves, pick
from irl_lightning.dynamics.network import MOST_EPOCHS, MoveNetwork
from irl_lightning.estimators.base import Estimator
from irl_lightning.fitting.preparation import OBSERVED_CELLS, OBSERVED_ROWS
from irl_lightning.fitting.refitting import SILENT, seeded_quietly
from irl_lightning.inference.behaviour import Behaviour, learn_behaviour
from irl_lightning.inference.change import Change, estimate
from irl_lightning.inference.scenario import REFERENCE, Crowd, Drawn, Outcome, Period, Scenario, draw_from
from irl_lightning.inference.states import q_and_reward
from irl_lightning.planning.fitted import Expectations, Featured, FittedPlan, Regime

# The sizes of an answer and of a replicate: the states to plan on, the next states that are drawn from each
# over all the actions, and the agents on the path.
PLANNED, SUCCESSORS, AGENTS = (8000, 1500), (12, 3), (20_000, 2000)
LONG_RUN_AGENTS, LONG_RUN_PERIODS = (2000, 300), 80  # of which the later half count
TYPICAL_STATES = 2000
MISFIT = 0.02  # in the next period's share of an action


class SimulatedOutcome(Outcome):
    """A plan for the change in value, and the dynamics under which agents follow it."""

    scenario: "Simulated"

    def __init__(
        self, scenario: "Simulated", change: Change, moves: Any, theta: Tensor, replicate: int | None
    ) -> None:
        super().__init__(scenario, change)
        self.theta, self.replicate, self.size = theta, replicate, int(replicate is not None)
        self._moves = {False: scenario.moves, True: moves or scenario.moves}
        self.plan = self._plan() if change.matters or not theta.equal(estimate(scenario.model)) else None

    def _see(self, states: States) -> Featured:
        return self.scenario.behaviour.perturbed(self.scenario.behaviour.see(states), self.replicate)

    def _move(self, active: bool, states: States, actions: Tensor, seed: int) -> tuple[States, Tensor]:
        return self._moves[active].draw(
            states, actions, seed, None if self.replicate == REFERENCE else self.replicate
        )

    def _gain(self, change: Change, states: States) -> Tensor:
        gain = change.gain(states.values, self.theta) / self.scenario.model.scale
        return gain.masked_fill(~change.allowed(*states), -torch.inf)

    def _expectations(self, active: bool, here: Featured) -> Expectations:
        n, n_actions = here.log_policy.shape
        # New dynamics are worth a difference of two expectations of V, which is far noisier than ΔV.
        draws = SUCCESSORS[self.size] * (2 if self.change.moves_differently else 1)
        states = here.states.take(torch.arange(n).repeat(-(-draws // n_actions)))
        drawn = (
            self._move(active, states, torch.full((len(states.values),), a), 0) for a in range(n_actions)
        )
        return Expectations(here, [(self._see(following), chance) for following, chance in drawn])

    def _plan(self) -> FittedPlan:
        change, behaviour, discount = self.change, self.scenario.behaviour, self.scenario.model.discount
        here = behaviour.perturbed(self.scenario.planned[self.size], self.replicate)
        old = new = self._expectations(False, here)
        tilt = None
        if change.moves_differently:
            new = self._expectations(True, here)

            def flow(seen: Featured) -> Tensor:
                return behaviour.level_flow(seen, change.baseline.reward(seen.states.values, self.theta))

            rest = old.evaluate(flow, behaviour.followed(here), discount)
            tilt = discount * (new.of(flow) - old.of(flow) + ((new.step - old.step) @ rest).T)
        regimes = {True: Regime(partial(self._gain, change), new, tilt)}
        if change.timeline.settled:
            regimes[False] = Regime(partial(self._gain, change.baseline), old)
        return FittedPlan(regimes, change.timeline, discount)

    def _logits(self, seen: Featured, period: int) -> Tensor:
        """Return the changed Q less the fitted V, in units of σ."""
        if self.plan is None:
            return seen.log_policy
        gain = self._gain(self.change.during(period), seen.states)
        return seen.log_policy + gain + self.plan.future(seen.features, period)

    def q(self, states: States, period: int) -> Tensor:
        model = self.scenario.model
        q = q_and_reward(model, states.values)[0].double().masked_fill(~states.available, -torch.inf)
        value = (q / model.scale).logsumexp(1, keepdim=True)
        return model.scale * (value + self._logits(self._see(states), period))

    def _agents(
        self, states: States, seed: int, since: int = 0
    ) -> Iterator[tuple[States, Tensor, Tensor, Tensor]]:
        """Yield each period's states, policy, actions and chances of going on."""
        generator = torch.Generator().manual_seed(seed)
        for period in count(since):
            policy = self._logits(self._see(states), period).softmax(1)
            actions = pick(policy, torch.rand(len(policy), generator=generator))
            own_seed = int(torch.randint(2**31, (), generator=generator))
            following, chance = self._move(self.change.timeline.active(period), states, actions, own_seed)
            yield states, policy, actions, chance
            states = following

    def _walk(self, crowd: Crowd, n_agents: int, since: int = 0) -> Iterator[Period]:
        weights = torch.full((n_agents,), 1 / n_agents, dtype=torch.float64)
        for states, policy, _, chance in self._agents(
            crowd.states.take(evenly(crowd.weights, n_agents)), 0, since
        ):
            yield Period(states, weights, policy)
            weights = weights * chance

    def walk(self, crowd: Crowd) -> Iterator[Period]:
        return self._walk(crowd, AGENTS[self.size])

    def draw(self, crowd: Crowd, n_agents: int, seed: int) -> Iterator[Drawn]:
        generator = torch.Generator().manual_seed(seed)
        first = crowd.states.take(draw_from(crowd, n_agents, generator))
        for states, _, actions, chance in self._agents(first, seed + 1):
            yield Drawn(states, actions, torch.rand(n_agents, generator=generator) < chance)

    @cached_property
    def _long_run(self) -> tuple[Tensor, Tensor, Tensor]:
        """The shares of the actions, and a sample of the visited states with their weights."""
        scenario, timeline = self.scenario, self.change.timeline
        path = list(
            islice(self._walk(scenario.start, LONG_RUN_AGENTS[self.size], timeline.settled), LONG_RUN_PERIODS)
        )
        # Those who leave are replaced, so the early periods count by the share who leave. The later half
        # stand for all the time that the others have still to come.
        early, late = path[: LONG_RUN_PERIODS // 2], path[LONG_RUN_PERIODS // 2 :]
        left = 1 - float(path[-1].weights.sum() / late[0].weights.sum().clamp(min=1e-300))
        path = [each._replace(weights=each.weights * left) for each in early] + late
        if self.replicate is None:
            for doubt in scenario.behaviour.doubts(
                [each for each in late[::8] if each.weights.sum() > 0.05], "In the long run"
            ):
                warnings.warn(doubt, stacklevel=2)
        visited, weights = (
            torch.cat([each.states.values for each in path]),
            torch.cat([each.weights for each in path]),
        )
        actions = weights @ torch.cat([each.policy for each in path])
        return actions / actions.sum(), visited[::7].float(), weights[::7] / weights[::7].sum()

    def action_shares(self) -> Tensor:
        return self._long_run[0]

    def state_shares(self) -> Tensor:
        (_, visited, weights), scenario = self._long_run, self.scenario
        return weights.new_zeros(len(scenario.states.values)).index_add(
            0, scenario.nearest(visited.double()), weights
        )

    def mean_value(self, baseline: Outcome) -> Tensor:
        return self.choose(self.scenario.typical)["value"].mean()


class Simulated(Scenario):
    """The model with what `learn_dynamics` found."""

    nudge, step, exact_long_run = 1.0, 1.0, False
    reference, reference_noise = REFERENCE, AGENTS[1] / AGENTS[0]

    def __init__(self, model: Estimator, stored: dict[str, Any]) -> None:
        self.model, self.unknown, self._misfit = model, tuple(stored["unknown"]), stored["misfit"]
        self.moves, self.behaviour = (
            LearnedMoves(model.schema, stored["moves"]),
            Behaviour(model, stored["behaviour"]),
        )
        self.states, self._visits = States(*stored["states"]), stored["visits"]
        self.start = Crowd(States(*stored["start"][:2]), stored["start"][2])
        self.typical = self.states.take(evenly(self._visits, TYPICAL_STATES))
        self.method = (
            f"Simulated under dynamics that were learned from {stored['rows']:,.0f} moves. On held-out "
            "ones, they "
            f"give the next period's shares of the actions to within {self._misfit[0]:.3f}. The mean "
            "value is over "
            "the data's states."
        )

    @cached_property
    def planned(self) -> list[Featured]:
        """The states to plan on, for each size. A third have been moved on by a random action."""
        samples = []
        for size in PLANNED:
            states, generator = self.states.take(evenly(self._visits, size)), torch.Generator().manual_seed(0)
            some = states.take(slice(None, None, 3))
            moved = self.moves.draw(
                some, pick(some.available.double(), torch.rand(len(some.values), generator=generator)), 1
            )[0]
            states.values[::3], states.available[::3] = moved
            samples.append(self.behaviour.see(states))
        return samples

    def _coordinates(self, states: Tensor) -> Tensor:
        return self.behaviour.features.coordinates(*self.behaviour.read(states))

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._coordinates(self.states.values))

    def nearest(self, states: Tensor) -> Tensor:
        """Return the position of the nearest of its own states."""
        return torch.from_numpy(self._tree.query(self._coordinates(states))[1])

    def new_moves(self, change: Change) -> LearnedMoves:
        schema, stored = self.model.schema, self.moves.stored
        if (rows := change.new_rows) is not None:
            stored = _learn(schema, rows, find_laws(schema, rows), seed=1).stored
        return LearnedMoves(schema, stored, change.laws.formulas)

    def solve(self, change: Change, moves: Any, theta: Tensor, replicate: int | None, near: Any) -> Outcome:
        return SimulatedOutcome(self, change, moves, theta, replicate)

    def doubts(self, outcome: Outcome, path: Iterable[Period]) -> list[str]:
        gap, error = self._misfit
        misfit = (
            f"The learned dynamics miss the next period's share of an action by {gap:.3f} on held-out "
            "moves, so the "
            "path may drift. Declare `laws` for the columns that have one, or give more rows."
        )
        return [misfit] * (gap > max(MISFIT, 4 * error)) + self.behaviour.doubts(path)


def _learn(schema: Schema, rows: Rows, laws: dict[str, Any], seed: int) -> LearnedMoves:
    def train(network: MoveNetwork) -> None:
        with seeded_quietly(seed), torch.inference_mode(False):
            Trainer(accelerator="cpu", devices=1, max_epochs=MOST_EPOCHS, **SILENT).fit(network)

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
    drawn = moves.draw(table.take(rows.index[at]), rows.action[at], 0)[0]
    gaps = (
        behaviour.see(drawn).log_policy.exp()
        - behaviour.see(table.take(rows.next_index[at])).log_policy.exp()
    )
    worst = int(gaps.mean(0).abs().argmax())
    return [
        float(gaps[:, worst].mean().abs()),
        float(gaps[:, worst].std() / counts.sum().clamp(max=len(at)).sqrt()),
    ]
