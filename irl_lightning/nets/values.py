"""The network of the expected next value: EV(s,a) = P(the episode goes on | s,a) · E[V(s′) | it does, s,a].

The two factors are learned apart. An end takes away the whole of V(s′), which in a regression of EV itself
would swamp the small differences between actions that the reward depends on.
"""

from copy import deepcopy
from typing import NamedTuple

import torch
from torch import Tensor, nn

from irl_lightning.data import Schema
from irl_lightning.data.batch import Observations
from irl_lightning.nets.action_head import ActionHead
from irl_lightning.nets.anchors import Anchors, at_positions
from irl_lightning.nets.constants import Constants
from irl_lightning.nets.design import Design
from irl_lightning.nets.heads import make_network

SLOPE_HIDDEN, BORROWED_ENDS = (64, 64), 3


class PerAction(nn.Module):
    """A function of a discrete action: an output that all the actions share, plus one for each."""

    def __init__(self, n_actions: int, anchors: Anchors) -> None:
        super().__init__()
        self.size, self.anchors = 1 + n_actions, anchors

    def build(self, width: int) -> None:
        """It has no weights of its own."""

    def at_anchor(self, outputs: Tensor, observations: Observations) -> Tensor:
        return outputs[:, 0] + at_positions(outputs[:, 1:], self.anchors(observations))

    def shared(self, outputs: Tensor, observations: Observations) -> Tensor:
        """The shared output [N], plus any jumps from one state's anchor to another's."""
        if not self.anchors.vary:
            return outputs[:, 0]
        return self.at_anchor(outputs, observations) - outputs[:, 1 + self.anchors.actions].mean(1)

    def forward(self, outputs: Tensor, features: Tensor, actions: Tensor | None) -> Tensor:
        """[N] at the actions, or [N, A] at all of them."""
        every = outputs[:, :1] + outputs[:, 1:]
        return every if actions is None else every.gather(1, actions[:, None])[:, 0]


class AroundAnchor(nn.Module):
    """A function of a continuous action: its value at the anchor, plus (a − a*) · slopes(s,a)."""

    def __init__(self, parts: int) -> None:
        super().__init__()
        self.size, self.parts = 2 + parts, parts

    def build(self, width: int) -> None:
        self.bend = ActionHead(width, self.parts, self.parts, SLOPE_HIDDEN)

    def at_anchor(self, outputs: Tensor, observations: Observations | None = None) -> Tensor:
        return outputs[:, 0] + outputs[:, 1]

    def shared(self, outputs: Tensor, observations: Observations) -> Tensor:
        return outputs[:, 0]

    def forward(self, outputs: Tensor, features: Tensor, actions: Tensor | None) -> Tensor:
        """[N], at actions [N, K] that are standardised and measured from the anchor."""
        assert actions is not None
        slopes = outputs[:, 2:] + self.bend(features, actions)
        return self.at_anchor(outputs) + (actions.to(outputs.dtype) * slopes).sum(1)


def survival_odds(going: Tensor, ending: Tensor) -> Tensor:
    """Each action's odds of going on, from the counts [A] of its rows that do and that do not.

    An action borrows a few ends' worth from the others, unless it has only ever ended an episode.
    """
    final = (going == 0) & (ending > 0)
    pooled = (going.sum() + 0.01) / (ending[~final].sum() + 0.01)
    return torch.where(final, 0.01 / ending, (going + BORROWED_ENDS * pooled) / (ending + BORROWED_ENDS))


class Outlook(NamedTuple):
    """What the value network says of N states. Values leave out its `constant`, and are in units of σ."""

    level: Tensor  # what Q(s,a*) takes the next value to be; only training uses it
    at_anchor: Tensor  # E[V(s′) | the episode goes on, s,a*]
    at_actions: Tensor  # the same at the actions asked for
    logits: Tensor | None  # of going on after those actions; None where episodes never end
    state_reward: Tensor  # a spare output, for a reward of the state alone


class ValueNetwork(Constants):
    """It has its own copy of the encoder, so that nothing which suits the policy holds the values back.

    Its outputs are the level's own part, a spare one, those of `head`, and any of `survival`.
    """

    constant: Tensor  # added to all the values, in float64 since it is of the order of 1/(1 − β)
    unit: Tensor  # what an output of 1 stands for

    def __init__(
        self, schema: Schema, encoder: nn.Module | str, design: Design, head: PerAction | AroundAnchor
    ) -> None:
        super().__init__()
        self.head, self.survival = head, deepcopy(head) if design.ends else None
        blocks = [3, 3 + head.size][: 1 + design.ends]  # where the outputs for each action begin
        self.body = make_network(schema, 2 + head.size * len(blocks), deepcopy(encoder), design, blocks)
        for each in filter(None, (self.head, self.survival)):
            each.build(self.body.width)
        self.register_constant("constant", torch.zeros((), dtype=torch.float64))
        self.register_constant("unit", torch.ones(()))

    def start_survival(self, logits: Tensor) -> None:
        """Start the logits of going on at one number, or at one for each discrete action."""
        self.body.start_at(3 + self.head.size, logits)

    def _split(self, outputs: Tensor, observations: Observations) -> tuple[Tensor, Tensor, Tensor]:
        """The level [N], and the outputs of `head` and of `survival`."""
        values, logits = outputs[:, 2 : 2 + self.head.size], outputs[:, 2 + self.head.size :]
        # The level builds on what all the rows have taught the shared output, and does not disturb that.
        return self.unit * (self.head.shared(values.detach(), observations) + outputs[:, 0]), values, logits

    def forward(self, observations: Observations, actions: Tensor | None = None) -> Outlook:
        """At these actions, as the heads take them, or else at all the discrete ones."""
        outputs, features = self.body.with_hidden(observations)
        level, values, logits = self._split(outputs, observations)
        return Outlook(
            level,
            self.unit * self.head.at_anchor(values, observations),
            self.unit * self.head(values, features, actions),
            None if self.survival is None else self.survival(logits, features, actions),
            outputs[:, 1],
        )

    def after_anchor(self, observations: Observations) -> tuple[Tensor, Tensor, Tensor | float]:
        """The `level` and `at_anchor` of an `Outlook`, and the chance of going on after the anchor."""
        level, values, logits = self._split(self.body(observations), observations)
        chance = 1.0 if self.survival is None else self.survival.at_anchor(logits, observations).sigmoid()
        return level, self.unit * self.head.at_anchor(values, observations), chance

    def expected(self, outlook: Outlook) -> Tensor:
        """EV in float64, at the actions that the outlook is of."""
        value = outlook.at_actions.double() + self.constant
        return value if outlook.logits is None else value * outlook.logits.double().sigmoid()
