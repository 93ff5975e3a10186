"""Small problems with a known answer, and a quiet fit."""

import warnings
from functools import cache

import numpy as np
import pandas as pd

import irl_lightning as irl

ANCHOR = {"discount": 0.95, "anchor_action": "replace", "anchor_reward": -5.0}
UTILITY = {
    "discount": 0.95,
    "utility": {"keep": "-theta * mileage", "replace": "-RC"},
    "parameters": {"theta": 0.5, "RC": 2.0},
}


def fit(model, data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return irl.fit(model, data, logger=False, enable_checkpointing=False, **options)


@cache
def bus_frame(n_agents=100, n_periods=50, seed=0):
    return irl.envs.Bus().simulate(n_agents, n_periods, seed)


def bus_data(frame=None, **options):
    return irl.PanelDataModule(bus_frame() if frame is None else frame, **irl.envs.Bus().columns | options)


def chosen(table, frame):
    return table.to_numpy()[np.arange(len(frame)), table.columns.get_indexer(frame["action"])]


def percentage_error(estimate, truth, frame):
    return 100 * np.mean(np.abs(chosen(estimate, frame) / chosen(truth, frame) - 1))


class Population:
    """A random MDP with stochastic transitions and three actions: every (s, a, s′) at its exact chance."""

    theta = pd.Series({"a": 0.8, "b": -0.5, "c": 0.3})
    utility = {0: "0.2 * s", 1: "a * sqrt(s) + c", 2: "b * s * s / 5 - c"}  # noqa: RUF012

    def __init__(self, discount=0.9, scale=1.0, n_states=6, terminal=False):
        rng = np.random.default_rng(0)
        self.transitions = rng.dirichlet(np.full(n_states, 0.5), (3, n_states))
        s, (a, b, c) = np.arange(n_states), self.theta
        self.reward = np.stack([0.2 * s, a * np.sqrt(s) + c, b * s * s / 5 - c], 1)
        ends = (s == n_states - 1) & terminal
        self.mdp = irl.FiniteMDP(self.transitions, self.reward, discount, scale=scale, terminal=ends)
        self.solution = irl.solve(self.mdp)
        self.states = pd.DataFrame({"s": s})
        self.anchor = {"discount": discount, "scale": scale, "anchor_action": 0, "anchor_reward": "0.2 * s"}
        action, state, after = np.indices(self.transitions.shape).reshape(3, -1)
        chance = self.solution.policy.numpy()[state, action] * self.transitions[action, state, after]
        self.data = irl.PanelDataModule.from_arrays(
            observations=state[:, None],
            actions=action,
            next_observations=after[:, None],
            terminals=ends[state],
            weights=chance / n_states,
            state=["s"],
        )
