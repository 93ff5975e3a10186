"""An agent that is the same for every reward: value iteration on a grid, interpolated between points."""

from collections.abc import Callable
from typing import Any

import numpy as np
from benchmarks.agents.worlds import Placed, World
from scipy import sparse

DISCOUNT, SWEEPS = 0.99, 500
TORQUES = 21  # the equal bins into which a continuous action is cut


class GridAgent:
    """Plans in a world, at each point of its grid. An episode's end is followed by nothing.

    Attributes:
        states: The grid's points [S, D].
        actions: The actions that it tries, as the environment takes them.
    """

    def __init__(self, world: World) -> None:
        self.world, simulator = world, world.make().unwrapped
        self.sizes, self.reach = map(np.array, zip(*world.axes, strict=True))
        self.wraps = np.arange(len(self.sizes)) < world.angles
        self.spacing = 2 * self.reach / (self.sizes - ~self.wraps)
        self.states = np.indices(self.sizes).reshape(len(self.sizes), -1).T * self.spacing - self.reach
        space = simulator.action_space
        if hasattr(space, "n"):
            self.actions, self.width = np.arange(space.n), 0
        else:
            self.width = (space.high - space.low) / TORQUES
            self.actions = space.low + (np.arange(TORQUES)[:, None] + 0.5) * self.width
        steps = [world.move(simulator, self.states, each) for each in self.everywhere()]
        following, rewards, ended = map(np.concatenate, zip(*steps, strict=True))
        self.true_rewards = rewards.reshape(len(self.actions), -1)
        self.moves = (sparse.diags(1.0 - ended) @ self.weights(following)).astype(np.float32).tocsr()

    def everywhere(self) -> list[np.ndarray]:
        """Each action, repeated for every point."""
        return [np.repeat(action[None], len(self.states), 0) for action in self.actions]

    def weights(self, states: np.ndarray) -> sparse.csr_matrix:
        """Each state as a mean [n, S] of the corners of the simplex around it."""
        place = (states + self.reach) / self.spacing
        place = np.where(self.wraps, place, place.clip(0, self.sizes - 1 - 1e-9))
        corner, (n, size) = np.floor(place).astype(int), states.shape
        order = np.argsort(corner - place, 1)
        shares = -np.diff(np.take_along_axis(place - corner, order, 1), axis=1, prepend=1, append=0)
        points = [np.ravel_multi_index(corner.T, self.sizes, "wrap")]
        for axis in order.T:
            corner[np.arange(n), axis] += 1
            points.append(np.ravel_multi_index(corner.T, self.sizes, "wrap"))
        cells = shares.ravel(), np.column_stack(points).ravel(), np.arange(n + 1) * (size + 1)
        return sparse.csr_matrix(cells, (n, len(self.states)))

    def paid(self, wrap: Callable[[Any], Any]) -> np.ndarray:
        """The rewards [A, S] that the world pays once `wrap` has put a wrapper around it."""
        env, rewards = wrap(Placed(self.world, self.states)), []
        for actions in self.everywhere():
            env.reset()
            rewards.append(env.step(actions)[1])
        return np.array(rewards)

    def solve(self, rewards: np.ndarray, temperature: float = 0.0) -> np.ndarray:
        """Q [S, A] for the rewards [A, S]. With no temperature the agent has no bonus for entropy."""
        q = rewards = rewards.astype(np.float32)
        for _ in range(SWEEPS):
            value = q.max(0)
            if temperature:
                value += temperature * np.log(np.exp((q - value) / temperature).sum(0))
            q = rewards + DISCOUNT * (self.moves @ value).reshape(q.shape)
        return np.ascontiguousarray(q.T, float)

    def earned(self, rewards: np.ndarray, seed: int) -> float:
        """The true return of the policy that is best for these rewards."""
        q = self.solve(rewards)
        return self.world.earned(lambda states: self.actions[(self.weights(states) @ q).argmax(1)], seed)

    def demonstrations(self, q: np.ndarray, episodes: int, seed: int) -> dict[str, np.ndarray]:
        """Episodes of logit choices from `q`. A continuous action is uniform within its bin."""
        rng = np.random.default_rng(seed)

        def act(states: np.ndarray) -> np.ndarray:
            logits = self.weights(states) @ q / self.world.temperature
            actions = self.actions[(logits + rng.gumbel(size=logits.shape)).argmax(1)]
            if actions.ndim == 1:
                return actions
            return (actions + self.width * rng.uniform(-0.5, 0.5, actions.shape)).astype(np.float32)

        return self.world.roll(act, episodes, seed)
