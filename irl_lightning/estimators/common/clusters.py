"""Weighted K-means, and the finite model whose states are clusters."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from irl_lightning.data import Grid, Rows, Schema, build_grid
from irl_lightning.estimators.common.problem import Problem

MAX_POINTS = 10_000
LLOYD_STEPS = 30


def nearest(points: Tensor, centres: Tensor) -> Tensor:
    # Q can be large and its differences small, so squares are taken about a point of the cloud.
    points, centres = points - centres[0], centres - centres[0]
    squares = centres.square().sum(1)
    return torch.cat(
        [torch.addmm(squares, part, centres.T, alpha=-2).argmin(1) for part in points.split(8192)]
    )


def k_means(points: Tensor, weight: Tensor, count: int, seed: int) -> Tensor:
    """At most `count` centres of points [n, A], each with some weight; from a k-means++ start."""
    generator = torch.Generator().manual_seed(seed)
    points, weight = points[weight > 0], weight[weight > 0]
    if len(points) > MAX_POINTS:
        drawn = torch.multinomial(weight, MAX_POINTS, replacement=True, generator=generator)
        points, weight = points[drawn], weight.new_ones(MAX_POINTS)
    chosen: list[Tensor] = []
    gaps = torch.ones_like(weight)
    while len(chosen) < count and gaps.any():
        chosen.append(points[torch.multinomial(weight * gaps, 1, generator=generator)[0]])
        latest = (points - chosen[-1]).square().sum(1)
        gaps = torch.minimum(gaps, latest) if chosen[1:] else latest
    centres = torch.stack(chosen)
    for _ in range(LLOYD_STEPS):
        previous, centres = (
            centres,
            means(points, weight, nearest(points, centres).unique(return_inverse=True)[1]),
        )
        if torch.equal(previous, centres):
            break
    return centres[nearest(points, centres).unique()]


def means(values: Tensor, weight: Tensor, group: Tensor) -> Tensor:
    """The weighted mean of values [n, ...] in each group; the groups are numbered from 0 without gaps."""
    share = weight / torch.bincount(group, weight)[group]
    parts = share.view(-1, *[1] * (values.ndim - 1)) * values
    return values.new_zeros(int(group.max()) + 1, *values.shape[1:]).index_add(0, group, parts)


def cluster_grid(schema: Schema, rows: Rows, centres: Tensor) -> tuple[Grid, Rows]:
    """The observed moves between clusters, and `rows` with each state [U] replaced by its centre [U, A].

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
