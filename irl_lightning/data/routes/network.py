"""A road network, from a table of turns or a table of links."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from irl_lightning.data import columns
from irl_lightning.data.columns import Where
from irl_lightning.data.labels import Label, listing, plain_label
from irl_lightning.data.routes.completion import RowLinks
from irl_lightning.data.routes.labelled import BACK, LINK_KEYS, Labels, are_blank, link_column, open_links
from irl_lightning.data.routes.shapes import SIDEWAYS, Shapes, read_shapes
from irl_lightning.data.routes.sources import MOVEMENT, NetworkTables
from irl_lightning.data.wild import wild_cells
from irl_lightning.dp.roads import Roads, turns_between

NO_ATTRIBUTES = (*LINK_KEYS, "osmid", "geometry")
ANGLES = ("left_turn", "right_turn", "angle")
MOST_LABELS = 100  # a text column with more, such as a street's name, is no attribute


@dataclass
class Notes:
    """What reading the tables showed, for a fit to pass on."""

    mended: dict[str, int] = field(default_factory=dict)  # counts for the summary
    # Warnings, each after the columns that it concerns. One that names none concerns every model.
    doubts: list[tuple[tuple[str, ...], str]] = field(default_factory=list)


@dataclass(eq=False)
class RoadNetwork:
    """Links, turns and their attributes, and where trips can end."""

    links: Labels
    roads: Roads
    columns: tuple[str, ...]
    categories: dict[str, tuple[Label, ...]]
    attributes: np.ndarray  # [T, columns], with categories as codes
    unusable: dict[str, str]  # the other columns, and why each is left out
    shapes: Shapes | None
    # If destinations are places of their own: those, and for each the links from which it can be entered.
    # Otherwise a destination is a link, on first reaching which a trip ends.
    destinations: Labels | None = None
    entries: np.ndarray | None = None  # [E, 2]: destination and link, sorted
    # Of a table of links: the nodes, those at which each link starts and ends [L, 2], and those that no trip
    # may pass through.
    nodes: Labels | None = None
    link_nodes: np.ndarray | None = None
    zones: np.ndarray | None = None
    wild: np.ndarray | None = None  # which `attributes` are far from all others, if any are; it is not stored

    @property
    def targets(self) -> Labels:
        """The labels that a destination can have."""
        return self.links if self.destinations is None else self.destinations

    def ends(self, destination: int) -> np.ndarray:
        if self.entries is None:
            return np.array([destination])
        return self.entries[slice(*self.entries[:, 0].searchsorted([destination, destination + 1])), 1]

    def junctions(self) -> np.ndarray:
        """Return codes of the nodes at which each link starts and ends [L, 2]. Turns imply them too."""
        if self.link_nodes is not None:
            return self.link_nodes
        joins = (np.ones(len(self.roads.tail)), (2 * self.roads.tail + 1, 2 * self.roads.head))
        graph = csr_array(joins, shape=(2 * len(self.links),) * 2)
        return connected_components(graph, directed=False)[1].reshape(-1, 2)

    def both_ways(self, links: np.ndarray) -> np.ndarray:
        """Return each link beside its way back [n, 2], which is −1 unless GMNS gave it as not directed."""
        back = np.full(len(self.links) + 1, -1)
        if self.links.index.dtype.kind not in "iuf":
            texts = self.links.index.astype(str)
            found = np.flatnonzero(texts.str.endswith(BACK))
            back[self.links.find(texts[found].str.removesuffix(BACK))] = found
            back[-1] = -1
        return np.column_stack([links, back[links]])

    def named(self, frame: pd.DataFrame, link: str) -> tuple[pd.Series, RowLinks]:
        """Return how a table names links, and the links that each row may mean.

        Two nodes without a key mean any of the links from the one to the other.
        """
        cells = link_column(frame, link, "link")
        if link in frame or "key" in frame or self.nodes is None or self.link_nodes is None:
            return cells, RowLinks.of(self.both_ways(self.links.find(cells)))
        keys, (u, v) = self.link_nodes @ [len(self.nodes), 1], (self.nodes.find(frame[end]) for end in "uv")
        order, wanted = keys.argsort(kind="stable"), np.where((u < 0) | (v < 0), -1, u * len(self.nodes) + v)
        first, beyond = (keys[order].searchsorted(wanted, side) for side in ("left", "right"))
        starts = np.concatenate([[0], (beyond - first).cumsum()])
        return cells, RowLinks(
            order[np.repeat(first - starts[:-1], beyond - first) + np.arange(starts[-1])], starts
        )

    def tamed(self, taken: np.ndarray) -> "RoadNetwork":
        """Return the network without its wild cells, given how often each turn [T] was taken.

        On a link that trips enter, such a cell stands for a missing value, and becomes the median. On another
        it may mark a closure, and becomes the nearest of the other values.
        """
        if self.wild is None:
            return self
        attributes = self.attributes.copy()
        entered = (np.bincount(self.roads.head, taken, len(self.links)) > 0)[self.roads.head]
        for column, wild in zip(attributes.T, self.wild.T, strict=True):
            if wild.any() and len(tame := column[~wild]):
                column[wild] = np.where(
                    entered[wild], np.median(tame), column[wild].clip(tame.min(), tame.max())
                )
        return replace(self, attributes=attributes, wild=None)

    def columns_of(self, turns: np.ndarray, context: np.ndarray) -> np.ndarray:
        """These turns' attributes, each followed by one trip's context."""
        return np.column_stack([self.attributes.take(turns, 0), np.tile(context, (len(turns), 1))])

    def same_roads(self, other: "RoadNetwork") -> bool:
        if other is self:
            return True
        turns = zip((self.roads.tail, self.roads.head), (other.roads.tail, other.roads.head), strict=True)
        labels = self.links.index.equals(other.links.index) and self.targets.index.equals(other.targets.index)
        return labels and all(np.array_equal(*pair) for pair in turns)

    def turn_table(self) -> pd.DataFrame:
        return pd.DataFrame(
            {"link": self.links.index[self.roads.tail], "next_link": self.links.index[self.roads.head]}
        )

    def to_plain(self) -> dict[str, Any]:
        """Tensors and plain values, for a checkpoint."""
        arrays = {
            "tail": self.roads.tail,
            "head": self.roads.head,
            "attributes": self.attributes,
            "entries": self.entries,
            "link_nodes": self.link_nodes,
            "zones": self.zones,
        }
        arrays |= {"points": self.shapes.points, "starts": self.shapes.starts} if self.shapes else {}
        return {
            "links": _plain_labels(self.links),
            "destinations": self.destinations and _plain_labels(self.destinations),
            "nodes": self.nodes and _plain_labels(self.nodes),
            "columns": list(self.columns),
            "categories": {name: list(labels) for name, labels in self.categories.items()},
            "unusable": self.unusable,
            "arrays": {name: torch.from_numpy(array) for name, array in arrays.items() if array is not None},
        }

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> "RoadNetwork":
        arrays = {name: tensor.cpu().numpy() for name, tensor in plain["arrays"].items()}
        links = _labels(plain["links"])
        return cls(
            links,
            Roads(len(links), arrays["tail"], arrays["head"]),
            tuple(plain["columns"]),
            {name: tuple(labels) for name, labels in plain["categories"].items()},
            arrays["attributes"],
            plain["unusable"],
            Shapes(arrays["points"], arrays["starts"]) if "points" in arrays else None,
            None if plain["destinations"] is None else _labels(plain["destinations"]),
            arrays.get("entries"),
            None if plain.get("nodes") is None else _labels(plain["nodes"]),
            arrays.get("link_nodes"),
            arrays.get("zones"),
        )


def _plain_labels(labels: Labels) -> Any:
    return torch.tensor(labels.index.to_numpy()) if labels.index.dtype.kind == "i" else labels.index.tolist()


def _labels(plain: Any) -> Labels:
    return Labels(plain.cpu().numpy() if isinstance(plain, torch.Tensor) else plain)


def read_network(
    tables: NetworkTables, names: Mapping[str, str], categorical: Sequence[str], zones: Sequence[Label] | None
) -> tuple[RoadNetwork, Notes]:
    """`names` gives the columns "link" and "next_link". A table without the second is one of links.

    No trip may pass through the nodes `zones`, which by default are those that the files declare.
    """
    frame, where, notes = tables.frame, tables.where, Notes()
    if names["next_link"] not in frame and not {"u", "v"} <= set(frame):
        raise ValueError(
            f"`network` must be a table of turns, with the columns {names['link']!r} and "
            f"{names['next_link']!r}, or one of links, with 'u' and 'v' or GMNS's 'from_node_id' and "
            f"'to_node_id'. Its columns are {listing(frame.columns)}."
        )
    others = frame.drop(columns=[names["link"], names["next_link"], *NO_ATTRIBUTES], errors="ignore")
    values, categories, unusable = read_attributes(others, where, categorical)
    if names["next_link"] in frame:
        if zones:
            raise ValueError(
                "`zones` goes with a table of links. From a table of turns, leave out those through a zone."
            )
        network, rows, derived = _from_turns(frame, where, names)
    else:
        network, rows, derived = _from_links(tables, names["link"], values, zones, notes)
    if not len(rows):
        raise ValueError("No link of `network` starts where another ends. Check the columns 'u' and 'v'.")
    by_turn = derived | {name: column[rows] for name, column in values.items()}
    network.columns, network.categories, network.unusable = tuple(by_turn), categories, unusable
    network.attributes = np.column_stack([np.empty((len(rows), 0)), *by_turn.values()])
    numbers = {name: column for name, column in values.items() if name not in categories}
    for name, wild in find_wild(numbers, where, notes).items():
        network.wild = (
            np.zeros(network.attributes.shape, dtype=bool) if network.wild is None else network.wild
        )
        network.wild[:, network.columns.index(name)] = wild[rows]
    return network, notes


def find_wild(numbers: Mapping[str, np.ndarray], where: Where, notes: Notes) -> dict[str, np.ndarray]:
    """Note the cells that lie far from all the others of their column, and return where they are."""
    found = {}
    for name, column in numbers.items():
        if (wild := wild_cells(column[:, None])[:, 0]).any():
            found[name], row, tame = wild, int(wild.argmax()), column[~wild]
            more = f", and {wild.sum() - 1:,} more such cells" * bool(wild.sum() > 1)
            message = (
                f"Column {name!r} has {column[row]:g} in {where(row)}{more}, while its other values lie "
                f"between {tame.min():g} and {tame.max():g}. One such cell can take the column's effect to "
                "0. If it is a code for a missing value, put in the true value or a typical one."
            )
            notes.doubts.append(((name,), message))
    return found


def _bare(links: Labels, tail: np.ndarray, head: np.ndarray, shapes: Shapes | None) -> RoadNetwork:
    return RoadNetwork(links, Roads(len(links), tail, head), (), {}, np.empty((len(tail), 0)), {}, shapes)


def _from_turns(
    frame: pd.DataFrame, where: Where, names: Mapping[str, str]
) -> tuple[RoadNetwork, np.ndarray, dict[str, np.ndarray]]:
    """Return the network without attributes, the row that has each turn's, and those that are derived."""
    own, following = link_column(frame, names["link"], "link"), frame[names["next_link"]]
    links, (tail, head) = _codes(own, following, where)
    order = np.lexsort((head, tail))
    _refuse_repeats((tail * len(links) + head)[order], order, where, "turn", "Keep one.")
    return _bare(links, tail[order], head[order], None), order, {}


