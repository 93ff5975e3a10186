"""How a reward leans on each cell of an observation: its gradient there."""

import torch
from torch import Tensor

from irl_lightning.estimators.base import Estimator
from irl_lightning.inference.states import in_chunks


def saliency(model: Estimator, states: Tensor, actions: Tensor) -> Tensor:
    """Return the derivatives [n, D] of the reward of one action in each state."""

    def slopes(cells: Tensor, taken: Tensor) -> Tensor:
        with torch.inference_mode(False), torch.enable_grad():
            cells, taken = cells.clone().requires_grad_(), taken.clone()
            if model.schema.controls:
                reward = model.at_actions(cells, taken)["reward"]
            else:
                reward = model.reward(cells).gather(1, taken[:, None])
            if (
                not reward.requires_grad
                or (found := torch.autograd.grad(reward.sum(), cells, allow_unused=True)[0]) is None
            ):
                raise ValueError(
                    f"This {type(model).__name__}'s reward is looked up by state, so it has no derivative. "
                    "Fit a network."
                )
            return found

    return in_chunks(model, slopes, states, actions)
