"""Predicted chances beside observed choices, as sums that batches and ranks can add up."""

from typing import Any

import torch
from torch import Tensor

BINS, REACH = 96, 12.0  # of equal width in the log-odds, out to this on either side
JUDGEMENT_BINS = 5


def calibration_sums(policy: Tensor, actions: Tensor, weights: Tensor) -> Tensor:
    """[3, A, bins]: for rows' chances [N, A], each bin's weight, and its expected and observed choices."""
    bins = ((policy.logit().clamp(-REACH, REACH) / REACH + 1) * (BINS - 1) / 2).round().long()
    taken = torch.nn.functional.one_hot(actions, policy.shape[1])
    terms = torch.stack([torch.ones_like(policy), policy, taken]) * weights[:, None]
    return (
        terms.new_zeros(3, BINS, policy.shape[1]).scatter_add(1, bins.expand_as(terms), terms).transpose(1, 2)
    )


def judgement_sums(batch: Any, lead: Tensor, log_likelihood: Tensor) -> Tensor:
    """Return weighted sums [5, bins] over comparisons, by how sure the model is of the segment it favours.

    They are of 1 and of the log-likelihood; and over those that are no tie, of 1, of the model's confidence,
    and of how far the judge agreed.
    """
    confidence, decided = lead.abs().sigmoid(), (batch.preference != 0.5).to(lead.dtype)
    agreed = torch.where(lead > 0, batch.preference, 1 - batch.preference)
    figures = torch.stack(
        [torch.ones_like(lead), log_likelihood, decided, decided * confidence, decided * agreed]
    )
    bins = ((2 * confidence - 1) * JUDGEMENT_BINS).long().clamp(max=JUDGEMENT_BINS - 1)
    return figures.new_zeros(5, JUDGEMENT_BINS).index_add(1, bins, figures * batch.weights).double()


def judgement_figures(sums: Tensor) -> dict[str, float]:
    """Return the figures of `judgement_sums`. The calibration error is the mean gap over the bins."""
    mass, fit, decided, _, agreed = sums.sum(1)
    return {
        "log_likelihood": float(fit / mass),
        "accuracy": float(agreed / decided),
        "calibration_error": float((sums[3] - sums[4]).abs().sum() / decided),
        "rows": float(mass),
    }
