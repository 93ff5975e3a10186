"""Whether transitions that were given agree with the moves in the data, and what would explain it if not."""

from collections.abc import Iterator
from itertools import islice, permutations
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linear_sum_assignment
from scipy.special import gammaln

from irl_lightning.data.labels import listing
from irl_lightning.data.rows import Rows
from irl_lightning.data.transitions.factors import Factors
from irl_lightning.data.transitions.grid import Grid
from irl_lightning.data.transitions.increments import Increments
from irl_lightning.dp import Kronecker

CLEAR_NATS, NATS_PER_MOVE = 10.0, 0.01  # a misfit must pass both: be certain, and be large enough to matter
FLOOR = 1e-9  # the chance that an impossible move counts with
CONCENTRATIONS = (1.0, 10.0, 100.0)
MOST_ORDERS, MOST_ACTIONS = 24, 30


def are_given(transitions: Any) -> bool:
    if isinstance(transitions, Increments):
        return transitions.probabilities is not None
    return bool(transitions.given) if isinstance(transitions, Factors) else not isinstance(transitions, str)


def disagreement(transitions: Any, grid: Grid, rows: Rows) -> list[str]:
    """A warning, if the moves of `rows` are impossible or clearly unlikely on the grid."""
    rows = rows.to("cpu")
    if not are_given(transitions) or not rows.continues.any():
        return []
    moves, schema = _Moves(grid, rows.take(rows.continues)), grid.schema
    chance = moves.chances(moves.action)
    impossible, bar = moves.weight[chance == 0].sum(), max(CLEAR_NATS, NATS_PER_MOVE * moves.weight.sum())
    if impossible:
        k = int((moves.weight * (chance == 0)).argmax())
        start, end = (schema.describe(grid.states[each[k]]) for each in (moves.source, moves.target))
        fault = (
            f"{impossible / moves.weight.sum():.2%} of the observed moves are impossible under the given "
            f"transitions, such as from {start} to {end} after {schema.actions[moves.action[k]]!r}."
        )
    elif (evidence := moves.evidence_against(chance)) > bar:
        fault = f"The observed moves are unlikely under the given transitions, by {evidence:,.0f} nats."
    else:
        return []
    scored = [(moves.score(other), other, text) for other, text in _explanations(moves)]
    best, other, advice = max(scored, key=lambda each: each[0], default=(-np.inf, chance, ""))
    if best < moves.score(chance) + bar or moves.weight[other == 0].sum() > 0.1 * impossible:
        advice = "Check their order of states and of actions, or estimate them with transitions='frequency'."
    return [f"{fault} The estimates rest on those transitions. {advice}"]


class _Moves:
    """The distinct moves, as positions on the grid."""

    def __init__(self, grid: Grid, rows: Rows) -> None:
        self.grid, position = grid, grid.locate(rows.states).numpy()
        cells = np.stack(
            [rows.action.numpy(), position[rows.index.numpy()], position[rows.next_index.numpy()]]
        )
        (self.action, self.source, self.target), inverse = np.unique(cells, axis=1, return_inverse=True)
        self.weight = np.bincount(inverse.ravel(), rows.weight.numpy())
        self._sums = grid.transitions.row_sums().cpu().numpy()
        self._matrices = None if isinstance(grid.transitions, Kronecker) else grid.transitions.matrices()

    def chances(self, action: np.ndarray, place: np.ndarray | None = None) -> np.ndarray:
        """Of each move, given that the process goes on, if it had this action and the states these places."""
        source, target = (each if place is None else place[each] for each in (self.source, self.target))
        chance, sums = np.zeros(len(action)), self._sums[source, action]
        for a in np.unique(action):
            own = action == a
            if self._matrices is not None:
                entries = np.asarray(sp.csr_array(self._matrices[a])[source[own], target[own]]).ravel()
                chance[own] = entries / sums[own].clip(min=1e-300)
                continue
            assert isinstance(self.grid.transitions, Kronecker)
            factors = [factor.cpu().numpy() for factor in self.grid.transitions.factors[a]]
            ends = (np.unravel_index(each[own], list(map(len, factors))) for each in (source, target))
            chance[own] = np.prod([factor[i, j] for factor, i, j in zip(factors, *ends, strict=True)], axis=0)
        return chance * (sums > 0)

    def score(self, chance: np.ndarray) -> float:
        return float(self.weight @ np.log(chance.clip(min=FLOOR)))

    def evidence_against(self, chance: np.ndarray) -> float:
        """The log Bayes factor for rows that scatter about the given ones, as Dirichlet draws do."""
        row = np.unique(self.source * (self.action.max() + 1) + self.action, return_inverse=True)[1]
        totals = np.bincount(row, self.weight)
        scattered = (
            (gammaln(size * chance + self.weight) - gammaln(size * chance)).sum()
            - (gammaln(size + totals) - gammaln(size)).sum()
            for size in CONCENTRATIONS
        )
        return float(max(scattered) - self.weight @ np.log(chance))


def _explanations(moves: _Moves) -> Iterator[tuple[np.ndarray, str]]:
    """The moves' chances under each common slip, and what to tell someone who made it."""
    schema, states = moves.grid.schema, moves.grid.states.cpu().numpy()
    if (n_actions := len(schema.actions)) <= MOST_ACTIONS:
        logs = (np.log(moves.chances(0 * moves.action + a).clip(min=FLOOR)) for a in range(n_actions))
        fits = np.stack([np.bincount(moves.action, moves.weight * each, n_actions) for each in logs])
        meant = linear_sum_assignment(fits + 1e-9 * np.eye(n_actions), maximize=True)[1]
        yield (
            moves.chances(np.argsort(meant)[moves.action]),
            f"They fit with the actions in the order {listing(schema.actions[a] for a in meant)}, and were "
            f"read as {listing(schema.actions)}. Give the matrices by label, as in {{{schema.actions[0]!r}: "
            "matrix, ...}.",
        )
    orders = {"in the reverse order": np.arange(len(states))[::-1]}
    texts = moves.grid.schema.decode(moves.grid.states).astype(str).to_numpy(dtype=str)
    orders["sorted as text (1, 10, 2, ...)"] = np.lexsort(texts.T[::-1])
    for columns in islice(permutations(range(states.shape[1])), MOST_ORDERS):
        orders[f"sorted by {', then '.join(schema.state[d] for d in columns)}"] = np.lexsort(
            states.T[list(columns[::-1])]
        )
    if states.shape[1] == 1:
        orders["numbered from 1, not from 0"] = np.roll(np.arange(len(states)), -1)
    for text, order in orders.items():
        yield (
            moves.chances(moves.action, np.argsort(order)),
            f"They fit with the states {text}. Reorder them, or pass a FiniteMDP whose `states` lists them "
            "so.",
        )
