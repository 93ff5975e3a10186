"""The objectives in plain Python floats, row by row, on one tiny batch.

Each takes its inputs twice: `live` where a gradient flows, and `held` where the paper stops it. Differences
in `live` alone then give the gradient that a loss must have.
"""

from copy import deepcopy
from math import exp, log
from typing import NamedTuple

import pytest
import torch

import irl_lightning as irl

ANCHOR, BETA, EVERY = 1, 0.8, (0, 1, 2)


class Row(NamedTuple):
    state: int
    action: int
    next_state: int
    outcome: str  # "goes on", "ends", or "unknown" for the last row of an episode that was cut short
    weight: float
    first: float = 0.0
    open: tuple[int, ...] = EVERY
    next_open: tuple[int, ...] = EVERY


ROWS = [
    Row(0, 1, 2, "goes on", 2.0, first=1.0, open=(0, 1), next_open=(1, 2)),
    Row(1, 0, 3, "goes on", 0.5, first=0.5, next_open=(0, 1)),
    Row(2, 1, 4, "ends", 1.5, open=(1, 2)),
    Row(3, 2, 0, "ends", 1.0),
    Row(4, 1, 1, "unknown", 3.0),
    Row(2, 2, 3, "unknown", 0.25, first=0.25, open=(1, 2)),
    Row(3, 1, 1, "goes on", 0.75),
    Row(1, 1, 4, "goes on", 0.0),
]


def batch(rows=ROWS):
    def column(read, dtype=torch.float64):
        return torch.tensor([read(row) for row in rows], dtype=dtype)

    return irl.Batch(
        observations=column(lambda row: [row.state]),
        actions=column(lambda row: row.action, torch.long),
        next_observations=column(lambda row: [row.next_state]),
        continues=column(lambda row: row.outcome == "goes on", torch.bool),
        has_next=column(lambda row: row.outcome != "unknown", torch.bool),
        weights=column(lambda row: row.weight),
        held=column(lambda row: 0.0),
        first=column(lambda row: row.first),
        available=column(lambda row: [action in row.open for action in EVERY], torch.bool),
        next_available=column(lambda row: [action in row.next_open for action in EVERY], torch.bool),
    )


def average(of, where=lambda row: True):
    """Of a function of a row's number and the row. Rows outside `where` count as zeros."""
    total = sum(row.weight * of(i, row) for i, row in enumerate(ROWS) if where(row))
    return total / sum(row.weight for row in ROWS)


def known(row):
    return row.outcome != "unknown"


def anchored(row):
    return known(row) and row.action == ANCHOR


def soft_max(q, actions):
    return log(sum(exp(q[action]) for action in actions))


def later(inputs, i):
    """V(s′)."""
    return soft_max(inputs["next_q"][i], ROWS[i].next_open) if ROWS[i].outcome == "goes on" else 0.0


def cloning(live, held):
    return {"choice": average(lambda i, row: soft_max(live["q"][i], row.open) - live["q"][i][row.action])}


def value(live, held, variance):
    square = average(lambda i, row: (live["ev"][i][row.action] - later(held, i)) ** 2, known)
    return {"value": square / 2 / variance}


def gladius(live, held, *, pays, weight, variance, gap=0.0):
    def bellman(i, row):
        td_error = pays[i] + BETA * later(live, i) - live["q"][i][ANCHOR]
        return td_error**2 - BETA**2 * (later(live, i) - (held["ev"][i][ANCHOR] - gap)) ** 2

    terms = {"bellman": weight * average(bellman, anchored) / variance}
    return cloning(live, held) | terms | value(live, held, variance)


def deep_pqr(live, held, *, pays, variance):
    square = average(lambda i, row: (pays[i] + BETA * later(held, i) - live["q"][i][ANCHOR]) ** 2, anchored)
    return cloning(live, held) | {"anchor_q": square / 2 / variance} | value(live, held, variance)


def iq_learn(live, held, *, alpha, later=later, known=known):
    square = average(lambda i, row: (live["q"][i][row.action] - BETA * later(live, i)) ** 2, known)
    return cloning(live, held) | {"chi2": square / (4 * alpha)}


def simple_iq_learn(live, held, *, shares=None, later=later, known=known):
    mass = sum(row.weight for row in ROWS)
    known_share, open_share = shares or (
        average(lambda i, row: 1, known),
        sum(row.first for row in ROWS) / mass,
    )
    reward = average(lambda i, row: live["q"][i][row.action] - BETA * later(live, i), known)
    start = sum(row.first * soft_max(live["q"][i], row.open) for i, row in enumerate(ROWS)) / mass
    return {"reward": -reward / known_share, "start": (1 - BETA) * start / open_share}


def td_ccp(live, held, *, spread):
    def square(i, row):
        total = 0.0
        for k, unit in enumerate(spread):
            target = sum(
                held["policy"][i][a] * (held["flows"][i][a][k] + BETA * held["next_futures"][i][a][k])
                for a in EVERY
            )
            total += ((live["futures"][i][row.action][k] - target * (row.outcome == "goes on")) / unit) ** 2
        return total

    return {"avi": average(square, known) / 2}


def _cells(nested):
    """Each innermost list, with each position in it."""
    for position, item in enumerate(nested):
        yield from _cells(item) if isinstance(item, list) else [(nested, position)]


def assert_agrees(terms, formula, inputs, leaves=None, step=1e-5):
    """The terms have the formula's values, and each has its gradient with respect to the leaves.

    `inputs` are the formula's, as tensors: the leaves themselves, or functions of them.
    """
    leaves = list(inputs.values()) if leaves is None else leaves
    held = {name: tensor.tolist() for name, tensor in inputs.items()}
    live, expected = deepcopy(held), formula(held, held)
    assert {name: term.item() for name, term in terms.items()} == pytest.approx(expected, rel=1e-9)
    assert all(abs(number) > 1e-7 for number in expected.values())

    slopes = {name: [] for name in expected}
    for cells, position in _cells(list(live.values())):
        middle, ends = cells[position], []
        for moved in (middle + step, middle - step):
            cells[position] = moved
            ends.append(formula(live, held))
        cells[position] = middle
        for name in expected:
            slopes[name].append((ends[0][name] - ends[1][name]) / (2 * step))

    flat = torch.cat([tensor.flatten() for tensor in inputs.values()])
    for name, term in terms.items():
        linear = flat @ torch.tensor(slopes[name], dtype=torch.float64)
        own, wanted = (
            torch.autograd.grad(each, leaves, retain_graph=True, materialize_grads=True)
            for each in (term, linear)
        )
        torch.testing.assert_close(own, wanted, rtol=1e-6, atol=1e-8, msg=lambda text, n=name: f"{n}: {text}")
