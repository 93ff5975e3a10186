"""GLADIUS's reward from an anchor for each state, beside that from a single anchor.

The states fall into three regions along the first hidden axis. Each has a fallback of its own, which pays 0
and is closed elsewhere, and all share the other actions. The twin problem has the same rewards for those, and
one fallback that is open everywhere. Both are solved exactly.
"""

import time
from typing import Any

import numpy as np
import pandas as pd
from benchmarks import shared
from benchmarks.problems import FIRST_REPORTED_SEED

import irl_lightning as irl
from irl_lightning.dp import FiniteMDP, Kronecker
from irl_lightning.envs.large.finite import Readings, Smooth

FALLBACKS, PERIODS = ["wait", "idle", "rest"], 50


class Regions:
    """Gives a `Smooth` problem a fallback for each of so many regions, in place of its first action."""

    def __init__(self, world: Any, n_regions: int, seed: int) -> None:
        self.world, self.fallbacks, old = world, FALLBACKS[:n_regions], world.mdp
        self.shared = [f"act{k}" for k in range(1, old.n_actions)]
        level = old.states["hidden_1"].to_numpy()
        self.region = level * n_regions // (level.max() + 1)
        moves = world._moves(np.random.default_rng([9, seed]), len(FALLBACKS) + len(self.shared), world._axes)
        labels = [*self.fallbacks, *self.shared]
        world.mdp = FiniteMDP(
            Kronecker(moves[:n_regions] + moves[len(FALLBACKS) :]),
            old.reward[:, [0] * n_regions + list(range(1, old.n_actions))],
            old.discount,
            available=np.c_[
                np.eye(n_regions, dtype=bool)[self.region], np.ones((len(level), len(self.shared)), bool)
            ],
            states=old.states,
            actions=labels,
        )

    def simulate(self, n_rows: int, seed: int) -> pd.DataFrame:
        panel = self.world.simulate(n_rows // PERIODS, PERIODS, seed)
        axes = self.world._axes
        region = self.region[np.ravel_multi_index(panel[list(axes)].to_numpy().T, tuple(axes.values()))]
        opened = {f"can_{name}": region == k for k, name in enumerate(self.fallbacks)}
        return panel.assign(fallback=np.array(self.fallbacks)[region], **opened)

    def data(self, panel: pd.DataFrame) -> irl.PanelDataModule:
        available = {name: f"can_{name}" for name in self.fallbacks}
        return irl.PanelDataModule(panel, **self.world.columns, available=available)

    def error(self, result: Any, panel: pd.DataFrame) -> float:
        """The root mean squared error of the shared actions' rewards, over their spread within an action."""
        truth = self.world.reward(panel).to_numpy()[:, 1:]
        gaps = result.reward(panel)[self.shared].to_numpy() - truth
        return float(np.sqrt(np.mean(gaps**2) / truth.var(0).mean()))


PROBLEMS = {
    "A grid of 12 × 12": (lambda seed: Smooth(np.random.default_rng([8, seed]), [12, 12]), 30_000),
    "Readings": (Readings, 50_000),
}


def measure(problem: str, n_regions: int, seed: int) -> tuple[float, float]:
    """Return the error on new rows, and the CPU seconds of the fit."""
    make, n_rows = PROBLEMS[problem]
    case = Regions(make(seed), n_regions, seed)
    anchor = {"anchor_column": "fallback"} if n_regions > 1 else {"anchor_action": FALLBACKS[0]}
    model, data = irl.GLADIUS(discount=case.world.discount, **anchor), case.data(case.simulate(n_rows, seed))
    start = time.process_time()
    result = shared.fit(model, data, seed=seed)
    return case.error(result, case.simulate(5_000, seed + 1000)), time.process_time() - start


def run(seeds: int = 1) -> None:
    irl.fit, irl.GLADIUS  # noqa: B018 (these load on first use, which is not to be timed)
    shared.header("problem", "seed", "`anchor_column`", "one anchor", "CPU seconds of each")
    for problem in PROBLEMS:
        for seed in range(FIRST_REPORTED_SEED, FIRST_REPORTED_SEED + seeds):
            errors, seconds = zip(*(measure(problem, n, seed) for n in (3, 1)), strict=True)
            times = ", ".join(f"{each:.0f}" for each in seconds)
            shared.row(problem, seed, *(f"{each:.2f}" for each in errors), times)
