"""Firm entry (Adusumilli and Eckardt), 3,000 firms × 2 periods: TD-CCP's squared error, summed over θ."""

from functools import cache

import numpy as np
import pandas as pd
from benchmarks import shared

import irl_lightning as irl

CASES = {
    "linear": ({}, 0.0901),
    "linear, robust": ({"robust": True}, 0.1050),
    "AVI": ({"method": "avi"}, 0.0674),
    "linear, detect_exogenous=False": ({"detect_exogenous": False}, 0.0901),
    "the same, on a grid a third as wide": ({"detect_exogenous": False}, 0.0901),
}
simulator = cache(irl.envs.FirmEntry)


def measure(case: str, seed: int) -> list[float]:
    env = simulator(width=1 if "grid" in case else 3)
    data = irl.PanelDataModule(env.simulate(3000, 2, seed), **env.columns)
    start = dict.fromkeys(env.parameters, 0.0)
    model = irl.TDCCP(discount=0.95, utility=env.utility, parameters=start, **CASES[case][0])
    result, seconds = shared.timed(lambda: shared.fit(model, data, seed=seed))
    return [(result.params - pd.Series(env.parameters)).pow(2).sum(), seconds]


def run(seeds: int = 20) -> None:
    shared.header("method", "paper", "ours", "median fit, s")
    for (case,), (errors, seconds) in shared.by_case(measure, [(case,) for case in CASES], seeds):
        shared.row(case, CASES[case][1], shared.mean_and_error(errors, 4), f"{np.median(seconds):.2f}")
