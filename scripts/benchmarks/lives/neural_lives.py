"""Neural rewards on lives with ten fixed traits: the error on new people, over the reward's spread."""

import time

import numpy as np
from benchmarks import shared
from benchmarks.lives.people import DISCOUNT, Graduates
from benchmarks.problems import FIRST_REPORTED_SEED

import irl_lightning as irl

CASES = (("GLADIUS", 50_000), ("DeepPQR", 50_000), ("GLADIUS", 5_000))


def measure(name: str, rows: int, seed: int) -> tuple[float, float]:
    world = Graduates(seed := seed + FIRST_REPORTED_SEED)
    (test, truth), (train, _) = world.panel(500), world.panel(rows // world.horizon)
    model = getattr(irl, name)(discount=DISCOUNT, anchor_action=0, horizon=world.horizon)
    started = time.process_time()
    result = shared.fit(model, irl.PanelDataModule(train, **world.columns), seed=seed)
    errors = (result.reward(test).to_numpy() - truth)[:, 1:]
    return np.mean(errors**2) ** 0.5 / truth[:, 1:].std(), time.process_time() - started


def run(seeds: int = 3) -> None:
    shared.header("estimator", "rows", "error by seed", "CPU s")
    for (name, rows), (errors, seconds) in shared.by_case(measure, list(CASES), seeds):
        shared.row(name, f"{rows:,}", ", ".join(f"{each:.2f}" for each in errors), f"{seconds.mean():.0f}")
