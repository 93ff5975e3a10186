"""What each part of the recipe is worth: the network's own error without it, over that with it."""

from dataclasses import replace
from typing import Any
from unittest.mock import patch

import numpy as np
from benchmarks import shared
from benchmarks.problems import Case

import irl_lightning as irl
from irl_lightning.recipe import RECIPE

PROBLEMS = [("fleet", 1), ("dense", 0), ("mixed", 0), ("rare-anchor", 0)]  # all were developed on
CHANGES: dict[str, dict[str, Any]] = {
    "nothing": {},
    "The target network": {"live_share": 1.0},
    "The prior": {"prior_inputs": 10**9, "prior_rows": 10**9},
    "The prior's warm-up": {"warm_up": (1, 1)},
    "The values' own prior": {"value_strength": 0.0},
    "Averaging the weights": {"averaged_steps": 1},
}


def measure(change: str, family: str, seed: int) -> float:
    case = Case(family, seed)
    with patch.dict(vars(RECIPE), vars(replace(RECIPE, **CHANGES[change]))):
        result = shared.fit(irl.GLADIUS(**case.anchor, shrink=False), case.data())
    return case.error(result.reward(case.states))


def run(seeds: int = 1) -> None:
    cases = [(change, *problem) for change in CHANGES for problem in PROBLEMS]
    errors = np.reshape(shared.in_parallel(measure, cases), (len(CHANGES), -1))
    shared.header("without", *(family for family, _ in PROBLEMS), "geometric mean")
    for change, ratios in list(zip(CHANGES, errors / errors[0], strict=True))[1:]:
        shared.row(change, *map("{:.2f}".format, [*ratios, np.exp(np.log(ratios).mean())]))
