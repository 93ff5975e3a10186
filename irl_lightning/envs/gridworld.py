"""A walk towards the far corner of a grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from irl_lightning.envs.base import Simulator, check_count

_MOVES = {"up": (-1, 0), "down": (1, 0), "left": (0, -1), "right": (0, 1), "stay": (0, 0)}


class Gridworld(Simulator):
    """A square grid with a reward that depends on the cell alone.

    The goal, in the last row and column, pays 1; other cells cost 0.2 for each step of city-block
    distance from it. Agents start anywhere but at the goal.

    Args:
        walls: The (row, col) of each blocked cell. A move into a wall or off the grid goes nowhere.
        slip: The chance that a move drawn uniformly from all five replaces the chosen one.
        terminal: Whether an episode ends at the goal. Every period then costs a further 2: the shocks
            are worth up to log 5 a period, and agents would otherwise put off arriving.
    """

    def __init__(
        self,
        *,
        size: int = 5,
        walls: Sequence[tuple[int, int]] = (),
        slip: float = 0.1,
        terminal: bool = False,
        discount: float = 0.95,
    ) -> None:
        check_count("size", size, minimum=2)
        if not 0 <= slip <= 1:
            raise ValueError(f"`slip` must be a probability, not {slip}.")
        self._goal = goal = size - 1
        self._step_cost = 2.0 if terminal else 0.0

        at_goal = f"(row == {goal}) * (col == {goal})"
        distance = f"({2 * goal} - row - col)"
        utility = f"bonus * {at_goal} - cost * {distance}" + (" - step" if terminal else "")
        self.utility = dict.fromkeys(_MOVES, utility)
        # Where nothing ends, a constant in the reward changes no choice, so it is not a parameter.
        self.parameters = {"bonus": 1.0, "cost": 0.2} | ({"step": self._step_cost} if terminal else {})
        self.anchor_action = "stay"
        self.anchor_reward = f"{at_goal} - 0.2 * {distance} - {self._step_cost}"

        is_open = _open_cells(size, walls)
        row, col = is_open.nonzero()
        ends = (row == goal) & (col == goal) if terminal else None
        super().__init__(pd.DataFrame({"row": row, "col": col}), _transitions(is_open, slip), discount, ends)

    def _reward(self, frame: pd.DataFrame) -> dict[str, Any]:
        distance = 2 * self._goal - frame["row"].to_numpy() - frame["col"].to_numpy()
        return dict.fromkeys(_MOVES, (distance == 0) - 0.2 * distance - self._step_cost)

    def _start(self, policy: np.ndarray) -> np.ndarray:
        return np.append(np.ones(len(policy) - 1), 0.0)


def _open_cells(size: int, walls: Sequence[tuple[int, int]]) -> np.ndarray:
    is_open = np.ones((size, size), dtype=bool)
    for wall in walls:
        if np.shape(wall) != (2,) or not all(index in range(size) for index in wall):
            raise ValueError(f"`walls` must hold (row, col) pairs from 0 to {size - 1}, not {wall!r}.")
        is_open[int(wall[0]), int(wall[1])] = False
    if not is_open[-1, -1] or is_open.sum() < 2:
        raise ValueError(f"`walls` must leave open the goal, {(size - 1, size - 1)}, and a cell to start in.")
    return is_open


def _transitions(is_open: np.ndarray, slip: float) -> list[sp.csr_array]:
    # A border of walls makes the edge of the grid no special case.
    is_open = np.pad(is_open, 1)
    row, col = is_open.nonzero()
    state = np.arange(len(row))
    index = np.zeros(is_open.shape, dtype=np.int64)
    index[row, col] = state

    moves = []
    for down, right in _MOVES.values():
        cell = row + down, col + right
        target = np.where(is_open[cell], index[cell], state)
        moves.append(sp.csr_array((np.ones(len(state)), (state, target)), shape=(len(state),) * 2))
    slipped = sum(moves) / len(moves)
    return [(1 - slip) * move + slip * slipped for move in moves]
