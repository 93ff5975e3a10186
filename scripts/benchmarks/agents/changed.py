"""Agents that are trained on learned rewards after the physics change, scored by the true reward.

IMITATION_PYTHON names a python that has the package `imitation` and NumPy 1. Each fit's figures are kept in
the cache's folder `changed`; delete them to fit again.
"""

import json
import os
import subprocess
import tempfile
import time
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from benchmarks import shared
from benchmarks.agents.demonstrations import NAMES
from benchmarks.agents.experts import CACHE
from benchmarks.agents.grid_agent import DISCOUNT, GridAgent
from benchmarks.agents.worlds import WORLDS
from benchmarks.problems import FIRST_REPORTED_SEED

import irl_lightning as irl

EPISODES = 50  # of demonstration
RANDOM, TRUE, CLONED = "random actions", "the true reward", "behaviour cloning"
OURS = {
    "AIRL": lambda task: irl.AIRL(discount=DISCOUNT, env=task, state_only=True),
    "MLIRL": lambda task: irl.MLIRL(discount=DISCOUNT, env=task, state_only=True),
}
PEERS = {"imitation's AIRL": "AIRL", "imitation's GAIL": "GAIL"}
PEER_STEPS = {"CartPole": 196_608, "Acrobot": 262_144, "Pendulum": 393_216}


@cache
def agents(name: str) -> tuple[GridAgent, GridAgent]:
    """The agent of the original world, and that of the changed one. They have the same grid."""
    return GridAgent(WORLDS[name]), GridAgent(WORLDS[name].changed())


@cache
def soft_q(name: str) -> np.ndarray:
    agent = agents(name)[0]
    return agent.solve(agent.true_rewards, agent.world.temperature)


def shown(name: str, seed: int) -> dict[str, np.ndarray]:
    """Demonstrations in the original world, without their rewards."""
    rows = agents(name)[0].demonstrations(soft_q(name), EPISODES, seed)
    return {key: rows[key] for key in NAMES}


def timed_fit(model: Any, name: str, seed: int) -> tuple[Any, float]:
    space, rows = WORLDS[name].make().action_space, shown(name, seed)
    started = time.process_time()
    data = irl.TransitionDataModule(rows, action_bounds=space if hasattr(space, "high") else None)
    return shared.fit(model, data, seed=seed), time.process_time() - started


def policy_earns(result: Any, agent: GridAgent, seed: int) -> float:
    @torch.no_grad()
    def act(states: np.ndarray) -> np.ndarray:
        return result.model.likeliest(torch.from_numpy(agent.world.observe(states)).double()).numpy()

    return agent.world.earned(act, seed)


def ours(name: str, method: str, seed: int, scoring: int) -> dict[str, Any]:
    result, seconds = timed_fit(OURS[method](WORLDS[name].task), name, seed)
    return {
        "steps": result.model.findings["details"]["Steps in the environment"],
        "seconds": seconds,
        "policy": policy_earns(result, agents(name)[0], scoring),
        "worlds": [
            each.earned(each.paid(lambda env: irl.RewardWrapper(env, result)), scoring)
            for each in agents(name)
        ],
    }


def theirs(name: str, method: str, seed: int, scoring: int) -> dict[str, Any]:
    agent, script = agents(name)[0], Path(__file__).with_name("adversaries.py")
    with tempfile.TemporaryDirectory() as folder:
        given, written = Path(folder) / "given.npz", Path(folder) / "written.npz"
        np.savez(given, **shown(name, seed), points=agent.world.observe(agent.states), tried=agent.actions)
        arguments = [given, written, PEERS[method], agent.world.task, str(seed), str(PEER_STEPS[name])]
        alone = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
        # -P keeps this folder's imitation.py from hiding the package.
        command = [os.environ["IMITATION_PYTHON"], "-P", script, *arguments]
        done = subprocess.run(command, capture_output=True, text=True, env=alone)
        if done.returncode:
            raise RuntimeError(done.stderr[-2000:])
        found = dict(np.load(written))
    figures = dict(zip(("steps", "seconds", "policy"), found["figures"][-1].tolist(), strict=True))
    return figures | {"worlds": [each.earned(found["rewards"][-1], scoring) for each in agents(name)]}


def baseline(name: str, method: str, seed: int, scoring: int) -> dict[str, Any]:
    if method == CLONED:
        result, seconds = timed_fit(irl.BehaviorCloning(), name, seed)
        earned = [policy_earns(result, each, scoring) for each in agents(name)]
        return {"steps": 0, "seconds": seconds, "policy": earned[0], "worlds": earned}
    if method == TRUE:
        return {"worlds": [each.earned(each.true_rewards, scoring) for each in agents(name)]}
    rng, actions = np.random.default_rng(seed), agents(name)[0].actions
    worlds = (each.world for each in agents(name))
    return {
        "worlds": [each.earned(lambda states: rng.choice(actions, len(states)), scoring) for each in worlds]
    }


def measure(name: str, method: str, seed: int) -> dict[str, Any]:
    seed += FIRST_REPORTED_SEED
    file = CACHE / "changed" / f"{name}-{method}-{seed}.json"
    if not file.exists():
        job = ours if method in OURS else theirs if method in PEERS else baseline
        figures = job(name, method, seed, seed + 1000)  # scored from other starts than the demonstrations'
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps(figures))
    return json.loads(file.read_text())


def spread(figures: Any) -> str:
    figures = list(figures)
    return shared.mean_and_error(figures, 0) if len(figures) > 1 else f"{figures[0]:.0f}"


def report(name: str, found: dict[str, list[dict]]) -> None:
    """Print a task's rows, from each method's figures by seed."""
    low, high = (np.mean([each["worlds"][1] for each in found[method]]) for method in (RANDOM, TRUE))
    for method, fits in found.items():
        cost = [
            f"{np.mean([each[key] for each in fits]):,.0f}" if key in fits[0] else ""
            for key in ("steps", "seconds")
        ]
        own = spread(each["policy"] for each in fits) if "policy" in fits[0] else ""
        before, after = np.array([each["worlds"] for each in fits]).T
        shares = 100 * (after - low) / (high - low)
        columns = (spread(each) for each in (before, after, shares))
        shared.row(name, method, *cost, own, *columns, f"{(shares >= 80).sum()} of {len(shares)}")


def run(seeds: int = 5) -> None:
    methods = [RANDOM, TRUE, CLONED, *OURS, *(PEERS if "IMITATION_PYTHON" in os.environ else ())]
    cost, worlds = ("environment steps", "CPU s"), ("original world", "changed world")
    shared.header("task", "method", *cost, "its own policy", *worlds, "share of the gain, %", "seeds at 80%")
    for name in WORLDS:
        found = shared.by_case(measure, [(name, method) for method in methods], seeds)
        report(name, {method: list(fits) for (_, method), fits in found})
