"""What the methods share that score the expert's transitions against a generator's.

An episode that ends moves to an absorbing state, which is scored like any other (Kostrikov et al. 2019). So
the data decide whether ending is good, and the sign of a formula does not.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from irl_lightning.data.batch import Batch


class Scored(NamedTuple):
    """The scores [M] of some rows, and each row's weight [M] on the expert's side and on the generator's."""

    scores: Tensor
    expert: Tensor
    generator: Tensor


def with_absorbing(scores: Tensor, absorbing: Tensor, batch: Batch, n_expert: int) -> Scored:
    """Append the absorbing state's score, which weighs as much on each side as that side's ending rows.

    The batch's first `n_expert` rows are the expert's. Each side's own rows weigh 1 in all, and a row whose
    outcome is unknown weighs nothing.
    """
    weights = batch.weights.to(scores.dtype) * batch.has_next
    is_expert = torch.arange(len(batch), device=scores.device) < n_expert
    sides = torch.stack([weights * is_expert, weights * ~is_expert])
    sides = sides / sides.sum(1, keepdim=True).clamp(min=1e-30)
    sides = torch.cat([sides, (sides * ~batch.continues).sum(1, keepdim=True)], 1)
    return Scored(torch.cat([scores, absorbing.to(scores.dtype).reshape(1)]), *sides)


def discriminator_term(rows: Scored) -> Tensor:
    """−E_expert[log D] − E_generator[log(1 − D)], where the scores are the logits of D."""
    return (rows.expert * softplus(-rows.scores) + rows.generator * softplus(rows.scores)).sum()


def size_term(rows: Scored) -> Tensor:
    """The mean square of the scores over both sides. It bounds them where only one side goes."""
    return ((rows.expert + rows.generator) * rows.scores.square()).sum() / 2
