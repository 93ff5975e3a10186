"""MLIRL's reward of the state alone on large problems, beside the reward that is read off the policy."""

import time

import numpy as np
from benchmarks import shared
from benchmarks.problems import FIRST_REPORTED_SEED, Case

import irl_lightning as irl

FAMILIES = ("state-readings", "state-binary", "state-dense", "state-images")


def error(case: Case, reward: np.ndarray) -> float:
    """The RMSE on the test rows, up to a constant, in units of the true reward's standard deviation."""
    return float((np.asarray(reward) - case.truth).std() / case.truth.std())


def measure(family: str, seed: int, rows: int = 100_000) -> None:
    case = Case(family, seed, rows)
    model, data = irl.MLIRL(discount=case.env.discount, state_only=True), case.data()
    start = time.process_time()
    result = shared.fit(model, data, seed=seed)
    seconds = time.process_time() - start
    # The rivals get the true policy, and the second one also the multiple that suits it best.
    log_policy = np.log(np.asarray(case.env.policy(case.test)))
    by_state = log_policy.mean(1, keepdims=True)
    scaled = by_state * np.polyfit(by_state[:, 0], case.truth[:, 0], 1)[0]
    errors = (f"{error(case, each):.2f}" for each in (result.reward(case.states), log_policy, scaled))
    warned = "yes" if result.model.findings["warnings"] else "no"
    shared.row(f"`{family}`", seed, f"{rows:,}", case.env.discount, *errors, f"{seconds:.0f}", warned)


def run(seeds: int = 2) -> None:
    names = "MLIRL", "log π", "its best multiple by state", "CPU seconds", "warns"
    shared.header("family", "seed", "rows", "discount", *names)
    for family in FAMILIES:
        for seed in range(FIRST_REPORTED_SEED, FIRST_REPORTED_SEED + seeds):
            measure(family, seed)
    for rows in (10_000, 1_000_000):
        measure("state-binary", FIRST_REPORTED_SEED, rows)
