"""How often GLADIUS's 95% reward intervals hold the truth, by visits, over simulated panels."""

import time

import numpy as np
from benchmarks import shared
from benchmarks.papers.buses import ANCHOR
from benchmarks.papers.machines import Machines
from benchmarks.papers.shapes import COSTS, INTERACTION

import irl_lightning as irl

STRAIGHT, CURVED = "straight: m", next(iter(COSTS))
ROWS = 5_000


def measure(cost: str, ids: int, seed: int) -> list[float]:
    env, anchor = (
        (Machines(), Machines.anchor)
        if cost == INTERACTION
        else (irl.envs.Bus() if cost == STRAIGHT else irl.envs.Bus(cost=COSTS[cost]), ANCHOR)
    )
    panel = env.simulate(ids, 100, seed)
    data, visits = irl.PanelDataModule(panel, **env.columns), panel.sample(ROWS, random_state=0)
    started = time.process_time()
    result = shared.fit(irl.GLADIUS(**anchor), data, seed=seed)
    fitted = time.process_time()
    # The anchor's own reward is given, and would count as a hit every time.
    interval = result.reward_interval(visits).drop(columns=anchor["anchor_action"], level=1)
    cost_in_fits = (time.process_time() - fitted) / (fitted - started)
    lower, upper = interval["lower"], interval["upper"]
    truth = env.reward(visits)[lower.columns]
    covered = ((lower <= truth) & (truth <= upper)).to_numpy()
    return [100 * covered.mean(), float(np.median(upper - lower)), cost_in_fits]


def run(seeds: int = 100) -> None:
    shared.header("cost of keeping", "ids", "panels", "covered, %", "median width", "time, in fits")
    for cases, panels in (([(STRAIGHT, 200), (CURVED, 200)], seeds), ([(INTERACTION, 100)], seeds // 5)):
        for case, (covered, width, cost) in shared.by_case(measure, cases, panels):
            shared.row(
                *case, panels, shared.mean_and_error(covered, 1), f"{width.mean():.2f}", f"{cost.mean():.2f}"
            )
