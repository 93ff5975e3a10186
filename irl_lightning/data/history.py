"""Adds earlier periods to the states of a training panel, or of a table to predict at."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from irl_lightning.data import columns
from irl_lightning.data.frames import with_index_columns, with_names
from irl_lightning.data.ingest.actions import listed_positions, read_controls
from irl_lightning.data.ingest.clock import times_on
from irl_lightning.data.labels import listing
from irl_lightning.data.lags import NO_ACTION, Lags, lag_name, with_lags
from irl_lightning.data.panel import Panel
from irl_lightning.data.rows import distinct
from irl_lightning.data.schema import Schema


def panel_with_history(panel: Panel, length: int, ids: Sequence[str]) -> Panel:
    """Return the panel with states that cover so many periods. A gap in time starts a history afresh."""
    schema, n = panel.schema, len(panel)
    if not schema.is_timed:
        raise ValueError("`history` needs the order of each agent's rows. Name the `id` and `time` columns.")
    follows = panel.continues[:-1] & (panel.group.diff() == 0) & (panel.next_index[:-1] == panel.index[1:])
    previous = torch.arange(n) - torch.cat([follows.new_zeros(1), follows]).long()
    actions = panel.action.reshape(n, -1).double()
    now = with_lags(panel.states[panel.index], actions, previous, length, _no_action(schema))
    width, step = len(schema.state), len(schema.state) + actions.shape[1]
    after = torch.cat([panel.states[panel.next_index], now[:, :width], actions, now[:, width:-step]], 1)
    states = torch.cat([now, after[panel.continues]])
    available = panel.available[torch.cat([panel.index, panel.next_index[panel.continues]])]
    kept, position = distinct(states.numpy(), available.numpy())
    next_index = position[:n].masked_scatter(panel.continues, position[n:])
    return replace(
        panel,
        schema=_extended(schema, Lags(length, width, tuple(ids), panel.periods[1])),
        states=states[kept],
        available=available[kept],
        index=position[:n],
        next_index=next_index,
    )


def _no_action(schema: Schema) -> float:
    return 0.0 if schema.controls else float(len(schema.actions))


def _extended(schema: Schema, lags: Lags) -> Schema:
    actions, label = (
        [str(name) for name in schema.action_names] if schema.controls else [schema.action],
        NO_ACTION,
    )
    while label in schema.actions:
        label += "_"
    labels = schema.categories | ({} if schema.controls else {schema.action: (*schema.actions, label)})
    earlier = [
        (lag_name(name, lag), name) for lag in range(1, lags.length) for name in (*schema.state, *actions)
    ]
    for name, _ in earlier:
        if name in schema.state:
            raise ValueError(
                f"`history` adds a column {name!r}, and the state has one already. Leave that out."
            )
    state = (*schema.state, *(name for name, _ in earlier))
    categories = schema.categories | {name: labels[own] for name, own in earlier if own in labels}
    return replace(
        schema,
        state=state,
        categories=categories,
        mean=(0.0,) * len(state),
        std=(1.0,) * len(state),
        lags=lags,
    )


def table_with_history(schema: Schema, frame: pd.DataFrame) -> pd.DataFrame:
    """Add the earlier periods' columns to a table that lacks them, from its ids, times and actions."""
    lags = schema.lags
    if lags is None or schema.state[-1] in with_names(frame, schema.state[-1:]):
        return frame
    taken = list(schema.controls.names) if schema.controls else [schema.action]
    needed = [*lags.ids, *schema.clock.get("columns", []), *taken]
    table, where = with_names(with_index_columns(frame), needed), columns.by_index(frame)
    if not schema.clock.get("columns") or not set(needed) <= set(table.columns):
        raise ValueError(
            f"This model's state covers {lags.length} periods. Give the table the columns {listing(needed)}, "
            f"to find each row's past by; or give it that past as {listing(schema.state[lags.width :])}."
        )
    if schema.controls:
        actions = read_controls(table, schema.controls, where, np.ones(len(table), dtype=bool))
    else:
        codes, labels = columns.factorise(table[schema.action], where)
        actions = listed_positions(schema.action, codes, labels, schema.actions, where, drop=False)[:, None]
    present = replace(schema, state=schema.state[: lags.width], lags=None).encode(frame)
    previous = _previous_rows(table, lags, times_on(table, schema.clock, where))
    states = with_lags(present, torch.tensor(actions).double(), previous, lags.length, _no_action(schema))
    earlier = replace(schema, state=schema.state[lags.width :]).decode(states[:, lags.width :])
    return frame.assign(**{name: column.to_numpy() for name, column in earlier.items()})


def _previous_rows(table: pd.DataFrame, lags: Lags, times: np.ndarray) -> Tensor:
    """Find the row of the same id one period earlier; a row that has none points at itself."""
    agent = (
        table.groupby(list(lags.ids), sort=False).ngroup().to_numpy() if lags.ids else np.zeros(len(table))
    )
    order, previous = np.lexsort((times, agent)), np.arange(len(table))
    follows = (np.diff(agent[order]) == 0) & (np.round(np.diff(times[order]) / lags.period) == 1)
    previous[order[1:][follows]] = order[:-1][follows]
    return torch.from_numpy(previous)
