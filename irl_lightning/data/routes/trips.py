"""Trips, from a table with a row for each link driven, checked against the network."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from irl_lightning.data import columns
from irl_lightning.data.columns import Where, among
from irl_lightning.data.counts import SKIPPED
from irl_lightning.data.labels import Label, plain_label
from irl_lightning.data.routes.completion import LONGEST_GAP, RowLinks, complete
from irl_lightning.data.routes.labelled import are_blank, open_links
from irl_lightning.data.routes.network import Notes, RoadNetwork
from irl_lightning.dp.lattices import Lattices
from irl_lightning.dp.roads import spans

INVALID = ("error", "drop", "bridge")
JUMP = "jump"
DROP = 'Correct them, or set invalid="drop".'
MANY_DROPPED, LEAST_SHIFT = 0.1, 0.01  # as shares of the trips, and of their mean length

# The rows that have a fault, what to say of one of them, and the remedy.
Fault = tuple[np.ndarray, Callable[[int], str], str]


@dataclass(eq=False)
class Trips:
    """N trips. Trip i takes the turns from starts[i] up to starts[i + 1]; a row of demand takes none."""

    origin: np.ndarray  # a link
    destination: np.ndarray  # a position among the network's `targets`
    context: np.ndarray  # [N, C], with categories as codes
    turns: np.ndarray
    starts: np.ndarray
    lattices: Lattices | None = None  # the other routes that fit, of trips that were seen only in part

    def __len__(self) -> int:
        return len(self.origin)

    @classmethod
    def wanted(cls, origin: np.ndarray, destination: np.ndarray, context: np.ndarray) -> "Trips":
        return cls(origin, destination, context, origin[:0], np.zeros(len(origin) + 1, dtype=np.int64))

    def take(self, rows: np.ndarray) -> "Trips":
        starts = np.concatenate([[0], (self.starts[rows + 1] - self.starts[rows]).cumsum()])
        return Trips(
            self.origin[rows],
            self.destination[rows],
            self.context[rows],
            self.turns[spans(self.starts, rows)],
            starts,
            self.lattices and self.lattices.take(rows),
        )

    def at_nodes(self, network: RoadNetwork) -> tuple[np.ndarray, np.ndarray]:
        """Return how often the trips pass through each node, and whether any starts or ends there."""
        nodes, roads = network.junctions(), network.roads
        last = self.turns[self.starts[1:][np.diff(self.starts) > 0] - 1]
        terminal = np.zeros(nodes.max() + 1, dtype=bool)
        terminal[nodes[self.origin, 0]] = terminal[nodes[roads.head[last], 1]] = True
        return np.bincount(nodes[roads.tail[self.turns], 1], minlength=len(terminal)), terminal


@dataclass
class ReadTrips:
    """What `read_trips` finds. `firsts` has each trip's first row, for its label and its context."""

    trips: Trips
    firsts: pd.DataFrame
    where: Where
    dropped: dict[str, int]
    notes: Notes


