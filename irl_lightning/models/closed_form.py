"""A reward model's last layers, for when they are solved in closed form."""

import torch
from torch import Tensor

from irl_lightning.models.slots import Slots
from irl_lightning.nets.basis import Splines
from irl_lightning.nets.constants import Constants
from irl_lightning.nets.inputs import OneHot


class ClosedForm(Constants):
    """Weights on a basis of p features. Once they are `solved`, they replace the value network:

    Q = gain · logits + basis @ q_weights        EV = basis @ ev_weights

    Args:
        fixed: Gives the features that are not learned, which are splines or an indicator for each state.
        slots: The A columns of the weights. They are the actions, unless the anchor differs between states.
    """

    gain: Tensor
    q_weights: Tensor  # [p, A]
    ev_weights: Tensor  # [p, A]
    implied_weights: Tensor  # [p, A]: IQ-Learn's implied reward is the logits plus basis @ implied_weights

    def __init__(self, fixed: Splines | OneHot, slots: Slots) -> None:
        super().__init__()
        self.fixed, self.slots = fixed, slots
        self.register_empty("implied_weights")
        self.register_constant("gain", torch.ones((), dtype=torch.float64))
        self.clear()

    @property
    def solved(self) -> bool:
        return bool(self.q_weights.numel())

    def clear(self) -> None:
        """Go back to the networks' own answer."""
        self.register_empty("q_weights", "ev_weights")
        self.gain = torch.ones_like(self.gain)
