"""Every estimator that applies on the Madison buses, by one `compare` command."""

import resource
import tempfile
from functools import partial
from pathlib import Path

import pandas as pd
from benchmarks.real.real_data import command
from benchmarks.shared import CONFIGS, DATA, header, row, timed

FIGURES = ["log_likelihood", "gap", "gap_std_error", "bellman_residual", "reward_distance"]


def _cpu_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def run(seeds: int = 1) -> None:
    source = ["--config", CONFIGS / "bus_compare.yaml", "--data.path", DATA / "bus/madison_groups_1_4.csv"]
    for seed in range(seeds):
        with tempfile.TemporaryDirectory() as folder:
            file, before = Path(folder) / "table.csv", _cpu_seconds()
            seconds = timed(partial(command, "compare", *source, "--seed", seed, "--csv", file))[1]
            table = pd.read_csv(file, index_col="model").fillna({"error": ""})
        header("estimator", *FIGURES, "seconds", "converged", "error")
        for name, found in table.iterrows():
            figures = (f"{found[column]:.5f}" for column in FIGURES)
            row(name, *figures, f"{found['seconds']:.1f}", found["converged"], found["error"])
        cpu = _cpu_seconds() - before
        print(f"\nSeed {seed}: {len(table)} fits in {seconds:.0f} s ({cpu:.0f} s of CPU), with imports.\n")