def _from_links(
    tables: NetworkTables,
    link: str,
    values: Mapping[str, np.ndarray],
    zones: Sequence[Label] | None,
    notes: Notes,
) -> tuple[RoadNetwork, np.ndarray, dict[str, np.ndarray]]:
    """Return the same for a table of links, whose attributes are `values`."""
    frame, where = tables.frame, tables.where
    nodes, ends = _codes(frame["u"], frame["v"], where)
    if link not in frame and "key" not in frame:
        # Links between the same nodes are numbered as OSMnx would. Rows that are alike in all get one key.
        lines = [pd.factorize(frame["geometry"].map(str))[0]] if "geometry" in frame else []
        rows = pd.DataFrame(np.column_stack([*ends, *values.values(), *lines]))
        frame = frame.assign(key=(~rows.duplicated()).groupby([rows[0], rows[1]]).cumsum().to_numpy() - 1)
    own = link_column(frame, link, "link")
    links = Labels.of(own, where)
    order = (position := links.find(own)).argsort(kind="stable")
    advice = "If they are two roads, give each a label or a 'key' of its own. Otherwise keep one."
    _refuse_repeats(position[order], order, where, "link", advice)
    link_nodes = np.ascontiguousarray(ends.T[order])
    start, end = link_nodes.T
    tail, head = turns_between(start, end)

    if zones is None:
        closed = np.setdiff1d(nodes.find(tables.zones), [-1])
    else:
        closed = np.unique(nodes.require(list(zones), lambda _: "`zones`", "a node of the network"))
    allowed = ~np.isin(end[tail], closed)
    backwards = np.zeros(len(frame), dtype=bool) if tables.backwards is None else tables.backwards
    drawn = read_shapes(
        frame.iloc[order], columns.among(where, order), tables.nodes, link_nodes, backwards[order]
    )
    network = _bare(links, tail, head, drawn.shapes)
    if tables.movements is not None:
        allowed &= _are_movements(network, end, *tables.movements)
    tail, head = tail[allowed], head[allowed]
    network = replace(
        network, roads=Roads(len(links), tail, head), nodes=nodes, link_nodes=link_nodes, zones=closed
    )
    notes.mended |= {
        "Zones that no trip may pass through": len(closed),
        "Lines turned to run from u to v": drawn.turned,
    }
    notes.doubts += [(ANGLES, doubt) for doubt in drawn.doubts]
    angles = None if drawn.shapes is None else drawn.shapes.angles(tail, head)
    return network, order[head], _turn_columns(end[head] == start[tail], angles)


