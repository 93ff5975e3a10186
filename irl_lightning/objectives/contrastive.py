"""A term that teaches an encoder where the state goes next (van den Oord, Li and Vinyals 2018).

The choices alone tell a network little about a picture. A planner needs more: whatever lasts, or follows from
the action. So each row must also pick its own next observation from among those of the batch.
"""

import torch
from torch import Tensor, nn

from irl_lightning.data.batch import Batch
from irl_lightning.losses.terms import mean

COORDINATES = 16


class NextStateContrast(nn.Module):
    """Places features [N, width] in a few coordinates, in which the coded action predicts the next place."""

    def __init__(self, width: int, code_size: int) -> None:
        super().__init__()
        self.place, self.step = nn.Linear(width, COORDINATES), nn.Linear(COORDINATES + code_size, COORDINATES)

    def forward(self, now: Tensor, later: Tensor, codes: Tensor, batch: Batch) -> Tensor:
        """Return the negative log probability that a row picks its own successor, by the distance to it."""
        predicted, places = self.step(torch.cat([self.place(now), codes.to(now.dtype)], 1)), self.place(later)
        nearness = predicted @ places.T - 0.5 * places.square().sum(1)
        # A row that has no successor is a candidate only for itself, and does not count.
        candidates = batch.continues | torch.eye(len(batch), dtype=torch.bool, device=now.device)
        return -mean(
            nearness.masked_fill(~candidates, -torch.inf).log_softmax(1).diagonal() * batch.continues, batch
        )
