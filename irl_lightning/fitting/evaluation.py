"""Exact means over the rows of many batches and ranks, and batches from a user's own loader."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from irl_lightning.data import Schema
from irl_lightning.data.batch import Batch
from irl_lightning.stats.reduce import AllReduce


class Means:
    """Collects the named means of batches, and combines them by the batches' weights."""

    def __init__(self) -> None:
        self._names: list[str] = []
        self._sums: list[Tensor] = []

    def add(self, figures: Mapping[str, Tensor], batch: Batch) -> None:
        mass, self._names = batch.weights.sum().double(), list(figures)
        self._sums.append(torch.stack([mass, *(mass * figure.detach() for figure in figures.values())]))

    def compute(self, all_reduce: AllReduce) -> dict[str, Tensor]:
        """Return the means over all the batches of all the ranks."""
        total = all_reduce(torch.stack(self._sums).sum(0))
        return dict(zip(self._names, total[1:] / total[0], strict=True))


def batch_from_mapping(schema: Schema, arrays: Mapping[str, Any]) -> Batch:
    """Make a `Batch` from a dict of a user's own loader, whose actions are labels or vectors."""
    given = torch.as_tensor(arrays["actions"])
    labels = given.reshape(len(given), -1)[:, 0]
    batch = Batch.of(
        observations=arrays["observations"],
        actions=torch.zeros_like(labels),
        next_observations=arrays.get("next_observations", arrays["observations"]),
        terminals=arrays.get("terminals", arrays.get("dones", torch.zeros_like(labels))),
        weights=arrays.get("weights"),
    )
    if schema.controls:
        batch.actions = schema.controls.check(given.reshape(len(given), -1).cpu().numpy())
    else:
        batch.actions = torch.tensor([schema.action_index(a, "actions") for a in given.ravel().tolist()])
    if "next_observations" not in arrays:
        batch.has_next, batch.continues = ~batch.continues, torch.zeros_like(batch.continues)
    names = (name for name in ("available", "next_available") if name in arrays)
    masks: dict[str, Any] = {name: torch.as_tensor(arrays[name]).bool() for name in names}
    return replace(batch, **masks)


def observations_in(batch: Any) -> Any:
    """Return the observations of whatever a prediction loader yields."""
    batch = batch[0] if isinstance(batch, list | tuple) else batch
    if isinstance(batch, Batch):
        return batch.observations
    return batch["observations"] if isinstance(batch, Mapping) and "observations" in batch else batch
