"""DQN on a learned reward after a wall's gap has moved, scored by the true reward; and the wrapper's cost."""

import time
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
import pandas as pd
from benchmarks import shared
from benchmarks.papers.gridworld import AFTER, BEFORE, PERIODS

import irl_lightning as irl

STEPS, EPISODES, LENGTH = 20_000, 300, 30


class Walk(gymnasium.Env):
    """The gridworld with its gap moved. An agent starts anywhere, and observes its row and column."""

    def __init__(self) -> None:
        self.mdp = irl.envs.Gridworld(walls=AFTER).mdp
        self.cells = self.mdp.states.to_numpy(dtype=np.float32)
        self.moves = [matrix.toarray() for matrix in self.mdp.transitions.matrices()]
        self.observation_space = gymnasium.spaces.Box(0, 4, (2,))
        self.action_space = gymnasium.spaces.Discrete(self.mdp.n_actions)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self.state, self.time = self.np_random.integers(len(self.cells)), 0
        return self.cells[self.state], {}

    def step(self, action: int) -> tuple[np.ndarray, float, bool, bool, dict]:
        reward, self.time = float(self.mdp.reward[self.state, action]), self.time + 1
        self.state = self.np_random.choice(len(self.cells), p=self.moves[action][self.state])
        return self.cells[self.state], reward, False, self.time == LENGTH, {}


def score(choose: Callable[[np.ndarray], np.ndarray]) -> float:
    """The mean true return, from above the wall, of a rule from cells [S, 2] to actions [S]."""
    env, total = Walk(), 0.0
    above = np.flatnonzero(env.cells[:, 0] < 2)
    for episode in range(EPISODES):
        env.reset(seed=episode)
        env.state, rule = above[episode % len(above)], choose(env.cells)
        total += sum(env.step(rule[env.state])[1] for _ in range(LENGTH))
    return total / EPISODES


def trained(env: gymnasium.Env, seed: int) -> float:
    from stable_baselines3 import DQN

    agent = DQN(
        "MlpPolicy",
        env,
        3e-3,
        batch_size=128,
        gamma=0.95,
        target_update_interval=200,
        exploration_fraction=1,
        seed=seed,
    )
    agent.learn(STEPS)
    return score(lambda cells: agent.predict(cells, deterministic=True)[0])


def measure(method: str, seed: int) -> list[float]:
    world, labels = irl.envs.Gridworld(walls=BEFORE), Walk().mdp.actions
    data = irl.PanelDataModule(world.simulate(1000, PERIODS, seed), **world.columns)
    if method == "random actions":
        rng = np.random.default_rng(seed)
        return [score(lambda cells: rng.integers(len(labels), size=len(cells)))]
    if method == "the cloned policy":
        cloned = shared.fit(irl.BehaviorCloning(), data, seed=seed)
        rule = cloned.policy(pd.DataFrame(Walk().cells, columns=["row", "col"]))[labels].to_numpy().argmax(1)
        return [score(lambda _: rule)]
    if method == "DQN on the true reward":
        return [trained(Walk(), seed)]
    learned = shared.fit(irl.MaxCausalEntropy(discount=0.95, state_only=True), data, seed=seed)
    return [trained(irl.RewardWrapper(Walk(), learned, actions=labels), seed)]


def milliseconds(env: gymnasium.Env, steps: int = 5000) -> float:
    env.reset(seed=0)
    started = time.process_time()
    for step in range(steps):
        if any(env.step(step % 2)[2:4]):
            env.reset()
    return 1e3 * (time.process_time() - started) / steps


def added_cost() -> float:
    """Of GLADIUS's default network on CartPole."""
    expert = irl.PanelDataModule(shared.DATA / "gym/cartpole_expert.npz")
    result = shared.fit(irl.GLADIUS(discount=0.99, anchor_action=0), expert, max_steps=300)
    plain = gymnasium.make("CartPole-v1")
    return milliseconds(irl.RewardWrapper(plain, result)) - milliseconds(plain)


def run(seeds: int = 3) -> None:
    methods = ("DQN on the true reward", "DQN on the learned reward", "the cloned policy", "random actions")
    returns = {
        method: figures[0] for (method,), figures in shared.by_case(measure, [(m,) for m in methods], seeds)
    }
    best, floor = returns[methods[0]].mean(), returns[methods[-1]].mean()
    shared.header("agent", "true return", "share of the gain, %")
    for method, each in returns.items():
        shared.row(
            method,
            shared.mean_and_error(each, 1),
            shared.mean_and_error(100 * (each - floor) / (best - floor), 0),
        )
    print(f"\nThe wrapper adds {added_cost():.3f} ms a step.")
