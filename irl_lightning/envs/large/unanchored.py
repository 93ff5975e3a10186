"""Problems in which no action's reward is known. The reward is of the state alone, or has named parameters.

Every action moves the state in its own direction, so the choices reveal which states are liked.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from irl_lightning.envs.base import read_columns
from irl_lightning.envs.large.continuous import Continuous
from irl_lightning.envs.large.finite import WAVES, Images, Readings
from irl_lightning.envs.large.lasting import Binary, Digits, Factored, _steps


def _pushes(rng: np.random.Generator, n_axes: int) -> np.ndarray:
    """Return directions [actions, axes] of unit length: the corners of a turned simplex, and one more."""
    corners = np.linalg.svd(np.eye(n_axes + 1) - 1 / (n_axes + 1))[0][:, :n_axes]
    turn = np.linalg.qr(rng.normal(size=(n_axes, n_axes)))[0]
    pushes = np.concatenate([corners @ turn, rng.normal(size=(1, n_axes))])
    return pushes / np.linalg.norm(pushes, axis=1, keepdims=True)


class Steered:
    """Turns a problem with hidden axes into one whose reward is a sum of cosines of those axes alone."""

    anchor_action = None
    _axes: dict[str, int]
    _position: Any

    def _moves(self, rng: np.random.Generator, n_actions: int, axes: dict[str, int]) -> list[list[Any]]:
        self._liking = rng.normal(0, 1.5, (WAVES, len(axes))), rng.uniform(0, 2 * np.pi, (WAVES, 1))
        self._n_actions, persistence = len(axes) + 2, rng.uniform(0.75, 0.9)

        def moves(levels: int, push: float) -> np.ndarray:
            axis = np.linspace(-1, 1, levels)
            mean = persistence * axis + 0.45 * push
            return softmax(-0.5 * ((axis - mean[:, None]) / max(0.25, 1.2 / levels)) ** 2, axis=1)

        return [list(map(moves, axes.values(), push)) for push in _pushes(rng, len(axes))]

    def _reward(self, frame: pd.DataFrame) -> dict[Any, Any]:
        frequencies, phases = self._liking
        reward = 0.4 * np.cos(frequencies @ self._position(frame) + phases).sum(0)
        return dict.fromkeys(range(self._n_actions), reward)


class StateReadings(Steered, Readings):  # type: ignore[misc]
    """Two to four hidden axes, seen through 24 to 64 noisy readings."""


class StateImages(Steered, Images):  # type: ignore[misc]
    """A bright spot's row, column and size, in a noisy 16 × 16 picture."""


class StateDigits(Steered, Digits):  # type: ignore[misc]
    """Two hidden axes, each shown as a handwritten digit."""


class StateBinary(Binary):
    """Ten to twelve parts work or are broken, and the reward depends only on which of them work."""

    anchor_action = None  # type: ignore[assignment]

    def _reward(self, frame: pd.DataFrame) -> dict[Any, Any]:
        rewards = super()._reward(frame)
        return dict.fromkeys(rewards, rewards[1])


class StateMixtures(Continuous):
    """From 10 to 30 continuous columns, of which three mixtures matter. V is a sum of cosines of those.

    The expectation of such a V has a closed form, and the reward is V less the soft maximum of βEV.
    """

    anchor_action = None  # type: ignore[assignment]

    def __init__(self, seed: int) -> None:
        rng = np.random.default_rng([14, seed])
        directions = np.linalg.qr(rng.normal(size=(int(rng.integers(10, 31)), 3)))[0]
        super().__init__(rng, directions)
        self._pushes = _pushes(rng, 3) @ directions.T
        self._moves = self._moves[:1].repeat(len(self._pushes), 0)
        self._hazard = np.zeros(len(self._pushes))
        self._liking = rng.normal(0, 0.5, (WAVES, 3)) @ directions.T, rng.uniform(0, 2 * np.pi, WAVES)

    def _futures(self, states: np.ndarray) -> np.ndarray:
        """Return βEV [rows, actions]."""
        frequencies, phases = self._liking
        means = (states @ self._moves[0].T)[:, None] + self._pushes
        damping = np.exp(-0.5 * self._noise**2 * (frequencies**2).sum(1))
        return self.discount * np.cos(means @ frequencies.T + phases) @ damping

    def _log_policy(self, states: np.ndarray) -> np.ndarray:
        futures = self._futures(states)
        return futures - logsumexp(futures, axis=1, keepdims=True)

    def reward(self, frame: pd.DataFrame) -> pd.DataFrame:
        states, (frequencies, phases) = self._from_columns(read_columns(frame, self.state)), self._liking
        reward = np.cos(states @ frequencies.T + phases).sum(1) - logsumexp(self._futures(states), axis=1)
        return pd.DataFrame(dict.fromkeys(range(len(self._pushes)), reward), index=frame.index)


