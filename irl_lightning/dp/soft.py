"""The value and the policy that logit shocks make of Q. Actions lie along the last axis."""

import torch
from torch import Tensor


def soft_value(q: Tensor, available: Tensor | None = None, scale: float = 1.0) -> Tensor:
    """V = σ log Σ exp(Q/σ), over the available actions."""
    return scale * torch.logsumexp(_logits(q, available, scale), dim=-1)


def log_policy(q: Tensor, available: Tensor | None = None, scale: float = 1.0) -> Tensor:
    """log π = (Q − V)/σ, and −inf for an unavailable action."""
    logits = _logits(q, available, scale)
    shifted = logits - logits.detach().amax(dim=-1, keepdim=True)
    log_probability = shifted - shifted.exp().sum(dim=-1, keepdim=True).log()
    # Masking again stops the 0·inf of a term such as π log π from reaching the available actions.
    return log_probability if available is None else torch.where(available, log_probability, -torch.inf)


def _logits(q: Tensor, available: Tensor | None, scale: float) -> Tensor:
    if available is None:
        return q / scale
    return torch.where(available, q / scale, -torch.inf)
