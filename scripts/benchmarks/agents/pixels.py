"""MinAtar's Breakout from pixels: how a learned reward correlates with the game's own, step by step.

It needs the packages `minatar` and `stable-baselines3`.
"""

import time

import gymnasium
import numpy as np
import torch
from benchmarks import shared
from benchmarks.agents.demonstrations import NAMES
from benchmarks.agents.experts import CACHE
from benchmarks.problems import FIRST_REPORTED_SEED

import irl_lightning as irl

DISCOUNT, PLAYER_STEPS, COPIES = 0.99, 500_000, 32
ROWS, TEST_ROWS, LIMIT = 30_000, 10_000, 1000


class Breakout(gymnasium.Env):
    """The game with its three useful actions, none of them sticky. A frame has its channels first."""

    observation_space = gymnasium.spaces.Box(0, 1, (4, 10, 10))
    action_space = gymnasium.spaces.Discrete(3)

    def __init__(self) -> None:
        from minatar.environments.breakout import Env

        self.game = Env()
        self.moves = self.game.minimal_action_set()

    def frame(self) -> np.ndarray:
        return self.game.state().transpose(2, 0, 1).astype(np.float32)

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple:
        if seed is not None:
            self.game.random.seed(seed)
        self.game.reset()
        self.time = 0
        return self.frame(), {}

    def step(self, action: int) -> tuple:
        reward, ended = self.game.act(self.moves[action])
        self.time += 1
        return self.frame(), float(reward), ended, self.time == LIMIT, {}


def player():
    """PPO with a bonus for entropy, trained on the game's reward once and then kept."""
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import DummyVecEnv

    file = CACHE / f"breakout-{PLAYER_STEPS}.zip"
    if not file.exists():
        env, settings = DummyVecEnv([Breakout] * COPIES), {"n_steps": 64, "batch_size": 512, "n_epochs": 4}
        PPO("MlpPolicy", env, 2e-3, gamma=DISCOUNT, ent_coef=0.02, seed=0, **settings).learn(
            PLAYER_STEPS
        ).save(file)
    return PPO.load(file)


def play(agent, count: int, seed: int) -> dict[str, np.ndarray]:
    """Whole episodes of drawn actions, until there are so many rows. `rewards` are for scoring only."""
    torch.manual_seed(seed)
    env, rows, episode = Breakout(), [], 0
    env.reset(seed=seed)
    while len(rows) < count:
        frame, over, episode = env.reset()[0], False, episode + 1
        while not over:
            action = int(agent.predict(frame)[0])
            following, reward, ended, cut, _ = env.step(action)
            rows.append(
                (
                    255 * frame.astype(np.uint8),
                    action,
                    255 * following.astype(np.uint8),
                    ended,
                    episode,
                    reward,
                )
            )
            frame, over = following, ended or cut
    return dict(zip((*NAMES, "rewards"), map(np.array, zip(*rows, strict=True)), strict=True))


def measure(seed: int) -> list[float]:
    seed, agent = seed + FIRST_REPORTED_SEED, player()
    train, test = play(agent, ROWS, seed), play(agent, TEST_ROWS, seed + 1000)
    data, started = irl.TransitionDataModule({name: train[name] for name in NAMES}), time.process_time()
    result = shared.fit(irl.MLIRL(discount=DISCOUNT, state_only=True), data, seed=seed)
    seconds, goes_on = time.process_time() - started, ~test["terminals"]
    before, after = (
        np.asarray(result.reward(test[name]))[:, 0] for name in ("observations", "next_observations")
    )
    return [
        test["rewards"].sum() / test["episode_ids"].max(),
        np.corrcoef(before, test["rewards"])[0, 1],
        np.corrcoef(after[goes_on], test["rewards"][goes_on])[0, 1],
        seconds,
    ]


def run(seeds: int = 1) -> None:
    player()
    shared.header("the player's score", "correlation", "with the reward of the next frame", "CPU s")
    for score, *correlations, seconds in shared.in_parallel(measure, [(seed,) for seed in range(seeds)]):
        shared.row(f"{score:.1f}", *(f"{each:.2f}" for each in correlations), f"{seconds:.0f}")
