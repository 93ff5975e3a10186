"""Actions as a planner sees them: each is a short code, and each state offers a finite menu of them.

A code's first entry is 1. The planner's expected values are linear in the code.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from irl_lightning.data import Schema
from irl_lightning.nets.density import DensityHead

DRAWS, BROAD_DRAWS = 16, 4  # of a continuous action in each menu, and how many of them ignore the state


class Offer(NamedTuple):
    """The menus of n states, with m actions in each.

    Attributes:
        codes: The actions' codes [n, m, K].
        offsets: What is added to Q [n, m] in a soft maximum. It is −∞ for an action that is closed.
        cloned: The log probabilities [n, m] that the policy network gives.
        taken: The position [n] of each row's own action.
    """

    codes: Tensor
    offsets: Tensor
    cloned: Tensor
    taken: Tensor


class OneHotCode(nn.Module):
    """Discrete actions. The code marks the action, and the menu holds them all."""

    def __init__(self, n_actions: int) -> None:
        super().__init__()
        self.size = 1 + n_actions

    def forward(self, actions: Tensor) -> Tensor:
        places = torch.arange(self.size, device=actions.device)
        return ((places == 0) | (places == actions[..., None] + 1)).double()

    def aimless(self) -> Tensor:
        """Return the policy network's outputs for a random action."""
        return torch.zeros(self.size - 1)

    def every(self, like: Tensor) -> Tensor:
        """Return the codes [n, A, K] of all the actions, for each row of a tensor."""
        return self(torch.arange(self.size - 1, device=like.device)).expand(like.shape[0], -1, -1)

    def offer(self, outputs: Tensor, actions: Tensor, available: Tensor | None, *, own: bool = True) -> Offer:
        """Return the menus at states where the policy network has these outputs."""
        offsets = torch.zeros_like(outputs, dtype=torch.float64)
        offsets = offsets if available is None else offsets.masked_fill(~available, -torch.inf)
        return Offer(self.every(outputs), offsets, (outputs + offsets).log_softmax(1), actions)


class QuadraticCode(nn.Module):
    """Continuous actions. The code holds each standardised part and its square, and the menu is a sample.

    Most draws come from the policy network's density. The offsets undo that, so that the soft maximum over a
    menu estimates the integral over all actions. The likelihood of a row's own action among the draws is then
    that of McFadden's (1978) sampled alternatives, whose maximum is consistent for any number of them.
    """

    def __init__(self, density: DensityHead) -> None:
        super().__init__()
        self.density, self.size = density, 1 + 2 * density.parts

    def forward(self, actions: Tensor) -> Tensor:
        points = self.density.standardise(actions.double())
        return torch.cat([torch.ones_like(points[..., :1]), points, points.square() - 1], -1)

    def aimless(self) -> Tensor:
        return self.density.broad()

    def offer(self, outputs: Tensor, actions: Tensor, available: Tensor | None, *, own: bool = True) -> Offer:
        """Return the menus at states where the policy network has these outputs.

        Args:
            own: Whether each row's own action leads its menu, as the likelihood needs and planning does not.
        """
        density, near = self.density, outputs.detach().double()
        broad = self.aimless().to(near).expand_as(near)
        sources = [broad] * BROAD_DRAWS + [near] * (DRAWS - BROAD_DRAWS)
        menu = [actions.double()] * own + [density.sample(source) for source in sources]
        fits, spreads = (
            torch.stack([density.log_prob(source, each) for each in menu], 1) for source in (near, broad)
        )
        offsets = -torch.logaddexp(fits + math.log(DRAWS - BROAD_DRAWS), spreads + math.log(BROAD_DRAWS))
        first = torch.zeros_like(offsets[:, 0], dtype=torch.long)
        return Offer(self(torch.stack(menu, 1)), offsets, (fits + offsets).log_softmax(1), first)


def make_code(schema: Schema) -> OneHotCode | QuadraticCode:
    """Make the code for the schema's kind of action."""
    return QuadraticCode(DensityHead(schema.controls)) if schema.controls else OneHotCode(len(schema.actions))
