"""Large states, 50,000 rows: the reward's error and the time, against a plain PQR's and a boosted one's."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch
from benchmarks import shared
from benchmarks.problems import FAMILIES, FIRST_REPORTED_SEED, Case, boosted, plain

import irl_lightning as irl

ESTIMATORS = ("GLADIUS", "DeepPQR", "IQLearn")


def measure(family: str, seed: int, method: str) -> dict[str, Any]:
    """One fit, timed in seconds of its own process from the table to the test rows' reward."""
    case, figures = Case(family, seed), {"family": family, "seed": seed, "method": method}
    rivals: dict[str, Callable[[Case], np.ndarray]] = {"plain": plain, "boosted": boosted}
    torch.manual_seed(0)
    started = time.process_time()
    if method in rivals:
        reward = rivals[method](case)
    else:
        reward = shared.fit(getattr(irl, method)(**case.anchor), case.data()).reward(case.states)
    return figures | {"error": case.error(reward), "seconds": time.process_time() - started}


def geometric_mean(ratios: pd.Series) -> float:
    return float(np.exp(np.log(ratios).mean()))


def run(seeds: int = 1) -> None:
    methods, drawn = (
        (*ESTIMATORS, "plain", "boosted"),
        range(FIRST_REPORTED_SEED, FIRST_REPORTED_SEED + seeds),
    )
    slowest_first = sorted(FAMILIES, key=lambda family: family != "images")
    cases = [(family, seed, method) for family in slowest_first for seed in drawn for method in methods]
    fits = pd.DataFrame(shared.in_parallel(measure, cases))
    for figure in ("error", "seconds"):
        table = fits.pivot(index=["family", "seed"], columns="method", values=figure)
        ratios = table.drop(columns="plain").div(table["plain"], axis=0)[[*ESTIMATORS, "boosted"]]
        shared.header("family", f"plain PQR's {figure}", *(f"{name} ÷ that" for name in ratios))
        for family in FAMILIES:
            own = map("{:.2f}".format, ratios.loc[family].apply(geometric_mean))
            shared.row(family, f"{table['plain'][family].mean():.2f}", *own)
        shared.row("geometric mean", "", *map("{:.2f}".format, ratios.apply(geometric_mean)))
        print()
