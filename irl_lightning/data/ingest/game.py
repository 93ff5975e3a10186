"""From a row per player, market and period to the states of a game."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from irl_lightning.data.counts import SKIPPED
from irl_lightning.data.labels import find_label, listing, plain_label
from irl_lightning.data.panel import Panel
from irl_lightning.data.players import RIVALS, Players
from irl_lightning.data.rows import distinct
from irl_lightning.data.schema import Schema

Loaded = tuple[Panel, pd.DataFrame, dict[str, int]]


def action_values(schema: Schema) -> Tensor:
    """What a last action is in a state [A]: itself if the actions are numbers, and else its code."""
    numbers = not any(isinstance(label, str) for label in schema.actions)
    return torch.tensor(schema.actions if numbers else range(len(schema.actions)), dtype=torch.float64)


def player_states(schema: Schema, market: Tensor, last: Tensor) -> Tensor:
    """Each player's state [n, P, D], from the markets' columns [n, d] and the last actions' codes [n, P]."""
    (n, size), values = last.shape, action_values(schema)[last]
    parts = [market[:, None], torch.arange(size)[None, :, None], values[..., None], values[:, None]]
    return torch.cat([part.expand(n, size, -1) for part in parts], 2)


def load_game(layout: dict[str, Any], load: Callable[[dict[str, Any]], Loaded]) -> Loaded:
    """An id is a market. Its rows are in order of time, and within a period in order of the players."""
    player, previous = layout["player"], layout["previous"]
    for name in filter(layout.get, ("terminal", "available", "alternative", "action_bounds")):
        raise ValueError(f"`{name}` does not apply to a game, whose players always have the same choices.")
    if not (player and layout["id"] and layout["time"]):
        raise ValueError("A game needs the columns `player`, `id` for the market, and `time`. Name them.")
    if {player, previous} & {*layout["id"], *layout["state"]}:
        raise ValueError(
            "In a game, `id` and `state` are the market's. Leave `player` and `previous` out of them."
        )
    own = {"id": [*layout["id"], player], "state": [*layout["state"], *filter(None, [previous])]}
    panel, ids, left_out = load(layout | own | {"player": None, "previous": None})
    if panel.schema.controls:
        raise ValueError("A game takes discrete actions. Group the values into a few choices.")
    markets, who = ids[layout["id"]].drop_duplicates(ignore_index=True), pd.factorize(ids[player], sort=True)
    players = Players(
        player, previous or "previous", tuple(map(plain_label, who[1])), (*layout["id"], *layout["time"])
    )
    if len(players.labels) < 2:
        raise ValueError(f"The column {player!r} has one player. Leave `player` out, and use NFXP.")
    if taken := {*players.columns, RIVALS} & set(layout["state"]):
        raise ValueError(
            f"A game has its own meaning for {listing(sorted(taken))}. Rename that state column."
        )
    market = torch.tensor(ids.groupby(layout["id"], sort=False, observed=True).ngroup().to_numpy())[
        panel.group
    ]
    code = torch.from_numpy(who[0])[panel.group]
    order = _by_period(market, panel.time, code, markets, players)

    states, width = panel.states[panel.index], len(panel.schema.state) - bool(previous)
    if (varies := (states[order, :width] != states[order[:, :1], :width]).any(0).any(0)).any():
        raise ValueError(
            f"The state column {panel.schema.state[int(varies.byte().argmax())]!r} differs among the players "
            "of a market, and a game's `state` is the market's. Give each player a column of its own."
        )
    last = (
        _last_named(panel, previous) if previous else panel.action.roll(1).where(panel.continues.roll(1), -1)
    )
    known = (last[order] >= 0).all(1)
    if not known.any():
        raise ValueError("No market has two periods in a row. Name the column of last actions as `previous`.")
    order, skipped = order[known], {SKIPPED + "no_last_action": int((~known).sum()) * len(players.labels)}

    schema = _schema(panel.schema, width, players)
    now = player_states(schema, states[order[:, 0], :width], last[order])
    after = player_states(schema, panel.states[panel.next_index[order[:, 0]], :width], panel.action[order])
    goes_on = panel.continues[order].all(1, keepdim=True).expand_as(order).flatten()
    now, after, rows = now.flatten(0, 1), after.flatten(0, 1), order.flatten()
    both = torch.cat([now, after.where(goes_on[:, None], now)])
    representative, position = distinct(both.numpy())
    kept, group = torch.unique_consecutive(market[rows], return_inverse=True)
    opens = (group[:: len(players.labels)].diff(prepend=torch.tensor([-1])) > 0)[:, None].expand_as(order)
    game = Panel(
        schema=schema,
        states=both[representative],
        available=torch.ones(len(representative), len(schema.actions), dtype=torch.bool),
        index=position[: len(rows)],
        action=panel.action[rows],
        next_index=position[len(rows) :],
        has_next=goes_on,
        continues=goes_on,
        weight=panel.weight[rows],
        held=panel.held[rows],
        first=panel.weight[rows] * opens.flatten(),
        group=group,
        key=group,
        time=panel.time[rows],
    )
    return game, markets.iloc[kept.numpy()].reset_index(drop=True), left_out | skipped


def _by_period(market: Tensor, time: Tensor, code: Tensor, markets: pd.DataFrame, players: Players) -> Tensor:
    """The rows [periods of markets, P]."""
    first, period = distinct(np.column_stack([market, time]))
    order = torch.full((len(first), len(players.labels)), -1)
    order[period, code] = torch.arange(len(code))
    if (order < 0).any():
        where, absent = (order < 0).nonzero()[0].tolist()
        name = ", ".join(f"{key} {label}" for key, label in markets.iloc[int(market[first[where]])].items())
        raise ValueError(
            f"{players.player} {players.labels[absent]!r} has no row in a period of {name}, and others do. "
            "Give every player a row in each market and period, also when it stays out."
        )
    return order


def _last_named(panel: Panel, previous: str) -> Tensor:
    values, position = panel.states[:, -1].unique(return_inverse=True)
    labels = panel.schema.categories.get(previous)
    given = [plain_label(labels[int(value)] if labels else value) for value in values.tolist()]
    codes = torch.tensor([find_label(label, panel.schema.actions) for label in given])
    if (codes < 0).any():
        raise ValueError(
            f"The column {previous!r} holds {given[int(codes.argmin())]!r}, which is not one of the actions "
            f"({listing(panel.schema.actions)}). It must be the player's last action."
        )
    last = codes[position][panel.index]
    if wrong := int(((last.roll(-1) != panel.action) & panel.continues).sum()):
        raise ValueError(
            f"In {wrong} rows, {previous!r} is not the player's action in the period before. Mend the "
            "column, or leave `previous` out."
        )
    return last


def _schema(schema: Schema, width: int, players: Players) -> Schema:
    state = (*schema.state[:width], *players.columns)
    categories = {name: labels for name, labels in schema.categories.items() if name in state[:width]}
    categories[players.player] = players.labels
    if any(isinstance(label, str) for label in schema.actions):
        categories |= dict.fromkeys(players.columns[1:], schema.actions)
    size = len(state)
    return replace(
        schema, state=state, categories=categories, mean=(0.0,) * size, std=(1.0,) * size, players=players
    )
