"""A replacement problem with two continuous columns, solved on a fine grid."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.interpolate import RegularGridInterpolator
from scipy.special import expit

import irl_lightning as irl
from irl_lightning.dp import Kronecker

MAX_WEAR, REPLACEMENT_COST = 3.0, 4.0


def interaction(wear: np.ndarray, load: np.ndarray) -> np.ndarray:
    """No sum of functions of one column comes close to this, and neither does their product."""
    return 0.5 + wear * (1 + 2 * np.sin(np.pi * load))


def wear_step(wear: np.ndarray, chance: np.ndarray) -> np.ndarray:
    return np.minimum(wear + 0.4 * chance, MAX_WEAR)


def load_step(load: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """A random walk that is reflected at 0 and 1."""
    return 1 - np.abs(1 - np.abs(load + 0.6 * (chance - 0.5)))


def _moves(grid: np.ndarray, starts: np.ndarray, step: Callable) -> np.ndarray:
    ends = step(starts[:, None], (np.arange(400) + 0.5) / 400)
    return np.stack([np.interp(ends, grid, hat).mean(1) for hat in np.eye(len(grid))], 1)


class Machines:
    """Keeping a machine pays −cost(wear, load) and adds wear. Replacing it pays −4 and clears the wear."""

    columns = {"id": "id", "time": "t", "state": ["wear", "load"], "action": "action"}  # noqa: RUF012
    anchor = {"discount": 0.95, "anchor_action": "replace", "anchor_reward": -REPLACEMENT_COST}  # noqa: RUF012

    def __init__(self, cost: Callable = interaction) -> None:
        self.cost = cost
        wear, load = np.linspace(0, MAX_WEAR, 121), np.linspace(0, 1, 41)
        loads = _moves(load, load, load_step)
        moves = Kronecker([[_moves(wear, start, wear_step), loads] for start in (wear, 0 * wear)])
        states = pd.MultiIndex.from_product([wear, load], names=["wear", "load"]).to_frame(index=False)
        q = irl.solve(irl.FiniteMDP(moves, self.reward(states), 0.95)).q.numpy()
        self._log_odds = RegularGridInterpolator((wear, load), (q[:, 1] - q[:, 0]).reshape(len(wear), -1))

    def reward(self, frame: pd.DataFrame) -> pd.DataFrame:
        return pd.DataFrame({"keep": -self.cost(frame["wear"], frame["load"]), "replace": -REPLACEMENT_COST})

    def simulate(self, n_agents: int, n_periods: int, seed: int) -> pd.DataFrame:
        rng, periods = np.random.default_rng(seed), []
        wear, load = 0.4 * rng.random(n_agents), rng.random(n_agents)
        for t in range(n_periods):
            replaced = rng.random(n_agents) < expit(self._log_odds((wear, load)))
            action = np.where(replaced, "replace", "keep")
            periods.append(
                pd.DataFrame({"id": range(n_agents), "t": t, "wear": wear, "load": load, "action": action})
            )
            wear, load = (
                wear_step(wear * ~replaced, rng.random(n_agents)),
                load_step(load, rng.random(n_agents)),
            )
        return pd.concat(periods, ignore_index=True)
