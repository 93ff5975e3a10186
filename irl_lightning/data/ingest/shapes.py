"""Bring a table of any shape to the one that a panel is read from: wide, with one id, time and action."""

import numpy as np
import pandas as pd

from irl_lightning.data import columns
from irl_lightning.data.blanks import Blank, filled, owners, unreadable, usual_value
from irl_lightning.data.columns import among
from irl_lightning.data.controls import refuse_one_hot
from irl_lightning.data.ingest.actions import find_controls, join_actions, mark_known
from irl_lightning.data.ingest.clock import cycles, joined_times
from irl_lightning.data.ingest.ids import warn_of_odd_ids
from irl_lightning.data.ingest.layout import named_columns
from irl_lightning.data.ingest.long import advice_if_long, widened
from irl_lightning.data.ingest.table import Decisions
from irl_lightning.data.labels import Label
from irl_lightning.data.long import wide_name
from irl_lightning.data.vectors import is_nested, spread


def without_vectors(table: Decisions) -> Decisions:
    """The table with a column for each number of a state or an action whose cells hold vectors."""
    frame, layout, parts = table.frame, dict(table.layout), {}
    for argument, names in named_columns(layout).items():
        for name in names:
            if list(frame.columns).count(name) != 1 or not is_nested(frame[name]):
                continue
            if argument not in ("state", "action"):
                raise ValueError(
                    f"Column {name!r} holds lists or records, and `{argument}` takes one value in each row. "
                    "Give that value its own column."
                )
            parts[name] = spread(frame[name], table.where)
            if taken := [each for each in parts[name] if each in frame]:
                raise ValueError(
                    f"The lists in column {name!r} become columns such as {taken[0]!r}, which the table "
                    "already has. Rename one of the two."
                )
    if not parts:
        return table
    vectors = [parts[name].dropna() for name in layout["action"] if name in parts]
    # As in transition arrays, several floats are a continuous action by their form.
    several = [each.to_numpy() for each in vectors if each.shape[1] > 1]
    if not (layout["action_bounds"] or layout["actions"]) and several:
        for each in several:
            refuse_one_hot(each)
        if any(np.asarray(frame[name].dropna().iloc[0]).dtype.kind == "f" for name in layout["action"]):
            layout["action_bounds"] = [None, None]
    for argument in ("state", "action", "categorical"):
        layout[argument] = [each for name in layout[argument] for each in parts.get(name, [name])]
    return Decisions(
        pd.concat([frame.drop(columns=list(parts)), *parts.values()], axis=1), table.where, layout
    )


def standardised(table: Decisions, *, drop: bool) -> Decisions:
    """The table with one column each for `time` and `action`, and with an `id`."""
    for name in table.layout["id"]:
        warn_of_odd_ids(table.frame[name], table.where)
    if not table.layout["alternative"] or table.layout["action_bounds"]:
        table.controls = find_controls(table.frame[table.layout["action"]], table.layout)
    if table.layout["alternative"]:
        table = widened(table, drop=drop)
    elif not (table.layout["time"] and table.layout["id"]) and (advice := advice_if_long(table, search=True)):
        raise ValueError(f"{advice} If not, give both `id` and `time`.")
    layout = table.layout = dict(table.layout)
    times, n = layout["time"], len(table.frame)
    table.clock = {"columns": times}
    if times[1:]:
        table.clock["cycles"] = cycles(table.frame, times, table.where)
        table.put(time := table.unused(", ".join(times)), joined_times(table.frame, table.clock, table.where))
    elif times:
        time = times[0]
    else:
        table.put(time := table.unused("row"), np.arange(n))
    if not layout["id"]:
        # Times that never repeat are one agent's. Otherwise each row is another agent.
        alone = bool(times) and not table.frame[time].dropna().duplicated().any()
        table.put(name := table.unused("row"), np.zeros(n, dtype=np.int64) if alone else np.arange(n))
        layout["id"] = [name]
    layout["time"] = time
    if table.controls:
        layout["action"] = mark_known(table)
    else:
        layout["action"] = join_actions(table) if layout["action"][1:] else layout["action"][0]
    return table


def fill_closed(table: Decisions, flag_columns: dict[Label, str]) -> dict[str, Blank]:
    """Fill in the attributes of closed alternatives. Actions count in the order of `flag_columns`."""
    frame, layout, blanks = table.frame, table.layout, {}
    available = np.ones((len(frame), len(flag_columns)), dtype=bool)
    for open_, name in zip(available.T, flag_columns.values(), strict=True):
        known = np.flatnonzero(~columns.is_missing(frame[name], labels=False))
        open_[known] = columns.flags(frame[name].iloc[known], among(table.where, known))
    if available.all():
        return {}
    actions = list(flag_columns)
    for name in layout["state"]:
        column = frame[name]
        if column.dtype.kind in "mMc":
            continue
        somewhere_open = [column[open_] for open_ in available.T] if column.dtype.kind == "O" else []
        labels = name in layout["categorical"] or (
            columns.holds_labels(column)
            and all(columns.holds_labels(part) for part in somewhere_open if len(part))
        )
        blank = unreadable(column, labels)
        if not blank.any():
            continue
        # Any other blanks are missing values, and are left to be refused or dropped.
        parts = (
            blank & ~open_
            for a, open_ in enumerate(available.T)
            if _is_own(table, name, actions[a], blank, open_)
        )
        for rows in (blank, *parts):
            if rows.any() and (closed := owners(name, rows, available, actions)):
                blanks[name] = Blank(usual_value(column[~blank], labels), closed)
                table.put(name, filled(column, rows, blanks[name].fill, labels))
                break
    return blanks


def _is_own(table: Decisions, name: str, action: Label, blank: np.ndarray, open_: np.ndarray) -> bool:
    """Whether a column that is blank here and there, too, is yet this action's attribute."""
    if table.long is not None:
        return name in (wide_name(column, action) for column in table.long.varying)
    return bool(blank[~open_].all() and blank[open_].mean() < 0.5) if open_.any() else False
