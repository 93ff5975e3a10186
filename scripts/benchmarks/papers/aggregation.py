"""State aggregation (Geng et al. 2023): the squared error of θ, with continuous wear and a noise column."""

from benchmarks import shared
from benchmarks.papers.machines import REPLACEMENT_COST, Machines

import irl_lightning as irl

PAPER = {5: (0.046, 5.254), 10: (0.014, 1.569)}
GRIDS = {5: (3, 2), 10: (4, 3)}  # the squarest grids with at least as many cells, the finer side for wear
THETA = 2.0


def measure(cells: int, seed: int) -> list[float]:
    env = Machines(cost=lambda wear, load: THETA * wear)
    data = irl.PanelDataModule(env.simulate(250, 100, seed), **env.columns)
    utility = {
        "utility": {"keep": "-theta * wear", "replace": "-RC"},
        "parameters": {"theta": 1.0, "RC": 1.0},
    }
    models = (
        irl.SAmQ(discount=0.95, anchor_action="replace", n_clusters=cells, **utility),
        irl.NFXP(discount=0.95, bins=dict(zip(["wear", "load"], GRIDS[cells], strict=True)), **utility),
    )
    return [
        (shared.fit(model, data, seed=seed).params - [THETA, REPLACEMENT_COST]).pow(2).sum()
        for model in models
    ]


def run(seeds: int = 10) -> None:
    shared.header("cells", "paper: SAmQ, grid", "SAmQ", "NFXP on a grid of raw values", "ratio")
    for (cells,), errors in shared.by_case(measure, [(cells,) for cells in PAPER], seeds):
        ours = (shared.mean_and_error(each, 3) for each in errors)
        shared.row(
            cells, ", ".join(map(str, PAPER[cells])), *ours, f"{errors[1].mean() / errors[0].mean():.0f}"
        )