def _codes(one: pd.Series, other: pd.Series, where: Where) -> tuple[Labels, np.ndarray]:
    """Return the labels that two columns share, and their cells' positions among those [2, rows]."""
    both = pd.concat([one, other], ignore_index=True).rename(f"{one.name} or {other.name}")
    labels = Labels.of(both, lambda row: where(row % len(one)))
    codes = labels.find(both)
    # "NA" and its like may be true names, unless they stand among numbers.
    if labels.index.dtype.kind not in "iuf" and not columns.holds_labels(both):
        for row in np.flatnonzero(are_blank(labels.index.tolist())[codes])[:1]:
            raise ValueError(
                f"Column {(one, other)[row // len(one)].name!r} has {both.iloc[row]!r} in "
                f"{where(row % len(one))}, a missing value. Fill it in or drop the row."
            )
    return labels, codes.reshape(2, -1)


def _are_movements(network: RoadNetwork, end: np.ndarray, table: pd.DataFrame, where: Where) -> np.ndarray:
    """Say which turns GMNS's movements allow. At a node that has none, they allow all."""
    into, onto = (
        network.both_ways(network.links.require(table[name], where, "a link of the network"))
        for name in MOVEMENT
    )
    tail, head = into.repeat(2, 1).ravel(), np.tile(onto, 2).ravel()
    listed = network.roads.find(*(each[(tail >= 0) & (head >= 0)] for each in (tail, head)))
    node, listed = end[network.roads.tail], listed[listed >= 0]
    return ~np.isin(node, node[listed]) | np.isin(np.arange(len(node)), listed)


