"""The time to solve a life of 40 periods with the states of Keane and Wolpin (1994), and logit shocks."""

import numpy as np
import pandas as pd
from benchmarks import shared

import irl_lightning as irl
from irl_lightning.finite.lives import life_grid

LAWS = {
    "schooling": "min(schooling + (action == 'school'), 20)",
    "pupil": "action == 'school'",
    "first": "first + (action == 'one')",
    "second": "second + (action == 'two')",
}
UTILITY = {
    "one": "money * exp(0.038 * schooling + 0.033 * first - 0.0005 * first**2)",
    "two": "money * exp(-0.73 + 0.07 * schooling + 0.022 * first + 0.067 * second - 0.001 * second**2)",
    "school": "-0.4 * (1 - pupil)",
    "home": "1.8",
}


def run() -> None:
    choices = np.random.default_rng(0).choice(list(UTILITY), 100)
    start = {"schooling": 10, "pupil": 1, "first": 0, "second": 0}
    table = pd.DataFrame({"id": range(100), "t": 0, "action": choices, **start})
    data = irl.PanelDataModule(table, id="id", time="t", state=list(LAWS), action="action", laws=LAWS)
    model = irl.NFXP(discount=0.95, horizon=40, utility=UTILITY, parameters={"money": 1.0})
    model, life = shared.fit(model, data).model, model.own_data(data)
    grid, building = shared.timed(lambda: life_grid("frequency", life.schema, life.rows, life.laws, {}))
    problem = model.problem(grid, model.counts)
    seconds = [shared.timed(lambda: problem.solve(model.theta))[1] for _ in range(6)]
    shared.header("states", "seconds to build the grid", "first solve", "each later one")
    shared.row(f"{len(grid):,}", f"{building:.2f}", f"{seconds[0]:.2f}", f"{np.median(seconds[1:]):.3f}")
