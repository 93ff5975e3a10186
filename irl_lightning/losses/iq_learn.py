"""IQ-Learn: Garg, Chakraborty, Cundy, Song and Ermon (2021). One Q-function stands for policy and reward.

With the implied reward r = Q(s,a) − βV(s′), the two objectives over the expert's rows are

    chi2:    −E[Q(s,a) − V(s)] + E[r²] / (4α)
    simple:  −E[r] + (1 − β) E[V(s₀)]

With other rows beside the expert's, and μ the mixture of the two, the objective is

    −E[r] + E_μ[V(s) − βV(s′)] + E_μ[r²] / (4α)
"""

from dataclasses import replace

import torch
from torch import Tensor

from irl_lightning.data.batch import Batch
from irl_lightning.losses.terms import choice_term, masked, mean, taken

ALPHA_PER_ROW = 50.0  # the penalty then weighs as much as a normal prior of s.d. 10 on the reward


def implied_square(q: Tensor, next_value: Tensor, batch: Batch, discount: float) -> Tensor:
    """E[r²]. A row whose outcome is unknown has no implied reward, and adds nothing."""
    return mean(batch.has_next * (taken(q, batch) - discount * next_value).square(), batch)


def iq_learn_loss(
    q: Tensor, next_value: Tensor, batch: Batch, *, discount: float, alpha: float
) -> dict[str, Tensor]:
    """The terms `choice` and `chi2`, for Q(s,·) [N, A] and V(s′) [N]. Both keep their gradients."""
    return {
        "choice": choice_term(q, batch),
        "chi2": implied_square(q, next_value, batch, discount) / (4 * alpha),
    }


def simple_iq_learn_loss(
    q: Tensor, next_value: Tensor, batch: Batch, *, discount: float, shares: tuple[float, float] | None = None
) -> dict[str, Tensor]:
    """The terms `reward` and `start`, for Q(s,·) [N, A] and V(s′) [N]. Both keep their gradients.

    Args:
        shares: Of all the data's weight, the share on rows with a known outcome, and that on rows that open
            an episode. By default they are the batch's own.
    """
    known, opens = batch.has_next.to(q.dtype), (batch.first / batch.weights.clamp(min=1e-30)).to(q.dtype)
    known_share, open_share = shares or [mean(rows, batch).clamp(min=1e-30) for rows in (known, opens)]
    reward, value = taken(q, batch) - discount * next_value, masked(q, batch.available).logsumexp(1)
    return {
        "reward": -mean(known * reward, batch) / known_share,
        "start": (1 - discount) * mean(opens * value, batch) / open_share,
    }


def density_iq_learn_loss(
    log_policy: Tensor, value: Tensor, next_value: Tensor, batch: Batch, *, discount: float, alpha: float
) -> dict[str, Tensor]:
    """`iq_learn_loss` from Q = V + log π, for continuous actions or for tokens. Each tensor is [N]."""
    reward = value + log_policy - discount * next_value
    return {
        "choice": -mean(log_policy, batch),
        "chi2": mean(batch.has_next * reward.square(), batch) / (4 * alpha),
    }


def mixed_iq_learn_loss(
    q: Tensor,
    value: Tensor,
    next_value: Tensor,
    batch: Batch,
    *,
    expert: Tensor,
    discount: float,
    alpha: float,
) -> dict[str, Tensor]:
    """The terms `reward`, `start` and `chi2`, for a batch of the expert's rows and of others.

    The penalty covers them all, which keeps the reward to a few times α. An end counts as a row that repeats
    for ever, whose reward is (1 − β)Q. Otherwise a learner whose rewards are negative would hurry to end its
    episodes (Al-Hafez et al. 2023).

    Args:
        q: Q(s,a) of the actions taken. It is [N], as V(s) and V(s′) are.
        expert: Which rows [N] are the expert's.
    """
    known = replace(batch, weights=batch.weights * batch.has_next)
    reward, repeats = q - discount * next_value, torch.where(batch.continues, 1.0, 1 - discount)
    return {
        "reward": -mean(reward, replace(known, weights=known.weights * expert)),
        "start": mean(value - discount * next_value, known),
        "chi2": mean(repeats * reward.square(), known) / (4 * alpha),
    }
