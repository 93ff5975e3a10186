"""A reward of free form that stands in for a `Utility`: its last layer, θ, is passed in."""

from copy import deepcopy
from dataclasses import replace

import torch
from torch import Tensor, nn

from irl_lightning.data import Schema
from irl_lightning.dp.limits import check_dense, check_unknowns
from irl_lightning.nets.inputs import Standardise
from irl_lightning.nets.network import LINEAR_PRIOR_STD, Network

MAX_BUMPS = 128
BUMP_PRIOR_STD = 0.3
_FEWER_WEIGHTS = "Give a utility, set state_only=True, or merge rare actions."


class Bumps(nn.Module):
    """Gaussian bumps, spread over the states and about as wide as the gaps between them."""

    centres: Tensor  # [bumps, F]
    sharpness: Tensor

    def __init__(self, n_inputs: int) -> None:
        super().__init__()
        self.register_buffer("centres", torch.zeros(1, n_inputs))
        self.register_buffer("sharpness", torch.ones(()))

    def prepare(self, inputs: Tensor) -> None:
        """Each new centre is the point of `inputs` [n, F] that lies farthest from those before it."""
        chosen, gaps = [0], (inputs - inputs[0]).square().sum(1)
        while len(chosen) < MAX_BUMPS and gaps.max() > 0:
            chosen.append(int(gaps.argmax()))
            gaps = gaps.minimum((inputs - inputs[chosen[-1]]).square().sum(1))
        self.centres = inputs[chosen].float()
        if len(chosen) > 1:
            squares = torch.cdist(inputs[chosen], inputs[chosen]).square().fill_diagonal_(torch.inf)
            self.sharpness = 1 / squares.amin(1).median().float()

    def forward(self, inputs: Tensor) -> Tensor:
        squares = (inputs[:, None] - self.centres).square().sum(2)
        return BUMP_PRIOR_STD * (-self.sharpness * squares).exp()


class FreeReward(nn.Module):
    """σ times a linear function of the standardised state and of bumps, or of a network's features."""

    linear = False  # to `Problem`, which would otherwise keep features that a network goes on changing

    def __init__(self, kind: str | nn.Module, schema: Schema, scale: float, state_only: bool) -> None:
        super().__init__()
        encoder = Bumps(Standardise(schema).size) if kind == "linear" else deepcopy(kind)
        self.body, self.scale = Network(replace(schema, parts=()), 0, encoder), scale
        self.n_actions = len(schema.actions)
        self.n_outputs = 1 if state_only else self.n_actions

    def prepare(self, states: Tensor) -> Tensor:
        """Adapt to the visited states. Returns the precision [K] of θ's normal prior."""
        self.body.inputs.check(len(states))
        if isinstance(self.body.encoder, Bumps):
            axes = {
                "states": len(states),
                "bumps": min(MAX_BUMPS, len(states)),
                "inputs": self.body.inputs.size,
            }
            check_dense("The distances to the bumps", axes, "Use `bins`, reward='neural' or a utility.")
            self.body.encoder.prepare(self.body.inputs(states))
        precision = torch.ones_like(self.basis(states[:1])[0])
        axes = {"actions": self.n_outputs, "features": len(precision)}
        check_unknowns("A free-form reward", axes, _FEWER_WEIGHTS)
        precision[: 1 + self.body.inputs.size] = LINEAR_PRIOR_STD**-2
        return precision.repeat(self.n_outputs)

    def basis(self, states: Tensor) -> Tensor:
        parts = torch.ones_like(states[:, :1]), self.body.inputs(states), self.body.hidden(states)
        return self.scale * torch.cat(parts, 1)

    def forward(self, states: Tensor, theta: Tensor, available: Tensor | None = None) -> Tensor:
        """As a `Utility`'s. It is finite everywhere, so it has no use for `available`."""
        return (self.basis(states) @ theta.view(self.n_outputs, -1).T).expand(-1, self.n_actions)

    @torch.no_grad()
    def linearise(
        self, states: Tensor, theta: Tensor, available: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """As `Utility.linearise`, with the network held still."""
        axes = {"states": len(states), "actions": self.n_actions, "weights": len(theta)}
        check_dense("The reward's features", axes, f"{_FEWER_WEIGHTS} Or use `bins`.")
        owner = torch.eye(self.n_outputs, dtype=torch.float64).expand(self.n_actions, -1)
        features = (owner[None, :, :, None] * self.basis(states)[:, None, None]).flatten(2)
        return features.new_zeros(features.shape[:2]), features
