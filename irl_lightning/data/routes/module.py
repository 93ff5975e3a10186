"""The DataModule for trips on a road network."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import torch

from irl_lightning.data.base import DecisionData, Split, check_splitting
from irl_lightning.data.batches import Batches, Shard, deal
from irl_lightning.data.ingest.memory import Memory
from irl_lightning.data.ingest.sources import plain_path
from irl_lightning.data.ingest.tables import read_states, unscaled_schema
from irl_lightning.data.labels import Label, plain_label
from irl_lightning.data.moments import Moments
from irl_lightning.data.numbered import numbered_panel, numbers_of
from irl_lightning.data.panel import Panel
from irl_lightning.data.routes.batch import TripBatch
from irl_lightning.data.routes.network import RoadNetwork, find_wild, read_destinations, read_network
from irl_lightning.data.routes.sources import open_network
from irl_lightning.data.routes.trips import INVALID, read_trips
from irl_lightning.data.rows import Rows

Source: TypeAlias = str | os.PathLike | pd.DataFrame | Any
ROLES = ("trip", "step", "link", "next_link", "destination")  # the arguments that name columns
TURN = "turn"  # the one label in the schema's `actions`


class RouteDataModule(DecisionData):
    """Trips and the network that they were driven on, read and checked on construction.

    Its schema has the columns of a turn, then the trips' `context`. Its batches are of whole trips. Trips
    to one destination stay in one batch, and on one device.

    Args:
        trips: A table or its file, with a row for each link driven.
        network: A table of the allowed turns, with `link`, `next_link` and their attributes. Or a table of
            links as OSMnx writes it, with `u` and `v`: a turn then has the attributes of the link that it
            enters. Or a TNTP network file, or GMNS's link.csv or its folder.
        destinations: A table of `destination` and `link`: the links from which each can be entered. Without
            it, a trip's destination is its last link.
        nodes: For a table of links without `geometry`: the nodes' `osmid`, `x` and `y`. With coordinates, a
            turn also has `angle`, `left_turn` and `right_turn`.
        trip: The column that tells trips apart.
        step: The column that orders a trip's rows. Without one they are taken as they come.
        link: The column of links, in each table.
        next_link: The column of the links entered, in a table of turns.
        destination: The column of destinations, in `trips` and in `destinations`.
        context: Columns of `trips` that a reward may depend on, such as the hour or the driver.
        categorical: Columns of the network or the context whose numbers are labels.
        invalid: What a trip that jumps, or cannot reach its destination, does: "error"; "drop" and count it;
            or "bridge" its gaps by all the routes that fit them, and drop it only if none does.
        val_fraction: The share of trips to set aside for validation.
        batch_size: About how many trips a step takes, over all devices. By default the estimator decides.
        zones: The nodes that no trip may pass through, such as centroids. By default, those that TNTP or GMNS
            files declare. "unpassed" adds each node at which trips start or end, and which none passes.
    """

    kind = "routes"

    def __init__(
        self,
        trips: Source,
        network: Source,
        destinations: Source | None = None,
        *,
        nodes: Source | None = None,
        trip: str = "trip",
        step: str = "step",
        link: str = "link",
        next_link: str = "next_link",
        destination: str = "destination",
        context: str | list[str] | None = None,
        categorical: str | list[str] | None = None,
        invalid: Literal["error", "drop", "bridge"] = "error",
        val_fraction: float = 0.0,
        batch_size: int | None = None,
        zones: list[int | str] | Literal["unpassed"] | None = None,
    ) -> None:
        super().__init__()
        self.batch_size = check_splitting(val_fraction, batch_size)
        if invalid not in INVALID:
            raise ValueError(f'`invalid` must be "error", "drop" or "bridge"; got {invalid!r}.')
        unpassed = isinstance(zones, str) and zones == "unpassed"
        if not (zones is None or unpassed or pd.api.types.is_list_like(zones)):
            raise ValueError(f'`zones` must be a list of nodes, or "unpassed"; got {zones!r}.')
        listed = None if zones is None or unpassed else [plain_label(zone) for zone in zones]
        self.names = dict(zip(ROLES, (trip, step, link, next_link, destination), strict=True))
        context, categorical = (
            [each] if isinstance(each, str) else list(each or ()) for each in (context, categorical)
        )
        tables = {"trips": trips, "network": network, "destinations": destinations, "nodes": nodes}
        self._settings: dict[str, Any] = {
            name: plain_path(table) for name, table in tables.items()
        } | self.names
        self._settings |= {"context": context or None, "categorical": categorical or None, "invalid": invalid}
        self._settings |= {"val_fraction": float(val_fraction), "batch_size": self.batch_size}
        self._settings["zones"] = zones if unpassed else listed

        opened = open_network(network, nodes, self.names)

        def read_roads(closed: Sequence[Label] | None) -> RoadNetwork:
            self.network, self.notes = read_network(opened, self.names, categorical, closed)
            if destinations is not None:
                read_destinations(self.network, destinations, self.names)
            return self.network

        roads = read_roads(["unpassed"] if unpassed and next_link in opened.frame else listed)
        for name in set(context) & {*roads.columns, *self.names.values()}:
            raise ValueError(
                f"`context` names {name!r}, which is a column of the network or has another role. Rename it."
            )
        for name in set(categorical) - {*roads.columns, *context}:
            raise ValueError(
                roads.unusable.get(
                    name, f"`categorical` names {name!r}, which is in neither the network nor `context`."
                )
            )
        found = read_trips(trips, roads, self.names, context, invalid)
        if unpassed and roads.nodes is not None and roads.zones is not None:
            passed, terminal = found.trips.at_nodes(roads)
            closed = np.union1d(roads.zones, np.flatnonzero(terminal & (passed == 0)))
            roads = read_roads([roads.nodes[node] for node in closed])
            found = read_trips(trips, roads, self.names, context, invalid)
        self.notes.mended |= found.notes.mended
        self.notes.doubts += found.notes.doubts
        values, labels = read_states(
            found.firsts, found.where, context, [each for each in categorical if each in context]
        )
        self.trips = replace(found.trips, context=values)
        numbers = {name: column for name, column in zip(context, values.T, strict=True) if name not in labels}
        # For each column of the context that has wild cells: its position, and the range of its other values.
        self.tame_ranges = [
            (context.index(name), float(numbers[name][~wild].min()), float(numbers[name][~wild].max()))
            for name, wild in find_wild(numbers, found.where, self.notes).items()
        ]
        values = values.copy()
        for column, low, high in self.tame_ranges:
            values[:, column] = values[:, column].clip(low, high)

        ids = found.firsts[[trip]].reset_index(drop=True)
        self._memory = Memory(numbered_panel(torch.ones(len(ids))), ids, found.dropped, val_fraction)
        training = numbers_of(self.panel.as_rows())
        self.counts = self._memory.counts | {"transitions": int(np.diff(self.trips.starts)[training].sum())}
        moments = [Moments(table.shape[1]) for table in (roads.attributes, values)]
        self.tame_network = roads.tamed(np.bincount(self.trips.turns, minlength=len(roads.roads.tail)))
        for each, table in zip(moments, (self.tame_network.attributes, values[training]), strict=True):
            each.add(table, np.ones(len(table)))
        mean, std = np.hstack([(each.mean, each.std) for each in moments]).tolist()
        schema = unscaled_schema([*roads.columns, *context], roads.categories | labels, (TURN,), link, {})
        self.schema = replace(schema, mean=tuple(mean), std=tuple(std))
        self._group = np.unique(self.trips.destination, return_inverse=True)[1]
        self.start_fit(seed=0, guided=False)

    def settings(self) -> dict[str, Any]:
        return dict(self._settings)

    @property
    def sampled(self) -> bool:
        return False

    @property
    def rows(self) -> Rows:
        return self._memory.rows

    @property
    def panel(self) -> Panel:
        return self._memory.panel

    @property
    def val_rows(self) -> Rows | None:
        return self._memory.val_rows

    @property
    def val_ids(self) -> pd.DataFrame | None:
        return self._memory.val_ids

    @property
    def mass(self) -> float:
        return float(len(self.rows))

    @property
    def n_train_rows(self) -> int:
        return len(self.rows)

    @property
    def n_destinations(self) -> int:
        return int(self._group.max()) + 1

    @property
    def n_batches(self) -> int:
        return min(super().n_batches, self.n_destinations)

    def load(self, needed_by: str) -> None:
        """The trips are always in memory."""

    def _mine(self, rows: Rows) -> torch.Tensor:
        rank, world = self.place
        return torch.from_numpy(self._group[numbers_of(rows)] % world == rank)

    @property
    def shard(self) -> Shard:
        """The trips to this process's destinations."""
        if self._shard is None or (self._shard.rank, self._shard.world) != self.place:
            panel, val = self.panel.select(self._mine(self.panel.as_rows())), self.val_rows
            self._shard = Shard(panel.as_rows(), panel, val and val.take(self._mine(val)), 0, 1)
            self._shard.rank, self._shard.world = self.place
        return self._shard

    def panels(self) -> Iterator[Panel]:
        return iter([self.shard.panel])

    def val_pieces(self) -> Iterator[Rows]:
        return iter([] if self.shard.val_rows is None else [self.shard.val_rows])

    def batch_of(self, rows: Rows) -> TripBatch:
        numbers = numbers_of(rows)
        return TripBatch(self.trips.take(numbers), torch.from_numpy(numbers)[:, None], rows.weight, rows.held)

    def train_batches(self, n_batches: int, *, seed: int, epoch: int, start: int) -> Iterator[Any]:
        rows = self.shard.rows
        group = torch.from_numpy(self._group[numbers_of(rows)])
        for destinations in deal(torch.arange(self.n_destinations), n_batches, (seed, epoch))[start:]:
            yield self.batch_of(rows.take(torch.isin(group, destinations)))

    def ordered_batches(self, split: Split) -> Batches:
        """One batch, since a model goes through it a few destinations at a time."""
        rows = self.shard.rows
        if split == "held":
            rows = replace(rows, weight=rows.held).take(rows.held > 0)
        elif split != "predict" and self.shard.val_rows is not None:
            rows = self.shard.val_rows
        count = int(split != "held" or bool(self.rows.held.any()))
        return Batches(lambda: iter([self.batch_of(rows)] * count), lambda: count)
