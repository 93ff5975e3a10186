"""AIRL on sampled transitions: Fu, Luo and Levine (2018). The discriminator splits the reward from shaping.

min_{g,h}  −E_expert[log D] − E_generator[log(1 − D)]        logit D = g + βh(s′) − h(s) − log π(a|s)

The potential h is 0 in the absorbing state.
"""

from torch import Tensor

from irl_lightning.data.batch import Batch
from irl_lightning.losses.adversarial import discriminator_term, with_absorbing


def airl_loss(
    reward: Tensor,
    absorbing: Tensor,
    potential: Tensor,
    next_potential: Tensor,
    log_policy: Tensor,
    batch: Batch,
    *,
    n_expert: int,
    discount: float,
) -> dict[str, Tensor]:
    """The term `discriminator`, on a batch whose first rows are the expert's. The policy gets no gradient."""
    logits = reward + discount * next_potential * batch.continues - potential - log_policy.detach()
    return {"discriminator": discriminator_term(with_absorbing(logits, absorbing, batch, n_expert))}
