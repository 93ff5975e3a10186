"""The targets V(s′) of the value network: relative value iteration, with a target network.

A target network that follows slowly makes training a sequence of regressions, each of which the network can
finish. Differences between actions then settle as fast as the states mix. The part of V that an id keeps
whatever it does would take 1/(1 − β) backups, but cancels from the reward. A network that chases its own
outputs strains after that part, and bends the rest to get there.

The common level of V is as slow, and matters if episodes end. It is solved for at every step instead: the
`constant` is the number that gives the targets a mean of zero.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from irl_lightning.data.batch import Batch
from irl_lightning.models.reward import RewardModel
from irl_lightning.nets.constants import Constants
from irl_lightning.nets.modes import without_training_noise
from irl_lightning.nets.target import Target
from irl_lightning.nets.values import Outlook, ValueNetwork

MEMORY = 0.9  # of the running sums, from one step to the next
SLACK = 5.0  # in units of the network's outputs: how far other rows' flows may exceed a batch's
LEAST_VARIANCE = 0.05  # in squared units of the network's outputs, for moves that are certain


class Step(NamedTuple):
    """A batch as the value losses take it. Values leave out the network's constant."""

    outlook: Outlook
    next_value: Tensor  # [N]
    rows: Batch  # `has_next` marks the rows that have a next value to learn from
    nearness: Tensor  # [N] of each action to the anchor
    variance: Tensor  # of a next value about its expectation


class Backup(Constants):
    """The target network and the running sums. Call it on each batch, and `update` once for each step."""

    # Running sums over the rows, by weight: of 1, of the target without the constant, of 1 less the
    # constant's multiple in it, and of the squared error.
    sums: Tensor

    def __init__(self, values: ValueNetwork) -> None:
        super().__init__()
        self.target = Target(values)
        self.register_constant("sums", torch.zeros(4))
        self._noted: Tensor | None = None  # the same sums over the batches since the last update

    def forward(self, model: RewardModel, batch: Batch, live_share: float = 0.0) -> Step:
        """Return a batch's targets. The `live_share` of the next level is the value network's own."""
        values, lookahead = model.values, model.lookahead
        outlook = values(batch.observations, model.actions.code(batch.actions))
        with torch.no_grad(), without_training_noise(model.policy):
            flow = model.flow(batch.next_observations, batch.next_available)
            level, _, chance = self.target.copy.after_anchor(batch.next_observations)
        if live_share:
            level = level.lerp(values.after_anchor(batch.next_observations)[0], live_share)
        # No value exceeds the largest flow kept up for ever. Where the anchor is never taken, the network is
        # extrapolated, and would otherwise feed on its own errors without end.
        most = (torch.cat([flow.abs(), flow.new_zeros(1)]).amax() + SLACK * values.unit) / (1 - lookahead)
        within = (level + self.constant).abs() <= most
        level = level.where(within, (level + self.constant).sign() * most)
        rows = batch if values.survival is None else replace(batch, has_next=batch.continues)
        # V(s′) less the constant c is `rest` − `lost`·c. Taken apart so, nothing is as large as c.
        rest = batch.continues * (flow + lookahead * chance * level)
        lost = 1 - lookahead * chance * (batch.continues & within).to(rest.dtype)
        next_value = rest - lost * self.constant
        if self.training:
            errors = (next_value - outlook.at_actions).square()
            figures = torch.stack([torch.ones_like(lost), rest, lost, errors]).detach()
            sums = (figures * (batch.weights * rows.has_next).to(rest.dtype)).sum(1)
            self._noted = sums if self._noted is None else self._noted + sums
        variance = self.squared_error + LEAST_VARIANCE * values.unit.square()
        return Step(
            outlook, next_value, rows, model.actions.nearness(batch.actions, batch.observations), variance
        )

    @property
    def constant(self) -> Tensor:
        """The common level of the values."""
        return self.sums[1] / self.sums[2].clamp(min=1e-30)

    @property
    def squared_error(self) -> Tensor:
        """The running mean square of the targets about the value network's answers."""
        return self.sums[3] / self.sums[0].clamp(min=1e-30)

    def update(self, values: ValueNetwork, rate: float, all_reduce: Callable[[Tensor], Tensor]) -> None:
        """Take up the batches since the last call, and move the target network by this share of the way."""
        if self._noted is not None:
            self.sums, self._noted = MEMORY * self.sums + all_reduce(self._noted), None
            self.target.follow(values, rate)

    @torch.no_grad()
    def restart(
        self, model: RewardModel, batch: Batch, all_reduce: Callable[[Tensor], Tensor], *, rescale: bool
    ) -> None:
        """Start from the networks as they now are. To `rescale` sizes the outputs to the batch's targets."""
        values, training = model.values, self.training
        self.target.follow(values, 1.0)
        self.training = True
        for _ in range(2):  # the first pass finds the constant, and the second the errors about it
            self._noted = None
            self(model, batch)
            self.sums = torch.zeros_like(self.sums)
            self.update(values, 1.0, all_reduce)
        self.training = training
        # The next batches soon outweigh so small a weight. Training batches are no wider than the weights.
        self.sums = (self.sums / self.sums[0].clamp(min=1e-30)).to(values.unit.dtype)
        if rescale:
            values.unit = self.target.copy.unit = (1 + self.squared_error).sqrt()
