"""Where the anchor is taken too seldom to measure the other actions against.

The log of a rate that is estimated from k choices has a standard error of 1/√k, however many rows there
are. So a region is thin by its count of anchor choices, and not by their probability.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from irl_lightning.data import Rows, Schema
from irl_lightning.stats.reduce import AllReduce

RARE = 0.001  # a fitted probability of the anchor
FEW = 5  # anchor choices in a region
FEW_IN_ALL = 20
WIDE = 0.1  # a region's least share of the rows
CHANCE = 1e-4  # that a region is so thin by luck; small, as many are tried
BINS = 100
MAX_COLUMNS = 16
MAX_REGIONS = 3
NEAR = 0.5  # of a continuous action to the anchor: the root mean square of its parts' standardised gaps
IN_THE_TAIL = 5.0  # nats below the log density of the actions taken; in one dimension, 3.3 deviations out


def thin_regions(
    schema: Schema, states: np.ndarray, visits: np.ndarray, taken: np.ndarray, read: float
) -> dict[str, Any]:
    """The anchor's count and its thin regions, from its count `taken` [n] at states [n, D].

    `read` is the share of the rows behind the counts. A region is a column with `categories`, or with
    the bounds `low` ≤ x < `high`, of which one may be None.
    """
    total, rate = visits.sum(), taken.sum() / visits.sum()
    # A sample without an anchor choice does not show that the whole has none.
    most = FEW * read - (1 - read)
    columns = np.arange(states.shape[1] if most > 0 else 0)
    if len(columns) > MAX_COLUMNS:
        strength = np.abs((taken - rate * visits) @ states) / np.array(schema.std)
        columns = np.argsort(-strength, kind="stable")[:MAX_COLUMNS]
    candidates = [
        found for d in columns for found in _candidates(schema, int(d), states, visits, taken, most)
    ]
    regions: list[dict[str, Any]] = []
    covered = np.zeros(len(states), dtype=bool)
    # An open-ended region reads better than a slightly larger one between two bounds.
    for region, inside in sorted(candidates, key=lambda c: (None not in c[0].values(), -(visits @ c[1]))):
        count, rows = float(taken @ inside), float(visits @ inside)
        expected = rate * rows
        luck = math.exp(-expected) * sum(expected**k / math.factorial(k) for k in range(round(count) + 1))
        if luck < CHANCE and visits @ (inside & ~covered) >= WIDE * total and len(regions) < MAX_REGIONS:
            regions.append(region | {"share": rows / float(total), "taken": round(count / read)})
            covered |= inside
    return {"taken": round(float(taken.sum()) / read), "regions": regions}


def anchor_among_controls(sample: Tensor, anchor: Any, size: float) -> dict[str, Any]:
    """The findings `anchor` and `warnings` for a continuous action, from a sample [n, 4] of `size` rows.

    Its columns are the weight; the action's distance from the anchor, as `NEAR` measures it; and the fitted
    log density at that action, and at the anchor.
    """
    weights, distance, log_taken, log_anchor = sample.T
    weights = weights / weights.sum()
    near = round(size * float(weights @ (distance < NEAR).double()))
    thin = float(weights @ (log_anchor < weights @ log_taken - IN_THE_TAIL).double())
    faults = [f"only {near:,} actions lie near it"] * (near < FEW_IN_ALL)
    faults += [f"it lies far in the policy's tail in {thin:.0%} of the rows"] * (thin > WIDE)
    text = (
        f"The anchor {anchor!r} has little mass around it: {' and '.join(faults)}. The reward rests on "
        "extrapolation."
    )
    return {"anchor": {"near": near, "thin_share": thin}, "warnings": [text] * bool(faults)}


def _candidates(
    schema: Schema, d: int, states: np.ndarray, visits: np.ndarray, taken: np.ndarray, most: float
) -> list[tuple[dict[str, Any], np.ndarray]]:
    """A column's largest regions with fewer than `most` anchor choices, each with its states' mask."""
    name, values = schema.state[d], states[:, d]
    if name in schema.categories:
        codes = values.astype(np.int64)
        count, rows = np.bincount(codes, taken), np.bincount(codes, visits)
        order = np.argsort((count + 0.5) / np.maximum(rows, 1e-100), kind="stable")
        thin = np.sort(order[(count[order].cumsum() < most) & (rows[order] > 0)])
        labels = [schema.categories[name][code] for code in thin]
        return [({"column": name, "categories": labels}, np.isin(codes, thin))]
    edges = _edges(values)
    bins = np.searchsorted(edges, values, side="right")
    count, rows = (np.r_[0, np.bincount(bins, x, len(edges) + 1).cumsum()] for x in (taken, visits))
    # From each bound, the furthest one that keeps the count below `most`.
    stops = np.searchsorted(count, count + most) - 1
    bounds = [None, *edges.tolist(), None]
    return [
        ({"column": name, "low": bounds[a], "high": bounds[stops[a]]}, (bins >= a) & (bins < stops[a]))
        for a in sorted({0, int((stops == len(count) - 1).argmax()), int((rows[stops] - rows).argmax())})
    ]


def _edges(values: np.ndarray) -> np.ndarray:
    """The column's own values if they are few, and else round numbers near its quantiles."""
    levels = np.unique(values[:: 1 + len(values) // 20_000])
    if len(levels) <= 2 * BINS:
        return levels[1:]
    edges = np.quantile(levels, np.arange(1, BINS) / BINS)
    return np.unique(edges.round(2 - math.floor(math.log10(edges[-1] - edges[0]))))


def check_anchor(rows: Rows, schema: Schema, anchor: int, always_available: bool) -> None:
    label = schema.actions[anchor]
    if not (rows.has_next & (rows.action == anchor)).any():
        raise ValueError(
            f"anchor_action {label!r} is never taken in a training row whose outcome is observed, so it "
            "cannot pin the reward down. Choose an action that is taken."
        )
    if not always_available:
        closed = rows.states[~rows.available[:, anchor]]
        state = schema.describe(closed[0]) if len(closed) else "some states"
        raise ValueError(
            f"anchor_action {label!r} is unavailable at {state}. An anchor must be available in "
            "every state; choose another action."
        )


def rare_anchor_warnings(
    rows: Rows, log_anchor: Tensor, anchors: Tensor, name: str, size: float, all_reduce: AllReduce
) -> list[str]:
    """From each row's anchor and its fitted log-probability. The rows stand for `size` observations."""
    weight = rows.weight * (log_anchor.exp() < RARE)
    sums = torch.stack([weight.sum(), weight[rows.action == anchors].sum(), rows.weight.sum()])
    rare, taken, mass = all_reduce(sums).tolist()
    # With enough rows, even so small a probability is well measured.
    if rare / mass <= WIDE or taken / mass * size >= FEW:
        return []
    return [
        f"The anchor {name} has a probability below {RARE:g} in {rare / mass:.0%} of the rows. "
        "The reward there rests on extrapolation."
    ]
