"""A road network as links and the turns between them, and the part of it that leads to a destination."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

CACHED_TURNS = 5_000_000  # in the regions that a network remembers


def spans(starts: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """The positions from starts[k] up to starts[k + 1], for each chosen k in turn."""
    first, sizes = starts[chosen], starts[chosen + 1] - starts[chosen]
    return np.repeat(first - (sizes.cumsum() - sizes), sizes) + np.arange(sizes.sum())


def turns_between(start_node: np.ndarray, end_node: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each link, and each link that starts where it ends, in the order that `Roads` takes."""
    order = np.argsort(start_node, kind="stable")
    starts = np.searchsorted(start_node[order], np.arange(max(start_node.max(), end_node.max()) + 2))
    return np.repeat(np.arange(len(end_node)), np.diff(starts)[end_node]), order[spans(starts, end_node)]


@dataclass(frozen=True)
class Region:
    """Some links, and the turns among them. `tail` and `head` count within `links`; the others are sorted."""

    links: np.ndarray
    turns: np.ndarray
    tail: np.ndarray
    head: np.ndarray
    rim: np.ndarray  # the outermost links, if the region was cut short there

    def __len__(self) -> int:
        return len(self.links)

    def holds(self, links: np.ndarray) -> np.ndarray:
        return self.links[self.links.searchsorted(links).clip(max=len(self) - 1)] == links


class Roads:
    """Turn t leads from the link tail[t] to the link head[t]. Turns are sorted by both."""

    def __init__(self, n_links: int, tail: np.ndarray, head: np.ndarray) -> None:
        self.n_links, self.tail, self.head = n_links, tail, head
        self._regions: dict[tuple[bytes, bool], Region] = {}

    @cached_property
    def whole(self) -> Region:
        return Region(np.arange(self.n_links), np.arange(len(self.tail)), self.tail, self.head, self.tail[:0])

    @cached_property
    def _starts(self) -> np.ndarray:
        return self.tail.searchsorted(np.arange(self.n_links + 1))

    @cached_property
    def _incoming(self) -> tuple[np.ndarray, np.ndarray]:
        """The links that lead into each link, and where each one's begin."""
        order = np.argsort(self.head, kind="stable")
        return self.tail[order], self.head[order].searchsorted(np.arange(self.n_links + 1))

    def find(self, tail: np.ndarray, head: np.ndarray) -> np.ndarray:
        """The turn between each pair of links, or −1."""
        keys, wanted = self.tail * self.n_links + self.head, tail * self.n_links + head
        found = keys.searchsorted(wanted).clip(max=len(keys) - 1)
        return np.where(keys[found] == wanted, found, -1)

    def leaving(self, links: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the turns out of some links, each after the position of its link among those."""
        counts = self._starts[links + 1] - self._starts[links]
        return np.repeat(np.arange(len(links)), counts), spans(self._starts, links)

    def toward(self, ends: np.ndarray, *, absorbing: bool, needed: np.ndarray, margin: int | None) -> Region:
        """The links from which one of `ends` can be reached.

        Args:
            absorbing: A trip stops on first reaching an end, so no turn leaves one.
            margin: Go only so many links further back than the furthest of those `needed`. None goes all the
                way.
        """
        key = (ends.tobytes(), absorbing)
        if margin is None and key in self._regions:
            return self._regions[key]
        (before, starts), seen = self._incoming, np.zeros(self.n_links, dtype=bool)
        layers, left, seen[ends] = [ends], margin, True
        while len(layers[-1]) and (left != 0 or len(needed)):
            found = before[spans(starts, layers[-1])]
            if left is not None and not len(needed := needed[~seen[needed]]):
                left -= 1
            layers.append(np.unique(found[~seen[found]]))
            seen[layers[-1]] = True
        links = np.sort(np.concatenate(layers))
        turns = spans(self._starts, np.setdiff1d(links, ends, assume_unique=True) if absorbing else links)
        turns = turns[seen[self.head[turns]]]
        place = np.empty(self.n_links, dtype=np.int64)
        place[links] = np.arange(len(links))
        region = Region(links, turns, place[self.tail[turns]], place[self.head[turns]], place[layers[-1]])
        if margin is None and len(self._regions) * len(self.tail) < CACHED_TURNS:
            self._regions[key] = region
        return region
