"""The action heads, which let a reward model treat discrete and continuous actions alike.

A head reads the policy network's outputs [N, ...] as a distribution over actions. Values are in units of σ.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from irl_lightning.data import Schema
from irl_lightning.data.batch import Observations
from irl_lightning.data.controls import Controls
from irl_lightning.losses.terms import masked
from irl_lightning.nets.anchors import Anchors, at_positions
from irl_lightning.nets.constants import Constants
from irl_lightning.nets.density import DensityHead
from irl_lightning.nets.values import AroundAnchor, PerAction

# Nats below the log density of a typical action. An anchor that is further out would swamp the values.
DEEPEST = 15.0


class DiscreteActions(nn.Module):
    """A softmax over actions that are numbered from 0.

    Attributes:
        size: The number of outputs that the head reads.
        value_size: The number of further outputs that `own_value` needs.
        position: The anchor's position among the actions, or None unless all states have the same one.
        anchors: Gives each state's anchor. Where there is none, the first action stands in for it.
    """

    value_size = 0

    def __init__(self, n_actions: int, anchors: Anchors | None) -> None:
        super().__init__()
        self.size, self.anchors = n_actions, anchors or Anchors([0])
        self.position = None if anchors is None or anchors.vary else anchors.positions[0]

    def start(self) -> Tensor:
        """Return the outputs [size] that an untrained policy should have."""
        return torch.zeros(self.size)

    def value_head(self) -> PerAction:
        """Make the part of the value network that depends on the action."""
        return PerAction(self.size, self.anchors)

    def log_policy(self, outputs: Tensor, actions: Tensor, available: Tensor | None = None) -> Tensor:
        """Return the log probability [N] of each row's action."""
        return masked(outputs, available).log_softmax(1).gather(1, actions[:, None])[:, 0]

    def log_anchor(
        self,
        outputs: Tensor,
        observations: Observations,
        available: Tensor | None = None,
        *,
        floored: bool = True,
    ) -> Tensor:
        """Return the log probability [N] of the anchor. Only a density needs to be `floored`."""
        return at_positions(outputs, self.anchors(observations)) - self.own_value(outputs, available)

    def own_value(self, outputs: Tensor, available: Tensor | None = None) -> Tensor:
        """Return V(s) [N] as the policy network has it, for a model with no anchor to set it."""
        return masked(outputs, available).logsumexp(1)

    def code(self, actions: Tensor) -> Tensor:
        """Return the actions in the form that the value network takes."""
        return actions

    def nearness(self, actions: Tensor, observations: Observations) -> Tensor:
        """Return how far each action [N] counts as its state's anchor, from 0 to 1."""
        return actions == self.anchors(observations)

    def likeliest(self, outputs: Tensor) -> Tensor:
        return outputs.argmax(1)

    def sample(self, outputs: Tensor) -> Tensor:
        return outputs.softmax(1).multinomial(1)[:, 0]


class ContinuousActions(Constants):
    """A density over vectors of numbers. Its members mean what those of `DiscreteActions` do.

    No row takes exactly the anchor, so rows count as the anchor by a kernel of their distance from it.
    """

    value_size, position = 1, None
    anchor: Tensor  # [1, K] in the user's units; the mean action if there is no anchor

    def __init__(self, controls: Controls, anchor_action: Any) -> None:
        super().__init__()
        point = np.ravel(controls.mean if anchor_action is None else anchor_action)
        if point.dtype.kind not in "iuf" or len(point) != len(controls):
            raise ValueError(
                f"anchor_action must be {len(controls)} number(s), one for each of {list(controls.names)}; "
                f"got {anchor_action!r}."
            )
        anchor = controls.check(point[None], lambda _: "anchor_action")
        self.register_constant("anchor", anchor, persistent=False)
        self.density = DensityHead(controls)
        self.size = self.density.size

    def start(self) -> Tensor:
        return self.density.start()

    def value_head(self) -> AroundAnchor:
        return AroundAnchor(self.density.parts)

    def log_policy(self, outputs: Tensor, actions: Tensor, available: Tensor | None = None) -> Tensor:
        return self.density.log_prob(outputs, actions)

    def log_anchor(
        self,
        outputs: Tensor,
        observations: Observations,
        available: Tensor | None = None,
        *,
        floored: bool = True,
    ) -> Tensor:
        log_density = self.density.log_prob(outputs, self.anchor)
        typical = -(self.density.std.log() + 1.5).sum().to(outputs.dtype)
        return log_density.clamp(min=typical - DEEPEST) if floored else log_density

    def own_value(self, outputs: Tensor, available: Tensor | None = None) -> Tensor:
        return outputs[:, self.size]

    def code(self, actions: Tensor) -> Tensor:
        """Return each part's distance from the anchor, in standard deviations."""
        return self.density.standardise(actions) - self.density.standardise(self.anchor).to(actions.dtype)

    def nearness(self, actions: Tensor, observations: Observations) -> Tensor:
        return (-0.5 * self.code(actions).square().mean(1)).exp()

    def likeliest(self, outputs: Tensor) -> Tensor:
        return self.density.mode(outputs)

    def sample(self, outputs: Tensor) -> Tensor:
        return self.density.sample(outputs)


def make_head(schema: Schema, anchor_action: Any = None) -> DiscreteActions | ContinuousActions:
    """Make the head for the schema's kind of action. `Anchors` may stand in place of a single action."""
    if schema.controls:
        return ContinuousActions(schema.controls, anchor_action)
    if not isinstance(anchor_action, Anchors | None):
        anchor_action = Anchors([schema.action_index(anchor_action, "anchor_action")])
    return DiscreteActions(len(schema.actions), anchor_action)
