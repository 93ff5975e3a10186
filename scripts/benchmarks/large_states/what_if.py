"""Counterfactual paths on the large problems that have an exact solution, against that solution."""

import time
import warnings
from copy import copy
from typing import Any

import numpy as np
import pandas as pd
import torch
from benchmarks import shared
from benchmarks.problems import FIRST_REPORTED_SEED, Case

import irl_lightning as irl
from irl_lightning.dp import Kronecker, as_transitions

FAMILIES = ("readings", "mixed", "binary", "many-actions", "ends", "careers", "images")
PERIODS, SUBSIDY, START, DURATION = 10, 0.7, 4, 3
CHANGES = ("lasting", "announced", "dynamics")


def true_path(case: Case, changed: Any, active: list[bool]) -> np.ndarray:
    """The shares [periods, A] from the ids' first states, when the `changed` MDP holds in the active periods.

    The last entry of `active` holds for ever.
    """
    mdp, first = case.env.mdp, case.train[case.train["t"] == 0]
    index = pd.MultiIndex.from_frame(mdp.states).get_indexer(
        pd.MultiIndex.from_frame(first[mdp.states.columns])
    )
    mass = torch.tensor(np.bincount(index, minlength=mdp.n_states), dtype=torch.float64)
    going = 1.0 if mdp.terminal is None else (~mdp.terminal).double().reshape(mdp.n_states, -1)
    stages = [changed if each else mdp for each in active]
    value, policies, shares = irl.solve(stages[-1]).value, [], []
    for stage in reversed(stages):
        q = stage.reward + mdp.discount * going * stage.transitions.expect(value)
        value = q.logsumexp(1)
        policies.insert(0, q.softmax(1))
    for stage, policy in zip(stages, policies, strict=True):
        choices = mass[:, None] * policy * going  # a panel has no rows in a terminal state
        shares.append(choices.sum(0) / choices.sum())
        mass = stage.transitions.push(choices)
    return torch.stack(shares[:PERIODS]).numpy()


def with_other_moves(env: Any) -> Any:
    """The problem in which the action 1 moves the state as the action 2 does."""
    other, moves = copy(env), env.mdp.transitions
    order = [0, 2, *range(2, env.mdp.n_actions)]
    if isinstance(moves, Kronecker):
        moves = Kronecker([moves.factors[k] for k in order])
    else:
        moves = as_transitions([moves.matrices()[k] for k in order])
    other.mdp = env.mdp.replace(transitions=moves)
    for cached in ("_policy", "_samplers"):
        vars(other).pop(cached, None)
    return other


def question(case: Case, name: str, sample: int) -> tuple[dict[str, Any], np.ndarray]:
    """The arguments of `counterfactual`, and the true change in the shares."""
    mdp, always = case.env.mdp, [True] * PERIODS
    changed = mdp.replace(reward=mdp.reward + SUBSIDY * torch.eye(mdp.n_actions)[1])
    arguments: dict[str, Any] = {"subsidy": {1: SUBSIDY}}
    if name == "announced":
        always = [START <= t < START + DURATION for t in range(PERIODS)]
        arguments |= {"start": START, "duration": DURATION}
    if name == "dynamics":
        other = copy(case)
        other.env = with_other_moves(case.env)
        other.train = other.env.simulate(case.train["id"].nunique(), case.train["t"].max() + 1, 1000 + sample)
        changed, arguments = other.env.mdp, {"transitions": other.data()}
    return arguments, true_path(case, changed, always) - true_path(case, mdp, [False] * PERIODS)


def static_effect(case: Case, name: str) -> np.ndarray:
    """What agents who look no further than today would do: the true policy, tilted in the data's states."""
    policy = case.env.policy(case.train).to_numpy()
    tilted = policy * np.exp(SUBSIDY * np.eye(policy.shape[1])[1])
    effect = (tilted / tilted.sum(1, keepdims=True) - policy).mean(0)
    paid = [
        name == "lasting" or (name == "announced" and START <= t < START + DURATION) for t in range(PERIODS)
    ]
    return np.outer(paid, effect)


def measure(family: str, seed: int, rows: int = 100_000, sample: int = 0) -> list[dict[str, Any]]:
    """For each change: the largest error over periods and actions, as a share of the true effect's peak."""
    case, started = Case(family, seed, rows, sample), time.process_time()
    result = shared.fit(irl.GLADIUS(**case.anchor), case.data(), seed=sample)
    fitting, found = time.process_time() - started, []
    for name in CHANGES:
        (arguments, truth), started = question(case, name, sample), time.process_time()
        with warnings.catch_warnings(action="ignore"):
            path = result.counterfactual(**arguments, periods=PERIODS).path
        seconds, peak = time.process_time() - started, np.abs(truth).max()
        change, lower, upper = (
            path[f"change{end}"].to_numpy().reshape(truth.shape) for end in ("", "_lower", "_upper")
        )
        found.append(
            {
                "family": family,
                "change": name,
                "peak": peak,
                "static": np.abs(static_effect(case, name) - truth).max() / peak,
                "error": np.abs(change - truth).max() / peak,
                "covered": 100 * ((lower <= truth) & (truth <= upper)).mean(),
                "square": np.square(change - truth).mean(),
                "width": (upper - lower).mean(),
                "time": seconds / fitting,
            }
        )
    return found


def run(seeds: int = 1) -> None:
    cases = [(family, FIRST_REPORTED_SEED + seed) for family in FAMILIES for seed in range(seeds)]
    table = pd.DataFrame([row for rows in shared.in_parallel(measure, cases) for row in rows])
    shared.header(
        "family",
        "change",
        "peak",
        "a static logit's error",
        "error",
        "covered, %",
        "width ÷ RMSE",
        "time ÷ the fit's",
    )
    for (family, change), row in table.groupby(["family", "change"], sort=False).mean().iterrows():
        figures = f"{row.peak:.3f}", f"{row.static:.2f}", f"{row.error:.2f}", f"{row.covered:.0f}"
        shared.row(family, change, *figures, f"{row.width / row.square**0.5:.1f}", f"{row.time:.2f}")
