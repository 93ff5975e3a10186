"""How GLADIUS's error varies over seeds, each of which draws its own panel of 50,000 rows and weights."""

import numpy as np
from benchmarks import shared
from benchmarks.large_states import large
from benchmarks.problems import FIRST_REPORTED_SEED

import irl_lightning as irl


def most_patient() -> int:
    """The first reported seed whose fleet has a discount of 0.999."""
    seed = FIRST_REPORTED_SEED
    while irl.envs.large_problem("fleet", seed).discount != 0.999:
        seed += 1
    return seed


def measure(family: str, problem: int, seed: int) -> list[float]:
    return [large.measure(family, problem, "GLADIUS", sample=seed)["error"]]


def run(seeds: int = 10) -> None:
    shared.header("family", "discount", "median error", "worst", "worst ÷ median")
    cases = [("fleet", most_patient()), ("careers", FIRST_REPORTED_SEED)]
    for case, (errors,) in shared.by_case(measure, cases, seeds):
        median, discount = np.median(errors), irl.envs.large_problem(*case).discount
        shared.row(case[0], discount, f"{median:.3f}", f"{errors.max():.3f}", f"{errors.max() / median:.2f}")
