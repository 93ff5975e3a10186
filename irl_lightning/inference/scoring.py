"""Scores a fitted policy on other rows, and sets the data's own path beside a model's."""

from dataclasses import replace
from itertools import chain

import pandas as pd
import torch
from torch import Tensor

from irl_lightning.data import Rows, Schema
from irl_lightning.data.base import DecisionData
from irl_lightning.data.labels import listing
from irl_lightning.dp import log_policy
from irl_lightning.estimators.base import Estimator
from irl_lightning.fitting.anchors import with_anchors
from irl_lightning.inference.abilities import JudgesComparisons
from irl_lightning.inference.states import in_chunks
from irl_lightning.nets.modes import evaluating
from irl_lightning.stats.multipliers import with_constant


def recoded(rows: Rows, theirs: Schema, ours: Schema, argument: str) -> Rows:
    """Return another DataModule's rows with a model's codes for the categories and the actions."""
    kinds = ((each.parts, each.controls and each.controls.names) for each in (ours, theirs))
    if next(kinds) != next(kinds) or not set(ours.own_state) <= set(theirs.state):
        raise ValueError(
            f"`{argument}` must have the model's kind of action, and its states: {listing(ours.own_state)}."
        )
    states = rows.states if ours.parts else ours.encode(theirs.decode(rows.states))
    if ours.controls:
        return replace(rows, states=states)
    actions = torch.tensor([ours.action_index(label, argument) for label in theirs.actions])
    available = torch.ones(len(states), len(ours.actions), dtype=torch.bool)
    available[:, actions] = rows.available
    return replace(rows, states=states, available=available, action=actions[rows.action])


def score(model: Estimator, data: DecisionData) -> pd.Series:
    """Return the rows' mean log-likelihood, the share whose action was the likeliest, and their weight."""
    if isinstance(model, JudgesComparisons):
        return pd.Series(model.judge(data))
    if not isinstance(data, DecisionData):
        raise TypeError(f"data must be a DataModule, not a {type(data).__name__}.")
    if model.horizon is not None:
        raise ValueError(
            "With a finite horizon, take the log of policy(states, period, actions=...) instead."
        )
    data = with_anchors(model, data, optional=True)
    sums = torch.zeros(3, dtype=torch.float64)
    for piece in chain((panel.as_rows() for panel in data.panels()), data.val_pieces()):
        rows = recoded(piece.take(piece.weight > 0), data.schema, model.schema, "data")
        if not (known := in_chunks(model, model.knows, rows.states)[rows.index]).all():
            state = model.schema.describe(rows.states[rows.index[~known][0]])
            raise ValueError(
                f"The model has no answer at {state}. Drop such rows, or fit a model that generalises."
            )
        with evaluating(model):
            fit = model.log_likelihoods(rows.to(model.device)).cpu()
        hits = torch.full_like(fit, torch.nan)
        if not model.schema.controls:
            logits = log_policy(in_chunks(model, model.logits, rows.states), rows.available, 1.0)
            hits = (logits.argmax(1)[rows.index] == rows.action).double()
        sums += torch.stack([fit, hits, torch.ones_like(fit)]) @ rows.weight
    fit, hits, mass = sums.tolist()
    return pd.Series({"log_likelihood": fit / mass, "accuracy": hits / mass, "rows": mass})


def observed_path(data: DecisionData, periods: int) -> Tensor:
    """Return the actions' shares or means [periods, A] in each id's first row, second row, and so on."""
    sums = torch.zeros(periods + 1, 1 + len(data.schema.action_names), dtype=torch.float64)
    for panel in data.panels():
        sizes = panel.group.unique_consecutive(return_counts=True)[1]
        step = torch.arange(len(panel)) - (sizes.cumsum(0) - sizes).repeat_interleave(sizes)
        taken = panel.action if data.schema.controls else torch.eye(sums.shape[1] - 1)[panel.action]
        sums.index_add_(0, step.clamp(max=periods), panel.weight[:, None] * with_constant(taken))
    return (sums[:, 1:] / sums[:, :1])[:periods]
