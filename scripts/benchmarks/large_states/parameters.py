"""TD-CCP with a network on the mixed family: do its intervals hold θ?"""

from typing import Any

import pandas as pd
from benchmarks import shared
from benchmarks.problems import FIRST_REPORTED_SEED

import irl_lightning as irl

IDS, PERIODS = 1000, 20


def measure(seed: int) -> list[float]:
    env: Any = irl.envs.large_problem("mixed", FIRST_REPORTED_SEED)
    state = [name for name in env.state if name != "site"] + ["trait"]
    data = irl.PanelDataModule(env.simulate(IDS, PERIODS, seed), **env.columns | {"state": state})
    start = dict.fromkeys(env.parameters, 0.0)
    model = irl.TDCCP(discount=env.discount, utility=env.utility, parameters=start, robust=True, method="avi")
    result = shared.fit(model, data, seed=seed)
    truth, ends = pd.Series(env.parameters), result.conf_int()
    covered = ((ends["lower"] <= truth) & (truth <= ends["upper"])).mean()
    return [
        100 * covered,
        (result.params - truth).pow(2).mean() ** 0.5,
        result.std_errors.pow(2).mean() ** 0.5,
    ]


def run(seeds: int = 10) -> None:
    shared.header("panels", "covered, %", "error", "standard error")
    [(_, figures)] = shared.by_case(measure, [()], seeds)
    shared.row(seeds, *map(shared.mean_and_error, figures, (1, 4, 4)))
