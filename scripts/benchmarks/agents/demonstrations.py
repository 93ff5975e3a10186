"""Expert episodes for the imitation benchmarks, thinned as in the IQ-Learn paper, and their returns."""

from functools import cache

import gymnasium
import numpy as np
from benchmarks import shared
from benchmarks.agents import experts

from irl_lightning.callbacks.rollouts import returns

NAMES = ("observations", "actions", "next_observations", "terminals", "episode_ids")
EXPERT_STEPS = 100_000  # of SAC, for a task that has no recorded expert


@cache
def episodes(task: str) -> dict[str, np.ndarray]:
    """All of the expert's transitions. `rewards` are for scoring only."""
    if task == "Pendulum-v1":
        file = np.load(shared.DATA / "pendulum/expert_pendulum.npz")
        arrays = {"observations": file["obs"], "actions": file["actions"], "rewards": file["rewards"]}
        arrays |= {
            "next_observations": np.roll(file["obs"], -1, 0),
            "terminals": np.zeros(len(file["obs"]), bool),
        }
        arrays["episode_ids"] = file["episode_starts"].cumsum()
        return arrays | {"usable": ~np.roll(file["episode_starts"], -1)}  # a last row has no successor
    file = shared.DATA / "gym" / f"{task.split('-')[0].lower()}_expert.npz"
    if not file.exists():
        return experts.trained_episodes(task, EXPERT_STEPS)
    arrays = dict(np.load(file))
    ids, lengths = np.unique(arrays["episode_ids"], return_counts=True)
    short = np.isin(arrays["episode_ids"], ids[lengths < gymnasium.spec(task).max_episode_steps])
    return arrays | {"terminals": arrays["dones"].astype(bool) & short}


def thinned(task: str, count: int, every: int, seed: int) -> dict[str, np.ndarray]:
    """Of `count` episodes, every so many steps, counted back from the last, so that any ending is kept."""
    arrays = episodes(task)
    ids, usable = arrays["episode_ids"], arrays.get("usable", True)
    chosen = np.random.default_rng(seed).choice(np.unique(ids), count, replace=False)
    rows = np.concatenate([np.flatnonzero((ids == each) & usable)[::-every][::-1] for each in chosen])
    return {name: arrays[name][rows] for name in NAMES}


@cache
def bounds(task: str) -> tuple[float, float]:
    """The mean returns of random actions and of the expert."""
    arrays, space = episodes(task), gymnasium.make(task).action_space
    space.seed(0)
    random = returns(task, lambda observations: [space.sample() for _ in observations], 30, 0)
    return random.mean(), arrays["rewards"].sum() / len(np.unique(arrays["episode_ids"]))


def share(task: str, earned: np.ndarray) -> np.ndarray:
    """Of the way from random actions to the expert, in %."""
    low, high = bounds(task)
    return 100 * (earned - low) / (high - low)
