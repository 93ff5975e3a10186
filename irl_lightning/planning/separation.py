"""Whether the moves in the data can tell one reward from another.

A change to the reward shows in the choices through its discounted future after each action. Learned moves
give even an action that does nothing a small effect, which would pass for information. So the effect is
worked out under the moves of two halves of the rows: it is real if they agree on it.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from irl_lightning.planning.projected import PolicyValues
from irl_lightning.stats.likelihood import outer, scores

LEAST_SIGNAL = 3.0  # times the noise
CELLS = 4_000_000


def signal_and_noise(
    values: PolicyValues, future_slopes: Sequence[Tensor], today: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Return the information [k, k] on k changes to the reward, and what noise in the moves alone would give.

    Args:
        future_slopes: The derivatives [K, p, k] of the plan's futures, under each half's moves.
        today: The derivatives [n, m, k] of the reward on the sample, if it differs between actions.
    """
    one, other = future_slopes
    rows = slice(max(CELLS // (values.policy.shape[1] * one.shape[2]), 1))
    sample, policy = values.sample[rows], values.policy[rows]
    weight = sample.weight[:, None] / sample.weight.sum() * policy
    agreed = sample.future_slopes((one + other) / 2) + (0 if today is None else today[rows])
    disputed = sample.future_slopes((one - other) / 2)
    return outer(weight, scores(policy, agreed)), outer(weight, scores(policy, disputed))


def mostly_noise(signal: Tensor, noise: Tensor) -> Tensor:
    """Say of each parameter [k] whether most of its variance lies along directions with too little signal."""
    units = torch.where(signal.diagonal() > 0, signal.diagonal().sqrt(), 1.0)
    sizes, axes = torch.linalg.eigh(signal / units / units[:, None])
    whiten = axes[:, sizes > 1e-11] / sizes[sizes > 1e-11].sqrt() / units[:, None]
    shares, turn = torch.linalg.eigh(whiten.T @ noise @ whiten)
    variances = (whiten @ turn).square()
    return variances[:, LEAST_SIGNAL * shares > 1].sum(1) > 0.5 * variances.sum(1)
