"""What a fitted route model says of trips that are yet to be driven: their routes, and the links' flows."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from irl_lightning.data import columns, suggest
from irl_lightning.data.columns import Where
from irl_lightning.data.labels import listing
from irl_lightning.data.routes.labelled import open_table
from irl_lightning.data.routes.network import RoadNetwork
from irl_lightning.data.routes.trips import Trips
from irl_lightning.dp.roads import Roads
from irl_lightning.estimators.routes.planner import LEAK, Block
from irl_lightning.estimators.routes.route_choice import RouteChoice
from irl_lightning.nets.modes import evaluating

A_LINK = "a link of the network"


def context_names(model: RouteChoice) -> list[str]:
    """The trips' columns that the reward reads."""
    return [model.schema.state[len(model.roads.columns) + k] for k in model.context]


def read_context(model: RouteChoice, table: pd.DataFrame) -> np.ndarray:
    """[n, C]. The columns that the reward does not read are zero."""
    names, schema = context_names(model), model.schema
    if lacking := [name for name in names if name not in table]:
        raise ValueError(
            f"This reward depends on the trip's {listing(lacking)}. Give that too: as a column, or in "
            "`context`."
        )
    context = np.zeros((len(table), len(schema.state) - len(model.roads.columns)))
    context[:, model.context] = replace(schema, state=tuple(names)).encode(table[names]).numpy()
    return context


def read_wanted(model: RouteChoice, table: pd.DataFrame, where: Where) -> Trips:
    """From the columns origin and destination, and those of the context."""
    columns.require_columns(table, ["origin", "destination"], "demand")
    origin = model.roads.links.require(table["origin"], where, A_LINK)
    destination = model.roads.targets.require(table["destination"], where, "a destination of the network")
    return Trips.wanted(origin, destination, read_context(model, table))


def read_demand(model: RouteChoice, demand: Any) -> tuple[Trips, np.ndarray]:
    """The rows, and how many trips each stands for."""
    table, where = open_table(demand, "demand", ["origin", "destination"])
    counts = columns.weights(table["trips"], where) if "trips" in table else np.ones(len(table))
    return read_wanted(model, table, where), counts


def changed(model: RouteChoice, closed: Any, slowed: Mapping[str, Mapping[Any, float]] | None) -> RoadNetwork:
    """The network without the turns into and out of `closed` links, and with some attributes multiplied."""
    network, roads = model.roads, model.roads.roads
    attributes = network.attributes.copy()
    if not isinstance(slowed or {}, Mapping) or not all(
        isinstance(each, Mapping) for each in (slowed or {}).values()
    ):
        raise ValueError(
            f"slowed must give factors by column and link, as in {{'minutes': {{17: 2.0}}}}; got {slowed!r}."
        )
    read = model.network.columns if model.uses_gradients else model.utility.columns
    usable = [name for k, name in enumerate(network.columns) if k in read and name not in network.categories]
    for name, factors in (slowed or {}).items():
        if name not in usable:
            raise ValueError(
                f"slowed names {name!r}, and the numbers that the reward reads are "
                f"{listing(usable)}.{suggest(name, usable)}"
            )
        if not all(isinstance(factor, Real) and 0 < float(factor) < np.inf for factor in factors.values()):
            raise ValueError(f"The factors in slowed must be positive numbers; got {dict(factors)!r}.")
        by_link = np.ones(len(network.links) + 1)  # the last stands for no link
        links = network.both_ways(network.links.require(list(factors), lambda _: "`slowed`", A_LINK))
        by_link[links[:, 1]] = by_link[links[:, 0]] = list(factors.values())
        attributes[:, network.columns.index(name)] *= by_link[roads.head]
    shut = np.zeros(len(network.links) + 1, dtype=bool)
    if closed is not None:
        labels = list(closed) if pd.api.types.is_list_like(closed) else [closed]
        shut[network.both_ways(network.links.require(labels, lambda _: "`closed`", A_LINK))] = True
    kept = ~(shut[roads.tail] | shut[roads.head])
    return replace(
        network, roads=Roads(roads.n_links, roads.tail[kept], roads.head[kept]), attributes=attributes[kept]
    )


def planned(model: RouteChoice, wanted: Trips, network: RoadNetwork | None = None) -> Iterator[Block]:
    """The blocks of these trips, each on a region so wide that they stay within it."""
    planner, rewards = model.planner(network), partial(model.rewards, roads=network)
    waiting = np.arange(len(wanted))
    while len(waiting):
        leaking = [waiting[:0]]
        with evaluating(model):
            for block in planner.blocks(wanted.take(waiting), rewards):
                block.rows = waiting[block.rows]
                if block.leak(np.ones(len(block.rows))) > LEAK * len(block.rows):
                    leaking.append(block.rows)
                    continue
                if block.lowered:
                    warnings.warn(
                        "The network's rewards have no value function for some of these trips, so those were "
                        "planned with the reward of every turn lowered until they do.",
                        stacklevel=2,
                    )
                yield block
        waiting, planner.margin = np.concatenate(leaking), 2 * planner.margin


def link_flows(
    model: RouteChoice, wanted: Trips, counts: np.ndarray, network: RoadNetwork | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """How often each link is driven, origins included; and which rows have no route."""
    flows, stranded = np.zeros(len(model.roads.links)), np.ones(len(wanted), dtype=bool)
    for block in planned(model, wanted, network):
        region, weights, stranded[block.rows] = block.plan.region, counts[block.rows], False
        entering = np.bincount(region.head, block.plan.flows(block.paths, weights).clip(min=0), len(region))
        flows[region.links] += entering + np.bincount(block.paths.origin, weights, len(region))
    return flows, stranded
