"""The simplest reward model has only a policy, whose log probabilities stand in for Q and the reward."""

from typing import Any

import torch
from torch import Tensor, nn

from irl_lightning.data import Schema
from irl_lightning.data.batch import Batch, Observations
from irl_lightning.dp import log_policy
from irl_lightning.models.actions import ContinuousActions, DiscreteActions
from irl_lightning.nets.design import Design
from irl_lightning.nets.heads import make_network
from irl_lightning.nets.tables import QTable


class PolicyModel(nn.Module):
    """A policy network, and the action head that reads its outputs.

    The methods that take a batch serve training, and answer in units of σ. Those that take states [N, D]
    serve prediction, and answer in the user's units.

    Args:
        q: "neural", "linear", "tabular", or a module that gives features.
        extra_outputs: The number of outputs that follow those which the head reads.
    """

    values: Any  # the value network, or None
    closed_form: Any  # the last layers that are solved in closed form, or None

    def __init__(
        self,
        schema: Schema,
        actions: DiscreteActions | ContinuousActions,
        q: str | nn.Module,
        design: Design,
        scale: float,
        extra_outputs: int = 0,
    ) -> None:
        super().__init__()
        self.schema, self.scale, self.actions = schema, scale, actions
        self.values = self.closed_form = None
        self.policy: Any
        if q == "tabular":
            self.policy = QTable(schema, actions.size + extra_outputs)
        else:
            encoder = None if q == "linear" else q
            self.policy = make_network(schema, actions.size + extra_outputs, encoder, design, [0])
            self.policy.start_at(0, actions.start())

    def squash(self, outputs: Tensor) -> Tensor:
        """Turn the network's raw outputs into those that the head reads."""
        return outputs

    def outputs(self, observations: Observations) -> Tensor:
        return self.squash(self.policy(observations))

    def log_policy(self, batch: Batch) -> Tensor:
        """Return the log probability or density [N] of the actions taken."""
        return self.actions.log_policy(self.outputs(batch.observations), batch.actions, batch.available)

    def forward(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """Return Q and the reward [N, A] of every discrete action."""
        q = self.scale * log_policy(self.outputs(states))
        return q, q

    def at_actions(self, states: Tensor, actions: Tensor) -> dict[str, Tensor]:
        """Return the "reward", "q", "value" and "log_policy" [N] at one action for each state."""
        fit = self.actions.log_policy(self.outputs(states), actions)
        return self.in_units(fit, q=fit, reward=fit, value=torch.zeros_like(fit))

    def in_units(self, log_policy: Tensor, **answers: Tensor) -> dict[str, Tensor]:
        """Put answers that are in units of σ into the form that `at_actions` returns."""
        return {name: self.scale * each for name, each in answers.items()} | {"log_policy": log_policy}

    def logits(self, states: Tensor) -> Tensor:
        """Return Q [N, A] up to a function of the state, which costs less than Q itself."""
        return self.scale * self.outputs(states)

    def basis(self, states: Tensor) -> Tensor:
        """Return features [N, p] for regressions: a constant, the inputs and the network's last layer."""
        learned = self.policy.with_hidden(states)[1].double()
        return torch.cat([torch.ones_like(states[:, :1]), self.policy.inputs(states), learned], 1)
