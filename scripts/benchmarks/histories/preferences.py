"""Rewards from comparisons: beside `imitation`'s, and together with demonstrations.

IMITATION_PYTHON names a python that has the package `imitation` and NumPy 1.
"""

import os
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
import pandas as pd
from benchmarks import shared
from benchmarks.problems import FIRST_REPORTED_SEED

import irl_lightning as irl

STEPS, PAIRS, EPOCHS = 10, 500, (3, 10, 30, 100)


def pendulum(count: int, seed: int, problem: int) -> tuple[np.ndarray, ...]:
    """Segments of random play: their observations, actions and rewards."""
    env, rng = gymnasium.make_vec("Pendulum-v1", count, "sync"), np.random.default_rng(seed)
    seen, actions, paid = [env.reset(seed=1000 * seed)[0]], rng.uniform(-2, 2, (STEPS, count, 1)), []
    for each in actions:
        after, reward = env.step(each)[:2]
        seen.append(after), paid.append(reward / 10)
    return tuple(np.stack(each, 1).astype(np.float32) for each in (seen[:-1], list(actions), paid))


def simulated(family: str) -> Any:
    def segments(count: int, seed: int, problem: int) -> tuple[np.ndarray, ...]:
        env = irl.envs.large_problem(family, problem)
        panel = env.simulate(count, STEPS, seed=seed)
        x, rewards = panel[env.state].to_numpy(np.float32), env.reward(panel)
        actions, paid = rewards.columns.get_indexer(panel["action"]), shared.chosen(rewards, panel["action"])
        return x.reshape(count, STEPS, -1), actions.reshape(count, STEPS), paid.reshape(count, STEPS)

    return segments


PROBLEMS = {"Pendulum": pendulum, "readings": simulated("readings"), "binary": simulated("binary")}


def judged(name: str, pairs: int, seed: int) -> tuple[dict, pd.DataFrame]:
    """Segments, each compared once by a judge who sees their returns with logistic noise."""
    x, actions, paid = PROBLEMS[name](2 * pairs, seed, seed)
    lead = np.subtract(*paid.sum(1).reshape(2, -1)) + np.random.default_rng(seed).logistic(size=pairs)
    table = pd.DataFrame(
        {"first": range(pairs), "second": range(pairs, 2 * pairs), "preference": 1.0 * (lead > 0)}
    )
    return {"observations": x, "actions": actions}, table


def accuracy(rewards: np.ndarray, paid: np.ndarray) -> float:
    """The percentage of new pairs that are put in their true order."""
    leads = [np.subtract(*each.reshape(2, -1, STEPS).sum(2)) for each in (rewards, paid)]
    return 100 * np.mean((leads[0] > 0) == (leads[1] > 0))


def against_imitation(name: str, seed: int) -> list[float]:
    seed += FIRST_REPORTED_SEED
    (episodes, table), (x, actions, paid) = judged(name, PAIRS, seed), PROBLEMS[name](2000, seed + 1000, seed)
    x, actions, started = (
        x.reshape(-1, x.shape[2]),
        actions.reshape(-1, *actions.shape[2:]),
        time.process_time(),
    )
    result = shared.fit(irl.BradleyTerry(), irl.PreferenceDataModule(episodes, table), seed=seed)
    seconds = time.process_time() - started
    with tempfile.TemporaryDirectory() as folder:
        given, written = Path(folder) / "given.npz", Path(folder) / "written.npz"
        np.savez(given, **episodes, **table, test_observations=x, test_actions=actions)
        alone = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
        script = [os.environ["IMITATION_PYTHON"], "-P", Path(__file__).with_name("comparing.py")]
        subprocess.run(
            [*script, given, written, *map(str, (seed, *EPOCHS))], check=True, capture_output=True, env=alone
        )
        theirs = dict(np.load(written))
    return [
        accuracy(result.reward(x, actions), paid),
        seconds,
        *(accuracy(each, paid) for each in theirs["rewards"]),
        *theirs["seconds"],
    ]


def with_demonstrations(name: str, seed: int) -> list[float]:
    """The errors of the reward over all actions, up to a constant, in units of its spread."""
    env = irl.envs.large_problem(name, seed := seed + FIRST_REPORTED_SEED)
    x, actions, _ = PROBLEMS[name](2000, seed + 2000, seed)
    test, shown = env.simulate(300, STEPS, seed=seed + 1000), {"observations": x, "actions": actions}
    joint = irl.PreferenceDataModule(*judged(name, 300, seed), demonstrations=shown)
    fits = (
        (irl.BradleyTerry(discount=env.discount), joint),
        (irl.BradleyTerry(), irl.PreferenceDataModule(*judged(name, 300, seed))),
        (irl.IQLearn(discount=env.discount), joint.demonstrations),
    )
    truth, states = env.reward(test).to_numpy(), test[env.state].to_numpy(np.float32)
    return [(shared.fit(*each, seed=seed).reward(states) - truth).std() / truth.std() for each in fits]


def run(seeds: int = 3) -> None:
    shared.header("problem", "ours, %", "CPU s", *(f"`imitation`, {each} epochs" for each in EPOCHS))
    for (name,), found in shared.by_case(against_imitation, [(name,) for name in PROBLEMS], seeds):
        ours, seconds, *theirs = found.mean(1)
        cells = (f"{right:.1f} in {took:.1f} s" for right, took in np.reshape(theirs, (2, -1)).T)
        shared.row(name, f"{ours:.1f}", f"{seconds:.1f}", *cells)
    shared.header("problem", "both", "300 comparisons", "20,000 demonstrated rows")
    for (name,), found in shared.by_case(with_demonstrations, [("readings",), ("binary",)], seeds):
        shared.row(name, *map(shared.mean_and_error, found))
