"""Divides trips into blocks, each of which one plan serves.

Trips with the same rewards share one factorisation of the whole network, if that is small. Otherwise each
destination is planned alone, and on a large network only in the region around its own trips.
"""

from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from torch import Tensor

from irl_lightning.data.routes.network import RoadNetwork
from irl_lightning.data.routes.trips import Trips
from irl_lightning.dp.lattices import PartlySeenPlan
from irl_lightning.dp.receding import RecedingPlan
from irl_lightning.dp.roads import Region, Roads
from irl_lightning.dp.routes import Factor, NoValueError, Paths, Plan, SoftPlan

WHOLE_LINKS = 30_000  # a larger network is planned by regions
BLOCK_CELLS = 250_000  # links × destinations, in a block that shares a factorisation
FIRST_MARGIN = 8  # links, by which a region extends beyond its trips
LEAK = 1e-4  # the most that a trip may be expected to touch a region's rim
LOWERINGS = (0.0, *(0.05 * 2**k for k in range(12)))

T = TypeVar("T")
# The rewards of some turns, for a trip's context [C] and its destination.
Rewards = Callable[[np.ndarray, np.ndarray, int], Tensor]


@dataclass
class Block:
    plan: Plan
    rows: np.ndarray  # positions among the trips
    paths: Paths
    reward: Tensor  # of the region's turns, with its gradient
    lowered: float  # by so much, for a value function to exist

    def leak(self, weights: np.ndarray) -> float:
        """How often so many trips are expected to touch the rim."""
        region = self.plan.region
        return (
            float(self.plan.flows(self.paths, weights)[np.isin(region.head, region.rim)].sum())
            if len(region.rim)
            else 0.0
        )


@dataclass
class Planner:
    """How a model's trips are planned.

    Attributes:
        roads: The network's own, or some of them.
        context: The columns of the trips' context that the rewards read.
        lowers: Where no value function exists, lower all rewards alike until one does. Otherwise raise.
    """

    network: RoadNetwork
    roads: Roads
    horizon: int | None
    context: list[int]
    by_destination: bool  # whether the rewards read it
    margin: int = FIRST_MARGIN
    lowers: bool = False

    @property
    def regional(self) -> bool:
        return self.roads.n_links > WHOLE_LINKS

    def blocks(self, trips: Trips, rewards: Rewards) -> Iterator[Block]:
        """Trips whose origin cannot reach their destination are in none."""
        keys = np.column_stack([trips.context[:, self.context], trips.destination * self.by_destination])
        for rows in _groups(keys):
            each = [rows[group] for group in _groups(trips.destination[rows, None])]
            if len(each) > 1 and self.horizon is None and not self.regional:
                each = yield from self._shared(trips, each, rewards)
            for own in each:
                yield from self._alone(trips, own, rewards)

    def _shared(
        self, trips: Trips, groups: list[np.ndarray], rewards: Rewards
    ) -> Generator[Block, None, list[np.ndarray]]:
        """Returns the groups that it could not serve, because a z is zero or underflows."""
        region, first, left = self.roads.whole, groups[0][0], []
        reward = rewards(region.turns, trips.context[first], trips.destination[first])
        factor, lowered = self._existing(lambda values: Factor(region, values), reward)
        size = max(BLOCK_CELLS // len(region), 1)
        for chunk in (groups[start : start + size] for start in range(0, len(groups), size)):
            rows, ends = (
                np.concatenate(chunk),
                [self.network.ends(trips.destination[group[0]]) for group in chunk],
            )
            plan = SoftPlan(factor, ends, absorbing=self.network.entries is None)
            own = trips.take(rows)
            paths = _paths(own, region, np.repeat(np.arange(len(chunk)), list(map(len, chunk))))
            if plan.in_range(paths):
                yield Block(_as_seen(plan, own), rows, paths, reward, lowered)
            else:
                left += chunk
        return left

    def _alone(self, trips: Trips, rows: np.ndarray, rewards: Rewards) -> Iterator[Block]:
        own = trips.take(rows)
        ends, needed = (
            self.network.ends(own.destination[0]),
            np.concatenate([own.origin, self.roads.head[own.turns]]),
        )
        if own.lattices is not None:
            needed = np.concatenate([needed, self.roads.head[own.lattices.turn]])
        margin = self.margin if self.regional else None
        region = self.roads.toward(ends, absorbing=self.network.entries is None, needed=needed, margin=margin)
        if not len(rows := rows[region.holds(own.origin)]):
            return
        own = trips.take(rows)
        paths, ends = _paths(own, region, 0 * rows), region.links.searchsorted(ends)
        reward = rewards(region.turns, own.context[0], own.destination[0])

        def make(values: np.ndarray) -> Plan:
            if self.horizon is None:
                return SoftPlan.of_one(region, values, ends, paths)
            if not np.isfinite(values).all():
                raise NoValueError
            return RecedingPlan(region, values, ends, self.horizon)

        plan, lowered = self._existing(make, reward)
        yield Block(_as_seen(plan, own), rows, paths, reward, lowered)

    def _existing(self, make: Callable[[np.ndarray], T], reward: Tensor) -> tuple[T, float]:
        values = reward.detach().double().cpu().numpy()
        for lowered in LOWERINGS if self.lowers else ():
            with suppress(NoValueError):
                return make(values - lowered), lowered
        return make(values), 0.0


def _as_seen(plan: Plan, trips: Trips) -> Plan:
    """Return the plan whose likelihood is that of what was seen of these trips."""
    return (
        plan
        if trips.lattices is None or not len(trips.lattices.turn)
        else PartlySeenPlan(plan, trips.lattices)
    )


def _groups(keys: np.ndarray) -> list[np.ndarray]:
    """The positions of the rows [n, k] that are alike."""
    order = np.lexsort(keys.T)
    return np.split(order, 1 + np.flatnonzero(np.diff(keys[order], axis=0).any(1))) if len(keys) else []


def _paths(trips: Trips, region: Region, column: np.ndarray) -> Paths:
    trip = np.repeat(np.arange(len(trips)), np.diff(trips.starts))
    return Paths(
        region.links.searchsorted(trips.origin), column, region.turns.searchsorted(trips.turns), trip
    )
