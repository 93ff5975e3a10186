"""Route choice on simulated cities: the errors' coverage, time and memory by size, and finite horizons."""

import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
from benchmarks import shared
from benchmarks.problems import FIRST_REPORTED_SEED

import irl_lightning as irl

# The side of the grid, and the destinations. Each has 100 trips.
SIZES = [(51, 100), (159, 100), (501, 100), (501, 1000)]
HORIZONS, HORIZON_SIDE = (None, 30, 10, 3, 1), 159
NEURAL_STEPS = 8


def read(city: irl.envs.City, trips: pd.DataFrame) -> irl.RouteDataModule:
    return irl.RouteDataModule(trips, city.links, nodes=city.nodes)


def linear(city: irl.envs.City, horizon: int | None = None) -> irl.RouteChoice:
    return irl.RouteChoice(
        utility=city.utility, parameters=dict.fromkeys(city.parameters, 0), horizon=horizon
    )


def covers(seed: int) -> np.ndarray:
    city = irl.envs.City(10, FIRST_REPORTED_SEED + seed)
    interval = shared.fit(linear(city), read(city, city.simulate(500, 25, seed))).conf_int()
    return (interval.lower < (truth := pd.Series(city.parameters))) & (truth < interval.upper)


def size(side: int, destinations: int) -> list[str]:
    """In a process of its own, whose peak memory includes the simulation."""
    city = irl.envs.City(side, FIRST_REPORTED_SEED)
    trips, started = city.simulate(100 * destinations, destinations), time.process_time()
    result = shared.fit(linear(city), data := read(city, trips))
    seconds, memory = time.process_time() - started, shared.peak_gigabytes()
    worst = ((result.params - pd.Series(city.parameters)) / result.std_errors).abs().max()
    cells = [
        f"{len(city.links):,}",
        f"{100 * destinations:,}",
        f"{seconds:.0f}",
        f"{memory:.1f}",
        f"{worst:.1f}",
    ]
    if destinations == SIZES[-1][1]:
        shared.fit(irl.RouteChoice(reward="neural"), data, max_steps=NEURAL_STEPS, limit_val_batches=0)
        cells.append(f"a neural reward, for {NEURAL_STEPS} steps: {shared.peak_gigabytes():.1f} GB")
    return cells


def horizons() -> None:
    city = irl.envs.City(HORIZON_SIDE, FIRST_REPORTED_SEED)
    data, test = read(city, city.simulate(5000, 50)), city.simulate(2000, 20, seed=1)
    shared.header(
        "horizon",
        "seconds a fit",
        "ms a destination, scoring",
        "held-out log-likelihood per move",
        *city.parameters,
    )
    for horizon in HORIZONS:
        started = time.process_time()
        result, fitted = shared.fit(linear(city, horizon), data), time.process_time()
        sums = result.log_likelihood(test).sum()
        times = f"{fitted - started:.0f}", f"{(time.process_time() - fitted) / 20 * 1e3:.0f}"
        shared.row(
            horizon or "all the way",
            *times,
            f"{sums.log_likelihood / sums.moves:.4f}",
            *result.params.round(2),
        )


def run(seeds: int = 200) -> None:
    coverage = 100 * pd.DataFrame(shared.in_parallel(covers, [(seed,) for seed in range(seeds)])).mean()
    print(f"95% intervals cover, over {seeds} cities: {coverage.round(1).to_dict()}\n")
    horizons()
    print()
    shared.header("links", "trips", "seconds", "peak GB", "largest error, in standard errors")
    for case in SIZES:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            shared.row(*pool.submit(size, *case).result())
