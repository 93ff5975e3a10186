"""Exact dynamic programming: the median time of `solve`."""

import numpy as np
import scipy.sparse
from benchmarks.shared import header, row, timed

import irl_lightning as irl


def sparse_mdp(
    local: bool, n_states: int = 100_000, n_actions: int = 3, successors: int = 5
) -> irl.FiniteMDP:
    rng = np.random.default_rng(0)
    start = np.repeat(np.arange(n_states), successors)
    matrices = []
    for _ in range(n_actions):
        reach = 10 if local else n_states
        end = (start + rng.integers(-reach, reach + 1, len(start))) % n_states
        chance = rng.dirichlet(np.ones(successors), n_states).ravel()
        matrices.append(scipy.sparse.csr_array((chance, (start, end)), shape=(n_states, n_states)))
    return irl.FiniteMDP(matrices, rng.normal(size=(n_states, n_actions)), 0.99)


def run(seeds: int = 3) -> None:
    header("problem", "seconds", "Bellman residual")
    for name, mdp in {
        "Rust's bus, 90 states, β = .9999": irl.envs.RustBus(discount=0.9999).mdp,
        "100,000 states, 3 actions, 5 nearby successors, β = .99": sparse_mdp(local=True),
        "The same with 5 random successors": sparse_mdp(local=False),
    }.items():
        solutions, seconds = zip(*(timed(lambda mdp=mdp: irl.solve(mdp)) for _ in range(seeds)), strict=True)
        row(name, f"{np.median(seconds):.3f}", f"{float(solutions[0].residual):.0e}")
