"""Simulates a panel of agents under a change, as a table with the user's own column names."""

from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from irl_lightning.envs.base import check_panel_size
from irl_lightning.finite.behavioural import departures_of
from irl_lightning.inference.agents import Agents
from irl_lightning.inference.scenario import Drawn, draw_from
from irl_lightning.parametric.payoffs import drawn_outcomes

TYPE = "type"


@torch.no_grad()
def simulate(
    types: list[Agents], shares: Tensor, n_agents: int, n_periods: int, seed: int, roles: Mapping[str, Any]
) -> pd.DataFrame:
    """Return a panel sorted by id and time, with the columns that the subsidy reads and any hidden type.

    Args:
        shares: Of the types.
        roles: The DataModule's settings, which name the columns.
    """
    check_panel_size(n_agents, n_periods, seed)
    generator, schema = torch.Generator().manual_seed(seed), types[0].model.schema
    groups = [(k, agents, group) for k, agents in enumerate(types) for group in agents.groups]
    member = draw_from(torch.stack([shares[k] * group.share for k, _, group in groups]), n_agents, generator)
    tables, keys = [], []
    for g, (k, agents, group) in enumerate(groups):
        if not len(ids := (member == g).nonzero()[:, 0]):
            continue
        at = draw_from(group.crowds[1].weights, len(ids), generator)
        own_seed = int(torch.randint(2**31, (), generator=generator))
        walk = islice(group.solvers[1]().draw(group.crowds[1], at, own_seed), n_periods)
        agent, times, values, available, actions, goes_on = _while_there(walk, len(ids))
        table = _as_table(agents, values, available, actions)
        for name in agents.change.names.state[len(schema.state) :]:
            table[name] = agents.table()[name].to_numpy()[group.rows[at[agent]]]
        table = table.assign(**_outcomes(agents, times, values, actions, generator))
        if len(types) > 1:
            table[TYPE + "_" * (TYPE in table)] = k + 1
        tables.append(table)
        keys.append(torch.stack([ids[agent], times, goes_on]))
    order = (joined := torch.cat(keys, 1))[0].argsort(stable=True)
    table, (ids, times, goes_on) = pd.concat(tables).iloc[order].reset_index(drop=True), joined[:, order]

    if roles.get("terminal") or not goes_on.all():
        table[roles.get("terminal") or "terminal"] = goes_on.numpy() == 0
    for role, default, column in (("time", "t", times), ("id", "id", ids)):
        given = roles.get(role) or default
        names = [given] if isinstance(given, str) else given
        if (name := names[0] if len(names) == 1 else default) in table and role == "id":
            name += "_"
        if name not in table:  # the time may be a state column, such as an age
            table.insert(0, name, column.numpy())
    return table.infer_objects()


def _while_there(walk: Iterator[Drawn], n_agents: int) -> list[Tensor]:
    """Return the agent, period, state, open actions, action and survival of each row up to an agent's end."""
    there, parts = torch.ones(n_agents, dtype=torch.bool), list[tuple[Tensor, ...]]()
    for period, (states, actions, goes_on) in enumerate(walk):
        ids = there.nonzero()[:, 0]
        parts.append((ids, torch.full_like(ids, period), *states.take(ids), actions[ids], goes_on[ids]))
        there = there & goes_on
    return [torch.cat(each) for each in zip(*parts, strict=True)]


def _outcomes(
    agents: Agents, times: Tensor, states: Tensor, actions: Tensor, generator: torch.Generator
) -> dict[str, np.ndarray]:
    """Draw the observed payoffs of these rows, by the parameters that hold in each period."""
    if not (equations := departures_of(agents.model).equations):
        return {}
    found = torch.randn(len(times), len(equations), generator=generator, dtype=torch.float64)
    for period in times.unique().tolist():
        now, own = agents.change.during(period), times == period
        assert now.utility is not None
        theta = now.theta(agents.model.theta)
        found[own] = drawn_outcomes(equations, now.utility, states[own], actions[own], theta, found[own])
    return {each.column: column.numpy() for each, column in zip(equations, found.T, strict=True)}


def _as_table(agents: Agents, values: Tensor, available: Tensor, actions: Tensor) -> pd.DataFrame:
    schema = agents.model.schema
    table = schema.decode(values).drop(columns=[schema.state[k] for k in agents.scenario.unknown])
    if schema.controls:
        table[schema.action_names] = actions.numpy()
    else:
        table[schema.action] = np.array(schema.actions, dtype=object)[actions.numpy()]
    for name, flags in zip(schema.available, available.T, strict=True):
        if name is not None and name not in table:
            table[name] = flags.numpy()
    return table