class Named(Factored):
    """Thirty columns, all of which matter, and a utility with seven parameters, of which one is nonlinear.

    Each action but the first builds one of three stocks, at a cost that follows one of three prices. The
    stocks pay with diminishing returns. The other 24 columns are continuous. They drift with the actions and
    pay linearly, so their whole future is worth a known amount for each action, which `mdp` adds in.
    """

    anchor_action = None  # type: ignore[assignment]
    _persistence = 0.7

    def __init__(self, seed: int) -> None:
        rng = np.random.default_rng([15, seed])
        names = ["gain_1", "gain_2", "gain_3", "bend", "cost", "price", "drift"]
        low, high = [1, 1, 1, 0.3, 0.4, 0.2, 0.02], [2, 2, 2, 0.6, 0.8, 0.4, 0.04]
        self._theta = dict(zip(names, rng.uniform(low, high).tolist(), strict=True))
        self._drifts = rng.normal(0, 0.3, (4, 24)) + np.array([0, 0.2, -0.2, 0.1])[:, None]
        prices = [_steps(4, {1: 0.2, -1: 0.2})] * 3
        stocks = [[_steps(7, {1: 0.7} if a == k + 1 else {-1: 0.25}) for k in range(3)] for a in range(4)]
        super().__init__(rng, [each + prices for each in stocks], discounts=(0.9, 0.95))
        self._others = [f"x{k}" for k in range(7, 31)]
        self.state, self.parameters = [*self._names, *self._others], self._theta
        pay = " + ".join(f"gain_{k} * (1 - exp(-bend * x{k}))" for k in (1, 2, 3))
        pay += f" + drift * ({' + '.join(self._others)})"
        self.utility = {0: pay} | {a: f"{pay} - cost - price * x{a + 3}" for a in (1, 2, 3)}

    def _on_grid(self, frame: pd.DataFrame) -> np.ndarray:
        """Return the part of the reward [rows, actions] that the stocks and the prices give."""
        theta, (stocks, prices) = self._theta, np.split(read_columns(frame, self._names), 2, axis=1)
        pay = (1 - np.exp(-theta["bend"] * stocks)) @ [theta[f"gain_{k}"] for k in (1, 2, 3)]
        return pay[:, None] - np.pad(theta["cost"] + theta["price"] * prices, ((0, 0), (1, 0)))

    def _reward(self, frame: pd.DataFrame) -> dict[Any, Any]:
        worth = self.discount * self._theta["drift"] / (1 - self.discount * self._persistence)
        return dict(enumerate((self._on_grid(frame) + worth * self._drifts.sum(1)).T))

    def reward(self, frame: pd.DataFrame) -> pd.DataFrame:
        others = self._theta["drift"] * read_columns(frame, self._others).sum(1, keepdims=True)
        return pd.DataFrame(self._on_grid(frame) + others, index=frame.index)

    def _observe(self, state: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
        return {name: self.mdp.states[name].to_numpy()[state] for name in self._names}

    def simulate(self, n_agents: int, n_periods: int, seed: int = 0) -> pd.DataFrame:
        panel, rng = super().simulate(n_agents, n_periods, seed), np.random.default_rng([1, seed])
        actions = panel["action"].to_numpy(dtype=int).reshape(n_agents, n_periods)
        others = rng.normal(0, 0.7, (n_agents, n_periods, len(self._others)))
        for t in range(1, n_periods):
            others[:, t] += self._persistence * others[:, t - 1] + self._drifts[actions[:, t - 1]]
        return panel.join(pd.DataFrame(others.reshape(len(panel), -1), columns=self._others))
