"""Does the last period still predict the choice, once the current state is known?

Under the Markov assumption, E[(y − E[y|s]) (z − E[z|s])] = 0 for each action's indicator y and anything z
from the last period. Both means are fitted afresh, so a wrong utility does not pass for a memory: by cell
where states recur, and otherwise by splines, where a bias takes an error in both. Each pair (y, z) gets a
score test, clustered by id, and Bonferroni's bound joins them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from irl_lightning.data import Schema
from irl_lightning.data.rows import distinct

LEVEL = 0.01
NEGLIGIBLE = 0.04  # a partial correlation
MIN_PAIRS = 200
MIN_IDS = 30
# Today's choice is tomorrow's lag, which biases a correlation by up to the controls per row.
ROWS_PER_CONTROL = 40
MAX_CONTROLS = 120
MAX_COLUMNS = 12
MAX_LEVELS = 12


@dataclass
class Pairs:
    """Rows that have a predecessor, ordered by id and time."""

    id: np.ndarray  # [n]
    weight: np.ndarray
    action: np.ndarray
    last_action: np.ndarray
    period: np.ndarray  # zero unless the horizon is finite
    available: np.ndarray  # [n, A] bool
    state: np.ndarray  # [n, D]
    last_state: np.ndarray


def markov_test(
    pairs: Pairs, schema: Schema, used: list[int], policy: Callable[[], np.ndarray]
) -> dict[str, Any]:
    """The strongest lag, in plain values. `policy` gives the fit's [n, A], and `used` its columns."""
    n = len(pairs.id)
    if n < MIN_PAIRS:
        return {"pairs": n}
    weight = pairs.weight / pairs.weight.mean()
    actions = _common(pairs.action, 2 * MAX_LEVELS)
    actions = actions[-1:] if len(actions) == 2 else actions  # two actions mirror each other
    chosen = (pairs.action[:, None] == actions).astype(float)
    columns = _telling_columns(pairs, chosen, used)
    names, lags = _lags(pairs, schema, columns)
    both = np.column_stack([chosen, lags])
    cell = _cells(pairs)
    if cell.max() < n / ROWS_PER_CONTROL:
        means = (_sums(cell, weight[:, None] * both) / np.bincount(cell, weight)[:, None])[cell]
    else:
        controls = _controls(pairs, schema, columns, policy())
        weighted = controls.T * weight
        means = controls @ (np.linalg.pinv(weighted @ controls, 1e-11, hermitian=True) @ (weighted @ both))
    k, is_open = len(actions), pairs.available[:, actions]
    surprise, news = (chosen - means[:, :k]) * is_open, lags - means[:, k:]
    # A lag that the state already tells, as a column of the last action does, leaves only rounding.
    varies = weight @ news**2 > 1e-6 * (weight @ lags**2)
    names, news = [name for name, kept in zip(names, varies, strict=True) if kept], news[:, varies]
    if not names:
        return {"pairs": n, "fails": False, "p": 1.0}

    cluster, weighted_news = _clusters(pairs.id), weight[:, None] * news
    score = surprise.T @ weighted_news  # [actions, lags]
    clustered = np.stack([(_sums(cluster, weighted_news * each[:, None]) ** 2).sum(0) for each in surprise.T])
    # The clustered variance is far too small where a rare action happens not to occur.
    chance, spread = means[:, :k].clip(0, 1) * is_open, weight @ news**2
    variance = np.maximum(clustered, (chance * (1 - chance)).T @ weighted_news**2)
    z = np.abs(score) / np.sqrt(variance + 1e-12 * spread)
    correlation = score / np.sqrt(np.outer(weight @ surprise**2 + 1e-12, spread))
    matters = np.abs(correlation) >= NEGLIGIBLE
    a, j = np.unravel_index((z * matters if matters.any() else z).argmax(), z.shape)
    p = min(1.0, z.size * math.erfc(z[a, j] / math.sqrt(2)))
    return {
        "pairs": n,
        "fails": bool(matters[a, j] and p < LEVEL),
        "p": p,
        "action": schema.actions[actions[a]],
        **names[j],
        "slope": float(score[a, j] / spread[j]),
        "correlation": float(correlation[a, j]),
    }


def _common(codes: np.ndarray, most: int) -> np.ndarray:
    counts = np.bincount(codes.astype(np.int64))
    return np.sort(np.argsort(-counts, kind="stable")[: min(most, int(np.count_nonzero(counts)))])


