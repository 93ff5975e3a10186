"""The reward, the value and the policy along one state column, averaged over the others."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from irl_lightning.dp import log_policy, soft_value
from irl_lightning.estimators.base import Estimator
from irl_lightning.plots.slices import MAX_CATEGORIES, MAX_POINTS

MAX_ACTIONS = 7
BINS = 25


@dataclass(frozen=True)
class Sample:
    """The states to draw, on the CPU, and what to compare the fit with at each."""

    states: Tensor  # [n, D]
    available: Tensor  # [n, A]
    weight: Tensor  # [n]
    taken: Tensor  # [A]: how often, over all states
    references: dict[str, Tensor]
    kind: str


@dataclass(frozen=True)
class Averages:
    """Curves [B, actions drawn], or [B, 1] for the value, under "reward", "value" and "policy"."""

    column: str
    x: np.ndarray  # [B]
    ticks: list[str] | None  # the labels of a categorical column
    actions: list[str]
    fitted: dict[str, np.ndarray]
    references: dict[str, np.ndarray]
    kind: str  # of the references: "true" or "observed"


def averages(model: Estimator, sample: Sample, q: Tensor, reward: Tensor, known: Tensor) -> Averages:
    """`q` and `reward` [n, A] are the model's at the sample's states, where it is `known` [n] to answer."""
    schema, states, available = model.schema, sample.states, sample.available
    weight = sample.weight * known
    fitted = {
        "reward": reward.masked_fill(~available, torch.nan),
        "value": soft_value(q, available, model.scale)[:, None],
        "policy": log_policy(q, available, model.scale).exp(),
    }
    if not model.has_reward:
        fitted = {"policy": fitted["policy"]}
    actions = sample.taken.argsort(descending=True, stable=True)[:MAX_ACTIONS].sort().values
    column = _most_telling(states, fitted["policy"][:, actions], weight)
    name, labels = schema.state[column], schema.categories.get(schema.state[column])
    bins = _bins(states[:, column], labels is not None)
    x = _average(states[:, column, None], bins, weight)[:, 0]
    shown = x.isfinite().nonzero()[:, 0]
    if labels is not None:
        commonest = torch.bincount(bins, weight)[shown].argsort(descending=True, stable=True)
        shown = shown[commonest[:MAX_CATEGORIES]].sort().values

    def curves(tables: dict[str, Tensor]) -> dict[str, np.ndarray]:
        drawn = {kind: table if kind == "value" else table[:, actions] for kind, table in tables.items()}
        return {kind: _average(table, bins, weight)[shown].numpy() for kind, table in drawn.items()}

    ticks = None if labels is None else [str(labels[round(code)]) for code in x[shown].tolist()]
    at = x[shown].numpy() if ticks is None else np.arange(len(ticks), dtype=float)
    names = [str(schema.actions[action]) for action in actions]
    return Averages(name, at, ticks, names, curves(fitted), curves(sample.references), sample.kind)


def _most_telling(states: Tensor, policy: Tensor, weight: Tensor) -> int:
    """The column along which the policy varies most."""

    def explained(column: Tensor) -> float:
        bins = _bins(column)
        return float((weight[:, None] * _average(policy, bins, weight)[bins].square()).nansum())

    return int(np.argmax([explained(column) for column in states.T])) if states.shape[1] > 1 else 0


def _bins(column: Tensor, categorical: bool = False) -> Tensor:
    values, position = column.unique(return_inverse=True)
    if categorical or len(values) <= MAX_POINTS:
        return position
    return position * BINS // len(values)


def _average(table: Tensor, bins: Tensor, weight: Tensor) -> Tensor:
    mass = weight[:, None] * table.isfinite()
    zeros = table.new_zeros(int(bins.max()) + 1, table.shape[1])
    return zeros.index_add(0, bins, torch.where(mass > 0, mass * table, 0.0)) / zeros.index_add(0, bins, mass)
