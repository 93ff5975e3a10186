"""Closed forms take an action as two different ones: where it is the anchor, and where it is not.

Each of these slots then has either a known reward or an unknown one in all the states where it is open, and
exactly one anchor's slot is open in each state. With a single anchor, the slots are just the actions.
"""

from dataclasses import replace

import torch
from torch import Tensor

from irl_lightning.data import Rows
from irl_lightning.nets.anchors import Anchors
from irl_lightning.nets.constants import Constants


class Slots(Constants):
    """Called on states [S, D], it gives each action's slot [S, A].

    Args:
        pooled: Give all the anchors one slot, which loses nothing if every state has a feature of its own.

    Attributes:
        size: The number of slots.
        anchored: The anchors' slots.
    """

    of_anchors: Tensor  # [K]
    of_others: Tensor  # [A]

    def __init__(self, anchors: Anchors, n_actions: int, *, pooled: bool) -> None:
        super().__init__()
        extra = [n_actions + (0 if pooled else k) for k in range(len(anchors.positions))]
        slots = extra if anchors.vary else anchors.positions
        self.anchors, self.anchored, self.size = anchors, sorted(set(slots)), max(n_actions, slots[-1] + 1)
        self.register_constant("of_anchors", torch.tensor(slots), persistent=False)
        self.register_constant("of_others", torch.arange(n_actions), persistent=False)

    def forward(self, states: Tensor) -> Tensor:
        own = self.of_anchors.index_select(0, self.anchors.index(states))
        return torch.where(self.of_others == self.anchors(states)[:, None], own[:, None], self.of_others)

    def spread(self, table: Tensor, states: Tensor) -> Tensor:
        """Turn a table [S, A] into one over the slots, with zeros in those that are not in use."""
        return table.new_zeros(len(table), self.size).scatter(1, self(states), table)

    def collect(self, table: Tensor, states: Tensor) -> Tensor:
        """Turn a table over the slots into one [S, A]."""
        return table.gather(1, self(states))

    def recode(self, rows: Rows) -> Rows:
        """Return the rows with slots in place of actions."""
        action = self(rows.states)[rows.index, rows.action]
        return replace(rows, action=action, available=self.spread(rows.available, rows.states))
