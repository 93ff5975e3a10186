"""What a fitted model says at encoded states."""

import torch
from torch import Tensor

from irl_lightning.dp import log_policy, soft_value
from irl_lightning.estimators.base import Estimator
from irl_lightning.inference.states import q_and_reward


def predictions(model: Estimator, states: Tensor, available: Tensor, *periods: Tensor) -> dict[str, Tensor]:
    """The "reward", "q" and "policy" [n, A], and the "value" [n]."""
    q, reward = (each.double() for each in q_and_reward(model, states, *periods))
    return {
        "reward": reward.masked_fill(~available, torch.nan),
        "q": q.masked_fill(~available, -torch.inf),
        "policy": log_policy(q, available, model.scale).exp().masked_fill(~available, 0.0),
        "value": soft_value(q, available, model.scale),
    }
