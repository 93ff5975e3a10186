"""Three Gymnasium tasks whose physics can be changed, and stepped from many states at once.

A state is the simulator's own, with angles in radians. An observation is what Gymnasium shows of it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import gymnasium
import numpy as np
from gymnasium.envs.classic_control.cartpole import CartPoleVectorEnv
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import batch_space

# The next states [n, D], the rewards [n], and whether each episode has ended.
Step = tuple[np.ndarray, np.ndarray, np.ndarray]


def _cartpole(env: Any, states: np.ndarray, actions: np.ndarray) -> Step:
    many = CartPoleVectorEnv(len(states))
    for name in ("gravity", "masspole", "total_mass", "length", "polemass_length", "force_mag"):
        setattr(many, name, getattr(env, name))
    many.state = states.T
    _, rewards, ended = many.step(actions)[:3]
    return many.state.T, rewards, ended


def _acrobot(env: Any, states: np.ndarray, actions: np.ndarray) -> Step:
    def slope(at: np.ndarray) -> np.ndarray:
        return np.array(env._dsdt([*at, np.take(env.AVAIL_TORQUE, actions)])[:4])

    # Gymnasium's Runge-Kutta step takes only one state.
    start, k1 = states.T, slope(states.T)
    k2 = slope(start + env.dt / 2 * k1)
    k3 = slope(start + env.dt / 2 * k2)
    end = start + env.dt / 6 * (k1 + 2 * k2 + 2 * k3 + slope(start + env.dt * k3))
    limits = np.array([np.inf, np.inf, env.MAX_VEL_1, env.MAX_VEL_2])
    ended = -np.cos(end[0]) - np.cos(end[0] + end[1]) > 1
    return end.T.clip(-limits, limits), ended - 1.0, ended


def _pendulum(env: Any, states: np.ndarray, actions: np.ndarray) -> Step:
    env.state = states.T
    rewards = env.step(actions.T)[1]
    return env.state.T, rewards, np.zeros(len(states), bool)


@dataclass(frozen=True)
class World:
    """A task, with some attributes of its simulator set.

    Attributes:
        angles: How many of the state's first entries are angles.
        axes: For each entry of the state, the size of a grid and how far it reaches on either side of 0.
        temperature: The scale of the demonstrator's logit shocks, in units of the task's reward.
        change: The attributes that the changed world sets.
    """

    task: str
    move: Callable[[Any, np.ndarray, np.ndarray], Step]
    angles: int
    axes: tuple[tuple[int, float], ...]
    temperature: float
    change: dict[str, Any]
    attributes: dict[str, Any] = field(default_factory=dict)

    def changed(self) -> "World":
        return replace(self, attributes=self.change)

    def make(self) -> gymnasium.Env:
        env = gymnasium.make(self.task)
        vars(env.unwrapped).update(self.attributes)
        return env

    def observe(self, states: np.ndarray) -> np.ndarray:
        turns = [each(states[:, k]) for k in range(self.angles) for each in (np.cos, np.sin)]
        return np.column_stack([*turns, states[:, self.angles :]]).astype(np.float32)

    def roll(
        self, act: Callable[[np.ndarray], np.ndarray], episodes: int, seed: int
    ) -> dict[str, np.ndarray]:
        """The rows of episodes in which `act` maps states to actions. `rewards` are for scoring only."""
        env, starts, rows = self.make(), [], []
        for episode in range(episodes):
            env.reset(seed=1000 * seed + episode)
            starts.append(env.unwrapped.state)
        states, ids = np.array(starts, float), np.arange(episodes)
        for _ in range(env.spec.max_episode_steps):
            actions = act(states)
            following, rewards, ended = self.move(env.unwrapped, states, actions)
            rows.append((self.observe(states), actions, self.observe(following), ended, ids, rewards))
            states, ids = following[~ended], ids[~ended]
            if not len(ids):
                break
        names = ("observations", "actions", "next_observations", "terminals", "episode_ids", "rewards")
        arrays = dict(zip(names, map(np.concatenate, zip(*rows, strict=True)), strict=True))
        order = arrays["episode_ids"].argsort(kind="stable")
        return {name: each[order] for name, each in arrays.items()}

    def earned(self, act: Callable[[np.ndarray], np.ndarray], seed: int, episodes: int = 100) -> float:
        """The mean return by the task's own reward."""
        return float(self.roll(act, episodes, seed)["rewards"].sum() / episodes)


class Placed(VectorEnv):
    """Copies of a world that each reset puts at the given states, so that one step tries an action at all."""

    def __init__(self, world: World, states: np.ndarray) -> None:
        self.world, self.states, self.num_envs = world, states, len(states)
        self.simulator = world.make().unwrapped
        self.single_action_space = self.simulator.action_space
        self.single_observation_space = self.simulator.observation_space
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[np.ndarray, dict]:
        return self.world.observe(self.states), {}

    def step(self, actions: np.ndarray) -> tuple:
        following, rewards, ended = self.world.move(self.simulator, self.states, actions)
        return self.world.observe(following), rewards, ended, np.zeros_like(ended), {}


# Pushing with full force one way or the other survives other masses and lengths, so the two tasks with
# discrete actions also have their motors reversed.
WORLDS = {
    "CartPole": World(
        "CartPole-v1",
        _cartpole,
        0,
        ((13, 2.5), (15, 3.0), (21, 0.22), (21, 2.5)),
        1.0,
        {"gravity": 20.0, "force_mag": -10.0},
    ),
    "Acrobot": World(
        "Acrobot-v1",
        _acrobot,
        2,
        ((20, np.pi), (20, np.pi), (17, 7.0), (21, 13.0)),
        0.25,
        {"LINK_MOI": 0.3, "AVAIL_TORQUE": [1.0, 0.0, -1.0]},
    ),
    "Pendulum": World("Pendulum-v1", _pendulum, 1, ((120, np.pi), (101, 8.0)), 0.5, {"g": 15.0}),
}
