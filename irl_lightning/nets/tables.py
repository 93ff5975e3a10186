"""Functions of the state without an encoder: a table, and a Q that is linear in a utility's features.

Like a `Network`, each has `with_hidden` and `penalty`, the negative log of its prior in nats.
"""

from copy import copy

import torch
from torch import Tensor, nn

from irl_lightning.data import Rows, Schema
from irl_lightning.data.batch import Observations
from irl_lightning.nets.constants import Constants
from irl_lightning.nets.inputs import OneHot
from irl_lightning.nets.network import LINEAR_PRIOR_STD
from irl_lightning.nets.utility import Utility


class QTable(Constants):
    """A free number for every state and action."""

    pseudo_counts: Tensor  # [S, A]
    available: Tensor
    units: Tensor  # about each entry's standard error, so that rare states train as fast as common ones

    def __init__(self, schema: Schema, n_outputs: int) -> None:
        super().__init__()
        if n_outputs != len(schema.actions):
            raise ValueError("q='tabular' has one number for each action, and this estimator needs more.")
        self.schema, self.inputs = schema, OneHot()
        self.entries = nn.Parameter(torch.empty(0, 0, dtype=torch.float64))
        for name in ("pseudo_counts", "units"):
            self.register_constant(name, torch.empty(0, 0, dtype=torch.float64))
        self.register_constant("available", torch.empty(0, 0, dtype=torch.bool))

    def prepare(self, rows: Rows, *, at_frequencies: bool, cover: Rows | None = None) -> None:
        """Size the table, and start it at zero or at the log of the observed choice shares.

        It has the states of `cover`, by default the rows'. One that it already has keeps its values.
        """
        before = copy(self.inputs), self.entries.detach() * self.units
        self.inputs.prepare(rows if cover is None else cover)
        member = self.inputs(rows.states).T
        counts = member @ rows.counts()
        self.available = member @ rows.available.double() > 0
        self.pseudo_counts = pseudo_counts(counts, self.available)
        counts = counts + self.pseudo_counts
        shares = torch.where(self.available, counts / counts.sum(1, keepdim=True), 1.0)
        information = (counts * (1 - shares)) / counts.sum()
        self.units = torch.where(information > 0, information.rsqrt(), 1.0)
        start = shares.log() if at_frequencies else torch.zeros_like(counts)
        if before[1].numel():
            known = before[0](self.inputs.table)
            start = torch.where(known.any(1, keepdim=True), known @ before[1], start)
        self.entries = nn.Parameter(start / self.units)

    def with_hidden(self, states: Tensor) -> tuple[Tensor, Tensor]:
        return self(states), states[:, :0]

    def forward(self, observations: Observations) -> Tensor:
        return self.inputs.select(self.schema.flatten(observations), self.entries * self.units)

    def penalty(self) -> Tensor:
        log_policy = (self.entries * self.units).masked_fill(~self.available, -1e30).log_softmax(1)
        return -(self.pseudo_counts * log_policy).sum()


def pseudo_counts(counts: Tensor, available: Tensor) -> Tensor:
    """For each empty cell, the action's overall share of one observation; it keeps log-odds finite."""
    observation = counts[counts > 0].min().clamp(max=1.0)
    share = (counts.sum(0) / counts.sum()).clamp(min=1e-6)
    return observation * share * ((counts == 0) & available)


class UtilityQ(Constants):
    """Linear in the features of a utility."""

    units: Tensor  # [K]: each feature's root mean square, so that the weights are of like size

    def __init__(self, schema: Schema, utility: Utility) -> None:
        super().__init__()
        self.schema, self.utility = schema, utility
        self.weights = nn.Parameter(torch.zeros(len(utility.names), dtype=torch.float64))
        self.register_constant("units", torch.ones(len(utility.names), dtype=torch.float64))

    def prepare(self, rows: Rows) -> None:
        units = self.utility.linearise(rows.states)[1].square().mean((0, 1)).sqrt().clamp(min=1e-300)
        self.weights.data, self.units = self.weights.data / self.units * units, units

    def with_hidden(self, states: Tensor) -> tuple[Tensor, Tensor]:
        return self(states), states[:, :0]

    def forward(self, observations: Observations) -> Tensor:
        states = self.schema.flatten(observations)
        return self.utility(states, self.weights / self.units, self.utility.defined(states))

    def penalty(self) -> Tensor:
        return 0.5 * self.weights.square().sum() / LINEAR_PRIOR_STD**4
