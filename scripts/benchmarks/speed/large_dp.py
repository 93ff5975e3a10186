"""Exact dynamic programming on millions of states, at β = .99, to a Bellman residual of 1e-8."""

import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import torch
from benchmarks.shared import header, peak_gigabytes, row, timed
from benchmarks.speed.dp import sparse_mdp

import irl_lightning as irl

DISCOUNT, TOL = 0.99, 1e-8
PROBLEMS = {
    "Kronecker": lambda: irl.envs.Machine(discount=DISCOUNT).mdp,
    "Kronecker, 7 parts": lambda: irl.envs.Machine(components=7, discount=DISCOUNT).mdp,
    "Sparse, 3 actions, 5 nearby successors": lambda: sparse_mdp(local=True, n_states=1_000_000),
    "Sparse, 3 actions, 5 random successors": lambda: sparse_mdp(local=False, n_states=1_000_000),
}
CASES = [("Kronecker", "value_iteration"), *((name, "newton") for name in PROBLEMS)]


def measure(problem: str, method: str) -> dict[str, float]:
    mdp = PROBLEMS[problem]()
    started = time.process_time()
    solution, seconds = timed(lambda: irl.solve(mdp, method=method, tol=TOL))
    return {
        "states": mdp.n_states,
        "iterations": solution.iterations,
        "seconds": seconds,
        "cpu": time.process_time() - started,
        "residual": solution.residual,
        "peak": peak_gigabytes(),
    }


def run(seeds: int = 1) -> None:
    """Each case runs `seeds` times, always in a new process, and the run of median time is shown."""
    print(f"Threads: {torch.get_num_threads()}. Peak memory includes the imports and building the problem.\n")
    header("problem", "states", "method", "iterations", "seconds", "CPU seconds", "residual", "peak GB")
    seconds = {}
    for case in CASES:
        with ProcessPoolExecutor(1, mp_context=get_context("spawn"), max_tasks_per_child=1) as pool:
            runs = [pool.submit(measure, *case).result() for _ in range(seeds)]
        found = sorted(runs, key=lambda each: each["seconds"])[seeds // 2]
        seconds[case] = found["seconds"]
        row(
            case[0],
            f"{found['states']:,}",
            case[1],
            found["iterations"],
            f"{found['seconds']:.1f}",
            f"{found['cpu']:.1f}",
            f"{found['residual']:.0e}",
            f"{found['peak']:.2f}",
        )
    ratio = seconds["Kronecker", "value_iteration"] / seconds["Kronecker", "newton"]
    print(f"\nOn the Kronecker problem, value iteration takes {ratio:.0f} times as long as Newton's method.")
