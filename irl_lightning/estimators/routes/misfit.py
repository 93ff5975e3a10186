"""Compares the turns that a fitted model expects with those that the trips took.

A network that allows what no driver may do, such as crossing a zone by its connectors, bends every estimate.
It shows as a class of turns that the model expects often, and that the trips all but never take.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from irl_lightning.data.labels import listing
from irl_lightning.data.routes.network import RoadNetwork
from irl_lightning.data.routes.trips import Trips
from irl_lightning.estimators.routes.planner import Block

FEWEST = 15  # a class that is expected or taken less often proves nothing
LEAST_SHARE = 0.05  # nor does one that is met less than so often in a trip
RATIO = 5.0  # a lesser misfit is to be expected of any short formula
LISTED_ZONES = 30
SIDES = {"u_turn": "U-turns", "left_turn": "Left turns", "right_turn": "Right turns"}


@dataclass
class TurnCounts:
    """How often `n_trips` trips took each turn [T], and how often the model expects them to."""

    network: RoadNetwork
    taken: np.ndarray
    expected: np.ndarray
    n_trips: int

    @classmethod
    def of(cls, network: RoadNetwork, blocks: Iterable[Block]) -> "TurnCounts":
        counts = cls(network, np.zeros(len(network.roads.tail)), np.zeros(len(network.roads.tail)), 0)
        for block in blocks:
            turns, ones = block.plan.region.turns, np.ones(len(block.rows))
            counts.taken[turns] += block.plan.taken(block.paths, ones)
            counts.expected[turns] += block.plan.flows(block.paths, ones)
            counts.n_trips += len(ones)
        return counts

    @property
    def enough(self) -> float:
        return max(FEWEST, LEAST_SHARE * self.n_trips)

    def _classes(self) -> Iterator[tuple[str, str, float, float]]:
        """Yield each flag and each label: its column, its formula, and how often it is taken and expected."""
        for name, column in zip(self.network.columns, self.network.attributes.T, strict=True):
            if labels := self.network.categories.get(name):
                terms = {code: f"({name} == {label!r})" for code, label in enumerate(labels)}
            elif ((column == 0) | (column == 1)).all():
                terms = {1: name}
            else:
                continue
            taken, expected = (
                np.bincount(column.astype(int), each, max(terms) + 1).clip(min=0)
                for each in (self.taken, self.expected)
            )
            yield from ((name, term, taken[code], expected[code]) for code, term in terms.items())

    def details(self) -> dict[str, str]:
        return {
            f"{SIDES[name]} in {self.n_trips:,} trips": f"{taken:,.0f} taken, {expected:,.0f} expected"
            for name, term, taken, expected in self._classes()
            if term in SIDES
        }

    def odd_classes(self) -> list[str]:
        """Warn of the classes of turns whose number a utility misses several times over."""
        odd = [
            (term, taken, expected)
            for _, term, taken, expected in self._classes()
            if max(taken, expected) >= max(self.enough, RATIO * min(taken, expected))
        ]
        return [
            f"{self.n_trips:,} trips take {taken:,.0f} turns with {term}, where the model expects "
            f"{expected:,.0f}. The other estimates bend to make up for that. Add a term such as "
            f'"k * {term}" to the utility; or, if no trip may take such turns, leave them out of the network.'
            for term, taken, expected in sorted(odd, key=lambda each: -abs(each[1] - each[2]))[:3]
        ]

    def unused_parallels(self) -> list[str]:
        """Warn if the trips always name the first, or the last, of the links between the same two nodes."""
        if (nodes := self.network.link_nodes) is None:
            return []
        pairs, head = pd.Series(nodes @ [nodes.max() + 1, 1]), self.network.roads.head
        sides: tuple[Literal["first", "last"], ...] = ("first", "last")
        for which in sides:
            others = pairs.duplicated(keep=which).to_numpy()[head]
            if (expected := self.expected[others].sum()) >= self.enough and self.taken[others].sum() < 0.5:
                return [
                    f"Of parallel links between two nodes, the trips only ever take the {which}, where the "
                    f"model expects the others {expected:,.0f} times. That can change every estimate. If the "
                    "trips do not tell such links apart, give them 'u' and 'v', and no key or link."
                ]
        return []

    def unpassed_nodes(self, trips: Trips) -> list[str]:
        """Warn of nodes that the model sends trips through, and that none of all the `trips` passes."""
        network, (start, end) = self.network, self.network.junctions().T
        node, size = end[network.roads.tail], max(start.max(), end.max()) + 1
        onward = (
            1 - network.attributes[:, network.columns.index("u_turn")] if "u_turn" in network.columns else 1
        )
        expected = np.bincount(node, self.expected * onward, size)
        passed, terminal = trips.at_nodes(network)
        suspect = (passed == 0) & (expected >= FEWEST)
        # Many zones are each expected too seldom to tell, so the trips' ends are also judged together.
        zoned = expected[terminal].sum() >= max(
            FEWEST, RATIO * np.bincount(node, self.taken, size)[terminal].sum()
        )
        suspect |= zoned & terminal & (passed == 0)
        if (total := expected[suspect].sum()) < self.enough:
            return []
        found = np.flatnonzero(suspect)
        if network.nodes is None:
            links = network.links.index[np.flatnonzero(suspect[end])].tolist()
            place, remedy = (
                f"the ends of the links {listing(links)}",
                "leave the turns there out of `network`",
            )
        else:
            labels = [network.nodes[each] for each in found]
            declared = [] if network.zones is None else [network.nodes[each] for each in network.zones]
            zones = '"unpassed"' if zoned and len(found) > LISTED_ZONES else repr(declared + labels)
            place, remedy = f"the nodes {listing(labels)}", f"give the data zones={zones}"
        return [
            f"No trip passes through {place}, where the model expects {total:,.0f} passages of "
            f"{self.n_trips:,} trips. That can change every estimate, even in its sign. If they are zones' "
            f"centroids, or closed to through traffic, {remedy}."
        ]
