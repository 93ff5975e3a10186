"""What each method's networks give alone, with `shrink=False, screen=False`, beside the defaults."""

from benchmarks import shared
from benchmarks.large_states.large import ESTIMATORS
from benchmarks.papers.buses import ANCHOR
from benchmarks.problems import FIRST_REPORTED_SEED, Case

import irl_lightning as irl

BARE = {"shrink": False, "screen": False}


def buses(name: str, seed: int) -> list[float]:
    env = irl.envs.Bus()
    train, test = shared.split_ids(env.simulate(1000, 100, seed))
    models = [getattr(irl, name)(**ANCHOR, **settings) for settings in ({}, BARE)]
    results = (shared.fit(model, irl.PanelDataModule(train, **env.columns), seed=seed) for model in models)
    return [shared.percentage_error(result.reward(test), env.reward(test), test.action) for result in results]


def mixed(name: str) -> float:
    """The defaults' figure is in `large`."""
    case = Case("mixed", FIRST_REPORTED_SEED)
    return case.error(shared.fit(getattr(irl, name)(**case.anchor, **BARE), case.data()).reward(case.states))


def run(seeds: int = 6) -> None:
    shared.header("estimator", "buses, %: defaults", "the objective alone", "mixed: the objective alone")
    cases = [(name,) for name in ESTIMATORS]
    for ((name,), errors), large in zip(
        shared.by_case(buses, cases, seeds), shared.in_parallel(mixed, cases), strict=True
    ):
        shared.row(name, *map(shared.mean_and_error, errors), f"{large:.2f}")
