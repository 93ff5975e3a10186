"""Where links lie: their lines on a map, and the angles of the turns between them."""

import re
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from irl_lightning.data import columns
from irl_lightning.data.columns import Where
from irl_lightning.data.routes.sources import Nodes
from irl_lightning.dp.roads import turns_between

SIDEWAYS = np.radians(40)  # a turn of more than this is to the left or to the right
SAME_POINT = 1e-3  # of a line's length: a shorter piece of it has no direction to speak of
_LINE = re.compile(r"\s*(?:MULTI)?LINESTRING\s*Z?M?\s*\(\s*\(?([^()]*)\)?\s*\)\s*", re.IGNORECASE)


@dataclass(frozen=True)
class Shapes:
    """Link k runs through the points from starts[k] up to starts[k + 1]."""

    points: np.ndarray  # [P, 2]: x and y, or longitude and latitude
    starts: np.ndarray

    @cached_property
    def geographic(self) -> bool:
        """Whether the points look like degrees: in that range, and not all whole."""
        return bool((np.abs(self.points) <= [180, 90]).all() and (self.points % 1).any())

    @cached_property
    def plane(self) -> np.ndarray:
        """The points in units that are the same in both directions."""
        return self.points * [np.cos(np.radians(self.points[:, 1].mean())) if self.geographic else 1.0, 1.0]

    def lines(self, points: np.ndarray) -> list[np.ndarray]:
        return np.split(points, self.starts[1:-1])

    def pieces(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the step from each point to the next of its line, as x + iy, and each line's length."""
        steps = np.diff(self.plane @ [1, 1j], append=0)
        steps[self.starts[1:] - 1] = 0
        return steps, np.add.reduceat(np.abs(steps), self.starts[:-1])

    def angles(self, tail: np.ndarray, head: np.ndarray) -> np.ndarray:
        """Of each turn, from −π to π. To the left is positive, and a link of no length goes straight on."""
        steps, lengths = self.pieces()
        real = np.flatnonzero(np.abs(steps) > SAME_POINT * np.repeat(lengths, np.diff(self.starts)))
        first, beyond = real.searchsorted(self.starts[:-1]), real.searchsorted(self.starts[1:])
        steps = np.append(steps[real], 0)
        entering, leaving = (np.where(first < beyond, steps[each], 0) for each in (first, beyond - 1))
        turned = entering[head] * leaving[tail].conj()
        return np.where(turned == 0, 0.0, np.angle(turned))

    def reversed(self, links: np.ndarray) -> "Shapes":
        """Return the shapes with the lines that `links` marks drawn the other way."""
        own, order = np.repeat(np.arange(len(links)), np.diff(self.starts)), np.arange(len(self.points))
        mirrored = self.starts[own] + self.starts[own + 1] - 1 - order
        return Shapes(self.points[np.where(links[own], mirrored, order)], self.starts)

    @property
    def tips(self) -> np.ndarray:
        """The first and the last point of each line [L, 2], as x + iy."""
        return self.points[np.column_stack([self.starts[:-1], self.starts[1:] - 1])] @ [1, 1j]


@dataclass
class ReadShapes:
    """What `read_shapes` finds."""

    shapes: Shapes | None
    turned: int = 0  # the lines that ran from v to u
    doubts: list[str] = field(default_factory=list)


def read_shapes(
    links: pd.DataFrame, where: Where, nodes: Nodes | None, ends: np.ndarray, backwards: np.ndarray
) -> ReadShapes:
    """Take the links' `geometry`, drawn from u to v, and where that is missing a straight line.

    Args:
        ends: Codes of each link's two nodes [L, 2].
        backwards: Which lines are said to run from v to u. It decides only where their places do not.
    """
    drawn = np.zeros(len(links), dtype=bool)
    if "geometry" in links:
        drawn = ~columns.is_missing(links["geometry"].astype(object).map(str), labels=False)
    if nodes is None and not drawn.all():
        return ReadShapes(None)
    straight = np.empty((len(links), 2, 2))
    if nodes is not None:
        found = [nodes.labels.require(links[end], where, "among the `nodes`") for end in "uv"]
        straight = nodes.places[np.column_stack(found)]
    if not drawn.any():
        shapes = Shapes(straight.reshape(-1, 2), 2 * np.arange(len(links) + 1))
        return ReadShapes(shapes, 0, _mirrored(shapes))
    cells = enumerate(links["geometry"].tolist())
    lines = [_line(cell, where, row) if drawn[row] else straight[row] for row, cell in cells]
    shapes = Shapes(np.concatenate(lines), np.cumsum([0, *map(len, lines)]))

    tips, lengths = shapes.tips, shapes.pieces()[1]
    near, doubts = np.maximum(lengths, np.median(lengths)), _mirrored(shapes)
    misses = _misses_of_neighbours(tips, ends) if nodes is None else _misses(tips, straight @ [1, 1j])
    if (astray := misses.min(0) > near).any():
        others, hint = "the lines of the links that they join", ""
        if nodes is not None:
            others, misses = "their `nodes`", np.where(astray, _misses_of_neighbours(tips, ends), misses)
            swapped = (_misses(tips, straight @ [1j, 1]).min(0) <= near)[astray].all()
            hint = " One of the two has x and y swapped." if swapped else " Are both in one projection?"
        doubts.append(
            f"{astray.sum():,} lines of 'geometry' end far from {others}, first in "
            f"{where(int(astray.argmax()))}, so left and right may be wrong there.{hint} Correct them, or "
            "drop that column and give `nodes`."
        )
    turned = drawn & np.where(2 * misses.min(0) < misses.max(0), misses[1] < misses[0], backwards)
    return ReadShapes(shapes.reversed(turned), int(turned.sum()), doubts)


def _misses(tips: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return how far the lines' tips lie from their nodes [2, L]: as they are drawn, and reversed."""
    return np.stack([np.abs(each - places).sum(1) for each in (tips, tips[:, ::-1])])


def _misses_of_neighbours(tips: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return the same without the nodes' places, from the nearer tip of each other line at a node."""
    one, other = turns_between(ends.ravel(), ends.ravel())
    # A link between the same two nodes fits either way.
    far = ends[:, ::-1].ravel()
    one, other = (each[far[one] != far[other]] for each in (one, other))
    counts, misses = np.bincount(one, minlength=ends.size).clip(min=1), []
    for own in (tips.ravel(), tips[:, ::-1].ravel()):
        gaps = np.minimum(*(np.abs(own[one] - tip[other // 2]) for tip in tips.T))
        misses.append((np.bincount(one, gaps, ends.size) / counts).reshape(-1, 2).sum(1))
    return np.stack(misses)


def _mirrored(shapes: Shapes) -> list[str]:
    """Warn of points that are degrees only with x and y swapped, which swaps left and right."""
    points = shapes.points
    if (
        (np.abs(points[:, 1]) > 90).all()
        and np.ptp(points, axis=0).max() < 5
        and Shapes(points[:, ::-1], shapes.starts).geographic
    ):
        return [
            "The coordinates look like degrees with the latitude first, which swaps left and right. Give "
            "the longitude as x, and the latitude as y."
        ]
    return []


def _line(cell: Any, where: Where, row: int) -> np.ndarray:
    """From a Shapely line, or from its text."""
    try:
        match = _LINE.fullmatch(str(getattr(cell, "wkt", cell)))
        points = np.array(
            [point.split()[:2] for point in (match[1] if match else "").split(",")], dtype=float
        )
    except ValueError:
        points = np.empty((0, 0))
    if len(points) < 2 or points.shape[1] != 2 or not np.isfinite(points).all():
        raise ValueError(
            f"Column 'geometry' in {where(row)} is not a LINESTRING. Correct it, or drop the column."
        )
    return points
