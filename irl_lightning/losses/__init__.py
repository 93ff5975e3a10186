"""The neural estimators' objectives: tensors and a `Batch` in, named terms out. Minimise the terms' sum.

Every term is a mean over the batch, by its weights. Q and values are in units of σ, the scale of the shocks.
"""

from irl_lightning.losses.cloning import cloning_loss
from irl_lightning.losses.deep_pqr import deep_pqr_loss
from irl_lightning.losses.gladius import gladius_loss
from irl_lightning.losses.iq_learn import iq_learn_loss, simple_iq_learn_loss
from irl_lightning.losses.td_ccp import td_ccp_loss
from irl_lightning.losses.terms import mean, next_value

__all__ = [
    "cloning_loss",
    "deep_pqr_loss",
    "gladius_loss",
    "iq_learn_loss",
    "mean",
    "next_value",
    "simple_iq_learn_loss",
    "td_ccp_loss",
]
