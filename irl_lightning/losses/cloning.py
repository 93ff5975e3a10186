"""Behaviour cloning: the likelihood of the choices, and nothing else."""

from torch import Tensor

from irl_lightning.data.batch import Batch
from irl_lightning.losses.terms import choice_term


def cloning_loss(logits: Tensor, batch: Batch) -> dict[str, Tensor]:
    """choice = −E[log π(a|s)], with π the softmax of logits [N, A] over the open actions."""
    return {"choice": choice_term(logits, batch)}
