"""A batch of comparisons, with the steps of the segments that they compare."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from irl_lightning.data.batch import Batch


@dataclass(eq=False)
class PreferenceBatch:
    """M comparisons, with the weights [M] of a `Batch`. A step that several segments share comes once."""

    steps: Batch
    step: Tensor  # [L] the rows of `steps` that make up the segments, one segment after another
    segment: Tensor  # [L] 2m for a step of the first segment of comparison m, and 2m + 1 for the second
    preference: Tensor  # [M] 1 if the first is better, 0 if the second is, and 0.5 for a tie
    weights: Tensor
    held: Tensor
    demonstrations: Batch | None = None

    def __len__(self) -> int:
        return len(self.preference)

    def lead(self, rewards: Tensor) -> Tensor:
        """Return the first segment's sum less the second's [M, ...], given a figure for each of `steps`."""
        sums = rewards.new_zeros(2 * len(self), *rewards.shape[1:]).index_add(
            0, self.segment, rewards[self.step]
        )
        return sums[0::2] - sums[1::2]

    def map(self, function: Callable[[Tensor], Tensor]) -> "PreferenceBatch":
        """Return the batch with a function applied to each of its tensors."""
        tensors = {name: function(each) for name, each in vars(self).items() if isinstance(each, Tensor)}
        batches = {name: each.map(function) for name, each in vars(self).items() if isinstance(each, Batch)}
        return PreferenceBatch(**tensors, **batches)  # type: ignore[arg-type]

    def to(self, device: torch.device | str, non_blocking: bool = False) -> "PreferenceBatch":
        return self.map(lambda tensor: tensor.to(device, non_blocking=non_blocking))

    def pin_memory(self) -> "PreferenceBatch":
        return self.map(Tensor.pin_memory)
