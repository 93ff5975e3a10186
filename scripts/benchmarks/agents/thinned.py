"""Imitation from thinned demonstrations: the share, in %, of the way from random actions to the expert.

IMITATION_PYTHON names a python that has the package `imitation`, which needs an older Gymnasium than ours.
"""

import json
import os
import subprocess
import tempfile
from pathlib import Path

import gymnasium
import numpy as np
from benchmarks import shared
from benchmarks.agents import demonstrations
from benchmarks.problems import FIRST_REPORTED_SEED

import irl_lightning as irl
from irl_lightning.data.environments import COPIES

# The task, the episodes, and the steps between those that are kept.
CASES = [("CartPole-v1", 1, 20), ("Acrobot-v1", 1, 5), ("Pendulum-v1", 3, 20)]
STEPS, EPISODES = 3000, 20  # of the optimiser, each with COPIES in the environment; and of evaluation
OURS = {
    "IQ-Learn, online": lambda task: irl.IQLearn(discount=0.99, env=task),
    "IQ-Learn, offline": lambda task: irl.IQLearn(discount=0.99),
    "behaviour cloning": lambda task: irl.BehaviorCloning(),
}
PEERS = ("BC", "AIRL")
# Its documented interface and default networks. BC gets our number of steps, and AIRL our rows of the
# environment.
PEER = """
import json, sys
import numpy as np, torch
from imitation.algorithms import bc
from imitation.algorithms.adversarial.airl import AIRL
from imitation.data.types import Transitions
from imitation.rewards.reward_nets import BasicShapedRewardNet
from imitation.util.logger import configure
from imitation.util.networks import RunningNorm
from imitation.util.util import make_vec_env
from stable_baselines3 import PPO
import gymnasium

file, method, task = sys.argv[1:4]
seed, steps, copies, episodes = map(int, sys.argv[4:])
torch.set_num_threads(1)
torch.manual_seed(seed)
rng, rows, log = np.random.default_rng(seed), np.load(file), configure(file + ".log", [])
n = len(rows["actions"])
before, after, infos = rows["observations"], rows["next_observations"], np.array([{}] * n)
shown = Transitions(before, rows["actions"], infos, after, rows["terminals"])
env = make_vec_env(task, rng=rng, n_envs=copies)
spaces = {"observation_space": env.observation_space, "action_space": env.action_space}
common, size = {"demonstrations": shown, "custom_logger": log}, min(n, 128)
if method == "BC":
    learner = bc.BC(**spaces, **common, rng=rng, batch_size=size)
    learner.train(n_batches=steps, progress_bar=False)
else:
    agent = PPO("MlpPolicy", env, n_steps=128, seed=seed)
    reward = BasicShapedRewardNet(**spaces, normalize_input_layer=RunningNorm)
    parts = {"venv": env, "gen_algo": agent, "reward_net": reward, "allow_variable_horizon": True}
    learner = AIRL(**common, **parts, demo_batch_size=size, n_disc_updates_per_round=16)
    learner.train(steps * copies)
world, total = gymnasium.make(task), 0.0
for episode in range(episodes):
    observation, over = world.reset(seed=1000 * (seed + 1) + episode)[0], False
    while not over:
        action = learner.policy.predict(observation, deterministic=True)[0]
        observation, paid, ended, cut, _ = world.step(action)
        total, over = total + float(paid), ended or cut
print(json.dumps(total / episodes))
"""


def ours(method: str, task: str, arrays: dict, seed: int, steps: int, episodes: int = EPISODES) -> tuple:
    """The result, and its mean return."""
    space, model = gymnasium.make(task).action_space, OURS[method](task)
    data = irl.TransitionDataModule(arrays, action_bounds=space if hasattr(space, "high") else None)
    rollouts = irl.Rollouts(task, episodes=episodes, seed=1000 * (seed + 1))
    length = {"max_steps": steps} if "online" in method else {}
    return shared.fit(model, data, seed=seed, callbacks=[rollouts], **length), rollouts.returns.mean()


def theirs(method: str, task: str, arrays: dict, seed: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        np.savez(file := Path(folder) / "rows.npz", **arrays)
        numbers = map(str, (seed, STEPS, COPIES, EPISODES))
        command = [os.environ["IMITATION_PYTHON"], "-c", PEER, file, method, task, *numbers]
        alone = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        done = subprocess.run(command, capture_output=True, text=True, env=alone)
    if done.returncode:
        raise RuntimeError(done.stderr[-2000:])
    return json.loads(done.stdout.splitlines()[-1])


def measure(task: str, count: int, every: int, seed: int) -> list[float]:
    seed += FIRST_REPORTED_SEED
    arrays = demonstrations.thinned(task, count, every, seed)
    earned = [ours(method, task, arrays, seed, STEPS)[1] for method in OURS]
    return earned + [
        theirs(method, task, arrays, seed) for method in PEERS if "IMITATION_PYTHON" in os.environ
    ]


def run(seeds: int = 3) -> None:
    peers = [f"imitation's {name}" for name in PEERS if "IMITATION_PYTHON" in os.environ]
    shared.header("task (random, expert)", "episodes", "every", *OURS, *peers)
    for (task, count, every), earned in shared.by_case(measure, CASES, seeds):
        shares = (shared.mean_and_error(demonstrations.share(task, each), 0) for each in earned)
        shared.row("{} ({:.0f}, {:.0f})".format(task, *demonstrations.bounds(task)), count, every, *shares)
