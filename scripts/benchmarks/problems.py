"""The large problems as the benchmarks use them: their data, the score, and the rival."""

import importlib.util
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from benchmarks import shared

import irl_lightning as irl
from irl_lightning.envs import large

FAMILIES = tuple(large.FAMILIES)
# The defaults were developed on seeds below this one, and never on "skewed" or "careers".
FIRST_REPORTED_SEED = 302
PERIODS, TEST_ROWS = 50, 5000
BASELINE = Path(os.environ.get("IRL_LIGHTNING_BASELINE", shared.DATA.parent / "baseline/plain_pqr.py"))


class Case:
    """A panel of about so many rows from one problem, and other ids to test on."""

    def __init__(self, family: str, seed: int, rows: int = 50_000, sample: int = 0) -> None:
        self.env: Any = irl.envs.large_problem(family, seed)
        self.images = hasattr(self.env, "shape")
        # Many short histories, so that the test rows hold many ids.
        test = self.env.simulate(TEST_ROWS // 10, PERIODS, seed=0)
        self.train = self.env.simulate(
            round(rows * test["id"].nunique() / len(test)), PERIODS, seed=1 + sample
        )
        labels = self.train.select_dtypes(exclude=["number", "bool"]).columns
        known = np.all([test[name].isin(self.train[name]) for name in [*labels, "action"]], axis=0)
        self.test = test[known].sample(min(TEST_ROWS, known.sum()), random_state=0)
        self.truth = self.env.reward(self.test).to_numpy()
        self.anchor = {"discount": self.env.discount, "anchor_action": 0}

    def data(self) -> Any:
        if self.images:
            return irl.TransitionDataModule(self.env.transitions(self.train))
        return irl.PanelDataModule(self.train, **self.env.columns)

    @property
    def states(self) -> Any:
        """The test rows, as a result takes them."""
        return self.env.observations(self.test) if self.images else self.test

    @property
    def spread(self) -> float:
        """The true reward's standard deviation within an action, the anchor aside."""
        return float(self.truth[:, 1:].var(0).mean() ** 0.5)

    def error(self, reward: Any) -> float:
        """The RMSE on the test rows, the anchor aside, in units of `spread`."""
        return float(np.mean((np.asarray(reward) - self.truth)[:, 1:] ** 2) ** 0.5) / self.spread

    def slope(self, reward: Any, policy: Any) -> float:
        """The slope of the estimated future term, the log-odds less the reward, on the true one."""

        def future(reward: Any, policy: Any) -> np.ndarray:
            log_policy = np.log(np.asarray(policy))
            return (log_policy - log_policy[:, :1] - np.asarray(reward))[:, 1:].ravel()

        return float(np.polyfit(future(self.truth, self.env.policy(self.test)), future(reward, policy), 1)[0])

    def inputs(self) -> tuple[np.ndarray, np.ndarray]:
        """The training and the test states as standardised numbers, with categories one-hot."""
        state = self.env.state
        table = pd.get_dummies(pd.concat([self.train[state], self.test[state]]), dtype=float)
        numeric = table.columns.isin(state)
        values = table.to_numpy(dtype=np.float32, copy=True)
        train, axis = values[: len(self.train), numeric], None if self.images else 0
        values[:, numeric] = (values[:, numeric] - train.mean(axis)) / train.std(axis)
        return values[: len(self.train)], values[len(self.train) :]

    def moves(self) -> tuple[np.ndarray, np.ndarray]:
        """The training rows whose outcome is known, and for each whether its episode goes on."""
        ids = self.train["id"].to_numpy()
        goes_on = np.append(ids[1:] == ids[:-1], False)
        rows = np.flatnonzero(goes_on | self.train.get("terminal", False))
        return rows, goes_on[rows]


def warns(result: Any) -> bool:
    """Whether the audit says that the data tell little about the reward."""
    return any(
        each.topic in ("error", "anchor", "values") and each.level == "warning" for each in result.audit()
    )


def plain(case: Case) -> np.ndarray:
    """The baseline's reward on the test rows. On images it gets our default CNN.

    It knows no terminal rows, so an episode's end becomes a marked state that takes the anchor for ever.
    """
    (x, test), (rows, goes_on) = case.inputs(), case.moves()
    ids, actions = (case.train[name].to_numpy(dtype=np.int64)[rows] for name in ("id", "action"))
    now, later = x[rows], x[np.minimum(rows + 1, len(x) - 1)]
    if ends := int((~goes_on).sum()):
        now, later, test = (np.pad(each, ((0, 0), (0, 1))) for each in (now, later, test))
        later[~goes_on] = end = 3 * np.eye(now.shape[1], dtype=np.float32)[-1]
        now, later = (np.concatenate([each, np.tile(end, (ends, 1))]) for each in (now, later))
        ids, actions = np.append(ids, ids[~goes_on]), np.pad(actions, (0, ends))
    policy = None
    if case.images:
        shape = torch.nn.Unflatten(1, case.states.shape[1:])
        policy = torch.nn.Sequential(shape, irl.nets.CNN((16, 32)), torch.nn.LazyLinear(case.truth.shape[1]))
        policy(torch.from_numpy(now[:2]))
    tensors = map(torch.from_numpy, (now, actions, later, ids))
    return _baseline()(*tensors, case.env.discount, policy)(torch.from_numpy(test)).numpy()


def _baseline() -> Callable[..., Any]:
    spec: Any = importlib.util.spec_from_file_location("plain_pqr", BASELINE)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module.plain_pqr
