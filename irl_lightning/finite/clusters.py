"""The finite model whose states are clusters."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from irl_lightning.data import Grid, Rows, Schema, build_grid
from irl_lightning.finite.problem import Problem
from irl_lightning.stats.clustering import means


def cluster_grid(schema: Schema, rows: Rows, centres: Tensor) -> tuple[Grid, Rows]:
    """Return the grid of clusters, and `rows` with each state [U] replaced by its centre [U, A].

    A cluster is split by choice set, since a finite model has only one in each state.
    """
    states = torch.cat([centres, rows.available.double()], 1)
    width = states.shape[1]
    names = tuple(f"cluster {d}" for d in range(width))
    schema = replace(schema, state=names, categories={}, mean=(0.0,) * width, std=(1.0,) * width)
    rows = replace(rows, states=states)
    return build_grid("frequency", schema, rows), rows


@dataclass
class Aggregated(Problem):
    """A problem on clusters. `states` [U, D] are the original ones, whose rewards each cluster averages."""

    member: Tensor = field(kw_only=True)  # [U]: each state's cluster
    visits: Tensor = field(kw_only=True)  # [U], all positive

    def reward(self, theta: Tensor) -> Tensor:
        return means(super().reward(theta), self.visits, self.member)

    def features(self, theta: Tensor) -> Tensor:
        return means(super().features(theta), self.visits, self.member)
