"""Imitation from a few expert episodes: the share, in %, of the gap from a random policy to the expert."""

from functools import cache
from itertools import product

import gymnasium
import numpy as np
from benchmarks import shared

import irl_lightning as irl
from irl_lightning.callbacks.rollouts import returns

ENVIRONMENTS = ["CartPole-v1", "Acrobot-v1", "LunarLander-v3"]
EPISODES = 10  # of evaluation, for each fit


@cache
def expert(name: str) -> dict[str, np.ndarray]:
    return dict(np.load(shared.DATA / "gym" / f"{name.split('-')[0].lower()}_expert.npz"))


def measure(name: str, episodes: int, seed: int) -> list[float]:
    arrays, limit = expert(name), gymnasium.spec(name).max_episode_steps
    ids, lengths = np.unique(arrays["episode_ids"], return_counts=True)
    rows = np.isin(arrays["episode_ids"], np.random.default_rng(seed).choice(ids, episodes, replace=False))
    ended = arrays["dones"].astype(bool) & np.isin(arrays["episode_ids"], ids[lengths < limit])
    parts = {
        key: arrays[key][rows] for key in ("observations", "actions", "next_observations", "episode_ids")
    }
    data = irl.PanelDataModule.from_arrays(**parts, terminals=ended[rows])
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


def bounds(name: str) -> tuple[float, float]:
    arrays, rng = expert(name), np.random.default_rng(0)
    actions = arrays["actions"].max() + 1
    random = returns(name, lambda observations: rng.integers(actions, size=len(observations)), 100, 0)
    return random.mean(), arrays["rewards"].sum() / len(np.unique(arrays["episode_ids"]))


def run(seeds: int = 10) -> None:
    shared.header("task (random, expert)", "episodes", "GLADIUS", "IQ-Learn", "behaviour cloning")
    limits = {name: bounds(name) for name in ENVIRONMENTS}
    for (name, episodes), scores in shared.by_case(measure, list(product(ENVIRONMENTS, (1, 3, 10))), seeds):
        low, high = limits[name]
        shares = (shared.mean_and_error(100 * (each - low) / (high - low), 1) for each in scores)
        shared.row(f"{name} ({low:.0f}, {high:.0f})", episodes, *shares)
