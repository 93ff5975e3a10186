"""The pieces that the objectives share."""

import torch
from torch import Tensor

from irl_lightning.data.batch import Batch


def mean(values: Tensor, batch: Batch) -> Tensor:
    """The mean of values [N] by the batch's weights; zero if those are."""
    weights = batch.weights.to(values.dtype)
    return (weights * values).sum() / weights.sum().clamp(min=1e-30)


def taken(values: Tensor, batch: Batch) -> Tensor:
    """Of values [N, A], each row's at the action that it took."""
    return values.gather(1, batch.actions[:, None])[:, 0]


def masked(q: Tensor, available: Tensor | None) -> Tensor:
    return q if available is None else q.masked_fill(~available, -torch.inf)


def next_value(next_q: Tensor, batch: Batch) -> Tensor:
    """V(s′) = log Σ exp Q(s′,·) over the open actions, from Q [N, A] at s′; zero after an episode's end."""
    return masked(next_q, batch.next_available).logsumexp(1) * batch.continues


def choice_term(q: Tensor, batch: Batch) -> Tensor:
    """−E[log π(a|s)], for Q [N, A] or any logits."""
    return -mean(taken(masked(q, batch.available).log_softmax(1), batch), batch)


def value_term(expected_value: Tensor, next_value: Tensor, batch: Batch) -> Tensor:
    """½ E[(EV(s,a) − V(s′))²] over the rows whose outcome is known, for EV [N, A]."""
    return regression_term(taken(expected_value, batch), next_value, batch)


def regression_term(fitted: Tensor, target: Tensor, batch: Batch) -> Tensor:
    """½ E[(fitted − target)²] over the rows whose outcome is known. The target [N] gets no gradient."""
    return 0.5 * mean(batch.has_next * (fitted - target.detach()).square(), batch)


def ending_term(logits: Tensor, batch: Batch) -> Tensor:
    """The negative log-likelihood of whether each episode goes on, from the logits [N] that it does."""
    return mean(
        batch.has_next * torch.nn.functional.softplus(torch.where(batch.continues, -logits, logits)), batch
    )
