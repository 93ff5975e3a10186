"""How often the intervals of counterfactual paths and of `effects` hold the truth, over many small panels."""

from typing import Any

import numpy as np
import pandas as pd
from benchmarks import shared
from benchmarks.large_states.what_if import judged, paths
from benchmarks.problems import FIRST_REPORTED_SEED, Case

import irl_lightning as irl

ROWS = 10_000
# The percent of the panels that each family has; the quickest have the most. Only a family that shows its
# true state has a true slope in each column.
PATHS = {"ends": 40, "images": 36, "binary": 8, "careers": 8, "readings": 8}
EFFECTS = {"ends": 84, "binary": 8, "careers": 8}


def true_effects(case: Case, index: pd.Index) -> np.ndarray:
    """The true reward's mean difference quotients, by steps of one within the data's range."""
    rows, found = case.train, {}
    for column in index.unique("column"):
        low, high = ((rows[column] + step).clip(rows[column].min(), rows[column].max()) for step in (-1, 1))
        gaps = case.env.reward(rows.assign(**{column: high})) - case.env.reward(rows.assign(**{column: low}))
        found[column] = gaps.div(high - low, axis=0).mean()
    return np.array([found[column][action] for action, column in index])


def measure(family: str, sample: int, panels: int) -> list[dict[str, Any]]:
    case = Case(family, FIRST_REPORTED_SEED, ROWS, sample)
    result = shared.fit(irl.GLADIUS(**case.anchor), case.data(), seed=sample)
    found = paths(case, result, sample) if 100 * sample < panels * PATHS[family] else []
    if 100 * sample < panels * EFFECTS.get(family, 0):
        table = result.effects().drop(index=0)  # the anchor's are known
        truth = true_effects(case, table.index)
        found.append({"change": "effects"} | judged(table["estimate"], table["lower"], table["upper"], truth))
    return [{"family": family} | each for each in found]


def show(table: pd.DataFrame) -> None:
    """Print the coverage in percent, with the intervals' mean width in RMSEs."""
    means = table.groupby(["family", "change"], sort=False)[["covered", "width", "square"]].mean()
    means["ratio"] = means["width"] / means["square"] ** 0.5
    changes, overall = table["change"].unique(), table.groupby("change")["covered"]
    shared.header("family", *changes)
    for family, own in means.groupby("family", sort=False):
        cells = {change: f"{row.covered:.0f} ({row.ratio:.1f})" for (_, change), row in own.iterrows()}
        shared.row(f"`{family}`", *(cells.get(change, "") for change in changes))
    shared.row("all", *(shared.mean_and_error(overall.get_group(change), 0) for change in changes))


def run(seeds: int = 100) -> None:
    shares = PATHS | EFFECTS
    cases = [
        (family, k, seeds) for k in range(seeds) for family in shares if 100 * k < seeds * shares[family]
    ]
    show(pd.DataFrame([row for rows in shared.in_parallel(measure, cases) for row in rows]))
