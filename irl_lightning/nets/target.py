"""A target network."""

from copy import deepcopy
from typing import Any, Self

import torch
from torch import nn


class Target(nn.Module):
    """A copy of a network that follows it slowly, takes no gradient, and stays in evaluation mode."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.copy: Any = deepcopy(network).requires_grad_(False).eval()

    def train(self, mode: bool = True) -> Self:
        return super().train(False)

    @torch.no_grad()
    def follow(self, network: nn.Module, rate: float) -> None:
        """Move the weights by this share of the way to the network's, and take its buffers as they are."""
        torch._foreach_lerp_(list(self.copy.parameters()), list(network.parameters()), rate)
        for own, other in zip(self.copy.buffers(), network.buffers(), strict=True):
            own.copy_(other)
