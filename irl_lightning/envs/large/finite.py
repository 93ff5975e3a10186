"""Finite problems, solved exactly, whose state is shown through readings, an image or mixed columns."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from irl_lightning.dp import Kronecker
from irl_lightning.envs.base import Simulator

WAVES = 6  # in each action's reward
SIDE = 16  # of an image
DISCOUNTS = (0.9, 0.95)


class OnGrid(Simulator):
    """A state with a few axes, on which each action drifts its own way. Agents start anywhere.

    A panel has the axes as columns too, which `reward` reads. They are not among the `state` columns.

    Args:
        axes: The number of levels of each axis that moves, by name.
        fixed: The same for axes that keep their level.
        discounts: The problem's discount is drawn from these.
    """

    anchor_action, anchor_reward = 0, 0.0

    def __init__(
        self,
        rng: np.random.Generator,
        n_actions: int,
        axes: dict[str, int],
        fixed: dict[str, int] | None = None,
        discounts: tuple[float, ...] = DISCOUNTS,
    ) -> None:
        self._axes, self.discount = axes | (fixed or {}), float(rng.choice(discounts))
        still = [np.eye(n) for n in (fixed or {}).values()]
        factors = [moving + still for moving in self._moves(rng, n_actions, axes)]
        grid = np.indices(tuple(self._axes.values())).reshape(len(self._axes), -1)
        super().__init__(pd.DataFrame(grid.T, columns=list(self._axes)), Kronecker(factors), self.discount)

    def _moves(self, rng: np.random.Generator, n_actions: int, axes: dict[str, int]) -> list[list[Any]]:
        """Return, for each action, the transition matrix of each axis that moves."""
        return [[_drift(levels, rng) for levels in axes.values()] for _ in range(n_actions)]

    def _start(self, policy: np.ndarray) -> np.ndarray:
        return np.ones(len(policy))

    def _levels(self, state: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(self._axes, np.unravel_index(state, tuple(self._axes.values())), strict=True))


def _drift(levels: int, rng: np.random.Generator) -> np.ndarray:
    """A discretised autoregression on an axis from −1 to 1."""
    axis = np.linspace(-1, 1, levels)
    mean = rng.uniform(0.7, 0.9) * axis + rng.uniform(-0.4, 0.4)
    return softmax(-0.5 * ((axis - mean[:, None]) / max(0.25, 0.8 / levels)) ** 2, axis=1)


class Smooth(OnGrid):
    """Each action but the anchor pays a sum of cosines of the hidden axes."""

    def __init__(
        self,
        rng: np.random.Generator,
        sizes: list[int],
        actions: tuple[int, int] = (3, 5),
        discounts: tuple[float, ...] = DISCOUNTS,
    ) -> None:
        self.utility, self.parameters = None, {}
        n_actions = int(rng.integers(*actions))
        shape = (n_actions - 1, WAVES)
        self._waves = rng.normal(0, 1.5, (*shape, len(sizes))), rng.uniform(0, 2 * np.pi, (*shape, 1))
        axes = {f"hidden_{k + 1}": size for k, size in enumerate(sizes)}
        super().__init__(rng, n_actions, axes, discounts=discounts)

    def _position(self, levels: Any) -> np.ndarray:
        """[axes, n], from −1 to 1."""
        return np.stack([2 * np.asarray(levels[name]) / (size - 1) - 1 for name, size in self._axes.items()])

    def _reward(self, frame: pd.DataFrame) -> dict[Any, Any]:
        frequencies, phases = self._waves
        return dict(enumerate([0.0, *0.7 * np.cos(frequencies @ self._position(frame) + phases).sum(1)]))


class Readings(Smooth):
    """Two to four hidden axes, seen through 24 to 64 noisy readings that are each a curve in a mixture."""

    def __init__(self, seed: int) -> None:
        rng = np.random.default_rng([4, seed])
        rank, size = int(rng.integers(2, 5)), int(rng.integers(24, 65))
        super().__init__(rng, [{2: 16, 3: 10, 4: 7}[rank]] * rank)
        self.state = [f"x{k + 1}" for k in range(size)]
        self._sensors = rng.normal(0, 2 / rank**0.5, (size, rank)), rng.normal(0, 0.5, (size, 1))

    def _observe(self, state: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
        levels, (weights, bias) = self._levels(state), self._sensors
        readings = rng.normal(np.tanh(weights @ self._position(levels) + bias), 0.1)
        return levels | dict(zip(self.state, readings, strict=True))


class Pictured:
    """For a problem whose state columns are the pixels of a picture of the given `shape`."""

    shape: tuple[int, int]
    state: list[str]

    def _pixels(self) -> list[str]:
        return [f"pixel_{k + 1}" for k in range(self.shape[0] * self.shape[1])]

    def observations(self, frame: pd.DataFrame) -> np.ndarray:
        """The pictures [n, height, width] of a panel's rows, in uint8."""
        return frame[self.state].to_numpy().reshape(-1, *self.shape)

    def transitions(self, frame: pd.DataFrame) -> dict[str, np.ndarray]:
        """A panel as the arrays that `TransitionDataModule` takes. An id's last row is only a next state."""
        pictures, ids = self.observations(frame), frame["id"].to_numpy()
        rows = np.flatnonzero(ids[:-1] == ids[1:])
        return {
            "observations": pictures[rows],
            "next_observations": pictures[rows + 1],
            "actions": frame["action"].to_numpy(dtype=np.int64)[rows],
            "terminals": np.zeros(len(rows), dtype=bool),
            "episode_ids": ids[rows],
        }


