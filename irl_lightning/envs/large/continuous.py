"""Problems on a continuous state of any dimension, whose reward has a closed form.

They are built backwards. The state moves linearly with Gaussian noise, and the anchor's probability is
exp(−f), where f is a constant plus the square of a sum of cosines. The expectation of such an f is known
after any number of moves. With an anchor that pays 0, V = f + βEV(·,0) is then a series of those
expectations, and the reward is r = V + log π − βEV.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import log_softmax

from irl_lightning.envs.base import check_panel_size, read_columns

WAVES, UNITS = 8, 16  # in the anchor's probability, and in the split between the other actions
MOVES = 120  # after so many the start is forgotten, to eight digits


class Continuous:
    """Agents whose choices depend on the state through a few `directions` [columns, k] of unit length.

    It has the members of a `Simulator`, but for `mdp`, `utility` and `parameters`.

    Args:
        floor: The least value of f.
        hazard: Each action ends the episode with a fixed chance of up to this.
    """

    anchor_action, anchor_reward = 0, 0.0

    def __init__(
        self, rng: np.random.Generator, directions: np.ndarray, floor: float = 0.3, hazard: float = 0.0
    ) -> None:
        (size, rank), n_actions = directions.shape, int(rng.integers(3, 5))
        self.state = [f"x{k + 1}" for k in range(size)]
        self.discount = float(rng.choice([0.9, 0.95]))
        self._floor, self._hazard = floor, hazard * rng.uniform(0.3, 1, n_actions)

        def vectors(count: int, shortest: float, longest: float) -> np.ndarray:
            draws = rng.normal(size=(count, rank)) @ directions.T
            return (
                draws
                / np.linalg.norm(draws, axis=1, keepdims=True)
                * rng.uniform(shortest, longest, (count, 1))
            )

        # The sum of cosines, as one of complex exponentials.
        frequencies, halves = vectors(WAVES, 0.5, 1.2), 0.13 * np.exp(2j * np.pi * rng.random(WAVES))
        self._frequencies = np.concatenate([np.zeros((1, size)), frequencies, -frequencies])
        self._amplitudes = np.concatenate([[0.8], halves, halves.conj()])
        self._split = (
            vectors(UNITS, 0.6, 1.5),
            rng.normal(size=UNITS),
            rng.normal(0, 0.3, (UNITS, n_actions - 1)),
        )

        self._pushes, self._noise = vectors(n_actions, 0.7, 1.3), 0.6
        twists = (
            np.eye(size) + directions @ rng.normal(0, 0.2 / rank**0.5, (n_actions, rank, rank)) @ directions.T
        )
        sizes = np.linalg.norm(twists, 2, axis=(1, 2)) / rng.uniform(0.7, 0.85, n_actions)
        self._moves = twists / sizes[:, None, None]
        self._unit, self._zero = np.exp(rng.normal(size=size)), rng.normal(0, 3, size)

    @property
    def columns(self) -> dict[str, Any]:
        """The keyword arguments that tell `PanelDataModule` how to read a simulated panel."""
        columns = {"id": "id", "time": "t", "state": list(self.state), "action": "action"}
        return columns | {"terminal": "terminal"} if self._hazard.any() else columns

    def reward(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The true reward at each row of `frame`, one column per action."""
        states = self._from_columns(read_columns(frame, self.state))
        expected = np.stack([self._expected_value(states, a) for a in range(len(self._pushes))], 1)
        log_policy = self._log_policy(states)
        reward = log_policy - log_policy[:, :1] - self.discount * (expected - expected[:, :1])
        return pd.DataFrame(reward, index=frame.index)

    def policy(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The true chance of each action at each row of `frame`."""
        states = self._from_columns(read_columns(frame, self.state))
        return pd.DataFrame(np.exp(self._log_policy(states)), index=frame.index)

    def simulate(self, n_agents: int, n_periods: int, seed: int = 0) -> pd.DataFrame:
        """A panel sorted by `id` and `t`. An agent's rows stop early after a terminal one."""
        check_panel_size(n_agents, n_periods, seed)
        rng = np.random.default_rng(seed)
        states = np.empty((n_agents, n_periods, len(self.state)))
        actions = np.empty((n_agents, n_periods), dtype=np.int64)
        now = rng.normal(size=states[:, 0].shape)
        for t in range(n_periods):
            states[:, t] = now
            actions[:, t] = (self._log_policy(now) + rng.gumbel(size=(n_agents, len(self._pushes)))).argmax(1)
            now = self._move(now, actions[:, t], rng)
        ends = rng.random(actions.shape) < self._hazard[actions]
        observed = ends.cumsum(axis=1) - ends == 0
        agent, period = observed.nonzero()
        shown = dict(zip(self.state, self._to_columns(states[observed]).T, strict=True))
        panel = {"id": agent, "t": period, **shown, "action": actions[observed]}
        return pd.DataFrame(panel | {"terminal": ends[observed]} if self._hazard.any() else panel)

    def _to_columns(self, states: np.ndarray) -> np.ndarray:
        return self._unit * (states - self._zero)

    def _from_columns(self, columns: np.ndarray) -> np.ndarray:
        return columns / self._unit + self._zero

    def _move(self, states: np.ndarray, actions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        moved = self._pushes[actions] + rng.normal(0, self._noise, states.shape)
        for action, matrix in enumerate(self._moves):
            moved[actions == action] += states[actions == action] @ matrix.T
        return moved

    def _log_policy(self, states: np.ndarray) -> np.ndarray:
        flow = (
            self._floor + (np.exp(1j * (states @ self._frequencies.T)) @ self._amplitudes).real[:, None] ** 2
        )
        first, bias, last = self._split
        others = log_softmax(np.tanh(states @ first.T + bias) @ last, axis=1)
        return np.concatenate([-flow, np.log(-np.expm1(-flow)) + others], axis=1)

    def _expected_value(self, states: np.ndarray, action: int) -> np.ndarray:
        """EV(s, action): the discounted sum of E[f] when the anchor is taken ever after."""
        means = states @ self._moves[action].T + self._pushes[action]
        patience = self.discount * (1 - self._hazard[0])
        # After each move, the waves are again waves in `means`, with other frequencies, and damped.
        frequencies, amplitudes = self._frequencies, self._amplitudes
        damping, total = np.ones((len(amplitudes),) * 2), np.zeros(len(states))
        for move in range(MOVES):
            damping = damping * np.exp(
                -0.5 * self._noise**2 * ((frequencies[:, None] + frequencies) ** 2).sum(2)
            )
            waves = np.exp(1j * (means @ frequencies.T)) * amplitudes
            flow = self._floor + ((waves @ damping) * waves).sum(1).real
            total += patience**move * flow
            amplitudes = amplitudes * np.exp(1j * (frequencies @ self._pushes[0]))
            frequencies = frequencies @ self._moves[0]
        return (1 - self._hazard[action]) * (total + patience**MOVES / (1 - patience) * flow)


def _mixtures(rng: np.random.Generator, size: int, most: int) -> np.ndarray:
    """From three to `most` orthogonal directions, each of which mixes all the columns."""
    return np.linalg.qr(rng.normal(size=(size, int(rng.integers(3, most + 1)))))[0]


class Mixtures(Continuous):
    """From 10 to 100 columns, all of which matter, through 3 to 10 mixtures of them."""

    def __init__(self, seed: int) -> None:
        rng = np.random.default_rng([1, seed])
        super().__init__(rng, _mixtures(rng, round(10 ** rng.uniform(1, 2)), 10))


class RareAnchor(Continuous):
    """From 10 to 30 such columns, an anchor that is taken in some 5% of the rows, and episodes that end."""

    def __init__(self, seed: int) -> None:
        rng = np.random.default_rng([2, seed])
        super().__init__(rng, _mixtures(rng, int(rng.integers(10, 31)), 6), floor=2.3, hazard=0.03)


class Skewed(Continuous):
    """From 30 to 60 columns, of which 3 to 6 matter. About half are log-normal, as incomes are."""

    def __init__(self, seed: int) -> None:
        rng = np.random.default_rng([3, seed])
        size = int(rng.integers(30, 61))
        super().__init__(rng, np.eye(size)[:, rng.choice(size, int(rng.integers(3, 7)), replace=False)])
        self._logged = rng.random(size) < 0.5

    def _to_columns(self, states: np.ndarray) -> np.ndarray:
        return self._unit * np.where(self._logged, np.exp(0.8 * states), states)

    def _from_columns(self, columns: np.ndarray) -> np.ndarray:
        states = columns / self._unit
        states[:, self._logged] = np.log(states[:, self._logged]) / 0.8
        return states
