"""Simulated buses, 1000 trajectories: reward error in other units and at another discount."""

from itertools import product

from benchmarks import shared

import irl_lightning as irl

SETTINGS = {
    "as in the paper": (1, 0, 0.95),
    "mileage × 5,000": (5000, 0, 0.95),
    "mileage + 10": (1, 10, 0.95),
    "β = .99": (1, 0, 0.99),
}


def measure(name: str, setting: str, seed: int) -> tuple[float, float, float]:
    unit, zero, discount = SETTINGS[setting]
    env = irl.envs.Bus(discount=discount)
    train, test = shared.split_ids(env.simulate(1000, 100, seed))
    data = irl.PanelDataModule(train.assign(mileage=train.mileage * unit + zero), **env.columns)
    model = getattr(irl, name)(discount=discount, anchor_action="replace", anchor_reward=-5)
    result, seconds = shared.timed(lambda: shared.fit(model, data, seed=seed))
    estimate = result.reward(test.assign(mileage=test.mileage * unit + zero))
    return shared.percentage_error(estimate, env.reward(test), test.action), seconds, shared.peak_gigabytes()


def run(seeds: int = 5) -> None:
    shared.header("estimator", "setting", "error, %", "slowest fit, s", "peak memory, GB")
    cases = list(product(["GLADIUS", "DeepPQR"], SETTINGS))
    figures = shared.in_parallel(measure, [(*case, seed) for case in cases for seed in range(seeds)])
    for i, case in enumerate(cases):
        errors, seconds, memory = zip(*figures[i * seeds : (i + 1) * seeds], strict=True)
        shared.row(*case, shared.mean_and_error(errors), f"{max(seconds):.1f}", f"{max(memory):.2f}")
