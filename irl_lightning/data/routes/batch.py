"""A batch of whole trips, which is what a route model's loss is computed on."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from irl_lightning.data.routes.trips import Trips


@dataclass(eq=False)
class TripBatch:
    """N trips, with the weights [N] of a `Batch`. The trips themselves stay on the CPU, with the planner."""

    trips: Trips
    observations: Tensor  # [N, 1]: each trip's position in the DataModule's `trips`
    weights: Tensor
    held: Tensor

    def __len__(self) -> int:
        return len(self.trips)

    def map(self, function: Callable[[Tensor], Tensor]) -> "TripBatch":
        """Return the batch with a function applied to each of its weights."""
        return replace(self, weights=function(self.weights), held=function(self.held))

    def to(self, device: torch.device | str, non_blocking: bool = False) -> "TripBatch":
        return self.map(lambda tensor: tensor.to(device, non_blocking=non_blocking))

    def pin_memory(self) -> "TripBatch":
        return self.map(Tensor.pin_memory)
