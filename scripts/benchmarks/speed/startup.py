"""Seconds until the command line answers --version and each --help, the median of several runs."""

import resource
import statistics
import subprocess
import sys

from benchmarks.shared import header, row, timed

from irl_lightning.cli import COMMANDS


def cpu_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def measure(args: str) -> tuple[float, float]:
    command = [sys.executable, "-m", "irl_lightning", *args.split()]
    before = cpu_seconds()
    _, elapsed = timed(lambda: subprocess.run(command, capture_output=True, check=True))
    return cpu_seconds() - before, elapsed


def run(seeds: int = 5) -> None:
    header("irl-lightning", "CPU, s", "elapsed, s")
    for args in ["--version", "--help", *(f"{name} --help" for name in COMMANDS)]:
        figures = zip(*(measure(args) for _ in range(seeds)), strict=True)
        row(f"`{args}`", *(f"{statistics.median(seconds):.2f}" for seconds in figures))
