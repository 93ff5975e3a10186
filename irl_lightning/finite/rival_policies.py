"""The policies that max-margin compares on a finite model, and where each spends its time."""

import torch
from torch import Tensor

from irl_lightning.dp import ConvergenceError
from irl_lightning.finite.problem import Problem


def occupancy(problem: Problem, policy: Tensor, start: Tensor) -> Tensor:
    """Return the discounted visits [S, A] to each state and action, from the distribution `start` [S]."""
    return problem.transitions.resolvent(policy, problem.discount).solve_transposed(start)[:, None] * policy


def best_policy(problem: Problem, reward: Tensor) -> Tensor:
    """Find the optimal deterministic policy [S, A] of a problem without shocks, by policy iteration."""
    choice = reward.masked_fill(~problem.available, -torch.inf).argmax(1, keepdim=True)
    for _ in range(len(reward) + 100):  # at worst, the news of a reward travels one state a step
        policy = torch.zeros_like(reward).scatter(1, choice, 1.0)
        value = problem.transitions.resolvent(policy, problem.discount).solve((policy * reward).sum(1))
        q = (reward + problem.future(value)).masked_fill(~problem.available, -torch.inf)
        best, better = q.max(1, keepdim=True)
        gains = best - q.gather(1, choice) > 1e-11 * value.abs().max()  # rounding must not break ties
        if not gains.any():
            return policy
        choice = better.where(gains, choice)
    raise ConvergenceError(
        "Policy iteration did not settle, as rounding hides the gains. Lower the discount."
    )


def expert_policy(counts: Tensor, available: Tensor) -> Tensor:
    """Return each state's frequencies of the actions. A state with no rows gets the overall ones."""
    weight = counts.where(counts.any(1, keepdim=True), (counts.sum(0) / counts.sum() + 1e-12) * available)
    return weight / weight.sum(1, keepdim=True)
