"""Pendulum from ten episodes: the return, what the reward says of other policies, and the size of Q."""

import gymnasium
import numpy as np
from benchmarks import shared
from benchmarks.agents import demonstrations
from benchmarks.problems import FIRST_REPORTED_SEED

import irl_lightning as irl

TASK, STEPS, EPISODES, RANDOM_EPISODES = "Pendulum-v1", 2000, 100, 40
CHANCES = np.linspace(0, 1, 30)  # of a random action, one for each episode of mixed quality
METHODS = ("online", "with random episodes as non_expert", "offline", "behaviour cloning")
LONGER = "online, ten times as long"


def roll(act, chances: np.ndarray, seed: int) -> dict[str, np.ndarray]:
    """An episode for each chance of a random action in place of `act`'s, as [steps, episodes, ...]."""
    env, rng, rows = gymnasium.make_vec(TASK, len(chances)), np.random.default_rng(seed), []
    observations = env.reset(seed=seed)[0]
    for _ in range(env.spec.max_episode_steps):
        random = rng.uniform(-2, 2, (len(chances), 1))
        actions = np.where((rng.random(len(chances)) < chances)[:, None], random, act(observations))
        following, rewards, terminals = env.step(actions)[:3]
        rows.append((observations, actions, following, terminals, rewards))
        observations = following
    names = ("observations", "actions", "next_observations", "terminals", "rewards")
    return dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))


def flat(episodes: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: each.reshape(-1, *each.shape[2:]) for name, each in episodes.items()}


def measure(method: str, seed: int) -> list[float]:
    seed += FIRST_REPORTED_SEED
    others = flat(roll(lambda _: 0.0, np.ones(RANDOM_EPISODES), seed)) if "non_expert" in method else None
    expert = demonstrations.thinned(TASK, 10, 1, seed)
    data = irl.TransitionDataModule(expert, action_bounds=(-2, 2), non_expert=others)
    model = irl.IQLearn(discount=0.99, env=TASK if "online" in method else None, state_only=True)
    steps = STEPS * (10 if method == LONGER else 1) if "online" in method or others else -1
    rollouts = irl.Rollouts(TASK, episodes=EPISODES, seed=1000 * (seed + 1))
    model = irl.BehaviorCloning() if method == "behaviour cloning" else model
    result = shared.fit(model, data, seed=seed, max_steps=steps, callbacks=[rollouts])

    mixed = roll(
        lambda observations: result.predict(observations)[["likeliest_a0"]].to_numpy(), CHANCES, seed
    )
    rows, true = (flat(mixed)["observations"], flat(mixed)["actions"]), mixed["rewards"].sum(0)
    rewards = (result.reward if method == "behaviour cloning" else result.implied_reward), result.reward
    correlations = [np.corrcoef(each(*rows).reshape(-1, len(true)).sum(0), true)[0, 1] for each in rewards]
    return [
        demonstrations.share(TASK, rollouts.returns.mean()),
        *correlations,
        np.abs(result.q(rows[0], actions=rows[1])).max(),
    ]


def run(seeds: int = 3) -> None:
    print("Random actions earn {:.0f}, and the expert {:.0f}.\n".format(*demonstrations.bounds(TASK)))
    shared.header("IQ-Learn", "share, %", "correlation, r(s,a)", "correlation, r(s)", "largest Q, in size")
    cases = [(LONGER, 0), *((method, seed) for method in METHODS for seed in range(seeds))]
    found = list(zip(cases, shared.in_parallel(measure, cases), strict=True))
    for method in (METHODS[0], LONGER, *METHODS[1:]):
        columns = np.array([figures for case, figures in found if case[0] == method]).T
        shared.row(
            method,
            *(", ".join(f"{x:.{d}f}" for x in each) for each, d in zip(columns, (0, 2, 2, 0), strict=True)),
        )
