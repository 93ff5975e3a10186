"""Check a table of decisions and link each row to its successor."""

import unicodedata
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from irl_lightning.data import columns
from irl_lightning.data.columns import Where, among
from irl_lightning.data.ingest.missing import complete_rows, ends_between, links_around, missing_cells
from irl_lightning.data.ingest.times import consecutive, describe, read_times
from irl_lightning.data.labels import Label, listing, suggest
from irl_lightning.data.panel import Panel
from irl_lightning.data.rows import distinct
from irl_lightning.data.schema import Schema, action_index, read_availability

LABEL_ADVICE = " If the column holds labels, list it in `categorical`."
MAX_ACTIONS = 10_000
# A table in memory has a cell for each row and action.
MAX_CHOICE_CELLS = 2**30
_ACTION_ADVICE = (
    "Actions must be discrete: check that `action` names the choice, not an id or a measurement, "
    "or group its values into a few bins."
)


def panel_from_table(
    whole: pd.DataFrame,
    where_in_whole: Where,
    layout: Mapping[str, Any],
    *,
    date_format: str | None,
    drop: bool,
) -> tuple[Panel, pd.DataFrame, dict[str, int]]:
    """The panel, not yet scaled or split; the id columns with one row per id code; and the rows dropped."""
    check_columns(whole, layout)
    if whole.empty:
        raise ValueError("The data has no rows.")
    id, time, state, action = (layout[argument] for argument in ("id", "time", "state", "action"))
    terminal, weight, available, categorical = (
        layout[argument] for argument in ("terminal", "weight", "available", "categorical")
    )
    missing = missing_cells(whole, layout) if drop else {}
    kept, dropped = complete_rows(missing, len(whole))
    frame, where = (whole.iloc[kept], among(where_in_whole, kept)) if dropped else (whole, where_in_whole)

    def where_known(names: Sequence[str]) -> tuple[np.ndarray, pd.DataFrame, Where]:
        """The rows that have these columns, dropped or not."""
        rows = complete_rows({name: missing[name] for name in names if dropped}, len(whole))[0]
        return rows, whole[list(names)].iloc[rows], among(where_in_whole, rows)

    states, categories = read_states(frame, where, state, categorical)
    chosen, actions = read_actions(frame[action], where)
    flag_columns = {action_index(label, actions, action, "available"): c for label, c in available.items()}
    schema = unscaled_schema(state, categories, actions, action, flag_columns)
    open_actions = read_availability(frame, schema.available, where)
    check_choices(open_actions, chosen, schema, where)
    all_ends = np.zeros(len(whole), dtype=bool)
    if terminal:
        rows, part, at = where_known([terminal])
        all_ends[rows] = columns.flags(part[terminal], at)
    weights = columns.weights(frame[weight], where) if weight else np.ones(len(frame))
    group, ids = read_ids(frame, where, id)
    all_times = np.full(len(whole), np.nan)
    rows, part, at = where_known([time])
    all_times[rows], written, unit = read_times(part[time], at, date_format)
    times, ends = all_times[kept], all_ends[kept]

    order = np.lexsort((times, group))
    group, times, ends, weights = group[order], times[order], ends[order], weights[order]
    same_id = group[1:] == group[:-1]
    repeated = same_id & (times[1:] == times[:-1])
    if repeated.any():
        one, other = order[repeated.argmax() :][:2]
        cells = [(name, frame[name].iloc[one]) for name in [*id, time]]
        raise repeated_rows(cells, where(one), where(other))
    # A row after a terminal one starts a new episode, as a new id does.
    opens = np.append(True, ~same_id | ends[:-1])
    if dropped:
        all_groups = np.full(len(whole), -1)
        rows, part, at = where_known(id)
        all_groups[rows] = read_ids(part, at, id)[0]
        follows, period = links_around(all_groups, all_times, kept[order], time)
        opens[1:] |= ends_between(all_groups, all_times, all_ends, kept[order])
    else:
        follows, period = consecutive(times, same_id, time)
    continues = np.append(follows, False) & ~ends

    representative, position = distinct(states, open_actions)
    index = position[torch.from_numpy(order)]
    panel = Panel(
        schema=replace(schema, time=describe(time, written, unit, period)),
        states=torch.from_numpy(states)[representative],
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
        time=torch.from_numpy(times),
    )
    return panel, ids, dropped