def read_trips(
    given: Any, network: RoadNetwork, names: Mapping[str, str], context: list[str], invalid: str
) -> ReadTrips:
    """The trips come without their context, which must be the same in all the rows of one."""
    frame, where, trip, labels, step = _in_order(given, network, names, context)
    (cells, options), notes, roads = network.named(frame, names["link"]), Notes(), network.roads
    if invalid == "bridge":
        rows = _telling_rows(network, options, trip, notes)
        frame, cells, where, options = (
            frame.iloc[rows],
            cells.iloc[rows],
            among(where, rows),
            options.take(rows),
        )
        trip, step = trip[rows], step[rows]
    opens, link = np.diff(trip, prepend=-1) > 0, options.first
    is_last = np.roll(opens, -1)
    first, turn, goal = np.flatnonzero(opens), roads.find(np.roll(link, 1), link), link[is_last]
    if stated := names["destination"] in frame:
        goal = network.targets.find(frame[names["destination"]].iloc[first])

    def arrive(trips: np.ndarray, links: np.ndarray) -> np.ndarray:
        if network.entries is None:
            return links == goal[trips]
        return np.isin(goal[trips] * len(network.links) + links, network.entries @ [len(network.links), 1])

    def text(row: int) -> str:
        return repr(plain_label(cells.iloc[row]))

    def in_trips(rows: np.ndarray) -> np.ndarray:
        return np.bincount(trip[rows], minlength=len(first)) > 0

    several = options.counts > 1
    apart = ~opens & (~options.joined(roads, ~opens) if several.any() else turn < 0)
    faults: dict[str, Fault] = {
        "have no id": (
            are_blank(labels)[trip],
            lambda _: f"is a missing value of column {names['trip']!r}, and not a trip's id,",
            DROP,
        ),
        "use an unknown link": (
            link < 0,
            lambda row: f"uses {text(row)}, which is not a link of the network,",
            'Correct them, or set invalid="bridge" to take such a link for a gap.',
        ),
        "repeat a step": (
            ~opens & (step == np.roll(step, 1)),
            lambda row: f"has step {step[row]:g} twice,",
            DROP,
        ),
    } | _closed_turns(network, link, apart & ~several & ~np.roll(several, 1), text)
    sound = ~in_trips(np.any([rows for rows, _, _ in faults.values()], 0))
    gapped = in_trips(apart)
    unsure = sound & ((in_trips(several) | gapped) if invalid == "bridge" else in_trips(several) & ~gapped)

    origin, turns, owner, lattices = link[first], turn[~opens], trip[~opens], None
    arrives, found = arrive(trip, link), np.zeros(len(first), dtype=bool)
    if len(rows := np.flatnonzero(unsure[trip])):
        some = options.take(rows)
        own, absorbing = trip[rows][some.rows], network.entries is None
        ends = arrive(own, some.links) | (not stated)
        if absorbing:
            ends |= network.both_ways(goal)[own, 1] == some.links
        ends &= is_last[rows][some.rows]
        routes = complete(roads, some, trip[rows], len(first), ends, absorbing=absorbing)
        found, lattices = routes.found, routes.lattices if len(routes.lattices.turn) else None
        origin, goal = np.where(found, routes.origin, origin), np.where(found & absorbing, routes.final, goal)
        turns, owner = (
            np.concatenate([turns[~found[owner]], routes.turns]),
            np.concatenate([owner[~found[owner]], routes.trip]),
        )
        notes.mended["Gaps bridged"] = int((apart & found[trip]).sum())
        notes.mended["Rows that could mean several links"] = int((several & found[trip]).sum())
    unmended = ~found[trip]
    faults |= {
        JUMP: (
            unmended & np.where(gapped[trip], apart, ~opens & (turn < 0)),
            lambda row: f"jumps from link {text(row - 1)} to {text(row)}, between which there is no turn,",
            f'Correct them, or set invalid="bridge" to fill gaps of up to {LONGEST_GAP} links.',
        ),
        "cannot reach their destination": (
            unmended & is_last & ~arrives,
            lambda row: f"cannot reach its destination from its last link, {text(row)},",
            DROP,
        ),
        "pass their destination": (
            unmended & ~is_last & arrives & (network.entries is None),
            lambda row: f"drives on from {text(row)}, where a trip to that link ends,",
            'Give `destinations`, which a trip may pass; or set invalid="drop".',
        ),
    }
    kept, dropped = np.ones(len(first), dtype=bool), {}
    for kind, (rows, describe, remedy) in faults.items():
        if len(bad := np.unique(trip[rows & kept[trip]])) and invalid == "error":
            row = int(rows.argmax())
            raise ValueError(
                f"Trip {labels[trip[row]]!r} {describe(row)} in {where(row)}. {len(bad):,} of {len(first):,} "
                f"trips {kind}. {remedy}"
            )
        kept[bad], dropped[kind] = False, len(bad)
    if not kept.any():
        raise ValueError("Every trip is invalid. Leave `invalid` out, to see the first fault.")
    skips = apart & (link != np.roll(link, 1)) & (np.minimum(link, np.roll(link, 1)) >= 0)
    named, lengths = ~faults["have no id"][0][first], np.bincount(trip, 1 + skips)  # a gap hides a link
    notes.doubts += [((), each) for each in _selection(lengths[named], kept[named], dropped, invalid)]
    starts = np.concatenate([[0], np.bincount(owner, minlength=len(first)).cumsum()])
    trips = Trips(
        origin, goal, np.empty((len(first), 0)), turns[owner.argsort(kind="stable")], starts, lattices
    )
    return ReadTrips(
        trips.take(np.flatnonzero(kept)),
        frame.iloc[first[kept]],
        among(where, first[kept]),
        {f"{SKIPPED}trips that {kind}": n for kind, n in dropped.items() if n},
        notes,
    )


