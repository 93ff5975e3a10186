"""The README's picture: the reward on new ids against the truth, for the plain PQR and for GLADIUS."""

from pathlib import Path

import numpy as np
import torch
from benchmarks import shared
from benchmarks.problems import FIRST_REPORTED_SEED, Case, plain
from matplotlib.figure import Figure

import irl_lightning as irl

PLOT, POINTS = Path(__file__).parents[3] / "docs/images/large.png", 1500


def run(seeds: int = 1) -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    case = Case("dense", FIRST_REPORTED_SEED)
    rewards = {"Plain deep PQR": plain(case)}
    rewards["GLADIUS, defaults"] = shared.fit(irl.GLADIUS(**case.anchor), case.data()).reward(case.states)
    figure = Figure(figsize=(7, 3.5), layout="constrained")
    for axes, (name, reward) in zip(
        figure.subplots(1, 2, sharex=True, sharey=True), rewards.items(), strict=True
    ):
        axes.scatter(case.truth[:POINTS, 1:], np.asarray(reward)[:POINTS, 1:], s=3, alpha=0.3, linewidths=0)
        axes.axline((0, 0), slope=1, color="gray", linewidth=0.8, linestyle="--")
        axes.set(title=f"{name}: error {case.error(reward):.2f}", xlabel="true reward", ylabel="estimate")
        axes.label_outer()
    figure.suptitle(f"{len(case.env.state)} columns that all matter, {len(case.train):,} rows")
    figure.savefig(PLOT, dpi=110)
    print(f"Wrote {PLOT.name}.")
