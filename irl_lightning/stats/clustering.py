"""Weighted k-means. SciPy's takes no weights, and can leave a cluster empty."""

import torch
from torch import Tensor

MAX_POINTS = 10_000
LLOYD_STEPS = 30


def nearest(points: Tensor, centres: Tensor) -> Tensor:
    """The position [n] of the centre nearest to each of the points [n, D]."""
    # Coordinates can be large and their differences small, so squares are taken about a point of the cloud.
    points, centres = points - centres[0], centres - centres[0]
    squares = centres.square().sum(1)
    return torch.cat(
        [torch.addmm(squares, part, centres.T, alpha=-2).argmin(1) for part in points.split(8192)]
    )


def k_means(points: Tensor, weight: Tensor, count: int, seed: int, steps: int = LLOYD_STEPS) -> Tensor:
    """At most `count` centres of points [n, D], each with some weight; from a k-means++ start."""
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
    for _ in range(steps):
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
