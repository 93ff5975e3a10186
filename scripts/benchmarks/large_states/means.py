"""Panels of 4,000 rows with ten or more columns: how often `mean_reward`'s 95% intervals hold the truth."""

import numpy as np
from benchmarks import shared
from benchmarks.problems import FIRST_REPORTED_SEED, Case, warns

import irl_lightning as irl
from irl_lightning.inference.halves import LARGE_ERROR

FAMILIES, ROWS = ("dense", "readings", "rare-anchor", "skewed"), 4_000


def measure(family: str, seed: int) -> list[float]:
    """Each panel is of another problem. The group is the rows above the first column's median."""
    case = Case(family, FIRST_REPORTED_SEED + seed, ROWS)
    result = shared.fit(irl.GLADIUS(**case.anchor), case.data())
    median = case.train["x1"].median()
    truth, fitted, figures = case.env.reward(case.train), result.reward(case.train), []
    for where, rows in ((None, slice(None)), (f"x1 > {median}", case.train["x1"] > median)):
        means, true = result.mean_reward(where)[1:], truth[rows].mean()[1:]
        figures.append(100 * ((means["lower"] <= true) & (true <= means["upper"])).mean())
    misses = means["estimate"] - true, fitted[rows].mean()[1:] - true, means["std_error"]
    figures += [each.pow(2).mean() ** 0.5 / case.spread for each in misses]
    return [*figures, warns(result), case.error(result.reward(case.states)) > LARGE_ERROR]


def run(seeds: int = 25) -> None:
    sizes = ("the group's median error", "not debiased", "standard error")
    shared.header("family", "panels", "all rows, %", "a group, %", *sizes)
    figures = dict(shared.by_case(measure, [(family,) for family in FAMILIES], seeds))
    figures["all",] = np.concatenate(list(figures.values()), axis=1)
    for (family,), table in figures.items():
        covered = (shared.mean_and_error(each, 1) for each in table[:2])
        shared.row(family, table.shape[1], *covered, *map("{:.2f}".format, np.median(table[2:5], axis=1)))
    warned, bad = figures["all",][5:] > 0
    print(f"\nThe audit warns of {warned[bad].sum()} of {bad.sum()} fits with an error over {LARGE_ERROR}")
    print(f"of the spread, and of {warned[~bad].sum()} of the {(~bad).sum()} others.")
