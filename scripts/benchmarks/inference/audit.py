"""The audit's Markov check: how often it fires where the assumption holds, and where it fails."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from benchmarks import shared

import irl_lightning as irl

COLUMNS = {"id": "id", "time": "t", "action": "action"}
# Each case's arguments of `simulate`, and its state columns. The utility is always linear in x alone.
MARKOV: dict[str, tuple[dict[str, Any], list[str]]] = {
    "right utility": ({}, ["x"]),
    "utility misses a curve": ({"curve": 1.5}, ["x"]),
    "the same, whole-number states": ({"curve": 1.5, "whole": True}, ["x"]),
    "utility misses an interaction": ({"cross": 1.0}, ["x", "y"]),
    "utility misses a column of the last action": ({"habit": 1.0}, ["x", "last"]),
    "utility misses an id's observed type": ({"types": 1.0}, ["x", "type"]),
    "a rare action": ({"level": -5.0}, ["x"]),
}
MEMORY: dict[str, tuple[dict[str, Any], list[str]]] = {
    "last action adds 0.25 to the log odds": ({"habit": 0.25}, ["x"]),
    "last action adds 0.5": ({"habit": 0.5}, ["x"]),
    "last x adds 0.3 per unit": ({"lag": 0.3}, ["x"]),
    "unobserved types, deviation 1": ({"types": 1.0}, ["x"]),
}
SIZES = [(100, 20), (500, 20), (1, 2000)]


def simulate(
    n_ids: int,
    n_periods: int,
    seed: int,
    *,
    level: float = -0.5,
    curve: float = 0.0,
    cross: float = 0.0,
    habit: float = 0.0,
    lag: float = 0.0,
    types: float = 0.0,
    whole: bool = False,
) -> pd.DataFrame:
    """Agents stay or go. Both x and y persist, and going lowers x."""
    rng, periods = np.random.default_rng(seed), []
    (x, y, kind), (last_x, last) = rng.normal(size=(3, n_ids)), np.zeros((2, n_ids))
    for t in range(n_periods):
        x = x.round() if whole else x
        odds = level + x + curve * np.cos(2 * x) + cross * x * y + habit * last + lag * last_x + types * kind
        go = odds + rng.logistic(size=n_ids) > 0
        periods.append(np.column_stack([np.arange(n_ids), np.full(n_ids, t), x, y, kind, last, go]))
        last_x, last = x, 1.0 * go
        x, y = 0.7 * np.stack([x - go + 0.4, y]) + 0.7 * rng.normal(size=(2, n_ids))
    frame = pd.DataFrame(np.concatenate(periods), columns=["id", "t", "x", "y", "type", "last", "action"])
    return frame.assign(action=np.where(frame["action"], "go", "stay"))


def linear_logit() -> Any:
    return irl.Logit(utility={"stay": "0", "go": "a + b * x"}, parameters={"a": 0.0, "b": 0.0})


def measure(case: str, size: tuple[int, int], seed: int) -> tuple[bool]:
    arguments, state = (MARKOV | MEMORY)[case]
    data = irl.PanelDataModule(simulate(*size, seed, **arguments), state=state, **COLUMNS)
    audit = shared.fit(linear_logit(), data).audit()
    return (any(finding[:2] == ("markov", "warning") for finding in audit),)


def run(seeds: int = 50) -> None:
    shared.header("case", "Markov", *(f"fires, {n} × {periods} rows" for n, periods in SIZES))
    rates = dict(shared.by_case(measure, list(product(MARKOV | MEMORY, SIZES)), seeds))
    for case in MARKOV | MEMORY:
        shared.row(case, "yes" if case in MARKOV else "no", *(f"{rates[case, n].mean():.1%}" for n in SIZES))
