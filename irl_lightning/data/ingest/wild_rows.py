"""Leave out the rows of a panel that hold a wild cell, as if that cell were missing."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from irl_lightning.data.columns import Where
from irl_lightning.data.ingest.clock import starting_at
from irl_lightning.data.long import wide_name
from irl_lightning.data.panel import Panel
from irl_lightning.data.schema import Schema
from irl_lightning.data.wild import WildCells, wild_cells, wild_states

# Names the user's first row that has this value in this column of a schema.
Finder = Callable[[Schema, str, float], str]


def find_wild(panel: Panel, find: Finder) -> tuple[WildCells, Tensor, Tensor]:
    """Return the wild cells, the rows [N] that hold one, and the rows [N] that lead to a state with one."""
    schema, found, used = panel.schema, WildCells(), panel.weight > 0

    def note(values: np.ndarray, wild: np.ndarray, names: Any) -> Tensor:
        found.add(values, wild, names, lambda row, k: find(schema, names[k], float(values[row, k])))
        return torch.from_numpy(wild.any(1))

    # A state counts once for each row that is in it, and once if it is only ever a successor.
    own, marks = panel.index[used], torch.zeros(len(panel.states), dtype=torch.bool)
    marks[panel.next_index[used]] = True
    marks[own] = False
    visits = torch.cat([own, marks.nonzero()[:, 0]])
    states, available = panel.states[visits].numpy(), panel.available[visits].numpy()
    wild = wild_states(states, schema.state, schema.categories, available, schema.actions)
    marks = torch.zeros_like(marks)
    marks[visits[note(states, wild, schema.state)]] = True
    holds = marks[panel.index]
    if schema.controls:
        actions = panel.action[used].numpy()
        holds[used] |= note(actions, wild_cells(actions), schema.controls.names)
    return found, holds, marks[panel.next_index] & panel.continues


def without_wild(panel: Panel, ids: pd.DataFrame, find: Finder) -> tuple[Panel, pd.DataFrame, int]:
    """Return the other rows, their ids, and how many were left out. A warning names the cells."""
    found, holds, leads = find_wild(panel, find)
    if not found:
        return panel, ids, 0
    if not panel.weight[~holds].any():
        raise ValueError('Every row has a wild cell. Correct them, or if they are true set wild="keep".')
    found.warn(int(holds.sum()), _if_lopsided(panel, holds))
    # Where an episode loses its first row, the next one opens it.
    opens = (panel.first > 0).cumsum(0)[~holds].diff(prepend=torch.zeros(1, dtype=torch.long)) > 0
    rest = replace(
        panel,
        next_index=panel.index.where(leads, panel.next_index),
        has_next=panel.has_next & ~leads,
        continues=panel.continues & ~leads,
    ).select(~holds)
    rest = replace(rest, first=rest.weight * opens, key=rest.group)
    ids = ids.iloc[panel.group[~holds].unique().numpy()].reset_index(drop=True)
    return starting_at(rest, panel.periods[0]), ids, int(holds.sum())


def _if_lopsided(panel: Panel, lost: Tensor) -> str:
    """Return a sentence of caution if most of the terminal rows, or of one action's, are lost."""
    kinds = {"are terminal": panel.has_next & ~panel.continues}
    for code in [] if panel.schema.controls else panel.action[lost].unique()[:100].tolist():
        kinds[f"take the action {panel.schema.actions[code]!r}"] = panel.action == code
    for kind, rows in kinds.items():
        if 2 * (gone := int(lost[rows].sum())) > (count := int(rows.sum())):
            return f"That takes {gone:,} of the {count:,} rows that {kind}, and so changes the model. "
    return ""


def in_table(frame: pd.DataFrame, where: Where) -> Finder:
    def find(schema: Schema, name: str, value: float) -> str:
        for column in schema.long.varying if schema.long else ():
            if any(name == wide_name(column, action) for action in schema.actions):
                name = column
        row = _first(frame[name], value)
        return "a row" if row is None else where(row)

    return find


def in_arrays(arrays: Mapping[str, Any]) -> Finder:
    """Other libraries' arrays, which have other names and shapes, get no row's number."""

    def find(schema: Schema, name: str, value: float) -> str:
        keys, names = ["observations", "next_observations"], list(schema.state)
        if name not in names:
            keys, names = ["actions"], list(map(str, schema.action_names))
        for key in keys:
            given = arrays.get(key)
            cells = np.asarray(given.detach().cpu().double() if isinstance(given, Tensor) else given)
            if cells.ndim and cells.size == len(cells) * len(names):
                row = _first(pd.Series(cells.reshape(len(cells), -1)[:, names.index(name)]), value)
                if row is not None:
                    return f"row {row} of `{key}`"
        return f"a row of the {keys[0]}"

    return find


def _first(column: pd.Series, value: float) -> int | None:
    numbers = pd.to_numeric(column.astype(object), errors="coerce").to_numpy(np.float64, na_value=np.nan)
    rows = np.flatnonzero(numbers == value)
    return int(rows[0]) if len(rows) else None
