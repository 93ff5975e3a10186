"""What drives a reward: its average partial effects, gaps between groups, and its nearest linear formula.

A least-squares coefficient is a mean of the reward with known weights, so it is debiased as any mean is. A
partial effect is the fitted reward's own, plus the correction of the coefficient on that column.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from irl_lightning.data import Rows
from irl_lightning.data.labels import listing
from irl_lightning.estimators.base import Estimator
from irl_lightning.inference.delta import standard_errors
from irl_lightning.inference.errors import covariance
from irl_lightning.inference.intervals import at_parameters
from irl_lightning.inference.means import RowGroups, Weighting, as_table
from irl_lightning.inference.states import in_chunks
from irl_lightning.nets.expression import Expression, free_names
from irl_lightning.stats.multipliers import with_constant

STEP = 0.1  # of a difference quotient, in the column's standard deviations
DIFFERENCED_ROWS, MOST_COLUMNS = 5000, 100

Means = Callable[[Weighting], tuple[Tensor, Tensor]]  # gives the estimates [G, A] and their errors


class Coefficients:
    """The weights that turn a mean of the reward into its least-squares coefficients on some terms.

    Args:
        terms: Gives the regressors [n, G] of states.
        weights: Of the states [n] on which the regression runs.
    """

    def __init__(self, terms: Callable[[Tensor], Tensor], states: Tensor, weights: Tensor) -> None:
        self.terms, values = terms, terms(states[weights > 0])
        gram = values.T @ (values * weights[weights > 0, None]) / weights.sum()
        size = gram.diagonal().sqrt().clamp(min=1e-300)
        inverse = torch.linalg.pinv(scaled := gram / size / size[:, None], rtol=1e-10, hermitian=True)
        self.identified = ((inverse @ scaled).diagonal() - 1).abs() < 1e-4
        self.inverse = inverse / size / size[:, None]

    def __call__(self, states: Tensor) -> Tensor:
        return self.terms(states).nan_to_num(0.0, 0.0, 0.0) @ self.inverse

    def members(self, states: Tensor) -> Tensor:
        return states.new_ones(len(states), len(self.inverse))


def project(model: Estimator, formulas: Any, rows: Rows, means: Means, alpha: float) -> pd.DataFrame:
    """Return each formula's parameters, indexed by action and parameter."""
    if not isinstance(formulas, Mapping) or not formulas:
        raise ValueError(
            f"Give a formula for one or more actions, as in {{'enter': 'c + b * demand'}}; got {formulas!r}."
        )
    schema, parsed, taken = model.schema, [], set[str]()
    for label, text in formulas.items():
        action, names = schema.action_index(label, "project"), free_names(str(text), schema)
        formula = Expression(text, schema, f"project[{label!r}]", names, action=action)
        if not names or not formula.linear:
            raise ValueError(
                f"The formula of {label!r} must be linear in one or more parameters, as c + b * x is."
            )
        for name in taken & set(names):
            raise ValueError(f"Each action is projected by itself, so {name!r} cannot be shared. Rename one.")
        taken |= set(names)
        parsed.append((action, names, formula))
    tables = {}
    for action, names, formula in parsed:
        units, weights = torch.eye(len(names), dtype=torch.float64), _visits(rows)[:, action]

        def terms(states: Tensor, formula: Expression = formula, units: Tensor = units) -> Tensor:
            return torch.stack([formula(states, unit) - formula(states, 0 * unit) for unit in units], 1)

        states = rows.states[weights > 0]
        if not terms(states).isfinite().all():
            raise ValueError(
                f"The formula of {schema.actions[action]!r} is not finite in all the training rows."
            )
        fit = Coefficients(terms, rows.states, weights)
        estimate, error = (each[:, action].where(fit.identified, torch.nan) for each in means(fit))
        known = weights[weights > 0] * formula(states, 0 * units[0]) @ fit(states) / weights.sum()
        tables[schema.actions[action]] = as_table(estimate - known, error, pd.Index(names), alpha)
    return pd.concat(tables, names=["action", "parameter"])


def _visits(rows: Rows) -> Tensor:
    """Return the weight [S, A] of the rows in which each action is open."""
    return rows.counts().sum(1, keepdim=True) * rows.available


