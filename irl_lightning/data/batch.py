"""A batch of transitions: what a loader yields, and what a loss is computed on."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

Observations = Tensor | dict[str, Tensor]  # [N, ...], or a dict of such


def apply(function: Callable[..., Tensor], *observations: Any) -> Observations:
    """A function of tensors, applied to observations of one layout, key by key if they are dicts."""
    if isinstance(observations[0], Mapping):
        return {key: function(*(each[key] for each in observations)) for key in observations[0]}
    return function(*observations)


def working_dtype(observations: Observations) -> torch.dtype:
    """float32 if that holds these observations exactly, and else float64."""
    for each in [observations] if isinstance(observations, Tensor) else observations.values():
        if each.dtype in (torch.float64, torch.int64, torch.int32):
            return torch.float64
    return torch.float32


@dataclass(eq=False)
class Batch:
    """N transitions. A table's observations are its states [N, D], in the user's units.

    They are in float64, except in the minibatches of an estimator that asks for float32.
    """

    observations: Observations
    actions: Tensor  # [N] positions in `schema.actions`, or [N, K] continuous ones in the user's units
    next_observations: Observations  # finite, but without meaning where `continues` is false
    continues: Tensor  # [N] bool: the next observation is known, and the process has not ended
    has_next: Tensor  # [N] bool: the outcome is known, be it a next observation or the end
    weights: Tensor  # [N] frequency weights
    held: Tensor  # [N] the part of `weights` from the ids that are held out to choose when to stop
    first: Tensor  # [N] the part of `weights` from rows that open an episode
    available: Tensor | None = None  # [N, A] bool; None if every action is
    next_available: Tensor | None = None
    episodes: Tensor | None = None  # [N] a code for each row's episode; only a TransitionDataModule gives it
    extras: dict[str, Tensor] | None = None  # [N, ...] each: the user's own fields

    def __len__(self) -> int:
        return self.actions.shape[0]

    @classmethod
    def of(
        cls, *, observations: Any, actions: Any, next_observations: Any, terminals: Any, weights: Any = None
    ) -> "Batch":
        """From arrays or tensors under the names of `from_arrays`, with actions numbered from 0.

        Floats with a second axis are continuous actions.
        """
        actions = torch.as_tensor(actions)
        if actions.ndim < 2 or not actions.is_floating_point() or _are_numbered(actions):
            actions = actions.long().reshape(-1)
        ones = actions.new_ones(len(actions), dtype=torch.float32)
        weights = ones if weights is None else torch.as_tensor(weights).float().reshape(-1)
        return cls(
            observations=apply(torch.as_tensor, observations),
            actions=actions,
            next_observations=apply(torch.as_tensor, next_observations),
            continues=~torch.as_tensor(terminals).bool().reshape(-1),
            has_next=ones.bool(),
            weights=weights,
            held=0 * ones,
            first=weights,
        )

    def both_observations(self) -> Observations:
        """The observations, then the next ones: 2N in all."""
        return apply(lambda *ends: torch.cat(ends), self.observations, self.next_observations)

    def map(self, function: Callable[[Tensor], Tensor]) -> "Batch":
        """The batch with a function applied to each of its tensors."""
        parts = (getattr(self, field.name) for field in fields(self))
        return Batch(*(None if part is None else apply(function, part) for part in parts))  # type: ignore[arg-type]

    def to(self, device: torch.device | str, non_blocking: bool = False) -> "Batch":
        return self.map(lambda tensor: tensor.to(device, non_blocking=non_blocking))

    def pin_memory(self) -> "Batch":
        return self.map(Tensor.pin_memory)


def _are_numbered(actions: Tensor) -> bool:
    return actions.shape[1:] == (1,) and actions.equal(actions.round())


def in_float32(batch: Batch) -> Batch:
    """The batch with float32 in place of float64."""
    return batch.map(lambda tensor: tensor.float() if tensor.dtype == torch.float64 else tensor)
