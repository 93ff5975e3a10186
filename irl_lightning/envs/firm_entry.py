"""A firm's choice, each period, of whether to be in a market."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from irl_lightning.dp import Kronecker, long_run_shares
from irl_lightning.envs.base import Simulator, check_count

_THETA = (0.5, 1.0, -1.0, 1.5, 1.0, 1.0, 1.0)
_PERSISTENCE = 0.6


class FirmEntry(Simulator):
    """The entry problem of Adusumilli and Eckardt. Firms start from the long-run distribution.

    Staying out pays 0. Being in pays a variable profit, less a fixed cost, less an entry cost if the firm
    was out last period. The market follows z′ = 0.6z + ε for z1 to z4, and ω′ = 0.2 + 0.6ω + ε.

    Args:
        points: Tauchen points for each of the five processes, making 2·points⁵ states.
        width: How many long-run standard deviations the points reach on either side of the mean.
    """

    def __init__(self, *, points: int = 6, width: float = 3.0, discount: float = 0.95) -> None:
        check_count("points", points, minimum=2)
        if not 0 < width < np.inf:
            raise ValueError(f"`width` must be positive and finite, not {width}.")
        self.anchor_action, self.anchor_reward = "out", 0.0
        self.utility = {
            "out": "0",
            "in": "(theta1 + theta2 * z1 + theta3 * z2) * exp(omega) - (theta4 + theta5 * z3)"
            " - (theta6 + theta7 * z4) * (1 - last_action)",
        }
        self.parameters = {f"theta{k}": value for k, value in enumerate(_THETA, start=1)}

        z, moves = _tauchen(points, width)
        # The intercept of ω shifts its grid and leaves the moves between the points as they are.
        omega = z + 0.2 / (1 - _PERSISTENCE)
        axes = {"z1": z, "z2": z, "z3": z, "z4": z, "omega": omega, "last_action": np.arange(2)}
        states = pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(index=False)
        transitions = Kronecker([[*[moves] * 5, np.eye(2)[[action, action]]] for action in range(2)])
        super().__init__(states, transitions, discount)

    def _reward(self, frame: pd.DataFrame) -> dict[str, Any]:
        z1, z2, z3, z4, omega, last_action = (frame[name].to_numpy(dtype=float) for name in self.state)
        profit = (_THETA[0] + _THETA[1] * z1 + _THETA[2] * z2) * np.exp(omega)
        fixed_cost = _THETA[3] + _THETA[4] * z3
        entry_cost = _THETA[5] + _THETA[6] * z4
        return {"out": 0.0, "in": profit - fixed_cost - entry_cost * (1 - last_action)}

    def _start(self, policy: np.ndarray) -> np.ndarray:
        return long_run_shares(self.mdp.transitions, policy).numpy()


def _tauchen(points: int, width: float) -> tuple[np.ndarray, np.ndarray]:
    """The grid and the transition matrix of z′ = 0.6z + N(0, 1), after Tauchen (1986)."""
    grid = np.linspace(-width, width, points) / np.sqrt(1 - _PERSISTENCE**2)
    edges = np.concatenate([[-np.inf], (grid[1:] + grid[:-1]) / 2, [np.inf]])
    return grid, np.diff(ndtr(edges - _PERSISTENCE * grid[:, None]), axis=1)
