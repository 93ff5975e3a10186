"""MuJoCo's HalfCheetah, from an expert that SAC trains here. It needs MuJoCo and Stable-Baselines3."""

import time

from benchmarks import shared
from benchmarks.agents import demonstrations, thinned
from benchmarks.problems import FIRST_REPORTED_SEED

TASK, STEPS, EPISODES = "HalfCheetah-v5", 6000, 5
CASES = [(10, 20), (10, 1)]  # the episodes, and the steps between those that are kept
METHODS = ("IQ-Learn, online", "behaviour cloning")


def measure(count: int, every: int, method: str) -> str:
    arrays, started = demonstrations.thinned(TASK, count, every, FIRST_REPORTED_SEED), time.process_time()
    earned = thinned.ours(method, TASK, arrays, FIRST_REPORTED_SEED, STEPS, EPISODES)[1]
    return (
        f"{earned:.0f} ({demonstrations.share(TASK, earned):.0f}%), in {time.process_time() - started:.0f} s"
    )


def run() -> None:
    print("Random actions earn {:.0f}, and the expert {:.0f}.\n".format(*demonstrations.bounds(TASK)))
    cells = iter(shared.in_parallel(measure, [(*case, method) for case in CASES for method in METHODS]))
    shared.header("episodes", "every", *METHODS)
    for case in CASES:
        shared.row(*case, *(next(cells) for _ in METHODS))
