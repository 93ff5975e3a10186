"""What the simulators share: a known model, and panels drawn from its optimal policy."""

from abc import ABC, abstractmethod
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from irl_lightning.dp import FiniteMDP, solve
from irl_lightning.envs.sampling import RowSampler, next_state_sampler


class Simulator(ABC):
    """Agents who solve a known problem exactly, up to logit shocks.

    Attributes:
        mdp: The true model; `mdp.states` has a row per state and `mdp.actions` the labels.
        state: The names of the state columns.
        anchor_action: An action whose reward an estimator may take as known.
        anchor_reward: That reward: a number, or an expression in the state columns.
        utility: The true reward as an expression per action, or None if it has no such form.
        parameters: The true values of the names in `utility`.
    """

    anchor_action: str | int
    anchor_reward: float | str
    utility: dict[Any, str] | None
    parameters: dict[str, float]

    def __init__(
        self, states: pd.DataFrame, transitions: Any, discount: float, terminal: np.ndarray | None = None
    ) -> None:
        self.state = list(states.columns)
        reward = pd.DataFrame(self._reward(states), index=states.index)
        self.mdp = FiniteMDP(
            transitions, reward, discount, terminal=terminal, states=states, actions=list(reward.columns)
        )

    @property
    def columns(self) -> dict[str, Any]:
        """The keyword arguments that tell `PanelDataModule` how to read a simulated panel."""
        columns = {"id": "id", "time": "t", "state": list(self.state), "action": "action"}
        return columns if self.mdp.terminal is None else columns | {"terminal": "terminal"}

    def reward(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The true reward at each row of `frame`, one column per action."""
        try:
            return pd.DataFrame(self._reward(frame), index=frame.index, dtype=float)
        except KeyError as error:
            raise _lacks(error, list(self.mdp.states.columns)) from None

    def policy(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The true chance of each action at each row of `frame`; NaN at a state that `mdp` lacks."""
        grid = self.mdp.states
        chances = pd.DataFrame(self._policy, pd.MultiIndex.from_frame(grid), self.mdp.actions)
        try:
            return chances.reindex(pd.MultiIndex.from_frame(frame[grid.columns])).set_axis(frame.index)
        except KeyError as error:
            raise _lacks(error, list(grid.columns)) from None

    def simulate(self, n_agents: int, n_periods: int, seed: int = 0) -> pd.DataFrame:
        """A panel sorted by `id` and `t`. An agent's rows stop early after a terminal one."""
        check_panel_size(n_agents, n_periods, seed)
        rng = np.random.default_rng(seed)
        draw_start, draw_action, draw_next = self._samplers

        state = np.empty((n_periods, n_agents), dtype=np.int64)
        action = np.empty_like(state)
        current = draw_start(np.zeros(n_agents, dtype=np.int64), rng)
        for t in range(n_periods):
            state[t], action[t] = current, draw_action(current, rng)
            current = draw_next(current, action[t], rng)
        state, action = state.T, action.T

        ends = np.zeros_like(state, dtype=bool)
        if self.mdp.terminal is not None:
            ends = self.mdp.terminal.numpy()[state]
        observed = ends.cumsum(axis=1) - ends == 0
        agent, period = observed.nonzero()
        panel = {"id": agent, "t": period, **self._observe(state[observed], rng)}
        panel["action"] = np.array(self.mdp.actions, dtype=object)[action[observed]]
        if self.mdp.terminal is not None:
            panel["terminal"] = ends[observed]
        return pd.DataFrame(panel)

    @abstractmethod
    def _reward(self, frame: pd.DataFrame) -> dict[str, Any]:
        """A column or a constant for each action, in the order of the transition matrices."""

    @abstractmethod
    def _start(self, policy: np.ndarray) -> np.ndarray:
        """Weights [S] on the first period's state."""

    def _observe(self, state: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
        return {name: self.mdp.states[name].to_numpy()[state] for name in self.state}

    @cached_property
    def _policy(self) -> np.ndarray:
        return solve(self.mdp).policy.numpy()

    @cached_property
    def _samplers(self) -> tuple[Any, ...]:
        return (
            RowSampler(self._start(self._policy)[None]),
            RowSampler(self._policy),
            next_state_sampler(self.mdp.transitions),
        )


def check_count(name: str, value: Any, *, minimum: int) -> None:
    if not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"`{name}` must be a whole number, at least {minimum}, not {value!r}.")


def check_panel_size(n_agents: int, n_periods: int, seed: int) -> None:
    check_count("n_agents", n_agents, minimum=1)
    check_count("n_periods", n_periods, minimum=1)
    check_count("seed", seed, minimum=0)


def read_columns(frame: pd.DataFrame, names: list[str]) -> np.ndarray:
    """[rows, columns] of numbers."""
    try:
        return np.stack([frame[name].to_numpy(dtype=float) for name in names], axis=1)
    except KeyError as error:
        raise _lacks(error, names) from None


def _lacks(error: KeyError, names: list[str]) -> ValueError:
    return ValueError(f"The table has no column {error}. The state columns are {names}.")
