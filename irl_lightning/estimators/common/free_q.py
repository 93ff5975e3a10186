"""A Q-function and a reward of free form: their modules, and how predictions are read from them."""

from copy import deepcopy
from typing import Any

import torch
from torch import Tensor

from irl_lightning.estimators.base import Estimator
from irl_lightning.estimators.common.arguments import check_option
from irl_lightning.estimators.common.next_value import NextValue
from irl_lightning.estimators.common.q_function import make_q
from irl_lightning.nets.basis import Splines
from irl_lightning.nets.expression import StateFunction
from irl_lightning.nets.functions import Network, Table


class FreeQ(Estimator):
    """Q = gain · (the Q-network) + basis @ q_weights, and EV = basis @ ev_weights."""

    q_net: Network | Table
    gain: Tensor
    q_weights: Tensor  # [p, A]
    ev_weights: Tensor  # [p, A]

    def __init__(self, arguments: dict[str, Any]) -> None:
        super().__init__(arguments)
        check_option("q", self.given["q"], ["neural", "linear", "tabular"], module=True)
        self.kind = self.given["q"] if isinstance(self.given["q"], str) else "neural"
        self.tabular = self.kind == "tabular"
        self.screen = self.given.get("screen", True)

    def build(self) -> None:
        n_actions, anchor = len(self.schema.actions), self.given["anchor_action"]
        self.anchor = None if anchor is None else self.schema.action_index(anchor, "anchor_action")
        self.anchor_reward = StateFunction(self.given["anchor_reward"], self.schema, "anchor_reward")
        q_net = self.q_net = make_q(self.given["q"], self.schema)
        self.fixed = q_net.inputs if isinstance(q_net, Table) else Splines(q_net.inputs)
        self.ev_net: NextValue | None = None
        if isinstance(q_net, Network) and q_net.trunk is not None:
            self.ev_net = NextValue(q_net.inputs, n_actions, 1, deepcopy(q_net.trunk))
        self.register_buffer("gain", torch.ones((), dtype=torch.float64))
        for name in ("q_weights", "ev_weights"):
            self.register_buffer(name, torch.empty(0, n_actions, dtype=torch.float64))

    def raw_q(self, states: Tensor) -> Tensor:
        """The Q-network's output, which is Q up to a function of the state."""
        return self.to_q(self.q_net(states))

    def to_q(self, outputs: Tensor) -> Tensor:
        return self.scale * outputs

    def known_basis(self, states: Tensor, *learned: Tensor) -> Tensor:
        """The constant, the anchor's reward and the fixed features, then any learned ones."""
        one = torch.ones_like(states[:, :1])
        varying = one * 0 if self.anchor_reward.constant else self.anchor_reward(states)[:, None] / self.scale
        return torch.cat([one, varying, self.fixed(states), *learned], 1)

    def basis(self, states: Tensor) -> Tensor:
        return self.known_basis(states) if self.ev_net is None else self._basis_and_raw_q(states)[0]

    def _basis_and_raw_q(self, states: Tensor) -> tuple[Tensor, Tensor]:
        if self.ev_net is None:
            return self.known_basis(states), self.raw_q(states)
        outputs, hidden = self.q_net.with_hidden(states)
        return self.known_basis(states, hidden, self.ev_net.network.hidden(states)), self.to_q(outputs)

    def forward(self, states: Tensor) -> tuple[Tensor, Tensor]:
        return self._read(*self._basis_and_raw_q(states))

    def logits(self, states: Tensor) -> Tensor:
        return self.raw_q(states) if self.gain else self(states)[0]

    def _read(self, basis: Tensor, q: Tensor) -> tuple[Tensor, Tensor]:
        """Q and the reward, from the basis and the raw Q."""
        if self.anchor is not None:
            q = q - q[:, self.anchor : self.anchor + 1]
        q = self.gain * q + basis @ self.q_weights
        return q, q - self.discount * (basis @ self.ev_weights)

    def knows(self, states: Tensor) -> Tensor:
        return self.fixed(states).sum(1) > 0 if self.tabular else super().knows(states)
