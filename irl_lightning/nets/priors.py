"""A prior on a network's weights, as its negative log in nats.

It is the log of a squared size, as it would be if a normal prior's variance were itself learned. So it
pulls hard on what is nearly zero, and hardly at all on what the data have made large.
"""

import torch
from torch import Tensor

from irl_lightning.nets.modes import without_autocast
from irl_lightning.recipe import RECIPE

SMALL = 0.01  # a squared size below which the pull is that of a fixed normal prior


def few_directions(weights: Tensor) -> Tensor:
    """For a layer's weights [units, inputs]: a price for each mixture of the inputs that it reads."""
    with without_autocast(weights.device):
        gram = weights.T @ weights if weights.shape[0] > weights.shape[1] else weights @ weights.T
        identity = torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
        log_determinant = 2 * torch.linalg.cholesky_ex(gram / SMALL + identity)[0].diagonal().log().sum()
        return RECIPE.direction_price * log_determinant