def _in_order(
    given: Any, network: RoadNetwork, names: Mapping[str, str], context: list[str]
) -> tuple[pd.DataFrame, Where, np.ndarray, list[Label], np.ndarray]:
    """Return the rows in order, a way to name them, their trips' codes and labels, and their steps."""
    frame, where, _ = open_links(given, "trips", names["link"], [names["trip"], names["destination"]])
    columns.require_columns(frame, [names["trip"]], "trip")
    columns.require_columns(frame, context, "context")
    required = {"step": names["step"] != "step", "destination": names["destination"] != "destination"}
    required["destination"] |= network.destinations is not None
    for role in filter(required.get, required):
        columns.require_columns(frame, [names[role]], role)
    trip, labels = columns.factorise(frame[names["trip"]], where)
    step = columns.numbers(frame[names["step"]], where) if names["step"] in frame else np.arange(len(frame))
    order = np.lexsort((step, trip))
    frame, where, trip, step = frame.iloc[order], among(where, order), trip[order], step[order]
    first = np.flatnonzero(np.diff(trip, prepend=-1))
    for name in [*context, *[names["destination"]] * (names["destination"] in frame)]:
        codes = pd.factorize(frame[name])[0]
        if (differs := codes != codes[first][trip]).any() and (
            differs := differs & ~are_blank(labels)[trip]
        ).any():
            row = int(differs.argmax())
            raise ValueError(
                f"Column {name!r} changes within trip {labels[trip[row]]!r}, in {where(row)}. Give a trip "
                "one value."
            )
    return frame, where, trip, labels, step


def _telling_rows(network: RoadNetwork, options: RowLinks, trip: np.ndarray, notes: Notes) -> np.ndarray:
    """Return the rows that neither name an unknown link nor repeat the one before, as a matcher's may."""
    known = options.counts > 0
    rows = np.flatnonzero(known | (np.bincount(trip, known) == 0)[trip])
    some, follows = options.take(rows), np.diff(trip[rows], prepend=-1) == 0
    repeats = follows & (some.first == np.roll(some.first, 1)) & ~some.joined(network.roads, follows)
    notes.mended["Rows of unknown links, taken for gaps"] = len(trip) - len(rows)
    notes.mended["Rows that repeat a link, counted once"] = int((repeats & known[rows]).sum())
    return rows[~repeats]


def _closed_turns(
    network: RoadNetwork, link: np.ndarray, apart: np.ndarray, text: Callable[[int], str]
) -> dict[str, Fault]:
    """Return the faults of the rows whose link starts where the last one ends, with no turn between them."""
    if (nodes := network.nodes) is None or network.link_nodes is None or network.zones is None:
        return {}
    node, before = network.link_nodes[link, 0], np.roll(link, 1)
    meet = apart & (link >= 0) & (before >= 0) & (node == network.link_nodes[before, 1])
    return {
        "pass through a zone": (
            meet & np.isin(node, network.zones),
            lambda row: f"passes through node {nodes[node[row]]!r}, which is a zone,",
            'If they may, list only the other zones in `zones`, or give zones=[]. Or set invalid="drop".',
        ),
        "take a turn that is not allowed": (
            meet & ~np.isin(node, network.zones),
            lambda row: f"turns from link {text(row - 1)} to {text(row)}, which movement.csv does not list,",
            'To allow every turn, give link.csv as `network`, and not its folder. Or set invalid="drop".',
        ),
    }


def _selection(lengths: np.ndarray, kept: np.ndarray, dropped: Mapping[str, int], invalid: str) -> list[str]:
    """Warn if the trips that were left out are many, or differ in length from those that were kept."""
    if kept.all():
        return []
    own, others = lengths[kept].mean(), lengths[~kept].mean()
    error = lengths.std() * np.sqrt(1 / kept.sum() + 1 / (~kept).sum())
    differ = abs(others - own) > 3 * error and abs(own / lengths.mean() - 1) > LEAST_SHIFT
    if not differ and not ((~kept).mean() > MANY_DROPPED and (~kept).sum() >= 10):
        return []
    bias = "If the faults depend on the route, the estimates are biased."
    if differ:
        kind, size = ("shorter", "large") if own < others else ("longer", "small")
        bias = f"So the fit sees the {kind} routes, and a link's cost tends to come out too {size}."
    bridges = invalid == "drop" and (dropped[JUMP] or dropped["use an unknown link"])
    remedy = (
        'Set invalid="bridge" to keep trips with gaps.'
        if bridges
        else "Leave `invalid` out to see their faults."
    )
    return [
        f'invalid="{invalid}" left out {(~kept).sum():,} of {len(kept):,} trips. They have at least '
        f"{others:.1f} links on average, and the others {own:.1f}. {bias} {remedy}"
    ]
