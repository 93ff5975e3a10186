"""GAIL: Ho and Ermon (2016). A free discriminator D tells the expert's rows from the generator's.

min_r  −E_expert[log D] − E_generator[log(1 − D)]        logit D = r(s,a)

The generator is paid the logit, and not the paper's −log(1 − D), which is positive and so pays for dawdling.
"""

from torch import Tensor

from irl_lightning.data.batch import Batch
from irl_lightning.losses.adversarial import discriminator_term, with_absorbing


def gail_loss(reward: Tensor, absorbing: Tensor, batch: Batch, *, n_expert: int) -> dict[str, Tensor]:
    """The term `discriminator`, for rewards [N] on a batch whose first rows are the expert's."""
    return {"discriminator": discriminator_term(with_absorbing(reward, absorbing, batch, n_expert))}
