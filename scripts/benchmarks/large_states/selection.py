"""Which logged figure picks the best reward in a sweep: `val/selection`, or the choices' likelihood."""

from typing import Any

import pandas as pd
from benchmarks import shared
from benchmarks.problems import FIRST_REPORTED_SEED, Case

import irl_lightning as irl

FAMILIES = ("fleet", "binary", "careers")
# The estimator's settings and the Trainer's.
SWEEP: list[tuple[dict[str, Any], dict[str, Any]]] = [
    ({}, {}),
    ({"q": {"class_path": "MLP", "init_args": {"hidden": [8]}}}, {}),
    ({"weight_decay": 0.0, "prior": False}, {}),
    ({"weight_decay": 3.0}, {}),
    ({"weight_decay": 1.0}, {}),
    ({}, {"max_steps": 100}),
    ({}, {"max_steps": 400}),
]


def measure(family: str, point: int) -> dict[str, Any]:
    case, (settings, options) = Case(family, FIRST_REPORTED_SEED), SWEEP[point]
    result = shared.fit(irl.DeepPQR(**case.anchor, shrink=False, **settings), case.data(), **options)
    found, error = result.model.findings["values"], case.error(result.reward(case.states))
    likelihood = found["selection"] - found["square"] / 2
    return {"family": family, "error": error, "selection": found["selection"], "likelihood": likelihood}


def run(seeds: int = 1) -> None:
    cases = [(family, point) for family in FAMILIES for point in range(len(SWEEP))]
    names = ("selection", "likelihood")
    shared.header("family", "errors", *(f"{name}: {what}" for name in names for what in ("rank", "picks")))
    for family, fits in pd.DataFrame(shared.in_parallel(measure, cases)).groupby("family"):
        errors = fits["error"]
        figures = [(fits[name].corr(errors, "spearman"), errors[fits[name].idxmin()]) for name in names]
        cells = (f"{figure:.2f}" for pair in figures for figure in pair)
        shared.row(family, f"{errors.min():.2f} to {errors.max():.2f}", *cells)
