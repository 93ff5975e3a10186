"""Patient agents with fixed traits. Each id has a small problem of its own, which is solved exactly.

Much of such an agent's value comes from its traits, and is the same whatever it does. The part that matters
for the reward is small beside that, which makes these problems a hard test of a learned value.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, log_softmax, logsumexp

from irl_lightning.envs.base import check_panel_size, read_columns

IDS_AT_ONCE = 5_000
MOST_SWEEPS, TOLERANCE = 5_000, 1e-6


class WithTraits(ABC):
    """One column, `level`, moves by one of two steps. The others are standard normal traits of the id.

    It has the members of a `Simulator`, but for `mdp`, `utility` and `parameters`.

    Args:
        targets: Where each level leads under each action, [levels, A, 2].
    """

    anchor_action, anchor_reward = 0, 0.0

    def __init__(self, rng: np.random.Generator, targets: np.ndarray) -> None:
        self._targets, n_traits = targets.clip(0, len(targets) - 1), int(rng.integers(5, 10))
        self.state = ["level", *(f"trait_{k + 1}" for k in range(n_traits))]
        self.discount = float(rng.choice([0.97, 0.98, 0.99, 0.999]))
        # Each of the indices that rewards and moves depend on mixes two traits.
        self._mixing = np.zeros((n_traits, 6))
        for column in self._mixing.T:
            angle = rng.uniform(0, 2 * np.pi)
            column[rng.choice(n_traits, 2, replace=False)] = np.cos(angle), np.sin(angle)

    @abstractmethod
    def _reward(self, share: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The reward [..., A], from the level as a share of its range and six indices z [6, ...]."""

    def _second_chance(self, traits: np.ndarray) -> np.ndarray:
        """Each id's chance of moving to the second of its two targets."""
        z = traits @ self._mixing
        return expit(0.8 * z[:, 5] + 0.4 * z[:, 0])

    @property
    def columns(self) -> dict[str, Any]:
        """The keyword arguments that tell `PanelDataModule` how to read a simulated panel."""
        return {"id": "id", "time": "t", "state": list(self.state), "action": "action"}

    def reward(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The true reward at each row of `frame`, one column per action."""
        states = read_columns(frame, self.state)
        reward = self._reward(states[:, 0] / len(self._targets), (states[:, 1:] @ self._mixing).T)
        return pd.DataFrame(reward, index=frame.index)

    def policy(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The true chance of each action at each row of `frame`."""
        states = read_columns(frame, self.state)
        traits, owner = np.unique(states[:, 1:], axis=0, return_inverse=True)
        log_policy = self._solve(traits)[owner.ravel(), states[:, 0].astype(int)]
        return pd.DataFrame(np.exp(log_policy), index=frame.index)

    def simulate(self, n_agents: int, n_periods: int, seed: int = 0) -> pd.DataFrame:
        """A panel sorted by `id` and `t`."""
        check_panel_size(n_agents, n_periods, seed)
        rng, everyone = np.random.default_rng(seed), np.arange(n_agents)
        traits = rng.normal(size=(n_agents, len(self._mixing)))
        log_policy, chance = self._solve(traits), self._second_chance(traits)
        levels, actions = (np.empty((n_agents, n_periods), dtype=np.int64) for _ in range(2))
        level = rng.integers(len(self._targets) * 2 // 3, size=n_agents)
        for t in range(n_periods):
            logits = log_policy[everyone, level]
            levels[:, t], actions[:, t] = level, (logits + rng.gumbel(size=logits.shape)).argmax(1)
            level = self._targets[level, actions[:, t], (rng.random(n_agents) < chance).astype(int)]
        agent, period = np.divmod(np.arange(levels.size), n_periods)
        shown = dict(zip(self.state, [levels.ravel(), *traits[agent].T], strict=True))
        return pd.DataFrame({"id": agent, "t": period, **shown, "action": actions.ravel()})

    def _solve(self, traits: np.ndarray) -> np.ndarray:
        """The log policy [ids, levels, A] of each id, by relative value iteration."""
        if len(traits) > IDS_AT_ONCE:
            return np.concatenate([self._solve(part) for part in np.array_split(traits, 2)])
        n_levels, chance = len(self._targets), self._second_chance(traits)[:, None, None]
        reward = self._reward(np.arange(n_levels) / n_levels, (traits @ self._mixing).T[..., None])
        value = np.zeros((len(traits), n_levels))
        for _ in range(MOST_SWEEPS):
            first, second = value[:, self._targets[..., 0]], value[:, self._targets[..., 1]]
            q = reward + self.discount * (first + chance * (second - first))
            before, value = value, logsumexp(q, 2)
            value -= value[:, :1]
            if np.abs(value - before).max() < TOLERANCE:
                break
        return log_softmax(q, 2)


class Fleet(WithTraits):
    """A machine wears. Its owner renews it, runs it hard or runs it gently."""

    def __init__(self, seed: int) -> None:
        rng = np.random.default_rng([7, seed])
        level = np.arange(rng.integers(16, 26))[:, None]
        super().__init__(rng, np.stack([0 * level + [1, 2], level + [1, 3], level + [0, 1]], 1))  # noqa: RUF005
        self._steepness, self._profit = rng.uniform(2, 3), rng.uniform(1.8, 2.4)

    def _reward(self, share: np.ndarray, z: np.ndarray) -> np.ndarray:
        cost = (self._steepness + 1.2 * np.tanh(z[0] + 0.6 * z[1] * z[2])) * share
        hard, gently = self._profit + 0.4 * z[3] - cost * (1 + share), 0.9 + 0.5 * np.sin(z[4]) - 0.8 * cost
        return np.stack([0 * hard, hard, gently], -1)


class Savings(WithTraits):
    """A household holds a stock. It rests and lets that dwindle, adds to it a little or much, or spends."""

    def __init__(self, seed: int) -> None:
        rng = np.random.default_rng([8, seed])
        level = np.arange(rng.integers(14, 24))[:, None, None]
        super().__init__(rng, level + np.array([[0, -1], [1, 2], [3, 4], [-3, -2]]))
        self._pleasure = rng.uniform(2.5, 3.5)

    def _reward(self, share: np.ndarray, z: np.ndarray) -> np.ndarray:
        effort = 0.5 + 0.4 * np.tanh(z[0]) + share
        little, much = 0.6 + 0.3 * z[1] - effort, 0.4 + 0.3 * z[2] * np.tanh(z[3]) - 2 * effort
        spend = (self._pleasure + 0.8 * np.sin(z[4])) * np.sqrt(share) - 1
        return np.stack([0 * spend, little, much, spend], -1)