def contrasts(groups: RowGroups, reference: Any, rows: Rows, means: Means, alpha: float) -> pd.DataFrame:
    """Return each group's mean reward less that of the `reference` group, indexed by group and action."""
    n_actions = len(groups.schema.actions)
    estimate = torch.zeros(len(groups.keys), n_actions, dtype=torch.float64)
    labels = groups.table(estimate, estimate, alpha).index[::n_actions].droplevel(-1).tolist()
    if len(labels) < 2:
        raise ValueError(f"The rows have only one value of {listing(groups.names)}, so nothing to contrast.")
    if reference is not None and reference not in labels:
        raise ValueError(f"reference is {reference!r}, which no row has. The groups are {listing(labels)}.")
    base, error = 0 if reference is None else labels.index(reference), torch.zeros_like(estimate)

    def terms(states: Tensor) -> Tensor:
        indicators = groups(states)
        indicators[:, base] = indicators.sum(1)  # the others' coefficients are then their gaps from it
        return indicators

    for actions, fit in _by_openness(terms, rows):
        found, own_error = (each.where(fit.identified[:, None], torch.nan) for each in means(fit))
        estimate[:, actions], error[:, actions] = found[:, actions], own_error[:, actions]
    return groups.table(estimate, error, alpha)[[k // n_actions != base for k in range(estimate.numel())]]


def _by_openness(terms: Callable[[Tensor], Tensor], rows: Rows) -> Iterator[tuple[Tensor, Coefficients]]:
    """Yield each set [A] of actions that are open in the same rows, with the regression that they share."""
    patterns, group = _visits(rows).unique(dim=1, return_inverse=True)
    for k, weights in enumerate(patterns.T):
        yield group == k, Coefficients(terms, rows.states, weights)


def effects(model: Estimator, rows: Rows, means: Means | None, alpha: float) -> pd.DataFrame:
    """Return the effects of the numeric columns, indexed by action and column.

    Args:
        means: Debiases a reward of free form. Without it, the errors are those of the named parameters.
    """
    schema, sample = model.schema, rows.at_most(DIFFERENCED_ROWS)
    varies = rows.states.amax(0) > rows.states.amin(0)
    columns = [k for k, name in enumerate(schema.state) if name not in schema.categories and varies[k]]
    if not 0 < len(columns) <= MOST_COLUMNS:
        raise ValueError(
            f"effects takes 1 to {MOST_COLUMNS} numeric columns that vary. Use project, or mean_reward(by=)."
        )
    if means is None:
        theta, spread = model.theta.cpu(), torch.tensor(covariance(model).to_numpy())

        def slopes(theta: Tensor) -> dict[str, Tensor]:
            return {"": _quotients(at_parameters(model, theta), sample, columns, rows.states)}

        estimate, error = slopes(theta)[""], standard_errors(slopes, theta, spread)[""]
    else:
        estimate, visits = _quotients(model, sample, columns, rows.states), _visits(rows)
        error, centre = torch.zeros_like(estimate), torch.tensor(schema.mean, dtype=torch.float64)[columns]
        reward = in_chunks(model, model.reward, rows.states).nan_to_num()
        for actions, fit in _by_openness(lambda states: with_constant(states[:, columns] - centre), rows):
            (debiased, own_error), weights = means(fit), visits[:, actions][:, :1]
            plain = (fit(rows.states) * weights).T @ reward / weights.sum()
            estimate[:, actions] += (debiased - plain)[1:, actions]
            error[:, actions] = own_error.where(fit.identified[:, None], torch.nan)[1:, actions]
    index = pd.MultiIndex.from_product(
        [schema.actions, [schema.state[k] for k in columns]], names=["action", "column"]
    )
    return as_table(estimate.T, error.T, index, alpha)


def _quotients(model: Estimator, rows: Rows, columns: list[int], every: Tensor) -> Tensor:
    """Return the mean difference quotients [C, A] of the reward, within the range of `every` state.

    A column of whole numbers steps by one, so that the effect of an indicator is that of turning it on.
    """
    found, visits = [], _visits(rows)
    for k in columns:
        whole = (every[:, k] == every[:, k].round()).all()
        step, ends = 1.0 if whole else STEP * model.schema.std[k], [rows.states.clone() for _ in range(2)]
        for end, side in zip(ends, (-1, 1), strict=True):
            end[:, k] = (end[:, k] + side * step).clamp(every[:, k].min(), every[:, k].max())
        low, high = (in_chunks(model, model.reward, end) for end in ends)
        quotient = (high - low) / (ends[1] - ends[0])[:, k, None]
        weights = visits * quotient.isfinite()
        found.append((weights * quotient.nan_to_num(0.0, 0.0, 0.0)).sum(0) / weights.sum(0))
    return torch.stack(found)
