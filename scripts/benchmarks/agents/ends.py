"""Agents on a wrapped reward where episodes should end (Acrobot), and where they should not (CartPole)."""

import gymnasium
import numpy as np
from benchmarks import shared
from benchmarks.agents import demonstrations
from benchmarks.agents.grid_agent import DISCOUNT
from benchmarks.agents.worlds import WORLDS
from benchmarks.problems import FIRST_REPORTED_SEED

import irl_lightning as irl

TASKS, KINDS = ("Acrobot", "CartPole"), ("plain", "auto")
EPISODES, PPO_STEPS, COPIES, SCORED = 10, 60_000, 8, 20


def ppo_earns(result: irl.Result, task: str, ends: str, seed: int) -> float:
    from stable_baselines3 import PPO
    from stable_baselines3.common.evaluation import evaluate_policy
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    labels = list(result.model.schema.actions)  # Acrobot's expert never coasts

    def make() -> gymnasium.Env:
        space = gymnasium.spaces.Discrete(len(labels))
        return gymnasium.wrappers.TransformAction(gymnasium.make(task), labels.__getitem__, space)

    env = DummyVecEnv([lambda: irl.RewardWrapper(make(), result, labels, ends=ends)] * COPIES)
    scaled = VecNormalize(env, norm_obs=False, clip_reward=np.inf, gamma=DISCOUNT)  # it shifts nothing
    agent = PPO("MlpPolicy", scaled, 1e-3, n_steps=128, batch_size=256, gamma=DISCOUNT, seed=seed)
    world = DummyVecEnv([make] * SCORED)
    world.seed(1000 * (seed + 1))
    return evaluate_policy(agent.learn(PPO_STEPS), world, SCORED, warn=False)[0]


def measure(name: str, seed: int) -> list[float]:
    """PPO's true returns on GLADIUS's reward, from a recorded expert and an arbitrary anchor."""
    seed, task = seed + FIRST_REPORTED_SEED, WORLDS[name].task
    rows = demonstrations.thinned(task, EPISODES, 1, seed)
    model = irl.GLADIUS(discount=DISCOUNT, anchor_action=int(np.bincount(rows["actions"]).argmax()))
    result = shared.fit(model, irl.PanelDataModule.from_arrays(**rows), seed=seed)
    return [ppo_earns(result, task, ends, seed) for ends in KINDS]


def run(seeds: int = 1) -> None:
    shared.header("task", *(f'PPO, ends="{ends}"' for ends in KINDS))
    for (name,), earned in shared.by_case(measure, [(name,) for name in TASKS], seeds):
        shared.row(name, *(", ".join(f"{x:.0f}" for x in each) for each in earned))
