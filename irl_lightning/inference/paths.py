"""What happens period by period: the figures of a path, and simulated panels."""

from collections.abc import Mapping
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from irl_lightning.dynamics.learned import States
from irl_lightning.envs.base import check_panel_size
from irl_lightning.inference.change import Change
from irl_lightning.inference.delta import Figures
from irl_lightning.inference.scenario import Crowd, Outcome, Scenario
from irl_lightning.inference.states import has_images, read_states

SHOWN_LEVELS = 20  # a category with more has no rows among the means


def crowd_at(scenario: Scenario, states: Any) -> Crowd:
    """Return an agent for each row of the user's table, or if that is None the ids at their first states."""
    if states is None:
        return scenario.start
    values, available = read_states(scenario.model, states)
    if not len(values):
        raise ValueError("states has no rows. Give at least one, or leave it out.")
    return Crowd(States(values, available), torch.full((len(values),), 1 / len(values), dtype=torch.float64))


def shifted(crowd: Crowd, change: Change) -> Crowd:
    if not change.shift.columns:
        return crowd
    return Crowd(States(change.shift(crowd.states.values), crowd.states.available), crowd.weights)


def averaged_columns(scenario: Scenario) -> dict[str, tuple[int, int | None]]:
    """Name what a path averages: each number's position, and each label's position and code."""
    schema, found = scenario.model.schema, dict[str, tuple[int, int | None]]()
    for position, name in enumerate(() if has_images(schema) else schema.state):
        if position in scenario.unknown:
            continue
        if name not in schema.categories:
            found[name] = position, None
        elif len(labels := schema.categories[name]) <= SHOWN_LEVELS:
            found |= {f"{name}={label}": (position, code) for code, label in enumerate(labels)}
    return found


def path_figures(outcome: Outcome, crowd: Crowd, periods: int) -> Figures:
    """Return the "path" of shares [T, A], the "means" [T, C] and the discounted "cost" of the subsidies [1].

    Shares and means are among the agents who are still there. The cost is for each agent who began.
    """
    scenario, change = outcome.scenario, outcome.change
    if (key := (crowd, periods)) == outcome.last_path[0]:
        return outcome.last_path[1]
    columns, shares, means, cost = (
        averaged_columns(scenario).values(),
        [],
        [],
        torch.zeros(1, dtype=torch.float64),
    )
    positions = [position for position, _ in columns]
    codes = torch.tensor([torch.nan if code is None else code for _, code in columns], dtype=torch.float64)
    for period, (states, weights, policy) in enumerate(islice(outcome.walk(crowd), periods)):
        values = states.values[:, positions]
        shares.append(weights @ policy / weights.sum())
        means.append(weights @ values.where(codes.isnan(), (values == codes).double()) / weights.sum())
        paid = change.during(period).subsidy(states.values)
        cost += scenario.model.discount**period * weights @ (policy * paid).sum(1)
    outcome.last_path = key, {"path": torch.stack(shares), "means": torch.stack(means), "cost": cost}
    return outcome.last_path[1]


@torch.no_grad()
def simulate(
    outcome: Outcome, crowd: Crowd, n_agents: int, n_periods: int, seed: int, roles: Mapping[str, Any]
) -> pd.DataFrame:
    """Return a panel sorted by id and time. `roles` are the DataModule's settings, which name the columns."""
    check_panel_size(n_agents, n_periods, seed)
    scenario, schema = outcome.scenario, outcome.scenario.model.schema
    there, parts = torch.ones(n_agents, dtype=torch.bool), list[tuple[Tensor, ...]]()
    for period, (states, actions, goes_on) in enumerate(
        islice(outcome.draw(crowd, n_agents, seed), n_periods)
    ):
        ids = there.nonzero()[:, 0]
        parts.append((ids, torch.full_like(ids, period), *states.take(ids), actions[ids], goes_on[ids]))
        there = there & goes_on
    order = torch.cat([part[0] for part in parts]).argsort(stable=True)
    ids, times, values, available, actions, goes_on = (
        torch.cat(each)[order] for each in zip(*parts, strict=True)
    )

    table = schema.decode(values).drop(columns=[schema.state[k] for k in scenario.unknown])
    table[schema.action] = np.array(schema.actions, dtype=object)[actions.numpy()]
    for name, flags in zip(schema.available, available.T, strict=True):
        if name is not None and name not in table:
            table[name] = flags.numpy()
    if roles.get("terminal") or not goes_on.all():
        table[roles.get("terminal") or "terminal"] = ~goes_on.numpy()
    for role, default, column in (("time", "t", times), ("id", "id", ids)):
        given = roles.get(role) or default
        names = [given] if isinstance(given, str) else given
        if (name := names[0] if len(names) == 1 else default) in table and role == "id":
            name += "_"
        if name not in table:  # the time may be a state column, such as an age
            table.insert(0, name, column.numpy())
    return table.infer_objects()
