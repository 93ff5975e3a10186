"""Moves that are not the expert's, which show a planner where other actions and other states lead."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from irl_lightning.data import Schema
from irl_lightning.data.batch import Batch
from irl_lightning.data.environments import Collector
from irl_lightning.data.tensors.transitions import concatenate

# The steps are shared equally among these chances of a random action. Otherwise the cloned policy acts.
WAYWARDNESS = (0.2, 0.5, 1.0)


def _as_table(schema: Schema, batch: Batch) -> Batch:
    """Return the batch in the form of a table's: flat states in float64, with their open actions."""
    everything = batch.continues.new_ones(len(batch), 1 if schema.controls else len(schema.actions))
    return replace(
        batch,
        observations=schema.flatten(batch.observations),
        next_observations=schema.flatten(batch.next_observations),
        actions=batch.actions.double() if schema.controls else batch.actions,
        available=everything if batch.available is None else batch.available,
        next_available=everything if batch.next_available is None else batch.next_available,
        **{name: getattr(batch, name).double() for name in ("weights", "held", "first")},
    )


def _wander(estimator: Any, collector: Collector, steps: int) -> list[Batch]:
    """Take about so many steps over all the ranks, by the cloned policy with random actions mixed in."""
    model, device, (rank, world) = estimator.reward_model, estimator.device, estimator.data.place
    seed, batches = (estimator.data.shuffle_seed + rank) % 2**31, []
    torch.default_generator.manual_seed(seed)
    collector.reset(estimator.schema, seed)
    for chance in WAYWARDNESS:

        def act(states: Tensor, chance: float = chance) -> Tensor:
            outputs = model.settled.copy(states.to(device))
            strays = (torch.rand(len(states), 1) < chance).to(device)
            return model.actions.sample(torch.where(strays, model.code.aimless().to(outputs), outputs))

        rounds = -(-steps // (len(WAYWARDNESS) * world * collector.size))
        batches.append(concatenate([collector.step(act) for _ in range(rounds)]))
    return batches


def other_moves(estimator: Any, collector: Collector | None, steps: int) -> Batch | None:
    """Return this rank's part of the data's `non_expert` rows and of new steps in an environment, if any."""
    data = estimator.data
    batches = list(data.non_expert_batches()) if data.has_non_expert else []
    batches += _wander(estimator, collector, steps) if collector else []
    if not batches:
        return None
    return concatenate([_as_table(estimator.schema, each) for each in batches]).to(estimator.device)
