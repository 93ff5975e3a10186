"""The tables of a network under our column names, from OSMnx, GMNS or TNTP."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from irl_lightning.data import columns
from irl_lightning.data.columns import Where, among
from irl_lightning.data.labels import Label, plain_label
from irl_lightning.data.routes import tntp
from irl_lightning.data.routes.labelled import BACK, Labels, open_links, open_table
from irl_lightning.places import is_place, locate

NODE_COLUMNS = ("osmid", "node", "node_id", "id")
GMNS_READ = ("directed", "dir_flag", "geometry", "geometry_id", "grade")
GMNS_ONLY = ("name", "directed", "dir_flag", "geometry_id", "parent_link_id")  # these are no attributes
MOVEMENT = ["ib_link_id", "ob_link_id"]


@dataclass
class Nodes:
    labels: Labels
    places: np.ndarray  # [nodes, 2]
    centroids: list[Label]


@dataclass
class NetworkTables:
    frame: pd.DataFrame  # of links or of turns
    where: Where
    nodes: Nodes | None = None
    zones: list[Label] = field(default_factory=list)  # those that the files declare
    backwards: np.ndarray | None = None  # for each row, whether its line is said to run from v to u
    movements: tuple[pd.DataFrame, Where] | None = None


def open_network(given: Any, nodes: Any, names: Mapping[str, str]) -> NetworkTables:
    """Read the table of links or turns, with the files that its format keeps beside it."""
    path = locate(given) if is_place(given) else None
    if path is not None and tntp.is_tntp(path):
        frame, where, first_passed = tntp.read_links(path)
        tables = NetworkTables(frame.assign(**{names["link"]: np.arange(len(frame)) + 1}), where)
        ends = np.unique([columns.numbers(frame[end], where) for end in "uv"])
        tables.zones = [plain_label(node) for node in ends[ends < first_passed]]
        beside = re.sub(r"_net(?=\.)", "_node", path.name, flags=re.IGNORECASE)
        nodes = _beside(path, beside) if nodes is None and beside != path.name else nodes
    else:
        folder = (
            path is not None
            and path.is_dir()
            and all((path / f"{x}.csv").is_file() for x in ("link", "node"))
        )
        path = path / "link.csv" if path is not None and folder else path
        frame, where, renamed = open_links(
            path if folder else given, "network", names["link"], [names["next_link"], "geometry_id"]
        )
        if "from_node_id" in renamed:  # shapefiles write GMNS's fields in capitals
            frame = frame.rename(
                columns={name: name.lower() for name in frame if str(name).lower() in GMNS_READ}
            )
        tables = NetworkTables(frame, where)
        if "dir_flag" in frame:
            tables.backwards = (
                pd.to_numeric(frame["dir_flag"], errors="coerce").eq(-1).to_numpy(bool, na_value=False)
            )
        if "from_node_id" in renamed:
            _read_gmns(tables, path, names["link"])
            nodes = _beside(path, "node.csv") if nodes is None else nodes
            if folder and (movements := _beside(path, "movement.csv")):
                tables.movements = open_table(movements, "network", MOVEMENT, may_be_empty=True)
                columns.require_columns(tables.movements[0], MOVEMENT, "network")
    if nodes is not None:
        if names["next_link"] in tables.frame:
            raise ValueError(
                "`nodes` goes with a table of links, which says where each starts and ends. Leave it out."
            )
        tables.nodes = _read_nodes(nodes)
        tables.zones += tables.nodes.centroids
    return tables


def _beside(path: Path | None, name: str) -> Path | None:
    return path.with_name(name) if path is not None and path.with_name(name).is_file() else None


def _read_gmns(tables: NetworkTables, path: Path | None, link: str) -> None:
    """Look up the links' lines, and add the way back of each link that is not directed."""
    frame, where = tables.frame, tables.where
    frame = frame.loc[:, [not columns.is_missing(column, labels=False).all() for _, column in frame.items()]]
    if "geometry_id" in frame and (file := _beside(path, "geometry.csv")):
        lines = open_table(file, "network", ["geometry_id"])[0]
        columns.require_columns(lines, ["geometry_id", "geometry"], "network")
        lines = lines.drop_duplicates("geometry_id")
        found = Labels(lines["geometry_id"].map(plain_label).tolist()).find(frame["geometry_id"])
        looked_up = np.append(lines["geometry"].to_numpy(object), [np.nan])[found]
        own = frame.get("geometry", pd.Series(np.nan, frame.index))
        frame = frame.assign(geometry=np.where(columns.is_missing(own, labels=False), looked_up, own))
    both = np.zeros(0, dtype=np.int64)
    if "directed" in frame:
        stated = np.flatnonzero(~columns.is_missing(frame["directed"], labels=False))
        both = stated[~columns.flags(frame["directed"].iloc[stated], among(where, stated))]
    if len(both):
        back = frame.iloc[both].rename(columns={"u": "v", "v": "u"})
        if link in frame:
            columns.factorise(frame[link], where)  # refuses a blank
            back[link] = [f"{plain_label(label)}{BACK}" for label in back[link]]
        if "grade" in frame and pd.api.types.is_numeric_dtype(frame["grade"]):
            back["grade"] = -back["grade"]
        backwards = np.zeros(len(frame), dtype=bool) if tables.backwards is None else tables.backwards
        tables.backwards = np.concatenate([backwards, ~backwards[both]])
        tables.where = among(where, np.concatenate([np.arange(len(frame)), both]))
        frame = pd.concat([frame, back], ignore_index=True)
    tables.frame = frame.drop(columns=list(GMNS_ONLY), errors="ignore")


def _read_nodes(given: Any) -> Nodes:
    frame, where = (
        tntp.read_nodes(locate(given)) if tntp.is_tntp(given) else open_table(given, "nodes", NODE_COLUMNS)
    )
    frame = frame.rename(columns={f"{axis}_coord": axis for axis in "xy" if axis not in frame})
    name = next((name for name in NODE_COLUMNS if name in frame), NODE_COLUMNS[0])
    columns.require_columns(frame, [name, "x", "y"], "nodes")
    labels = Labels.of(frame[name], where)
    places, position = np.empty((len(labels), 2)), labels.find(frame[name])
    places[position] = stated = np.column_stack([columns.numbers(frame[axis], where) for axis in "xy"])
    if (moved := ~np.isclose(places[position], stated, rtol=1e-7).all(1)).any():
        row = int(moved.argmax())
        raise ValueError(
            f"Node {labels[position[row]]!r} is in {where(row)}, and at another place further on. Keep one."
        )
    kinds = frame["node_type"].astype(str) if "node_type" in frame else pd.Series("", frame.index)
    centroid = kinds.str.contains("centroid", case=False, na=False).to_numpy(bool)
    return Nodes(labels, places, [labels[each] for each in position[centroid]])
