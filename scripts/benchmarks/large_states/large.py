"""Large states, 50,000 rows: the reward's error and the time, against a plain deep PQR's."""

import time
from typing import Any

import numpy as np
import pandas as pd
import torch
from benchmarks import shared
from benchmarks.problems import FAMILIES, FIRST_REPORTED_SEED, Case, plain
from torch import nn

import irl_lightning as irl

ESTIMATORS = ("GLADIUS", "DeepPQR", "IQLearn")
# "alone" is GLADIUS without refinement, and "own" is that with a user's network.
METHODS = ("plain", "alone", "own", *ESTIMATORS)


def own_network(case: Case) -> nn.Module:
    """An encoder as a user might write one. It gets no screening and no prior."""
    if case.images:
        layers = [nn.Unflatten(1, (1, -1)), nn.Conv2d(1, 16, 3, 2, 1), nn.SiLU(), nn.Conv2d(16, 32, 3, 2, 1)]
        return nn.Sequential(*layers, nn.SiLU(), nn.Flatten(), nn.LazyLinear(128), nn.SiLU())
    return nn.Sequential(nn.LazyLinear(128), nn.SiLU(), nn.Linear(128, 128), nn.SiLU())


def estimator(case: Case, method: str) -> Any:
    if method in ESTIMATORS:
        return getattr(irl, method)(**case.anchor)
    return irl.GLADIUS(**case.anchor, shrink=False, q=own_network(case) if method == "own" else "neural")


def measure(family: str, seed: int, method: str, rows: int = 50_000, sample: int = 0) -> dict[str, Any]:
    """One fit, timed in seconds of its own process from the table to the test rows' reward."""
    case = Case(family, seed, rows, sample)
    figures = {"family": family, "seed": seed, "method": method, "rows": rows, "sample": sample}
    torch.manual_seed(sample)
    started = time.process_time()
    if method == "plain":
        return figures | {"error": case.error(plain(case)), "seconds": time.process_time() - started}
    result = shared.fit(estimator(case, method), case.data(), seed=sample)
    reward, seconds = result.reward(case.states), time.process_time() - started
    return figures | {
        "error": case.error(reward),
        "seconds": seconds,
        "slope": case.slope(reward, result.policy(case.states)),
        "converged": result.converged,
        "gigabytes": shared.peak_gigabytes(),
    }


def geometric_mean(ratios: pd.Series) -> float:
    return float(np.exp(np.log(ratios).mean()))


def show(fits: pd.DataFrame) -> None:
    def table(figure: str) -> pd.DataFrame:
        return fits.pivot(index=["family", "seed"], columns="method", values=figure)

    for figure in ("error", "seconds"):
        ratios = table(figure)[list(METHODS[1:])].div(table(figure)["plain"], axis=0)
        shared.header("family", f"plain PQR's {figure}", *(f"{name} ÷ that" for name in ratios))
        for family in FAMILIES:
            own = map("{:.2f}".format, ratios.loc[family].apply(geometric_mean))
            shared.row(family, f"{table(figure)['plain'][family].mean():.2f}", *own)
        shared.row("geometric mean", "", *map("{:.2f}".format, ratios.apply(geometric_mean)))
        print()
    shared.header("family", *(f"slope, {name}" for name in METHODS[1:4]))
    for family in FAMILIES:
        shared.row(family, *map("{:.2f}".format, table("slope").loc[family, list(METHODS[1:4])].mean()))


def run(seeds: int = 1) -> None:
    drawn = range(FIRST_REPORTED_SEED, FIRST_REPORTED_SEED + seeds)
    cases = [(family, seed, method) for family in FAMILIES for seed in drawn for method in METHODS]
    show(pd.DataFrame(shared.in_parallel(measure, cases)))
