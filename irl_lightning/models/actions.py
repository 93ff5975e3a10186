"""Discrete and continuous actions behind one interface, so that a reward model need not tell them apart.

Each reads a policy network's outputs [N, ...] and a batch's actions, and answers in units of σ.
"""

from typing import Protocol

import torch
from torch import Tensor

from irl_lightning.nets.density import DensityHead

# Nats below the log density of a typical action. An anchor that is further out would swamp the values.
DEEPEST = 15.0


class Actions(Protocol):
    def log_policy(self, outputs: Tensor, actions: Tensor, available: Tensor | None) -> Tensor:
        """The log probability or density [N] of the actions."""

    def log_anchor(self, outputs: Tensor, available: Tensor | None) -> Tensor:
        """The same for the anchor, as training should take it."""

    def own_value(self, outputs: Tensor, available: Tensor | None) -> Tensor:
        """V(s) [N] as the policy network has it, for a model with no anchor to set it."""

    def code(self, actions: Tensor) -> Tensor:
        """The actions as the value network takes them."""

    def nearness(self, actions: Tensor) -> Tensor:
        """How far each action [N] counts as the anchor, from 0 to 1."""


class DiscreteActions:
    """Actions numbered from 0, with one logit each."""

    def __init__(self, anchor: int) -> None:
        self.anchor = anchor

    @staticmethod
    def _open(logits: Tensor, available: Tensor | None) -> Tensor:
        return logits if available is None else logits.masked_fill(~available, -torch.inf)

    def log_policy(self, outputs: Tensor, actions: Tensor, available: Tensor | None) -> Tensor:
        return self._open(outputs, available).log_softmax(1).gather(1, actions[:, None])[:, 0]

    def log_anchor(self, outputs: Tensor, available: Tensor | None) -> Tensor:
        return outputs[:, self.anchor] - self.own_value(outputs, available)

    def own_value(self, outputs: Tensor, available: Tensor | None) -> Tensor:
        return self._open(outputs, available).logsumexp(1)

    def code(self, actions: Tensor) -> Tensor:
        return actions

    def nearness(self, actions: Tensor) -> Tensor:
        return actions == self.anchor


class ContinuousActions:
    """Vectors of numbers, with a density. The output after the density's is the network's own V(s).

    Args:
        anchor: The anchor in the user's units, [1, K].
    """

    def __init__(self, density: DensityHead, anchor: Tensor) -> None:
        self.density, self.anchor = density, anchor

    def log_policy(self, outputs: Tensor, actions: Tensor, available: Tensor | None) -> Tensor:
        return self.density.log_prob(outputs, actions)

    def log_anchor(self, outputs: Tensor, available: Tensor | None) -> Tensor:
        typical = -(self.density.std.log() + 1.5).sum().to(outputs.dtype)
        return self.density.log_prob(outputs, self.anchor).clamp(min=typical - DEEPEST)

    def own_value(self, outputs: Tensor, available: Tensor | None) -> Tensor:
        return outputs[:, self.density.size]

    def code(self, actions: Tensor) -> Tensor:
        """Each part's distance from the anchor, in standard deviations."""
        return self.density.standardise(actions) - self.density.standardise(self.anchor).to(actions.dtype)

    def nearness(self, actions: Tensor) -> Tensor:
        return (-0.5 * self.code(actions).square().mean(1)).exp()
