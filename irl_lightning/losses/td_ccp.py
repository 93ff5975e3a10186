"""TD-CCP's approximate value iteration: Adusumilli and Eckardt.

For a utility φ(s,a)ᵀθ, a first-stage policy π̂ and e = −log π̂, it learns

    h(s,a) = φ(s,a) + βE[h(s′,a′) | s,a]        g(s,a) = βE[e(s′,a′) + g(s′,a′) | s,a]

A network gives the two expectations, as K + 1 "futures". The next action a′ is averaged out under π̂.
"""

import torch
from torch import Tensor

from irl_lightning.data.batch import Batch
from irl_lightning.losses.terms import mean


def td_ccp_loss(
    futures: Tensor,
    next_futures: Tensor,
    next_flows: Tensor,
    next_policy: Tensor,
    batch: Batch,
    *,
    discount: float,
    spread: Tensor | float = 1.0,
) -> dict[str, Tensor]:
    """The term `avi`: half the squared TD error, summed over the futures. Nothing at s′ gets a gradient.

    Args:
        futures: At s, [N, A, K + 1].
        next_futures: The same at s′.
        next_flows: φ(s′,·), and last e(s′,·) plus any known part of the utility: [N, A, K + 1].
        next_policy: π̂(·|s′), [N, A].
        spread: The unit of each future's error, a number or [K + 1].
    """
    target = (next_policy[..., None] * (next_flows + discount * next_futures)).sum(1).detach()
    predicted = futures[torch.arange(len(batch), device=futures.device), batch.actions]
    error = (predicted - batch.continues[:, None] * target) / spread
    return {"avi": 0.5 * mean(batch.has_next * error.square().sum(1), batch)}
