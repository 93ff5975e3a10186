"""Experts that Stable-Baselines3 trains for the benchmarks, and their episodes, kept in a cache folder."""

import os
from pathlib import Path

import gymnasium
import numpy as np

CACHE = Path(os.environ.get("IRL_LIGHTNING_CACHE", Path.home() / ".cache/irl-lightning"))
EPISODES = 25


def trained_episodes(name: str, steps: int) -> dict[str, np.ndarray]:
    """Episodes of SAC's mean actions after so many steps. `rewards` are for scoring only."""
    file = CACHE / f"{name}-{steps}.npz"
    if not file.exists():
        from stable_baselines3 import SAC

        agent = SAC(
            "MlpPolicy", name, 1e-3, learning_starts=5000, policy_kwargs={"net_arch": [128, 128]}, seed=0
        )
        agent.learn(steps)
        env, rows = gymnasium.make(name), []
        for episode in range(EPISODES):
            observation, over = env.reset(seed=episode)[0], False
            while not over:
                action = agent.predict(observation, deterministic=True)[0]
                following, reward, terminated, truncated, _ = env.step(action)
                rows.append((observation, action, following, terminated, episode, reward))
                observation, over = following, terminated or truncated
        names = ("observations", "actions", "next_observations", "terminals", "episode_ids", "rewards")
        CACHE.mkdir(parents=True, exist_ok=True)
        np.savez(file, **dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True)))
    return dict(np.load(file))
