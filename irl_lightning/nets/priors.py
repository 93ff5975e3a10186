"""Priors on a network's weights, as their negative logs in nats.

Each is the log of a squared size, as it would be if a normal prior's variance were itself learned. So it
pulls hard on what is nearly zero, and hardly at all on what the data have made large.
"""

import torch
from torch import Tensor

from irl_lightning.nets.modes import without_autocast

DIRECTION_NATS, INPUT_NATS = 8.0, 0.7
SMALL = 0.01  # a squared size below which the pull is that of a fixed normal prior


def few_directions(weights: Tensor) -> Tensor:
    """For a layer's weights [units, inputs]: a price for each mixture of the inputs that it reads."""
    with without_autocast(weights.device):
        gram = weights.T @ weights if weights.shape[0] > weights.shape[1] else weights @ weights.T
        identity = torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
        return (
            2 * DIRECTION_NATS * torch.linalg.cholesky_ex(gram / SMALL + identity)[0].diagonal().log().sum()
        )


def few_inputs(weights: Tensor) -> Tensor:
    """For a layer's weights [units, inputs]: a price for each input that it reads."""
    return INPUT_NATS * (weights.square().sum(0) / SMALL).log1p().sum()
