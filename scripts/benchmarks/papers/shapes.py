"""Rewards that are not linear: GLADIUS's error in %, beside tabular inversion on the relevant columns."""

import numpy as np
import pandas as pd
from benchmarks import shared
from benchmarks.papers.buses import ANCHOR
from benchmarks.papers.machines import Machines

import irl_lightning as irl

COSTS = {
    "curved: 0.6·m + 0.12·m²": lambda m: 0.6 * m + 0.12 * m**2,
    "concave: 1.5·√m": lambda m: 1.5 * np.sqrt(m),
    "kinked: 0.5·m + 1.5·max(m − 3, 0)": lambda m: 0.5 * m + 1.5 * np.maximum(m - 3, 0),
}
INTERACTION = "0.5 + wear·(1 + 2 sin(π·load))"


def binned(frame: pd.DataFrame, cells: int) -> pd.DataFrame:
    return frame.assign(wear=(frame.wear * cells).round(), load=(frame.load * cells).astype(int))


def measure(cost: str, trajectories: int, seed: int) -> list[float]:
    env, anchor = (
        (Machines(), Machines.anchor) if cost == INTERACTION else (irl.envs.Bus(cost=COSTS[cost]), ANCHOR)
    )
    train, test = shared.split_ids(env.simulate(trajectories, 100, seed))
    truth, state = env.reward(test), env.columns["state"]
    result = shared.fit(irl.GLADIUS(**anchor), irl.PanelDataModule(train, **env.columns), seed=seed)
    # Continuous columns must be binned, and the inversion is given the best of several widths.
    tables = (
        [(binned(train, n), binned(test, n)) for n in (3, 5, 8, 12)]
        if cost == INTERACTION
        else [(train, test)]
    )
    tabular = min(shared.tabular_error(*table, truth, state, anchor) for table in tables)
    return [shared.percentage_error(result.reward(test), truth, test.action), tabular]


def run(seeds: int = 10) -> None:
    shared.header("cost of keeping", "trajectories", "GLADIUS", "tabular inversion")
    cases = [(cost, size) for cost in COSTS for size in (250, 1000, 5000)]
    for case, errors in shared.by_case(measure, [(INTERACTION, 1000), (INTERACTION, 300), *cases], seeds):
        shared.row(*case, *map(shared.mean_and_error, errors))
