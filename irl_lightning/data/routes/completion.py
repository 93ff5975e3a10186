"""The routes that fit a trip whose rows skip links, or do not say which of several links they mean."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from irl_lightning.dp.lattices import Lattices
from irl_lightning.dp.roads import Roads, spans

LONGEST_GAP = 20  # links
DETOUR = 2  # a bridge may have so many more links than the shortest
GAPS_AT_ONCE = 128
LEAST_UNSEEN = 0.05  # the least chance that a gap goes on for another link


@dataclass
class RowLinks:
    """Row r of a table means one of the links from starts[r] up to starts[r + 1]."""

    links: np.ndarray
    starts: np.ndarray

    @classmethod
    def of(cls, table: np.ndarray) -> "RowLinks":
        """Make them from a table [rows, k] of links, with −1 for none."""
        return cls(table[table >= 0], np.concatenate([[0], (table >= 0).sum(1).cumsum()]))

    @property
    def counts(self) -> np.ndarray:
        return np.diff(self.starts)

    @property
    def rows(self) -> np.ndarray:
        """The row of each of `links`."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    @property
    def first(self) -> np.ndarray:
        """Each row's first link, or −1."""
        return np.where(self.counts > 0, np.append(self.links, -1)[self.starts[:-1]], -1)

    def take(self, rows: np.ndarray) -> "RowLinks":
        return RowLinks(
            self.links[spans(self.starts, rows)], np.concatenate([[0], self.counts[rows].cumsum()])
        )

    def pairs(self, follows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pair each option of the rows that `follows` marks with each of the row before, by position."""
        later = np.flatnonzero(follows[self.rows])
        before = self.rows[later] - 1
        return spans(self.starts, before), np.repeat(later, self.counts[before])

    def joined(self, roads: Roads, follows: np.ndarray) -> np.ndarray:
        """Say of each row whether a turn leads to it from the row before."""
        tail, head = self.pairs(follows)
        turned = roads.find(self.links[tail], self.links[head]) >= 0
        return np.bincount(self.rows[head[turned]], minlength=len(follows)) > 0


@dataclass
class Completed:
    """For each of N trips, one of the shortest routes that fit it, and the lattice of all that do."""

    found: np.ndarray  # [N]: whether any route fits; the rest holds only where one does
    origin: np.ndarray  # [N]: the first link
    final: np.ndarray  # [N]: the last link
    turns: np.ndarray  # trip after trip
    trip: np.ndarray  # of each of those
    lattices: Lattices


def complete(
    roads: Roads, options: RowLinks, trip: np.ndarray, n_trips: int, ends: np.ndarray, *, absorbing: bool
) -> Completed:
    """Find the routes of some of `n_trips` trips, and bridge any gaps in them.

    Args:
        options: What the rows of those trips may mean, in order.
        trip: The trip of each row.
        ends: Which of the options can end their trip.
        absorbing: A trip ends on first reaching its last link, so no route may pass that earlier.
    """
    follows, owner = np.diff(trip, prepend=-1) == 0, trip[options.rows]
    tail, head, turn, own, size = _edges(roads, options, follows, owner)
    unseen = head >= len(options.links)

    def walk(sources: np.ndarray, start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, ...]:
        graph = csr_array((np.ones(len(start)), (start, end)), shape=(size, size))
        return dijkstra(graph, indices=sources, min_only=True, return_predecessors=True)

    def nearest(distance: np.ndarray) -> np.ndarray:
        """Of each trip that has a route, the first option from which that is shortest."""
        states = np.flatnonzero(~follows[options.rows] & np.isfinite(distance[: len(owner)]))
        states = states[np.lexsort((distance[states], owner[states]))]
        return states[np.diff(owner[states], prepend=-1) > 0]

    final, origin, last = np.full(n_trips, -1), np.full(n_trips, -1), np.flatnonzero(ends)
    if absorbing:
        distance, _, reached = walk(last, head, tail)
        last = reached[nearest(distance)]
        final[owner[last]] = options.links[last]
        kept = roads.tail[turn] != final[own]
        tail, head, turn, own, unseen = (each[kept] for each in (tail, head, turn, own, unseen))
    distance, following, reached = walk(last, head, tail)
    here = first = nearest(distance)
    origin[owner[first]], final[owner[first]] = options.links[first], options.links[reached[first]]
    passed = np.zeros(size, dtype=bool)
    while len(here := here[here >= 0]):
        passed[here], here = True, following[here]
    stored = passed[tail] & (following[tail] == head)
    route = np.flatnonzero(stored)[np.lexsort((-distance[tail[stored]], own[stored]))]

    # The length of a gap is taken to be geometric, with the mean of the shortest bridges.
    gaps, missing = (stored & unseen & (tail < len(owner))).sum(), (stored & unseen).sum()
    prior = unseen * np.log(max(1 - gaps / max(missing, 1), LEAST_UNSEEN))
    depth = walk(first, tail, head)[0]
    kept = np.isfinite(depth[tail] + distance[head])
    kept &= (np.bincount(own[kept & ~stored], minlength=n_trips) > 0)[own]
    edges = (each[kept] for each in (own, tail, head, turn, prior, stored))
    return Completed(origin >= 0, origin, final, turn[route], own[route], _by_trip(n_trips, depth, *edges))


def _edges(
    roads: Roads, options: RowLinks, follows: np.ndarray, owner: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, int]:
    """Return each edge's tail, head, turn and trip, and the number of states. The options come first."""
    tail, head = options.pairs(follows)
    turn, size = roads.find(options.links[tail], options.links[head]), len(options.links)
    parts = [np.stack([tail, head, turn, owner[tail]])[:, turn >= 0]]
    gaps = np.flatnonzero(~options.joined(roads, follows)[options.rows[head]])
    for start in range(0, len(gaps), GAPS_AT_ONCE):
        some = gaps[start : start + GAPS_AT_ONCE]
        (gap, before, after, turns), inner = _bridges(
            roads, options.links[tail[some]], options.links[head[some]]
        )
        before = np.where(before < 0, tail[some][gap], before + size)
        after = np.where(after < 0, head[some][gap], after + size)
        parts.append(np.stack([before, after, turns, owner[tail[some]][gap]]))
        size += inner
    tail, head, turn, own = np.hstack(parts)
    return tail, head, turn, own, size


def _bridges(roads: Roads, start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, int]:
    """Find the ways from each start to its end, as edges between the links that lie so many turns on.

    Returns each edge's gap, tail, head and turn [4, E], with −1 for the gap's own start or end, and the
    number of the other states.
    """
    most = np.full(len(start), LONGEST_GAP + 1)  # turns
    gap, link, state, size = np.arange(len(start)), start, np.full(len(start), -1), 0
    layers: list[np.ndarray] = []
    while len(link):
        source, turn = roads.leaving(link)
        gap, tail, link, depth = gap[source], state[source], roads.head[turn], len(layers) + 1
        arrives = link == end[gap]
        most[gap[arrives]] = np.minimum(most[gap[arrives]], depth + DETOUR)
        on = depth < most[gap]
        keys, head = np.unique(gap[on] * roads.n_links + link[on], return_inverse=True)
        arriving = np.stack([gap[arrives], tail[arrives], np.full(arrives.sum(), -1), turn[arrives]])
        layers.append(np.hstack([arriving, np.stack([gap[on], tail[on], head + size, turn[on]])]))
        (gap, link), state, size = (
            np.divmod(keys, roads.n_links),
            size + np.arange(len(keys)),
            size + len(keys),
        )
    useful = np.arange(size + 1) == size  # the last stands for −1
    for k in reversed(range(len(layers))):
        layers[k] = layers[k][:, useful[layers[k][2]]]
        useful[layers[k][1]] = True
    edges = np.hstack(layers)
    edges[1:3] = np.append(useful[:-1].cumsum() - 1, -1)[edges[1:3]]
    return edges, int(useful.sum()) - 1


def _by_trip(
    n_trips: int, depth: np.ndarray, own: np.ndarray, tail: np.ndarray, head: np.ndarray, *others: np.ndarray
) -> Lattices:
    """Number the states within each trip, in the order of their `depth` from its origin."""
    owner = np.full(len(depth), -1)
    owner[tail] = owner[head] = own
    states = np.flatnonzero(owner >= 0)
    states = states[np.lexsort((depth[states], owner[states]))]
    sizes, place = np.bincount(owner[states], minlength=n_trips), np.zeros(len(depth), dtype=np.int64)
    place[states] = np.arange(len(states)) - (sizes.cumsum() - sizes)[owner[states]]
    order = np.lexsort((place[head], place[tail], own))
    starts = own[order].searchsorted(np.arange(n_trips + 1))
    return Lattices(starts, sizes, *(each[order] for each in (place[tail], place[head], *others)))
