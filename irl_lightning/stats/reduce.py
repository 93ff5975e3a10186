"""Sums over the processes of a fit. Every statistic here takes one, so that any number of ranks agree."""

from collections.abc import Callable

from torch import Tensor

AllReduce = Callable[[Tensor], Tensor]  # the sum of a tensor over the ranks


def alone(tensor: Tensor) -> Tensor:
    """The sum over the ranks, when there is one."""
    return tensor
