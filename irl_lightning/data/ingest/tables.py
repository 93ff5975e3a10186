"""Check a table of decisions and link each row to its successor."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from irl_lightning.data import columns
from irl_lightning.data.blanks import Blank
from irl_lightning.data.columns import Where, among, warn_of_lookalikes
from irl_lightning.data.counts import SKIPPED
from irl_lightning.data.ends.tables import check_ends
from irl_lightning.data.ingest.actions import (
    listed_positions,
    read_actions,
    read_controls,
    warn_of_weightless,
)
from irl_lightning.data.ingest.endings import last_states
from irl_lightning.data.ingest.ids import read_ids
from irl_lightning.data.ingest.layout import named_columns
from irl_lightning.data.ingest.long import advice_if_long, nothing_chosen
from irl_lightning.data.ingest.missing import (
    complete_rows,
    ends_between,
    links_around,
    missing_cells,
    warn_of_losses,
)
from irl_lightning.data.ingest.shapes import fill_closed, standardised
from irl_lightning.data.ingest.table import Decisions
from irl_lightning.data.ingest.times import consecutive, describe, read_times
from irl_lightning.data.ingest.weights import warn_unless_counts
from irl_lightning.data.labels import Label, find_label, suggest
from irl_lightning.data.panel import Panel
from irl_lightning.data.rows import distinct
from irl_lightning.data.schema import Schema, action_index, with_controls
from irl_lightning.data.table_layout import read_availability

LABEL_ADVICE = " If the column holds labels, list it in `categorical`."


def panel_from_table(
    given: Decisions, *, date_format: str | None, drop: bool
) -> tuple[Panel, pd.DataFrame, dict[str, int]]:
    """The panel, not yet scaled or split; the id columns with one row per id code; and the rows left out."""
    check_columns(given.frame, given.layout)
    if given.frame.empty:
        raise ValueError("The data has no rows.")
    table = standardised(replace(given), drop=drop)
    layout, timed = table.layout, bool(table.clock["columns"])
    blanks = fill_closed(table, layout["available"])
    all_groups, all_times, written = _places(table, date_format if timed else None, drop)
    lacks_action = columns.is_missing(table.frame[layout["action"]], labels=True)
    final = np.zeros(len(all_groups), dtype=bool)
    if timed and lacks_action.any():
        final = last_states(table, all_groups, all_times, lacks_action)
    if table.long and not drop and (lacks_action & ~final).any():
        raise nothing_chosen(table, int((lacks_action & ~final).argmax()))

    missing = missing_cells(table.frame, layout) if drop else {}
    all_chosen, stray = _listed(table, drop) if layout["actions"] else (None, np.zeros_like(final))
    if drop and all_chosen is not None:
        missing[layout["action"]] = (all_chosen < 0) & ~stray
    kept, dropped = complete_rows(missing, len(final))
    frame, where = (
        (table.frame.iloc[kept], among(table.where, kept)) if dropped else (table.frame, table.where)
    )
    states, categories = read_states(frame, where, layout["state"], layout["categorical"], table.categories)
    weights = _weights(frame, where, layout)
    actions: tuple[Label, ...]
    if table.controls:
        chosen, actions = read_controls(frame, table.controls, where, ~final[kept]), ()
    elif all_chosen is None:
        chosen, actions = read_actions(frame[layout["action"]], where)
        warn_of_weightless(layout["action"], chosen, actions, weights if weights.any() else weights + 1)
    else:
        chosen, actions = all_chosen[kept].clip(min=0), tuple(layout["actions"])
    places = [action_index(label, actions, layout["action"], "available") for label in layout["available"]]
    flag_columns = dict(zip(places, layout["available"].values(), strict=True))
    schema = unscaled_schema(layout["state"], categories, actions, layout["action"], flag_columns)
    schema = with_controls(schema, table.controls) if table.controls else schema
    open_actions = read_availability(frame, schema.available, where)
    if not table.controls:
        chosen = np.where((final | stray)[kept], open_actions.argmax(1), chosen)  # these count for nothing
        check_choices(open_actions, chosen, schema, where)
    all_ends = np.zeros(len(final), dtype=bool)
    if terminal := layout["terminal"]:
        rows = np.flatnonzero(~missing[terminal]) if drop else np.arange(len(final))
        all_ends[rows] = columns.flags(table.frame[terminal].iloc[rows], among(table.where, rows))

    order = np.lexsort((all_times[kept], all_groups[kept]))
    rows = kept[order]
    group, times, ends, weights = all_groups[rows], all_times[rows], all_ends[rows], weights[order]
    same_id = group[1:] == group[:-1]
    if (repeated := same_id & (times[1:] == times[:-1])).any():
        one, other = rows[repeated.argmax() :][:2]
        cells = [(name, table.frame[name].iloc[one]) for name in [*layout["id"], layout["time"]]]
        advice = None if table.long else advice_if_long(given, search=False)
        raise repeated_rows(cells, table.where(one), table.where(other), advice)
    # A row after a terminal one starts a new episode, as a new id does.
    opens = np.append(True, ~same_id | ends[:-1])
    if not timed:
        follows, period = np.zeros_like(same_id), np.inf
    elif dropped:
        follows, period = links_around(all_groups, all_times, rows, layout["time"])
        opens[1:] |= ends_between(all_groups, all_times, all_ends, rows)
    else:
        follows, period = consecutive(times, same_id, layout["time"])
    continues = np.append(follows, False) & ~ends
    if dropped:
        warn_of_losses(table, kept, all_ends & ~final, ~final & ~missing[layout["action"]])

    representative, position = distinct(states, open_actions)
    index, group = position[torch.from_numpy(order)], np.append(0, np.cumsum(~same_id))
    panel = Panel(
        schema=replace(
            schema,
            time=describe(layout["time"], written, table.clock["unit"], period) if timed else "",
            clock=table.clock,
            long=table.long,
            blanks={name: Blank(fill, tuple(places[a] for a in own)) for name, (fill, own) in blanks.items()},
        ),
        states=torch.from_numpy(states).index_select(0, representative),
        available=torch.from_numpy(open_actions)[representative],
        index=index,
        action=torch.from_numpy(chosen[order]),
        next_index=torch.where(torch.from_numpy(continues), index.roll(-1), index),
        has_next=torch.from_numpy(continues | ends),
        continues=torch.from_numpy(continues),
        weight=torch.from_numpy(weights),
        held=torch.zeros(len(frame), dtype=torch.float64),
        first=torch.from_numpy(weights * opens),
        group=torch.from_numpy(group),
        key=torch.from_numpy(group),
        time=torch.from_numpy(times if timed else 0 * times),
        outcomes=_outcomes(frame, where, layout["outcomes"])[order] if "outcomes" in layout else None,
    )
    if final[rows].any():
        panel, rows = panel.select(~final[rows]), rows[~final[rows]]
        panel, dropped = (
            replace(panel, key=panel.group),
            dropped | {f"{SKIPPED}last states": int(final[kept].sum())},
        )
    check_ends(panel, layout["terminal"])
    firsts = rows[np.flatnonzero(np.diff(panel.group.numpy(), prepend=-1))]
    return panel, table.frame[layout["id"]].iloc[firsts].reset_index(drop=True), dropped


def _places(table: Decisions, date_format: str | None, drop: bool) -> tuple[np.ndarray, np.ndarray, str]:
    """Each row's id code and time, with `drop` -1 and NaN where missing; and how times are written."""
    frame, layout = table.frame, table.layout
    group, time = np.full(len(frame), -1), np.full(len(frame), np.nan)

    def known(names: list[str], labels: bool) -> tuple[np.ndarray, pd.DataFrame, Where]:
        missing = {name: columns.is_missing(frame[name], labels) for name in names if drop}
        rows = complete_rows(missing, len(frame))[0]
        return rows, frame[names].iloc[rows], among(table.where, rows)

    rows, part, where = known(layout["id"], labels=True)
    group[rows] = read_ids(part, where, layout["id"])[0]
    rows, part, where = known([layout["time"]], labels=False)
    time[rows], written, table.clock["unit"] = read_times(part[layout["time"]], where, date_format)
    if pattern := re.fullmatch(r"dates \((%.*)\)", written):
        table.clock["format"] = pattern[1]
    return group, time, written