def check_columns(frame: pd.DataFrame, layout: Mapping[str, Any]) -> None:
    named = {
        "id": layout["id"],
        "state": layout["state"],
        **{name: [layout[name]] for name in ("time", "action", "terminal", "weight") if layout[name]},
        "available": layout["available"].values(),
    }
    for argument, names in named.items():
        columns.require_columns(frame, names, argument)
    if (action := layout["action"]) in layout["state"]:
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


def repeated_rows(cells: Sequence[tuple[str, object]], one: str, other: str) -> ValueError:
    key = ", ".join(f"{name}={value}" for name, value in cells)
    return ValueError(
        f"The id and time ({key}) are repeated, in {one} and {other}. "
        "Drop one of the rows, or add to `id` the column that tells them apart."
    )


def read_states(
    frame: pd.DataFrame, where: Where, state: Sequence[str], categorical: Sequence[str]
) -> tuple[np.ndarray, dict[str, tuple[Label, ...]]]:
    """States [n, D], and the labels of the categorical columns."""
    check_categorical(state, categorical)
    states = np.empty((len(state), len(frame)))
    categories = {}
    for d, name in enumerate(state):
        if name in categorical or columns.holds_labels(frame[name]):
            states[d], labels = columns.factorise(frame[name], where)
            warn_of_lookalikes(name, labels)
            categories[name] = tuple(labels)
        else:
            states[d] = columns.numbers(frame[name], where, LABEL_ADVICE)
    return np.add(states.T, 0.0, order="C"), categories


def read_actions(column: pd.Series, where: Where) -> tuple[np.ndarray, tuple[Label, ...]]:
    chosen, actions = columns.factorise(column, where)
    check_actions(column.name, actions, len(chosen))
    if len(actions) > 100 and len(actions) * len(chosen) > MAX_CHOICE_CELLS:
        raise ValueError(
            f"Column {column.name!r} has {len(actions):,} different values, too many to hold in memory for "
            f"{len(chosen):,} rows. {_ACTION_ADVICE} Parquet files can be streamed instead."
        )
    return chosen, tuple(actions)


def check_action_limit(column: object, n_actions: int) -> None:
    if n_actions > MAX_ACTIONS:
        raise ValueError(
            f"Column {column!r} has more than {MAX_ACTIONS:,} different values. {_ACTION_ADVICE}"
        )


def check_actions(column: object, actions: Sequence[Label], n_rows: int) -> None:
    if len(actions) < 2:
        raise ValueError(
            f"Column {column!r} has the single action {actions[0]!r}. "
            "Rewards are learnt from choices, so the data must show at least two actions."
        )
    check_action_limit(column, len(actions))
    few = 20 if any(isinstance(label, float) for label in actions) else 100
    if len(actions) > max(few, n_rows / 4):
        raise ValueError(
            f"Column {column!r} has {len(actions):,} different values ({listing(actions, 3)}) "
            f"in {n_rows:,} rows. {_ACTION_ADVICE}"
        )
    warn_of_lookalikes(column, actions)


def warn_of_lookalikes(column: object, labels: Sequence[Label]) -> None:
    """A slip in typing would otherwise add an action or a category unnoticed."""
    seen: dict[str, Label] = {}
    for label in labels:
        other = seen.setdefault(unicodedata.normalize("NFKC", str(label)).casefold().strip(" ."), label)
        if other != label:
            warnings.warn(
                f"Column {column!r} has both {other!r} and {label!r}, which count as different labels. "
                "If they mean the same, spell them alike.",
                stacklevel=2,
            )
            return


def read_ids(frame: pd.DataFrame, where: Where, id: Sequence[str]) -> tuple[np.ndarray, pd.DataFrame]:
    """An id code per row, and the id columns of each code."""
    group = np.zeros(len(frame), dtype=np.int64)
    for name in id:
        codes, labels = columns.factorise(frame[name], where)
        # Ordered as text, so that ids read from a CSV and the same ids as numbers get the same codes.
        rank = np.argsort(np.argsort([str(label) for label in labels]))
        _, representative, group = np.unique(
            group * len(labels) + rank[codes], return_index=True, return_inverse=True
        )
    return group, frame[list(id)].iloc[representative].reset_index(drop=True)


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
