"""Predicted chances beside observed choices, as sums that batches and ranks can add up."""

import torch
from torch import Tensor

BINS, REACH = 96, 12.0  # of equal width in the log-odds, out to this on either side


def calibration_sums(policy: Tensor, actions: Tensor, weights: Tensor) -> Tensor:
    """[3, A, bins]: for rows' chances [N, A], each bin's weight, and its expected and observed choices."""
    bins = ((policy.logit().clamp(-REACH, REACH) / REACH + 1) * (BINS - 1) / 2).round().long()
    taken = torch.nn.functional.one_hot(actions, policy.shape[1])
    terms = torch.stack([torch.ones_like(policy), policy, taken]) * weights[:, None]
    return (
        terms.new_zeros(3, BINS, policy.shape[1]).scatter_add(1, bins.expand_as(terms), terms).transpose(1, 2)
    )