class Images(Pictured, Smooth):
    """A bright spot's row, column and size, in a noisy 16 × 16 picture with a dim spot that means nothing."""

    shape = (SIDE, SIDE)

    def __init__(self, seed: int) -> None:
        rng = np.random.default_rng([5, seed])
        super().__init__(rng, [int(rng.integers(8, 13)), int(rng.integers(8, 13)), 4])
        self.state = self._pixels()

    def _observe(self, state: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
        def spot(row: np.ndarray, column: np.ndarray, size: np.ndarray) -> np.ndarray:
            axis = np.linspace(-1.35, 1.35, SIDE)[:, None]
            down, across = (np.exp(-0.5 * ((axis - at) / (0.22 + 0.08 * size)) ** 2) for at in (row, column))
            return (down[:, None] * across).reshape(SIDE * SIDE, -1)

        levels = self._levels(state)
        light = 30 + 180 * spot(*self._position(levels)) + 60 * spot(*rng.uniform(-1, 1, (3, len(state))))
        pixels = rng.normal(light, 12).clip(0, 255).astype(np.uint8)
        return levels | dict(zip(self.state, pixels, strict=True))


class Mixed(OnGrid):
    """Steps and interactions in three numbers, a `grade` of three, and a `site` of 120 to 300 levels.

    Six more columns mean nothing. Each id keeps its site, whose effect on the reward is through `trait`. That
    column is in the panel for `utility` to name, and is no state column.
    """

    def __init__(self, seed: int) -> None:
        rng = np.random.default_rng([6, seed])
        n_actions, n_sites = int(rng.integers(3, 5)), int(rng.integers(120, 301))
        self._traits = rng.normal(size=n_sites)
        self._cuts = rng.integers(2, 7, (n_actions - 1, 4))
        self._weights = rng.uniform(0.5, 1.3, (n_actions - 1, 6)) * rng.choice([-1, 1], (n_actions - 1, 6))
        self._weights[:, -1] /= 2
        self.utility, self.parameters = {0: "0"}, {}
        for action, ((a, b, c, d), weights) in enumerate(zip(self._cuts, self._weights, strict=True), 1):
            terms = [
                "1",
                f"(x1 >= {a})",
                f"(x2 >= {b}) * (x3 < {c})",
                f"(grade == 'b') * (x3 >= {d})",
                "(x2 < 4)",
                "trait",
            ]
            names = [f"theta{action}_{k}" for k in range(len(terms))]
            self.utility[action] = " + ".join(
                f"{name} * {term}" for name, term in zip(names, terms, strict=True)
            )
            self.parameters |= dict(zip(names, weights.tolist(), strict=True))
        axes = {"level_1": 8, "level_2": 8, "level_3": 8, "level_4": 3}
        super().__init__(rng, n_actions, axes, {"level_5": n_sites})
        self.state = ["x1", "x2", "x3", "grade", "site", *(f"noise_{k + 1}" for k in range(6))]

    def _reward(self, frame: pd.DataFrame) -> dict[Any, Any]:
        x1, x2, x3, grade, site = (frame[name].to_numpy() for name in self._axes)
        rewards = [
            weights
            @ np.stack(
                [x1 >= 0, x1 >= a, (x2 >= b) & (x3 < c), (grade == 1) & (x3 >= d), x2 < 4, self._traits[site]]
            )
            for (a, b, c, d), weights in zip(self._cuts, self._weights, strict=True)
        ]
        return dict(enumerate([0.0, *rewards]))

    def _observe(self, state: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
        levels = self._levels(state)
        *numbers, grade, site = levels.values()
        sites = np.array([f"site {k + 1}" for k in range(len(self._traits))], dtype=object)
        shown = [
            *(number + rng.random(len(state)) for number in numbers),
            np.array(list("abc"), dtype=object)[grade],
            sites[site],
            *rng.normal(size=(3, len(state))),
            *rng.integers(0, 5, (3, len(state))),
        ]
        return levels | dict(zip(self.state, shown, strict=True)) | {"trait": self._traits[site]}
