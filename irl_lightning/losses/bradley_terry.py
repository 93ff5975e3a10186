"""Preferences: Bradley and Terry (1952), with the ties of Rao and Kupper (1967).

Let d be the first segment's return less the second's, and θ the least lead that a judge notices:

    P(first) = sigmoid(d − θ)        P(second) = sigmoid(−d − θ)        P(tie) = the rest
"""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid


def preference_log_likelihood(lead: Tensor, preference: Tensor, threshold: Tensor) -> Tensor:
    """Return the log-likelihood [M] of each judgement. One of exactly 0.5 is a tie, and any other a share."""
    first, second = logsigmoid(lead - threshold), logsigmoid(-lead - threshold)
    tie = first + second + torch.expm1(2 * threshold).clamp(min=1e-12).log()
    return torch.where(preference == 0.5, tie, preference * first + (1 - preference) * second)
