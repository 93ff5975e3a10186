"""Simulated buses, 1000 trajectories: GLADIUS's reward error in %, by the number of noise columns."""

from pathlib import Path

from benchmarks import shared
from benchmarks.papers.buses import ANCHOR
from matplotlib.figure import Figure

import irl_lightning as irl

PAPER = {2: 1.24, 5: 2.51, 20: 6.07, 50: 9.76, 100: 11.35}
PLOT = Path(__file__).parents[3] / "docs/images/noise.png"


def measure(columns: int, seed: int) -> list[float]:
    env = irl.envs.Bus(noise_columns=columns)
    train, test = shared.split_ids(env.simulate(1000, 100, seed))
    data = irl.PanelDataModule(train, **env.columns)
    result, seconds = shared.timed(lambda: shared.fit(irl.GLADIUS(**ANCHOR), data, seed=seed))
    error = shared.percentage_error(result.reward(test), env.reward(test), test.action)
    return [error, seconds, len(result.columns) - 1]


def run(seeds: int = 10) -> None:
    shared.header("noise columns", "paper", "GLADIUS", "slowest fit, s", "noise columns kept")
    figures = shared.by_case(measure, [(columns,) for columns in PAPER], seeds)
    for (columns,), (errors, seconds, kept) in figures:
        shared.row(
            columns,
            PAPER[columns],
            shared.mean_and_error(errors),
            f"{seconds.max():.0f}",
            f"{kept.mean():.1f}",
        )
    figure = Figure(figsize=(5.5, 3.2), layout="constrained")
    axes = figure.subplots(
        subplot_kw={"xscale": "log", "xlabel": "noise columns", "ylabel": "reward error, %"}
    )
    axes.plot(list(PAPER), list(PAPER.values()), "o--", color="gray", label="Kang et al. (2025)")
    axes.plot(
        list(PAPER), [errors.mean() for _, (errors, *_) in figures], "o-", label="irl-lightning, defaults"
    )
    axes.set_xticks(list(PAPER), list(map(str, PAPER)))
    axes.set_ylim(bottom=0)
    axes.legend(frameon=False)
    PLOT.parent.mkdir(exist_ok=True)
    figure.savefig(PLOT, dpi=120)
