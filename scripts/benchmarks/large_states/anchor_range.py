"""The path under new dynamics, for other anchor rewards and discounts, against its exact solution."""

import time
from copy import copy
from typing import Any

import numpy as np
import torch
from benchmarks import shared
from benchmarks.large_states.what_if import PERIODS, question, true_path, with_other_moves
from benchmarks.problems import FIRST_REPORTED_SEED, Case

import irl_lightning as irl

FAMILY, OTHER_DISCOUNT, SLOPE = "binary", 0.6, 0.5


def true_change(case: Case, known: torch.Tensor, discount: float) -> np.ndarray:
    """The change in the shares, for the reward that explains the true policy if the anchor pays `known`."""
    mdp, other = case.env.mdp, copy(case)
    log_policy = irl.solve(mdp).policy.log()
    anchor = torch.eye(mdp.n_actions, dtype=torch.float64)[[0] * mdp.n_states]
    value = mdp.transitions.resolvent(anchor, discount).solve(known - log_policy[:, 0])
    reward = value[:, None] + log_policy - discount * mdp.transitions.expect(value)
    other.env = copy(case.env)
    other.env.mdp = mdp.replace(reward=reward, discount=discount)
    changed = with_other_moves(other.env).mdp
    return true_path(other, changed, [True] * PERIODS) - true_path(other, changed, [False] * PERIODS)


def measure(seed: int) -> list[list[Any]]:
    case = Case(FAMILY, seed, 100_000)
    result = shared.fit(irl.GLADIUS(**case.anchor), case.data())
    parts, arguments = case.env.state, question(case, "dynamics", 0)[0]
    working = torch.tensor(case.env.mdp.states[parts].sum(axis=1).to_numpy(float))
    rewards = {f"{slope} * ({' + '.join(parts)})": slope for slope in (-SLOPE, 0, SLOPE)}
    started = time.process_time()
    answer = result.counterfactual(
        **arguments, anchor_rewards=list(rewards), discounts=[OTHER_DISCOUNT, case.env.discount]
    )
    paths = answer.range.loc["path"]
    print(f"Seed {seed}: {time.process_time() - started:.0f} CPU seconds for the answer and its range\n")
    rows = []
    for (reward, discount), column in zip(answer.cases, paths.columns[3:], strict=True):
        truth = true_change(case, rewards[reward] * working, discount).ravel()
        gaps = (np.abs(each - truth).max() for each in (0, paths[column], paths["change"]))
        rows.append([seed, rewards[reward], discount, *(f"{gap:.3f}" for gap in gaps)])
    return rows


def run(seeds: int = 1) -> None:
    rows = [row for seed in range(seeds) for row in measure(FIRST_REPORTED_SEED + seed)]
    shared.header("seed", "slope", "discount", "peak", "error", "error of the plain answer")
    for row in rows:
        shared.row(*map(str, row))
