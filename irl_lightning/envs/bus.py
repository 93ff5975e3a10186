"""Two bus-engine problems: keep the engine and pay for its mileage, or replace it."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from irl_lightning.envs.base import Simulator, check_count


class Bus(Simulator):
    """The benchmark of Kang, Yoganarasimhan and Jain (2025).

    Mileage runs from 1 to 20 and starts at 1. Keeping pays −mileage and adds 1 to 4; replacing pays −5
    and resets it to 1.

    Args:
        noise_columns: How many state columns to add that affect nothing: whole numbers from −10 to 10,
            drawn afresh for each row.
        cost: The cost of keeping, as a function of an array of mileages. `utility` is then None.
    """

    def __init__(
        self,
        *,
        noise_columns: int = 0,
        discount: float = 0.95,
        cost: Callable[[np.ndarray], Any] | None = None,
    ) -> None:
        check_count("noise_columns", noise_columns, minimum=0)
        self._cost = cost
        self._noise = [f"noise_{k + 1}" for k in range(noise_columns)]
        self.anchor_action, self.anchor_reward = "replace", -5.0
        self.utility = {"keep": "-theta * mileage", "replace": "-RC"} if cost is None else None
        self.parameters = {"theta": 1.0, "RC": 5.0} if cost is None else {}

        mileage = np.arange(1, 21)
        states = pd.DataFrame({"mileage": mileage, **self._draw_noise(20, np.random.default_rng(0))})
        keep, replace = _advance(20, [0, 0.25, 0.25, 0.25, 0.25]), np.eye(20)[[0] * 20]
        super().__init__(states, [keep, replace], discount)

    def _reward(self, frame: pd.DataFrame) -> dict[str, Any]:
        mileage = frame["mileage"].to_numpy(dtype=float)
        cost = mileage if self._cost is None else self._cost(mileage)
        return {"keep": -cost, "replace": self.anchor_reward}

    def _start(self, policy: np.ndarray) -> np.ndarray:
        return np.eye(len(policy))[0]

    def _observe(self, state: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
        return {"mileage": state + 1, **self._draw_noise(len(state), rng)}

    def _draw_noise(self, n_rows: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        return {name: rng.integers(-10, 11, n_rows) for name in self._noise}


class RustBus(Simulator):
    """Rust's (1987) model, by default at his estimates for bus groups 1 to 4.

    Mileage runs from 0 to 89 and starts at 0. Keeping pays −0.001·θ·mileage and replacing pays −RC.

    Args:
        increments: The chances that mileage rises by 0, 1, 2, … The top state absorbs, and a replaced
            engine moves as from 0.
    """

    def __init__(
        self,
        *,
        discount: float = 0.9999,
        theta: float = 2.6275,
        replacement_cost: float = 9.7558,
        increments: Sequence[float] = (0.35, 0.64, 0.01),
    ) -> None:
        if min(increments, default=0) < 0 or not abs(sum(increments) - 1) < 1e-6:
            raise ValueError(f"`increments` must be probabilities that sum to one, not {list(increments)}.")
        self.anchor_action, self.anchor_reward = "replace", -float(replacement_cost)
        self.utility = {"keep": "-0.001 * theta * mileage", "replace": "-RC"}
        self.parameters = {"theta": float(theta), "RC": float(replacement_cost)}
        self._theta = theta

        keep = _advance(90, increments)
        super().__init__(pd.DataFrame({"mileage": np.arange(90)}), [keep, keep[[0] * 90]], discount)

    def _reward(self, frame: pd.DataFrame) -> dict[str, Any]:
        return {"keep": -0.001 * self._theta * frame["mileage"].to_numpy(), "replace": self.anchor_reward}

    def _start(self, policy: np.ndarray) -> np.ndarray:
        return np.eye(len(policy))[0]


def _advance(n_states: int, increments: Sequence[float]) -> np.ndarray:
    matrix, state = np.zeros((n_states, n_states)), np.arange(n_states)
    for step, probability in enumerate(increments):
        matrix[state, np.minimum(state + step, n_states - 1)] += probability
    return matrix
