"""Imitation from a few expert episodes: the share, in %, of the gap from a random policy to the expert."""

from itertools import product

import numpy as np
from benchmarks import shared
from benchmarks.agents import demonstrations

import irl_lightning as irl

ENVIRONMENTS = ["CartPole-v1", "Acrobot-v1", "LunarLander-v3"]
EPISODES = 10  # of evaluation, for each fit


def measure(name: str, episodes: int, seed: int) -> list[float]:
    parts = demonstrations.thinned(name, episodes, 1, seed)
    data = irl.PanelDataModule.from_arrays(**parts)
    # Any anchor gives the same policy. The commonest action has the most rows to pin the level of Q down.
    anchor = int(np.bincount(parts["actions"]).argmax())
    scores = []
    for model in (
        irl.GLADIUS(discount=0.99, anchor_action=anchor),
        irl.IQLearn(discount=0.99),
        irl.BehaviorCloning(),
    ):
        rollouts = irl.Rollouts(name, episodes=EPISODES, seed=1000 * (seed + 1))
        shared.fit(model, data, seed=seed, callbacks=[rollouts])
        scores.append(rollouts.returns.mean())
    return scores


def run(seeds: int = 10) -> None:
    shared.header("task (random, expert)", "episodes", "GLADIUS", "IQ-Learn", "behaviour cloning")
    limits = {name: demonstrations.bounds(name) for name in ENVIRONMENTS}
    for (name, episodes), scores in shared.by_case(measure, list(product(ENVIRONMENTS, (1, 3, 10))), seeds):
        low, high = limits[name]
        shares = (shared.mean_and_error(100 * (each - low) / (high - low), 1) for each in scores)
        shared.row(f"{name} ({low:.0f}, {high:.0f})", episodes, *shares)
