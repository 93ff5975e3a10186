"""Route choice: the likelihood of whole trips, whose gradient is the turns taken less the turns expected."""

from typing import Any

import torch
from torch import Tensor

from irl_lightning.data.batch import Batch
from irl_lightning.dp.routes import Paths, Plan
from irl_lightning.losses.terms import mean


class _Planned(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, reward: Tensor, plan: Plan, paths: Paths) -> Tensor:
        context.plan, context.paths, context.dtype = plan, paths, reward.dtype
        return torch.from_numpy(plan.log_likelihood(paths)).to(reward.device)

    @staticmethod
    def backward(context: Any, weights: Tensor) -> tuple[Tensor, None, None]:  # type: ignore[override]
        gradient = context.plan.gradient(context.paths, weights.cpu().numpy())
        return torch.from_numpy(gradient).to(weights.device, context.dtype), None, None


def trip_log_likelihoods(reward: Tensor, plan: Plan, paths: Paths) -> Tensor:
    """[n], with their gradient in the turns' rewards [T], for which `plan` was made."""
    return _Planned.apply(reward, plan, paths)


def excess(reward: Tensor, lowered: float) -> Tensor:
    """Return the size of the positive rewards [T] if all had to be lowered for a value to exist, else 0.

    The likelihood sees only the lowered rewards. Its gradient raises them again, so that they need more
    lowering, and without this term they grow without end.
    """
    return reward.double().relu().norm() * (lowered > 0)


def route_loss(log_likelihoods: Tensor, excesses: Tensor, batch: Batch) -> dict[str, Tensor]:
    """choice = −E[log P(trip)], and loops = E[the `excess` of the rewards that the trip was planned for]."""
    return {"choice": -mean(log_likelihoods, batch), "loops": mean(excesses, batch)}