def _listed(table: Decisions, drop: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each row's place among the user's `actions`, or -1; and the rows of weight 0 that have none."""
    frame, layout = table.frame, table.layout
    column, chosen = frame[layout["action"]], np.full(len(frame), -1)
    weightless = np.zeros(len(frame), dtype=bool)
    if layout["weight"]:
        weightless = (pd.to_numeric(frame[layout["weight"]], errors="coerce") == 0).to_numpy(
            bool, na_value=False
        )
    blank = columns.is_missing(column, labels=True)
    for rows, lenient in ((~weightless & ~(blank & drop), drop), (weightless & ~blank, True)):
        where = among(table.where, np.flatnonzero(rows))
        codes, labels = columns.factorise(column[rows], where)
        chosen[rows] = listed_positions(
            layout["action"], codes, labels, layout["actions"], where, drop=lenient
        )
    return chosen, weightless & (chosen < 0)


def _outcomes(frame: pd.DataFrame, where: Where, names: list[str]) -> torch.Tensor:
    """Read columns of numbers whose cells may be blank."""
    columns.require_columns(frame, names, "outcomes")
    values = np.full((len(frame), len(names)), np.nan)
    for k, name in enumerate(names):
        seen = np.flatnonzero(~columns.is_missing(frame[name], labels=False))
        values[seen, k] = columns.numbers(frame[name].iloc[seen], among(where, seen))
    return torch.from_numpy(values)


def _weights(frame: pd.DataFrame, where: Where, layout: Mapping[str, Any]) -> np.ndarray:
    if not layout["weight"]:
        return np.ones(len(frame))
    weights = columns.weights(frame[layout["weight"]], where)
    if layout["weight_kind"] is None and weights.any():
        warn_unless_counts(layout["weight"], weights)
    return weights


def check_columns(frame: pd.DataFrame, layout: Mapping[str, Any]) -> None:
    named = named_columns(layout)
    for argument, names in named.items():
        columns.require_columns(frame, names, argument)
    check_categorical(layout["state"], layout["categorical"])
    for action in named["action"]:
        if action in layout["state"]:
            raise ValueError(
                f"Column {action!r} is the action, so it cannot be in `state` too. "
                "For the previous action, add a lagged copy of the column."
            )


def check_categorical(state: Sequence[str], categorical: Sequence[str]) -> None:
    for name in categorical:
        if name not in state:
            hint = suggest(name, state) or " Add it to `state`."
            raise ValueError(f"`categorical` names {name!r}, which is not a state column.{hint}")


def check_choices(open_actions: np.ndarray, chosen: np.ndarray, schema: Schema, where: Where) -> None:
    closed = ~open_actions[np.arange(len(chosen)), chosen]
    if closed.any():
        row = int(closed.argmax())
        raise ValueError(
            f"Column {schema.action!r} has {schema.actions[chosen[row]]!r} in {where(row)}, but column "
            f"{schema.available[chosen[row]]!r} says that it is not available there. Correct one of the two."
        )


def repeated_rows(
    cells: Sequence[tuple[str, object]], one: str, other: str, advice: str | None = None
) -> ValueError:
    key = ", ".join(f"{name}={value}" for name, value in cells)
    return ValueError(
        f"The id and time ({key}) are repeated, in {one} and {other}. "
        + (advice or "Drop one of the rows, or add to `id` the column that tells them apart.")
    )


def read_states(
    frame: pd.DataFrame,
    where: Where,
    state: Sequence[str],
    categorical: Sequence[str],
    given: Mapping[str, Sequence[Label]] | None = None,
) -> tuple[np.ndarray, dict[str, tuple[Label, ...]]]:
    """States [n, D], and the labels of the categorical columns: those `given`, or else those that occur."""
    check_categorical(state, categorical)
    states = np.empty((len(state), len(frame)))
    categories = {}
    for d, name in enumerate(state):
        if name in categorical or columns.holds_labels(frame[name]):
            states[d], labels = columns.factorise(frame[name], where)
            warn_of_lookalikes(name, labels)
            if given and name in given:
                states[d] = np.array([find_label(label, given[name]) for label in labels])[
                    states[d].astype(int)
                ]
                labels = list(given[name])
            categories[name] = tuple(labels)
        else:
            states[d] = columns.numbers(frame[name], where, LABEL_ADVICE)
    return np.add(states.T, 0.0, order="C"), categories


def unscaled_schema(
    state: Sequence[str],
    categories: dict[str, tuple[Label, ...]],
    actions: tuple[Label, ...],
    action: str,
    available: Mapping[int, str],
) -> Schema:
    """A schema whose scaling is still to be set, once the training ids are known."""
    flag_columns = tuple(available.get(a) for a in range(len(actions)))
    zeros, ones = (0.0,) * len(state), (1.0,) * len(state)
    return Schema(tuple(state), categories, actions, action, flag_columns, zeros, ones)
