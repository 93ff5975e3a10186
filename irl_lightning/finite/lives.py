"""Builds the grid of a finite life, period by period, from the states that can be reached.

Columns that have a law follow it. The others move together as `transitions` says, on a small grid of their
own, whatever the columns with laws are.
"""

from collections.abc import Mapping
from dataclasses import replace
from itertools import accumulate
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from irl_lightning.data import Grid, Rows, Schema, build_grid
from irl_lightning.data.rows import distinct
from irl_lightning.dp import Sparse
from irl_lightning.dp.layered import Layered
from irl_lightning.dynamics.laws import Laws

MOST_STATES = 20_000_000


def life_grid(transitions: Any, schema: Schema, rows: Rows, formulas: Mapping[str, Any], cells: Any) -> Grid:
    """Return the states of the data, and all that any choices lead to from them within the horizon."""
    life, laws = schema.life, Laws(formulas, schema)
    assert life is not None
    laws.check(rows)
    periods = ((rows.states[:, schema.state.index(life.column)] - life.first) / life.step).round()
    others = [k for k in range(len(schema.state)) if k not in laws.columns]
    chance = _grid_of_others(transitions, schema, rows, others, periods < life.periods - 1, cells)
    moves, layers, opened, places = sp.vstack(chance.transitions.matrices(), "csr"), [], [], []
    entries: list[list[Any]] = []  # for each period, its moves' actions, sources, targets and chances
    states, size = rows.states[periods == 0], 0
    for period in range(life.periods):
        kept, position = distinct(states.numpy())
        if entries:  # the states that the last period's moves lead to came first
            entries[-1][2] = size + position[: len(entries[-1][0])].numpy()
        layers.append(states := states[kept])
        places.append(place := chance.locate(_columns(states, others)))
        opened.append(_open_actions(schema, states, chance.available[place]))
        if period + 1 < life.periods:
            source, action = opened[-1].nonzero().T
            leads = moves[(action * len(chance) + place[source]).numpy()].tocoo()
            source, action = source[leads.row], action[leads.row]
            following = states[source]
            following[:, others] = chance.states[leads.col, : len(others)]
            entries.append([action.numpy(), size + source.numpy(), None, leads.data])
            states = torch.cat([laws(states[source], action, following), rows.states[periods == period + 1]])
        if (size := size + len(layers[-1])) > MOST_STATES:
            raise ValueError(
                f"The laws reach over {MOST_STATES:,} states by period {period}. Cap the columns that count, "
                "as in min(experience + 1, 15), or use an estimator that needs no grid, such as GLADIUS."
            )
    action, source, target, chances = map(
        np.concatenate, zip(*entries or [[np.zeros(0, int)] * 4], strict=True)
    )
    matrices = [
        sp.csr_array((chances[own], (source[own], target[own])), shape=(size, size), dtype=float)
        for own in (action == a for a in range(len(schema.actions)))
    ]
    bounds, available = [0, *accumulate(len(each) for each in layers if len(each))], torch.cat(opened)
    unobserved = chance.unobserved[torch.cat(places)] & available
    return Grid(schema, torch.cat(layers), available, Layered(matrices, bounds), unobserved)


def _columns(states: Tensor, others: list[int]) -> Tensor:
    """With no column of its own, the small grid has one constant one, and so one state."""
    return states[:, others] if others else torch.zeros_like(states[:, :1])


def _grid_of_others(
    transitions: Any, schema: Schema, rows: Rows, others: list[int], young: Tensor, cells: Any
) -> Grid:
    """Return the grid of the columns that have no law. It also says how often an action ends a life early."""
    if not others and not (isinstance(transitions, str) and transitions == "frequency"):
        raise ValueError("Every state column has a law, so `transitions` has nothing to move. Leave it out.")
    names = tuple(schema.state[k] for k in others)
    moments = {name: tuple(getattr(schema, name)[k] for k in others) or (1.0,) for name in ("mean", "std")}
    categories = {name: labels for name, labels in schema.categories.items() if name in names}
    own = replace(schema, state=names or ("any state",), categories=categories, life=None, **moments)  # type: ignore[arg-type]
    in_state = torch.tensor([column in schema.state for column in schema.available])
    moving = replace(
        rows,
        states=_columns(rows.states, others),
        available=rows.available | in_state,
        has_next=rows.has_next & young[rows.index],
    )
    return build_grid(transitions, own, moving, cells) if others else _one_state(own, moving)


def _one_state(schema: Schema, rows: Rows) -> Grid:
    """Return the grid of no columns, on which an action goes on unless the rows show it to end a life."""
    ended, seen = (rows.counts(rows.weight * rows.has_next * each).sum(0) for each in (~rows.continues, 1))
    moves = Sparse([sp.csr_array([[each]]) for each in (1 - (ended / seen).nan_to_num()).tolist()])
    available = rows.available.any(0, keepdim=True)
    return Grid(schema, rows.states[:1], available, moves, torch.zeros_like(available))


def _open_actions(schema: Schema, states: Tensor, available: Tensor) -> Tensor:
    """An availability column that is in the state says where its action is open, in unseen states too."""
    for action, column in enumerate(schema.available):
        if column in schema.state:
            available[:, action] = states[:, schema.state.index(column)] != 0
    return available
