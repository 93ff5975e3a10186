"""Finite problems in which a choice has lasting effects, so that much of its appeal lies in the future."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from irl_lightning.dp import Kronecker
from irl_lightning.envs.base import Simulator, check_panel_size, read_columns
from irl_lightning.envs.large.finite import Pictured, Smooth

PATIENT = (0.97, 0.98, 0.99)


def _steps(levels: int, chances: dict[int, float]) -> np.ndarray:
    """The moves of a level that takes each of these steps with its chance, and otherwise stays."""
    matrix, level = (1 - sum(chances.values())) * np.eye(levels), np.arange(levels)
    for step, chance in chances.items():
        matrix[level, (level + step).clip(0, levels - 1)] += chance
    return matrix


class Factored(Simulator):
    """Columns that move independently, given the action. Agents start anywhere.

    Args:
        factors: For each action, the transition matrix of each column.
        discounts: The problem's discount is drawn from these.
    """

    anchor_action, anchor_reward = 0, 0.0

    def __init__(
        self,
        rng: np.random.Generator,
        factors: list[list[np.ndarray]],
        terminal: np.ndarray | None = None,
        discounts: tuple[float, ...] = PATIENT,
    ) -> None:
        self.utility, self.parameters, self.discount = None, {}, float(rng.choice(discounts))
        self._sizes = np.array([len(factor) for factor in factors[0]])
        self._names = [f"x{k + 1}" for k in range(len(self._sizes))]
        grid = pd.DataFrame(
            np.indices(tuple(self._sizes)).reshape(len(self._sizes), -1).T, columns=self._names
        )
        super().__init__(grid, Kronecker(factors), self.discount, terminal)

    def _start(self, policy: np.ndarray) -> np.ndarray:
        return np.ones(len(policy))

    def _shares(self, frame: pd.DataFrame) -> np.ndarray:
        """Each column as a share of its range, [rows, columns]."""
        return read_columns(frame, self._names) / (self._sizes - 1)


class Binary(Factored):
    """Ten to twelve parts work or are broken. Each action but the anchor tends to mend some of them.

    A reward is linear in the parts, with a few products of two.
    """

    def __init__(self, seed: int) -> None:
        rng = np.random.default_rng([9, seed])
        size, n_actions = int(rng.integers(10, 13)), int(rng.integers(3, 6))
        breaks, crew = rng.uniform(0.05, 0.2, size), 1 + rng.permutation(size) % (n_actions - 1)
        mends = [np.where(crew == action, 0.7, 0.08) for action in range(n_actions)]
        self._slopes = rng.normal(0.25, 0.45, (n_actions - 1, size))
        self._products = rng.normal(0, 0.9, (n_actions - 1, size, size))
        self._products *= rng.random(self._products.shape) < 5 / size**2
        factors = [
            [_steps(2, {1: up, -1: down}) for up, down in zip(each, breaks, strict=True)] for each in mends
        ]
        super().__init__(rng, factors)

    def _reward(self, frame: pd.DataFrame) -> dict[Any, Any]:
        x = self._shares(frame) - 0.5
        rewards = self._slopes @ x.T + np.einsum("ni,aij,nj->an", x, self._products, x) - 0.8
        return dict(enumerate([0.0, *rewards]))


class Careers(Factored):
    """Three skills grow with use and rust without it. Three more columns are the market for each."""

    def __init__(self, seed: int) -> None:
        rng = np.random.default_rng([10, seed])
        levels, rust = int(rng.integers(6, 9)), rng.uniform(0.1, 0.2, 3)
        self._returns, self._costs = rng.uniform(1.2, 2.2, 3), rng.uniform(1.0, 1.6, 3)
        self._spillover = rng.normal(0, 0.7, 3)
        markets = [_steps(4, {1: 0.15, -1: 0.15})] * 3
        skills = [
            [_steps(levels, {1: 0.5} if action == k + 1 else {-1: rust[k]}) for k in range(3)]
            for action in range(4)
        ]
        super().__init__(rng, [each + markets for each in skills])

    def _reward(self, frame: pd.DataFrame) -> dict[Any, Any]:
        skills, markets = np.split(self._shares(frame), 2, axis=1)
        pay = self._returns * np.sqrt(skills) * (0.3 + markets) + self._spillover * np.roll(skills, 1, 1) ** 2
        return dict(enumerate([0.0, *(pay - self._costs).T]))


class ManyActions(Smooth):
    """Twelve to twenty actions each push three axes their own way. Five more columns mean nothing."""

    def __init__(self, seed: int) -> None:
        rng = np.random.default_rng([11, seed])
        super().__init__(rng, [10, 10, 10], actions=(12, 21), discounts=PATIENT)
        self.state = [f"x{k + 1}" for k in range(8)]

    def _observe(self, state: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
        levels = self._levels(state)
        shown = [
            *(each + rng.random(len(state)) for each in levels.values()),
            *rng.normal(size=(5, len(state))),
        ]
        return levels | dict(zip(self.state, shown, strict=True))


class Ends(Factored):
    """A strain builds up, and the more of it there is, the likelier the episode is to end.

    The anchor eases the strain. The other actions pay by two markets, and six more columns mean nothing.
    In `mdp`, the strain has one more level, which stands for an episode that has ended.
    """

    def __init__(self, seed: int) -> None:
        rng = np.random.default_rng([12, seed])
        levels, self._slopes = int(rng.integers(10, 15)), rng.uniform(0.8, 1.8, (2, 2))
        hazard = 0.01 + rng.uniform(0.1, 0.2) * expit(8 * (np.linspace(0, 1, levels) - 0.8))
        strains = [np.eye(levels + 1) for _ in range(3)]
        for strain, steps in zip(strains, ({-2: 0.7}, {1: 0.6}, {2: 0.8}), strict=True):
            strain[:-1] = np.c_[(1 - hazard[:, None]) * _steps(levels, steps), hazard]
        markets = [_steps(6, {1: 0.2, -1: 0.2})] * 2
        self._ended = levels
        super().__init__(
            rng, [[each, *markets] for each in strains], np.arange(36 * (levels + 1)) >= 36 * levels
        )
        self.state = [*self._names, *(f"noise_{k + 1}" for k in range(6))]

    def _start(self, policy: np.ndarray) -> np.ndarray:
        return (self.mdp.states["x1"] < self._ended).to_numpy(dtype=float)

    def _reward(self, frame: pd.DataFrame) -> dict[Any, Any]:
        strain, one, other = self._shares(frame).T
        (a, b), (c, d) = self._slopes
        rewards = [0 * strain, a * one - b * strain - 0.4, c * np.sin(3 * other) + d * one * strain - 1.2]
        # An ended episode is worth nothing, once the shocks' log 3 is taken off.
        return dict(enumerate(np.where(frame["x1"] == self._ended, -np.log(3), rewards)))

    def _observe(self, state: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
        shown = [*self.mdp.states.to_numpy()[state].T, *rng.normal(size=(6, len(state)))]
        return dict(zip(self.state, shown, strict=True))

    def simulate(self, n_agents: int, n_periods: int, seed: int = 0) -> pd.DataFrame:
        """A panel sorted by `id` and `t`. An agent's rows stop early after a terminal one."""
        check_panel_size(n_agents, n_periods, seed)
        panel = super().simulate(n_agents, n_periods + 1, seed)
        ended = panel["terminal"]
        panel = panel.assign(terminal=ended.shift(-1, fill_value=False))
        return panel[~ended & (panel["t"] < n_periods)].reset_index(drop=True)


class Digits(Pictured, Smooth):
    """Two hidden axes of ten levels, each shown as a handwritten digit, side by side in 8 × 16 pixels.

    The digits are Alpaydin and Kaynak's (1998), of which scikit-learn ships 1,797. Each row draws its own.
    """

    shape = (8, 16)

    def __init__(self, seed: int) -> None:
        try:
            from sklearn.datasets import load_digits
        except ImportError:
            raise ModuleNotFoundError("The family 'digits' needs `pip install scikit-learn`.") from None
        digits = load_digits()
        self._pictures = (15 * digits.images[np.argsort(digits.target, kind="stable")]).astype(np.uint8)
        self._counts = np.bincount(digits.target)
        super().__init__(np.random.default_rng([13, seed]), [10, 10], discounts=PATIENT)
        self.state = self._pixels()

    def _observe(self, state: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
        levels, first = self._levels(state), self._counts.cumsum() - self._counts
        drawn = [self._pictures[first[each] + rng.integers(self._counts[each])] for each in levels.values()]
        return levels | dict(zip(self.state, np.concatenate(drawn, 2).reshape(len(state), -1).T, strict=True))
