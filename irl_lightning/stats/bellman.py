"""How far a fit's Bellman errors differ between the actions of a state, judged from noisy TD errors.

A row's TD error is its Bellman error plus the surprise in V(s′), which is usually far larger. Its mean square
would therefore favour a V that is too flat. Here the TD errors are regressed on a few features, and the share
that noise alone would explain is taken off.

Each feature is a function of the state times a contrast of the action, whose mean under the policy is zero.
So an error that all the actions of a state share is left out, as it is from the reward.
"""

from typing import NamedTuple

import torch
from torch import Tensor

MOST_FEATURES, MOST_STATE_FEATURES = 96, 16


class BellmanError(NamedTuple):
    square: float  # an unbiased estimate of the mean square, which may be negative
    noise: float  # its standard deviation if there is no error


def features(contrasts: Tensor, of_state: Tensor) -> Tensor:
    """The products of contrasts [N, C] with a constant and the leading features of the state [N, F]."""
    contrasts = contrasts[:, :MOST_FEATURES]
    count = min(MOST_FEATURES // max(contrasts.shape[1], 1), MOST_STATE_FEATURES)
    of_state = torch.cat([torch.ones_like(of_state[:, :1]), of_state], 1)[:, :count]
    return (contrasts[:, :, None] * of_state[:, None]).flatten(1)


def moments(errors: Tensor, features: Tensor, counts: Tensor) -> Tensor:
    """Sums [2K + 1, K] over rows with TD errors [N], features [N, K] and counts [N]. They add up."""
    weighted = features.T * counts
    return torch.cat(
        [weighted @ features, (weighted * errors.square()) @ features, (weighted @ errors)[None]]
    )


def bellman_error(sums: Tensor, n_rows: float) -> BellmanError:
    """From the `moments` of so many rows."""
    gram, spread, score = sums.split([sums.shape[1], sums.shape[1], 1])
    scale = gram.diagonal().clamp(min=1e-300).rsqrt()
    sizes, axes = torch.linalg.eigh((scale[:, None] * gram * scale).nan_to_num())
    real = sizes > 1e-8
    whiten = scale[:, None] * axes[:, real] * sizes[real].rsqrt()
    noise = whiten.T @ spread @ whiten
    explained = (score @ whiten).square().sum() - noise.trace()
    return BellmanError(float(explained) / n_rows, float((2 * noise.square().sum()).sqrt()) / n_rows)
