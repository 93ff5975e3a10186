"""Continuous actions: the anchored reward's RMSE on new rows, over the true reward's standard deviation."""

from itertools import product

import numpy as np
from benchmarks import shared
from benchmarks.problems import FIRST_REPORTED_SEED

import irl_lightning as irl

AGENTS, PERIODS = 5000, 20
METHODS = ("DeepPQR", "GLADIUS", "IQLearn")


def measure(simulator: str, seed: int) -> list[float]:
    env = getattr(irl.envs, simulator)(seed=FIRST_REPORTED_SEED + seed)
    data, test = (
        irl.PanelDataModule(env.simulate(AGENTS, PERIODS), **env.columns),
        env.simulate(500, PERIODS, 1),
    )
    truth, states, actions = env.reward(test), test[env.state].to_numpy(), test[env.action].to_numpy()
    anchor = {
        "discount": env.discount,
        "anchor_action": env.anchor_action,
        "anchor_reward": env.anchor_reward,
    }
    errors = [env.discount * (env.expected_value(states, actions) - env.expected_value(states, 0 * actions))]
    errors += [shared.fit(getattr(irl, name)(**anchor), data).reward(test) - truth for name in METHODS]
    return [np.sqrt(np.mean(np.square(error))) / truth.std() for error in errors]


def run(seeds: int = 2) -> None:
    shared.header("simulator", "the exact policy, without the dynamics", *METHODS)
    for case, errors in shared.by_case(
        measure, list(product(["LinearQuadratic", "NonlinearControl"])), seeds
    ):
        shared.row(*case, *(", ".join(f"{each:.3f}" for each in method) for method in errors))
