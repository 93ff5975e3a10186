"""Small problems with a known answer, and a quiet fit."""

import math
import warnings
from functools import cache, partial
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import irl_lightning as irl
from irl_lightning.data import stream
from irl_lightning.recipe import RECIPE

ANCHOR = {"discount": 0.95, "anchor_action": "replace", "anchor_reward": -5.0}
UTILITY = {
    "discount": 0.95,
    "utility": {"keep": "-theta * mileage", "replace": "-RC"},
    "parameters": {"theta": 0.5, "RC": 2.0},
}


def first_only(cases):
    """The default suite runs the first case, and the slow one the others."""
    return [pytest.param(case, marks=[pytest.mark.slow] if k else []) for k, case in enumerate(cases)]


def fit(model, data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return irl.fit(model, data, logger=False, enable_checkpointing=False, **options)


def shorten(monkeypatch, scores=2):
    """Cut the stages of every gradient fit short; the Trainer's `max_steps` would skip the later ones."""
    short = {"steps_between_scores": (2, 500), "most_scores": scores, "most_epochs": 1}
    short |= {"least_backup_steps": 1, "backups": (2, 2), "backups_between_checks": 1, "cooling_backups": 2}
    for name, value in (short | {"backups_per_pass": 1000, "still": math.inf}).items():
        monkeypatch.setattr(RECIPE, name, value)


@cache
def bus_frame(n_agents=100, n_periods=50, seed=0):
    return irl.envs.Bus().simulate(n_agents, n_periods, seed)


def bus_data(frame=None, **options):
    return irl.PanelDataModule(bus_frame() if frame is None else frame, **irl.envs.Bus().columns | options)


def bus_images(n_agents, n_periods):
    """Transitions that show the mileage as the lit pixels of an image."""
    frame = bus_frame(n_agents, n_periods)
    lit = np.arange(64) < 4 * frame[["mileage"]].to_numpy()
    return {
        "observations": 255 * lit.astype(np.uint8).reshape(-1, 1, 8, 8),
        "actions": frame["action"].to_numpy(),
        "terminals": np.zeros(len(frame), dtype=bool),
        "episode_ids": frame["id"].to_numpy(),
    }


def streamed(path, sample_rows, **options):
    """A stream that behaves as a huge one does: it does not collapse, and memory holds a part of it."""
    small = partial(stream.Stream, sample_rows=sample_rows, distinct_rows=10)
    with mock.patch.object(stream, "Stream", small):
        return irl.PanelDataModule(path, stream=True, **options)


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


class Workshop:
    """Three actions, and two state columns: demand, and wear, which repair halves and replacement clears."""

    theta = pd.Series({"wear_cost": 0.4, "repair": 1.5, "replace": 3.0, "downtime": 0.5})
    utility = {  # noqa: RUF012
        "keep": "-wear_cost * wear",
        "repair": "-repair - downtime * demand - wear_cost * wear / 2",
        "replace": "-replace - 2 * downtime * demand",
    }
    columns = {"id": "id", "time": "t", "state": ["wear", "demand"], "action": "action"}  # noqa: RUF012

    def __init__(self, discount=0.9, horizon=None):
        self.states = pd.MultiIndex.from_product([range(6), range(3)], names=["wear", "demand"]).to_frame(
            False
        )
        wear, demand = self.states.to_numpy().T
        demand_moves = np.array([[0.7, 0.2, 0.1], [0.2, 0.6, 0.2], [0.1, 0.3, 0.6]])
        levels = np.arange(6)
        moves = [
            np.kron(
                sum(p * np.eye(6)[np.minimum(start + k, 5)] for k, p in enumerate([0.3, 0.5, 0.2])),
                demand_moves,
            )
            for start in (levels, levels // 2, 0 * levels)
        ]
        a, b, c, d = self.theta
        reward = np.stack([-a * wear, -b - d * demand - a * wear / 2, -c - 2 * d * demand], 1)
        self.moves = np.stack(moves)
        self.mdp = irl.FiniteMDP(
            moves, reward, discount, horizon=horizon, states=self.states, actions=list(self.utility)
        )
        self.arguments = {
            "discount": discount,
            "utility": self.utility,
            "parameters": dict.fromkeys(self.theta.index, 1.0),
        }

    def simulate(self, n_agents, n_periods, seed=0):
        rng, policy, periods = np.random.default_rng(seed), irl.solve(self.mdp).policy.numpy(), []

        def draw(chances):
            return (rng.random((n_agents, 1)) > chances.cumsum(1)[:, :-1]).sum(1)

        state = rng.integers(18, size=n_agents)
        for t in range(n_periods):
            action = draw((policy if policy.ndim == 2 else policy[t])[state])
            labels = np.array(self.mdp.actions)[action]
            periods.append(self.states.iloc[state].assign(id=np.arange(n_agents), t=t, action=labels))
            state = draw(self.moves[action, state])
        return pd.concat(periods, ignore_index=True)


def is_stepping(model):
    """Whether a network that runs now does so within a training step."""
    return model.training and hasattr(model, "schedule")
