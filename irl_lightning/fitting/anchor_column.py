"""Checks a column that names each row's anchor against the rows."""

from collections.abc import Iterator

import torch
from torch import Tensor

from irl_lightning.data import Rows
from irl_lightning.data.base import DecisionData
from irl_lightning.data.labels import listing
from irl_lightning.data.rows import distinct
from irl_lightning.nets.anchors import Anchors, at_positions


def _in_memory(data: DecisionData) -> list[Rows]:
    return [rows for rows in (data.rows, data.val_rows) if rows is not None]


def numbers_in(data: DecisionData, name: str) -> list[float] | None:
    """Return the values of a numeric state column, or None if the name is not that of one."""
    schema = data.schema
    if name not in schema.state or name in schema.categories:
        return None
    column = schema.state.index(name)
    return torch.cat([rows.states[:, column] for rows in _in_memory(data)]).unique().tolist()


def check_states(anchors: Anchors, states: Tensor, available: Tensor) -> None:
    """Refuse states whose anchor is unknown, is closed, or is not the one that the data had there."""
    schema, column = anchors.schema, anchors.column
    assert schema is not None and column is not None
    name, own = schema.state[column], states.to(anchors.keys.device)
    named, positions = anchors.named(own).cpu(), anchors(own).cpu()
    for state in states[~named][:1]:
        raise ValueError(
            f"anchor_column {name!r} holds {float(state[column]):g} at {schema.describe(state)}. The fit "
            f"knows only the anchors {listing(schema.actions[each] for each in anchors.positions)}."
        )
    for row in (~at_positions(available, positions)).nonzero()[:1, 0]:
        raise ValueError(
            f"anchor_column {name!r} names {schema.actions[positions[row]]!r}, which is unavailable at "
            f"{schema.describe(states[row])}. Each row's anchor must be one of its open actions."
        )
    if schema.added is not None:
        for state in states[schema.added.contradicts(states)][:1]:
            raise ValueError(
                f"The training data had another {name!r} at {schema.describe(state)}. A state has one "
                "anchor: give that one, or leave the column out."
            )


def check_anchor_column(anchors: Anchors, data: DecisionData) -> list[str]:
    """Refuse anchors that cannot pin the reward down on these data, and return what is only doubtful."""
    schema = anchors.schema
    assert schema is not None and anchors.column is not None
    name = schema.state[anchors.column]
    if name in data.schema.blanks:
        raise ValueError(f"anchor_column {name!r} is blank in some rows. Give every row an anchor.")
    if schema.added is not None:
        _check_one_for_each_state(anchors, torch.cat([rows.states for rows in _in_memory(data)]))
    for rows in _everything(data):
        check_states(anchors, rows.states, rows.available)

    rows = data.rows
    own = anchors(rows.states)[rows.index]
    taken = set(own[rows.has_next & (rows.action == own)].tolist())
    if not taken:
        raise ValueError(
            f"The action that anchor_column {name!r} names is never taken in a training row whose outcome is "
            "observed, so it cannot pin the reward down. Choose actions that are taken."
        )
    return [
        f"The anchor {schema.actions[each]!r} is never taken where {name!r} names it. The reward in those "
        "states, and in any that lead to them, rests on extrapolation."
        for each in anchors.positions
        if each not in taken
    ]


def _everything(data: DecisionData) -> Iterator[Rows]:
    """Yield the rows in memory and, if those are a sample, this process's part of all the rows."""
    yield from _in_memory(data)
    if data.sampled:
        yield from (panel.as_rows() for panel in data.panels())


def _check_one_for_each_state(anchors: Anchors, states: Tensor) -> None:
    """Refuse an added column, which is the last of these states, that the others do not determine."""
    schema = anchors.schema
    assert schema is not None
    first, group = distinct(states[:, :-1].numpy())
    positions = anchors(states)
    others = positions[first[group]]
    for row in (positions != others).nonzero()[:1, 0]:
        name, (one, other) = schema.state[-1], (schema.actions[each[row]] for each in (others, positions))
        where = schema.describe(states[row]).split(f", {name}=")[0]
        raise ValueError(
            f"anchor_column {name!r} names both {one!r} and {other!r} at {where}, and a state has one "
            f"anchor. If those rows do differ in their circumstances, add {name!r} to `state`."
        )
