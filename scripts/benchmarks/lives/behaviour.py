"""How often intervals hold wage parameters, present bias and beliefs, and how often `rationality` rejects."""

import numpy as np
from benchmarks import shared
from benchmarks.lives.people import Operators, Owners, Workers
from benchmarks.problems import FIRST_REPORTED_SEED

import irl_lightning as irl


def in_standard_errors(result: irl.Result, truth: dict[str, float]) -> dict[str, float]:
    return {name: (result.params[name] - truth[name]) / result.std_errors[name] for name in truth}


def workers(naive: bool, seed: int) -> dict[str, float]:
    world = Workers(0.7, naive)
    data = irl.PanelDataModule(world.panel(2000, seed), **world.columns, laws=world.laws)
    model = irl.NFXP(**world.settings, present_bias=0.9, naive=naive, estimate_present_bias=True)
    return in_standard_errors(shared.fit(model, data), world.truth | {"present_bias": 0.7})


def tested(model: irl.NFXP, world: Owners | Operators, ids: int, seed: int) -> dict[str, float]:
    result = shared.fit(model, irl.PanelDataModule(world.panel(ids, seed), **world.columns))
    return in_standard_errors(result, world.truth) | {"p_value": result.rationality().p_value}


def owners(p: float, seed: int) -> dict[str, float]:
    real, believed = (
        irl.Increments("wear", Owners.size, "replace", each) for each in (None, Owners.formulas)
    )
    return tested(irl.NFXP(**Owners.settings, transitions=real, beliefs=believed), Owners(p), 500, seed)


def operators(gloom: float, seed: int) -> dict[str, float]:
    return tested(irl.NFXP(**Operators.settings), Operators(gloom), 800, seed)


CASES = {
    "Sophisticated workers": (workers, False),
    "Naive workers": (workers, True),
    "Owners who are right": (owners, 0.5),
    "Owners who believe 0.4": (owners, 0.4),
    "Owners who believe 0.3": (owners, 0.3),
    "Operators who are right": (operators, 0.0),
    "Operators with a gloom of 0.5": (operators, 0.5),
}


def measure(case: str, seeds: int = 100) -> list[str]:
    """A parameter that gets no standard error counts as not covered."""
    job, setting = CASES[case]
    found = [job(setting, FIRST_REPORTED_SEED + seed) for seed in range(seeds)]
    columns = {name: np.array([each[name] for each in found]) for name in found[0]}
    rejects = f"{100 * (columns.pop('p_value') < 0.05).mean():.0f}" if "p_value" in columns else ""
    covered = (f"`{name}` {100 * (np.abs(each) < 1.96).mean():.0f}" for name, each in columns.items())
    return [case, ", ".join(covered), rejects]


def run(seeds: int = 100) -> None:
    shared.header("agents", "covered, %", "`rationality` rejects, %")
    for cells in shared.in_parallel(measure, [(case, seeds) for case in CASES]):
        shared.row(*cells)
