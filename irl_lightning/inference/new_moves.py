"""Turns other data, or an environment, into the rows from which a counterfactual learns its new dynamics."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from irl_lightning.data import Rows
from irl_lightning.data.base import DecisionData
from irl_lightning.data.batch import Batch
from irl_lightning.data.environments import Collector
from irl_lightning.dynamics.laws import action_codes
from irl_lightning.dynamics.learned import pick
from irl_lightning.estimators.base import Estimator
from irl_lightning.inference.kept_rows import counted
from irl_lightning.inference.menus import menu_of
from irl_lightning.inference.scoring import recoded
from irl_lightning.inference.states import in_chunks

FEWEST_MOVES, MOST_MOVES, MOST_CELLS = 5000, 50_000, 20_000_000  # that are drawn from an environment
EXPLORATION = 0.2  # the share of its actions that are drawn evenly from the options
LONGEST_EPISODE = 1000


def observe(model: Estimator, transitions: Any) -> Rows | None:
    """Return the moves that `transitions` shows, in the model's codes; or None if it is a model of them."""
    if isinstance(transitions, DecisionData):
        rows = recoded(counted(transitions), transitions.schema, model.schema, "transitions")
    elif _is_environment(transitions):
        rows = _roll_out(model, transitions)
    else:
        return None
    shown = action_codes(rows.action)[rows.has_next].unique().tolist()
    for missing in [label for k, label in enumerate(model.schema.actions) if k not in shown]:
        raise ValueError(f"The new transitions never show where {missing!r} leads. Add rows that take it.")
    return rows


def all_pieces(model: Estimator, transitions: Any, rows: Rows) -> Iterator[Rows]:
    """Yield every move that `transitions` shows, of which `observe` may have returned only a sample."""
    if isinstance(transitions, DecisionData) and transitions.sampled:
        for panel in transitions.panels():
            yield recoded(panel.as_rows(), transitions.schema, model.schema, "transitions")
    else:
        yield rows


def _is_environment(given: Any) -> bool:
    if isinstance(given, str):
        return given != "frequency"
    return callable(given) or (hasattr(given, "step") and hasattr(given, "reset"))


def _roll_out(model: Estimator, env: Any) -> Rows:
    """Follow the fitted policy in the environment, with some exploration, for about as long as the data."""
    schema, menu, generator = model.schema, menu_of(model), torch.Generator().manual_seed(0)
    if any(schema.available):
        raise ValueError(
            "An environment does not say which actions are open, and this model's are not always. Give its "
            "moves as a DataModule, with the `available` columns."
        )
    if schema.added is not None:
        raise ValueError(
            f"An environment does not give the anchor_column {schema.state[-1]!r}, which is outside the "
            "state. Give its moves as a DataModule whose table has that column."
        )

    def act(states: Tensor) -> Tensor:
        policy = (menu.offered / menu.offered.sum()).double().repeat(len(states), 1)
        if (known := in_chunks(model, model.knows, states)).all():
            policy = policy.lerp(menu.logits(states).softmax(1), 1 - EXPLORATION)
        elif known.any():
            policy[known] = policy[known].lerp(menu.logits(states[known]).softmax(1), 1 - EXPLORATION)
        return menu.actions(states, pick(policy, torch.rand(len(states), generator=generator)))

    wanted = min(max(model.findings["rows"], FEWEST_MOVES), MOST_MOVES, MOST_CELLS // len(schema.state))
    collector, batches = Collector(env), list[Batch]()
    try:
        schema = collector.bound(schema)
        for step in range(-(-wanted // collector.size)):
            if not step % LONGEST_EPISODE:
                collector.reset(schema, seed=step)
            batches.append(collector.step(act))
    finally:
        collector.close()
    now, then, actions, goes_on = (
        torch.cat([getattr(batch, name) for batch in batches])
        for name in ("observations", "next_observations", "actions", "continues")
    )
    index, ones = torch.arange(len(now)), torch.ones(len(now), dtype=torch.float64)
    states = torch.cat([now, then]).double()
    available = torch.ones(len(states), len(schema.actions), dtype=torch.bool)
    following = (index + len(now)).where(goes_on, index)
    rows = Rows(states, available, index, actions, following, ones > 0, goes_on, ones, 0 * ones, 0 * ones)
    return rows.merge(range(len(schema.state)))