def _sums(group: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.stack([np.bincount(group, column) for column in values.T], 1)


def _cells(pairs: Pairs) -> np.ndarray:
    keys = np.column_stack([pairs.state, pairs.period]) if pairs.period.any() else pairs.state
    return distinct(keys, pairs.available)[1].numpy()


def _clusters(ids: np.ndarray) -> np.ndarray:
    """Too few ids are cut into stretches of time, whose scores are uncorrelated under the assumption."""
    opens = np.diff(ids, prepend=ids[0]) != 0
    if opens.sum() + 1 < MIN_IDS:
        opens[:: len(ids) // (2 * MIN_IDS)] = True
    return opens.cumsum()


def _standard(values: np.ndarray) -> np.ndarray:
    centred = values - values[0]  # exactly zero for a constant
    centred = centred - centred.mean(0)
    return centred / np.maximum(centred.std(0), 1e-100)


def _telling_columns(pairs: Pairs, chosen: np.ndarray, used: list[int]) -> list[int]:
    """The columns that go most with this choice or the last, after those that passed a screening."""
    if pairs.state.shape[1] == 1:
        return [0]
    last = pairs.last_action[:, None] == _common(pairs.last_action, MAX_LEVELS)
    state, targets = _standard(pairs.state), _standard(np.column_stack([chosen, last]))
    strength = np.maximum(*(np.abs(x.T @ targets).max(1) for x in (state, _standard(state**2))))
    if len(used) < MAX_COLUMNS:
        strength[used] += len(state)
    return np.argsort(-strength, kind="stable")[:MAX_COLUMNS].tolist()


def _lags(pairs: Pairs, schema: Schema, columns: list[int]) -> tuple[list[dict[str, Any]], np.ndarray]:
    """States enter as last minus current, so that a column that never changes drops out exactly."""
    last = _common(pairs.last_action, MAX_LEVELS)
    last = last[-1:] if len(last) == 2 else last
    names: list[dict[str, Any]] = [{"last_action": schema.actions[a]} for a in last]
    lags = [1.0 * (pairs.last_action == a) for a in last]
    for d in columns:
        name, before, now = schema.state[d], pairs.last_state[:, d], pairs.state[:, d]
        if name in schema.categories:
            for code in _common(before, 4):
                names.append({"column": name, "category": schema.categories[name][code]})
                lags.append(1.0 * (before == code) - (now == code))
        else:
            names.append({"column": name})
            lags.append(before - now)
    return names, np.stack(lags, 1)


def _controls(pairs: Pairs, schema: Schema, columns: list[int], policy: np.ndarray) -> np.ndarray:
    """Functions of the current state [n, p], the most needed first."""
    n = len(policy)
    budget = min(max(n // ROWS_PER_CONTROL, MAX_LEVELS), MAX_CONTROLS)
    shares = list(policy.T[1 : 1 + MAX_LEVELS])
    first = [*shares, *(1.0 * flags for flags in pairs.available.T if not flags.all())]
    numbers, levels = [_standard(pairs.period)] if pairs.period.any() else [], []
    for d in columns:
        values = pairs.state[:, d]
        if schema.state[d] in schema.categories:
            levels.append([1.0 * (values == code) for code in _common(values, 2 * MAX_LEVELS)])
        elif np.ptp(values):
            numbers.append(_standard(values))
    first += [*numbers, *(flags for column in levels for flags in column[:3])]
    products = [x * y for x, y in combinations([*shares[:1], *numbers[:6]], 2)]
    rest = [flags for column in levels for flags in column[3:]]
    curved = [*numbers, *shares[:2]]
    knots = min(max((budget - len(first) - len(products) - len(rest)) // max(len(curved), 1) - 1, 1), 10)
    bends = []
    for values in curved:
        # A reset puts many rows on the lowest value, and tells the last action.
        if (lowest := values == values.min()).mean() > 0.01:
            bends.append(1.0 * lowest)
        at = np.quantile(values, np.arange(1, knots + 1) / (knots + 1), method="lower")
        bends += [
            np.maximum(values - knot, 0) for knot in np.unique(at) if values.min() < knot < values.max()
        ]
    controls = np.array([*first, *bends, *products, *rest][:budget]).reshape(-1, n).T
    return np.column_stack([np.ones(n), _standard(controls)])
