"""How often MLIRL's intervals hold the parameters of a nonlinear utility on thirty columns."""

import time

import numpy as np
from benchmarks import shared
from benchmarks.problems import FIRST_REPORTED_SEED

import irl_lightning as irl

IDS, PERIODS = 2_000, 25


def measure(seed: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the errors in corrected and in clustered standard errors, and the CPU seconds of the fit."""
    env = irl.envs.large_problem("named", seed)
    data = irl.PanelDataModule(env.simulate(IDS, PERIODS, seed=seed), **env.columns)
    model = irl.MLIRL(
        discount=env.discount, utility=env.utility, parameters=dict.fromkeys(env.parameters, 0.5)
    )
    start = time.process_time()
    result = shared.fit(model, data, seed=seed)
    errors = result.params.to_numpy() - list(env.parameters.values())
    corrected, plain = (errors / np.diag(result.cov_params(kind)) ** 0.5 for kind in ("corrected", "cluster"))
    return corrected, plain, time.process_time() - start


def report(found: list[tuple[np.ndarray, np.ndarray, float]]) -> None:
    corrected, plain, seconds = map(np.array, zip(*found, strict=True))
    shared.header(
        "parameter", "covered, %", "mean error, in standard errors", "with the moves taken as known, %"
    )
    names = irl.envs.large_problem("named").parameters
    for name, own in [*zip(names, range(len(names)), strict=True), ("all", slice(None))]:
        # A parameter that gets no standard error counts as not covered.
        covered = (f"{100 * (np.abs(each[:, own]) < 1.96).mean():.0f}" for each in (corrected, plain))
        shared.row(name, next(covered), f"{np.nanmean(corrected[:, own]):.2f}", next(covered))
    print(
        f"{len(found)} panels, {np.isnan(corrected).sum()} intervals withheld, {np.median(seconds):.0f} CPU s"
    )


def run(seeds: int = 30) -> None:
    report([measure(seed) for seed in range(FIRST_REPORTED_SEED, FIRST_REPORTED_SEED + seeds)])
