"""What an estimator currently says about a table of states."""

import torch
from torch import Tensor

from irl_lightning.estimators.base import Estimator

CHUNK_ROWS = 4096


@torch.no_grad()
def read(model: Estimator, states: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Q and the reward [S, A] on the CPU, and whether the model has an answer at each state [S]."""
    parts = [(*model(part), model.knows(part)) for part in states.to(model.device).split(CHUNK_ROWS)]
    q, reward, known = (torch.cat(column).cpu() for column in zip(*parts, strict=True))
    return q, reward, known
