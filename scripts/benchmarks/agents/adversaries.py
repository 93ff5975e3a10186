"""Train `imitation`'s AIRL or GAIL. It runs under a python of its own, and imports nothing of ours.

Arguments: a file of demonstrations and grid points, a file to write, the method, the task, the seed, and the
numbers of environment steps at which to score.
"""

import sys
import tempfile
import time

import gymnasium
import numpy as np
import torch
from imitation.algorithms.adversarial.airl import AIRL
from imitation.algorithms.adversarial.gail import GAIL
from imitation.data.types import Transitions
from imitation.rewards.reward_nets import BasicRewardNet, BasicShapedRewardNet
from imitation.util.logger import configure
from imitation.util.networks import RunningNorm
from stable_baselines3 import PPO
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv

COPIES, EPISODES = 16, 32


def marked(observations: np.ndarray, ended: np.ndarray | bool = False) -> np.ndarray:
    """Observations with one more entry. After an end that entry is 1, and the others are 0."""
    flag = np.broadcast_to(ended, observations.shape[:-1])[..., None]
    return np.concatenate([observations * ~flag, flag], -1, dtype=np.float32)


class Absorbing(gymnasium.Wrapper):
    """Fills an episode up to its time limit with one absorbing state, whose reward is learned with the rest.

    `imitation` asks for episodes of one length, since an end would otherwise leak the task.
    """

    def __init__(self, task: str) -> None:
        super().__init__(gymnasium.make(task))
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (self.observation_space.shape[0] + 1,))
        self.limit = gymnasium.spec(task).max_episode_steps

    def reset(self, **options) -> tuple:
        self.seen, self.ended, self.left = self.env.reset(**options)[0], False, self.limit
        return marked(self.seen), {}

    def step(self, action: np.ndarray) -> tuple:
        paid, self.left = 0.0, self.left - 1
        if not self.ended:
            self.seen, paid, self.ended = self.env.step(action)[:3]
        return marked(self.seen, self.ended), paid, False, not self.left, {}


def copies(task: str, count: int) -> DummyVecEnv:
    return DummyVecEnv([lambda: Monitor(Absorbing(task))] * count)


def padded(rows: dict, task: str, rng: np.random.Generator) -> Transitions:
    """The demonstrations as `Absorbing` would have shown them, with random actions after an end."""
    lengths = np.bincount(rows["episode_ids"])[rows["episode_ids"]]
    left = (gymnasium.spec(task).max_episode_steps - lengths) * rows["terminals"]
    rest = marked(rows["next_observations"].repeat(left, 0), True)
    before = np.concatenate([marked(rows["observations"]), rest])
    after = np.concatenate([marked(rows["next_observations"], rows["terminals"]), rest])
    actions = np.concatenate([rows["actions"], rng.choice(rows["tried"], len(rest))])
    return Transitions(before, actions, np.array([{}] * len(actions)), after, np.zeros(len(actions), bool))


def reusable(learner: AIRL | GAIL, points: np.ndarray, tried: np.ndarray) -> np.ndarray:
    """The reward [A, S] that is meant for reuse, less the absorbing state's. It reads no next state."""
    seen = np.concatenate([marked(points), marked(points[:1], True)])
    actions, goes_on = (np.repeat(each[None], len(seen), 0) for each in tried), np.zeros(len(seen), bool)
    rewards = np.array([learner.reward_test.predict(seen, each, seen, goes_on) for each in actions])
    return rewards[:, :-1] - rewards[:, -1].mean()


def make_learner(rows: dict, method: str, task: str, seed: int, folder: str) -> AIRL | GAIL:
    env = copies(task, COPIES)
    agent = PPO("MlpPolicy", env, 1e-3, 128, 256, 5, gamma=0.95, ent_coef=0.01, seed=seed)
    spaces, scaled = (env.observation_space, env.action_space), {"normalize_input_layer": RunningNorm}
    if method == "AIRL":
        kind, reward = AIRL, BasicShapedRewardNet(*spaces, use_action=False, discount_factor=0.99, **scaled)
    else:
        kind, reward = GAIL, BasicRewardNet(*spaces, **scaled)
    return kind(
        demonstrations=padded(rows, task, np.random.default_rng(seed)),
        demo_batch_size=512,
        n_disc_updates_per_round=8,
        venv=env,
        gen_algo=agent,
        reward_net=reward,
        log_dir=folder,
        custom_logger=configure(folder, []),
    )


def main(given: str, written: str, method: str, task: str, seed: str, *budgets: str) -> None:
    torch.set_num_threads(1)
    torch.manual_seed(int(seed))
    rows, figures, rewards, seconds = dict(np.load(given)), [], [], 0.0
    with tempfile.TemporaryDirectory() as folder:
        learner = make_learner(rows, method, task, int(seed), folder)
        for budget in map(int, budgets):
            started = time.process_time()
            learner.train(budget - learner.gen_algo.num_timesteps)
            seconds += time.process_time() - started
            world = copies(task, EPISODES)
            world.seed(1000 * (int(seed) + 1))
            earned = evaluate_policy(learner.policy, world, EPISODES)[0]
            figures.append((learner.gen_algo.num_timesteps, seconds, earned))
            rewards.append(reusable(learner, rows["points"], rows["tried"]))
    np.savez(written, figures=figures, rewards=rewards)


if __name__ == "__main__":
    main(*sys.argv[1:])
