"""Ten columns that all matter: GLADIUS's error, time and memory from 10,000 to a million rows."""

import time

from benchmarks import shared
from benchmarks.problems import FIRST_REPORTED_SEED, Case

import irl_lightning as irl

SIZES = (1_000_000, 100_000, 10_000)


def measure(seed: int, rows: int) -> list[str]:
    case, started = Case("dense", seed, rows), time.process_time()
    result = shared.fit(irl.GLADIUS(**case.anchor), case.data())
    seconds = time.process_time() - started
    return [
        f"{case.error(result.reward(case.states)):.3f}",
        f"{seconds:.0f}",
        f"{shared.peak_gigabytes():.2f}",
    ]


def run(seeds: int = 1) -> None:
    seed = FIRST_REPORTED_SEED
    while len(irl.envs.large_problem("dense", seed).state) != 10:
        seed += 1
    shared.header("rows", "error", "seconds", "peak memory, GB")
    for rows in sorted(SIZES):  # a process each, for its own peak
        shared.row(f"{rows:,}", *shared.in_parallel(measure, [(seed, rows)])[0])