def _turn_columns(back: np.ndarray, angle: np.ndarray | None) -> dict[str, np.ndarray]:
    if angle is None:
        return {"u_turn": back}
    sides = {"left_turn": ~back & (angle > SIDEWAYS), "right_turn": ~back & (angle < -SIDEWAYS)}
    return {"u_turn": back, **sides, "angle": np.where(back, np.pi, angle)}


def _refuse_repeats(keys: np.ndarray, order: np.ndarray, where: Where, what: str, advice: str) -> None:
    if (repeated := keys[1:] == keys[:-1]).any():
        one, other = order[repeated.argmax() :][:2]
        raise ValueError(f"The same {what} is in {where(int(one))} and in {where(int(other))}. {advice}")


def read_attributes(
    frame: pd.DataFrame, where: Where, categorical: Sequence[str]
) -> tuple[dict[str, np.ndarray], dict[str, tuple[Label, ...]], dict[str, str]]:
    """The columns as numbers or codes, the codes' labels, and what is wrong with each other column."""
    values, categories, unusable = {}, {}, {}
    for name, column in frame.loc[:, ~frame.columns.duplicated()].items():
        # OSMnx gives a list where it has joined several ways.
        column = (
            column.map(lambda cell: str(cell) if isinstance(cell, list) else cell)
            if column.dtype == object
            else column
        )
        try:
            if name not in categorical and not columns.holds_labels(column):
                values[name] = columns.numbers(column, where)
                continue
            codes, labels = columns.factorise(column, where)
            if len(labels) > MOST_LABELS and name not in categorical:
                raise ValueError(
                    f"Column {name!r} has {len(labels):,} labels. To use it, list it in `categorical`."
                )
            values[name], categories[name] = codes, tuple(labels)
        except (ValueError, TypeError) as error:
            unusable[name] = str(error)
    return values, categories, unusable


def read_destinations(network: RoadNetwork, given: Any, names: Mapping[str, str]) -> None:
    """Give the network destinations of their own, from a table with a row for each link that enters one."""
    frame, where, _ = open_links(given, "destinations", names["link"], [names["destination"]])
    columns.require_columns(frame, [names["destination"]], "destination")
    network.destinations = labels = Labels.of(frame[names["destination"]], where)
    cells, options = network.named(frame, names["link"])
    for row in np.flatnonzero(options.counts == 0)[:1]:
        raise ValueError(
            f"{plain_label(cells.iloc[row])!r} in {where(row)} is not a link of the network. Correct it."
        )
    entries = [labels.find(frame[names["destination"]])[options.rows], options.links]
    network.entries = np.unique(np.column_stack(entries), axis=0)
