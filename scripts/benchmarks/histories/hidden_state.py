"""A worker's fatigue is hidden, and follows from what she did: how much of it `history` gives back."""

import numpy as np
import pandas as pd
from benchmarks import shared
from benchmarks.problems import FIRST_REPORTED_SEED
from scipy.interpolate import RegularGridInterpolator

import irl_lightning as irl

DISCOUNT, PERIODS, HISTORY = 0.9, 50, 6
FATIGUE, PAY = np.linspace(0, 1, 41), np.linspace(-4, 4, 41)


class Shifts:
    """Rest pays 0. Work pays more when the pay is high and less when she is tired, and it tires her."""

    def __init__(self, seed: int) -> None:
        self.rng = np.random.default_rng(seed)
        self.slope, self.strain, self.memory = self.rng.uniform([0.6, 2.5, 0.4], [1.2, 4, 0.6])
        moves = np.exp(-0.5 * ((PAY - 0.7 * PAY[:, None]) / 0.7) ** 2)
        self.ahead, grid = (
            np.zeros((41, 41)),
            [each.ravel() for each in np.meshgrid(FATIGUE, PAY, indexing="ij")],
        )
        for _ in range(200):
            self.ahead = (
                np.logaddexp(*self.q(*grid)).reshape(41, 41) @ (moves / moves.sum(1, keepdims=True)).T
            )

    def reward(self, fatigue: np.ndarray, pay: np.ndarray) -> np.ndarray:
        return 1.5 + self.slope * pay - self.strain * fatigue**2

    def tired(self, fatigue: np.ndarray, works: np.ndarray | int) -> np.ndarray:
        return self.memory * fatigue + (1 - self.memory) * works

    def q(self, fatigue: np.ndarray, pay: np.ndarray) -> list[np.ndarray]:
        ahead = RegularGridInterpolator((FATIGUE, PAY), self.ahead, bounds_error=False, fill_value=None)
        return [
            works * self.reward(fatigue, pay) + DISCOUNT * ahead((self.tired(fatigue, works), pay))
            for works in (0, 1)
        ]

    def panel(self, ids: int) -> pd.DataFrame:
        fatigue, pay, periods = np.zeros(ids), self.rng.normal(size=ids), []
        for t in range(PERIODS):
            rest, work = self.q(fatigue, pay)
            works = (work - rest + self.rng.logistic(size=ids) > 0).astype(int)
            periods.append(
                pd.DataFrame({"id": range(ids), "t": t, "fatigue": fatigue, "pay": pay, "works": works})
            )
            fatigue, pay = self.tired(fatigue, works), 0.7 * pay + 0.7 * self.rng.normal(size=ids)
        return pd.concat(periods).sort_values(["id", "t"], ignore_index=True)


def frames(panel: pd.DataFrame, history: int) -> irl.TransitionDataModule:
    """Each observation shows the pay and the last action."""
    seen = np.column_stack([panel.pay, panel.groupby("id").works.shift(fill_value=0)]).astype(np.float32)
    rows = {"observations": seen, "actions": panel.works, "episode_ids": panel.id, "terminals": panel.t < 0}
    return irl.TransitionDataModule(rows, history=history)


def measure(seed: int) -> list[float]:
    world = Shifts(seed)
    train, test = world.panel(1000), world.panel(200)
    truth, columns = (
        world.reward(test.fatigue, test.pay).to_numpy(),
        {"id": "id", "time": "t", "action": "works"},
    )
    stacks = np.concatenate([batch.observations for batch in frames(test, HISTORY - 1).in_order()])
    errors, seeing = [], irl.PanelDataModule(train, state=["pay", "fatigue"], **columns)
    for data, states, settings in (
        (seeing, test, {}),
        (seeing, test, {"shrink": False}),
        (irl.PanelDataModule(train, state="pay", **columns), test, {}),
        (irl.PanelDataModule(train, state="pay", history=HISTORY, **columns), test, {}),
        (frames(train, HISTORY - 1), stacks, {"q": irl.nets.Recurrent(16)}),
    ):
        result = shared.fit(irl.GLADIUS(discount=DISCOUNT, anchor_action=0, **settings), data, seed=seed)
        errors.append(np.mean((np.asarray(result.reward(states))[:, 1] - truth) ** 2) ** 0.5 / truth.std())
    return errors


def run(seeds: int = 3) -> None:
    blind = "no history", f"`history={HISTORY}`", "`Recurrent` on frames"
    shared.header("seed", "sees the fatigue", "its network alone", *blind)
    cases = [(FIRST_REPORTED_SEED + k,) for k in range(seeds)]
    for (seed,), errors in zip(cases, shared.in_parallel(measure, cases), strict=True):
        shared.row(seed, *(f"{each:.3f}" for each in errors))
