"""The training rows of one fit, as the checks and the closed forms use them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch

from irl_lightning.data import Rows
from irl_lightning.data.base import DecisionData
from irl_lightning.data.batch import Batch
from irl_lightning.data.batches import Batches, batch_of
from irl_lightning.stats.reduce import AllReduce


@dataclass
class FitRows:
    """One rank's view of the rows, with the means to combine its sums with those of the other ranks.

    Attributes:
        monitor: A small sample of the training rows.
        held: The rows of the ids that are held out to choose when to stop; None if there are none.
        rescale: The factor that turns weights into counts of rows.
        size: The number of training rows over all the ranks, counted by their weights.
    """

    data: DecisionData
    monitor: Rows
    held: Batches | None
    rescale: float
    size: float
    device: torch.device
    all_reduce: AllReduce
    gather: AllReduce

    def sample(self, size: int) -> Rows:
        """Return this rank's part of an even sample of at most so many rows."""
        return self.data.shard.at_most(size).to(self.device)

    def in_counts(self, rows: Rows) -> Rows:
        return replace(rows, weight=rows.weight * self.rescale, held=rows.held * self.rescale)

    def checked_batches(self) -> Iterator[Batch]:
        """Yield the held-out rows or, if there are none, the sample of training rows."""
        return (batch.to(self.device) for batch in self.held or [batch_of(self.monitor)])
