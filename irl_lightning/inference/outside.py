"""Subsidies that depend on columns outside the state, such as an agent's region.

Such a column is a fixed trait of an agent. It does not enter the reward or the moves, but it decides what the
agent is paid. So agents who are paid alike form a group, and each group gets a plan of its own.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from irl_lightning.data import Schema
from irl_lightning.data.base import DecisionData
from irl_lightning.data.labels import plain_label
from irl_lightning.data.table_layout import encode_table
from irl_lightning.dynamics.learned import States
from irl_lightning.inference.change import Change
from irl_lightning.inference.scenario import Crowd
from irl_lightning.nets.expression import Node, evaluate_node, free_names

MOST_GROUPS = 20


def outside_names(subsidy: Any, schema: Schema) -> list[str]:
    """Return the names in a subsidy's formulas that are neither state columns nor parts of the action."""
    amounts = dict(subsidy.items()).values() if isinstance(subsidy, Mapping | pd.Series) else [subsidy]
    names = (name for amount in amounts if isinstance(amount, str) for name in free_names(amount, schema))
    return [name for name in dict.fromkeys(names) if not (schema.controls and name in schema.action_names)]


def with_outside(schema: Schema, names: list[str], table: pd.DataFrame | None) -> Schema:
    """Return the schema with those of the names that are columns of the table, after its own."""
    columns = {name: table[name] for name in names if table is not None and name in table}
    labels = {
        name: tuple(map(plain_label, column.dropna().unique()))
        for name, column in columns.items()
        if not pd.api.types.is_numeric_dtype(column)
    }
    return (
        replace(schema, state=(*schema.state, *columns), categories=schema.categories | labels)
        if columns
        else schema
    )


def first_rows(data: DecisionData, names: list[str], over_time: bool) -> tuple[pd.DataFrame, Crowd] | None:
    """Return where the training ids begin, with these further columns; or None if the data lack them.

    Args:
        over_time: Whether agents look ahead. If they do not, every row is an agent.
    """
    if (wider := data.with_columns(names)) is None:
        return None
    rows, size = wider.rows, len(data.schema.state)
    changes = (rows.states[rows.index] != rows.states[rows.next_index]).any(0)
    for name in [name for name in names if over_time and changes[wider.schema.state.index(name)]]:
        raise ValueError(
            f"The subsidy reads {name!r}, which is outside the state and changes within an id, so agents "
            "cannot foresee it. Fit with it as a state column; or pass `states`, to hold it at its value "
            "there."
        )
    mass = rows.counts(rows.first if over_time and rows.first.any() else rows.weight).sum(1)
    table = wider.schema.decode(rows.states[mass > 0])
    states = States(rows.states[mass > 0, :size], rows.available[mass > 0])
    return table, Crowd(states, mass[mass > 0] / mass.sum())


def paid_alike(change: Change, table: pd.DataFrame) -> list[tuple[tuple, Tensor, Tensor]]:
    """Divide the table's rows into groups. Return each one's key, its outside values, and its positions."""
    size, end = len(change.model.schema.state), len(change.names.state)
    own = replace(change.names, state=change.names.state[size:], available=())
    values = encode_table(own, table)
    columns = torch.nn.functional.pad(values, (size, 0))
    parts = [
        part for term in change.subsidies for part in _parts(term.formula.expression.tree, range(size, end))
    ]
    found = [evaluate_node(part, columns).nan_to_num() for part in parts]
    keys, group = torch.stack([0 * values[:, 0], *found], 1).unique(dim=0, return_inverse=True)
    if len(keys) > MOST_GROUPS:
        raise ValueError(
            f"The subsidy treats {len(keys):,} groups of agents differently by {', '.join(own.state)}, and "
            f"each needs a plan of its own. Round it to at most {MOST_GROUPS} groups, or fit with it as a "
            "state column."
        )
    rows = [(group == k).nonzero()[:, 0] for k in range(len(keys))]
    return [(tuple(key.tolist()), values[each[0]], each) for key, each in zip(keys, rows, strict=True)]


def _columns(node: Node) -> set[int]:
    return {node.value} if node.kind == "column" else set().union(*map(_columns, node.children))


def _parts(node: Node, outside: range) -> Iterator[Node]:
    """Yield the largest parts of a formula that read outside columns alone."""
    if (columns := _columns(node)) and all(column in outside for column in columns):
        yield node
    else:
        for child in node.children:
            yield from _parts(child, outside)
