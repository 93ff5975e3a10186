"""Guided cost learning: Finn, Levine and Abbeel (2016). Importance sampling gives the partition function.

min_r  −E_expert[r] + log E_both[exp(r(s,a)) / π(a|s)]

As in the paper, the expert's rows join the generator's in the sample, which keeps the objective bounded. The
samples are single transitions and not the paper's whole paths, of which one would take all the weight.
"""

import torch
from torch import Tensor

from irl_lightning.data.batch import Batch
from irl_lightning.losses.adversarial import with_absorbing


def guided_cost_loss(
    reward: Tensor, absorbing: Tensor, log_policy: Tensor, batch: Batch, *, n_expert: int
) -> dict[str, Tensor]:
    """The terms `reward` and `partition`, on a batch whose first rows are the expert's."""
    rows = with_absorbing(reward, absorbing, batch, n_expert)
    log_weights = rows.scores - torch.nn.functional.pad(log_policy.detach(), (0, 1))
    sample = rows.expert + rows.generator
    return {
        "reward": -(rows.expert * rows.scores).sum() / rows.expert.sum().clamp(min=1e-30),
        "partition": (
            log_weights + (sample / sample.sum().clamp(min=1e-30)).clamp(min=1e-30).log()
        ).logsumexp(0),
    }
