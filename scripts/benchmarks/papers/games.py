"""Dynamic games: the club stores, the five-firm game where NPL fails, and BBL on twenty firms."""

import time
from typing import Any

import numpy as np
import pandas as pd
from benchmarks import shared
from benchmarks.problems import FIRST_REPORTED_SEED

import irl_lightning as irl
from irl_lightning.envs import EntryGame

CLUBS = (
    "FC1 * (firm == 1) + FC2 * (firm == 2) + FC3 * (firm == 3) + RS * pop - RN * log(1 + rivals) - EC * "
    "(lactive == 0)"
)


def club_stores(method: str, counted: bool = False) -> irl.Result:
    folder = shared.DATA / "clubstore"
    wide = pd.read_csv(folder / "clubstore_county.csv")
    table = pd.wide_to_long(wide, ["active", "lactive"], i=["market", "year"], j="firm").reset_index()
    counts = np.loadtxt(folder / "ptrans.txt", skiprows=1)[:, 1:]
    data = irl.PanelDataModule(
        table, id="market", time="year", player="firm", previous="lactive", state="pop", action="active"
    )
    model = irl.DynamicGame(
        discount=0.95,
        utility={1: CLUBS},
        parameters=dict.fromkeys(["FC1", "FC2", "FC3", "RS", "RN", "EC"], 0.0),
        method=method,
        transitions="frequency" if counted else counts / counts.sum(1, keepdims=True),
    )
    return shared.fit(model, data)


def simulated(firms: int, rivalry: float, markets: int, settings: dict[str, Any], seed: int) -> list[float]:
    """Whether it converged; θ's squared error; the share of intervals that cover; RN; the seconds."""
    env = EntryGame(firms, rivalry)
    table, start = env.simulate(markets, 1, FIRST_REPORTED_SEED + seed), time.process_time()
    names = dict.fromkeys(env.parameters, 0.0)
    model = irl.DynamicGame(
        discount=env.discount, utility=env.utility, parameters=names, transitions=env.moves, **settings
    )
    result, truth = shared.fit(model, irl.PanelDataModule(table, **env.columns)), pd.Series(env.parameters)
    covers = truth.between(*result.conf_int().to_numpy().T).mean()
    return [
        result.converged,
        (result.params - truth).pow(2).sum(),
        covers,
        result.params["RN"],
        time.process_time() - start,
    ]


def run(seeds: int = 20) -> None:
    shared.header("club stores", "FC1", "FC2", "FC3", "RS", "RN", "EC", "seconds")
    for method, counted in (("npl", True), ("npl", False), ("epl", False), ("bbl", False)):
        start = time.perf_counter()
        result = club_stores(method, counted)
        cells = (
            f"{each:.4f} ({error:.3f})" for each, error in zip(result.params, result.std_errors, strict=True)
        )
        shared.row(method + ", moves counted" * counted, *cells, f"{time.perf_counter() - start:.1f}")
    print()
    shared.header("firms", "RN", "method", "converged", "squared error", "coverage", "mean RN", "seconds")
    cases: list[tuple[int, float, int, dict[str, Any], int]] = [
        *(
            (5, rivalry, 6400, {"method": method}, seeds)
            for rivalry in (1.0, 4.0)
            for method in ("epl", "npl")
        ),
        (5, 1.0, 6400, {"method": "bbl"}, seeds // 2),
        (20, 1.0, 2000, {"method": "bbl", "first_stage": "network"}, seeds // 4),
    ]
    for *case, count in cases:
        found = np.array(shared.in_parallel(simulated, [(*case, seed) for seed in range(max(count, 2))]))
        converged, error, covers, _, seconds = found.mean(0)
        cells = f"{converged * len(found):.0f} of {len(found)}", f"{error:.3f}", f"{covers:.0%}"
        shared.row(
            *case[:2], case[3]["method"], *cells, shared.mean_and_error(found[:, 3], 2), f"{seconds:.0f}"
        )
