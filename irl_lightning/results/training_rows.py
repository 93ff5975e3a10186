"""What a result does with all of its training rows, which only the process that made the fit has at hand."""

import warnings
from collections.abc import Iterator
from copy import copy
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from irl_lightning.data.base import DecisionData
from irl_lightning.estimators.base import Estimator
from irl_lightning.fitting.anchors import anchors_vary
from irl_lightning.fitting.preparation import other_layout
from irl_lightning.inference.abilities import (
    is_anchored,
    require_one_reward,
)
from irl_lightning.inference.agents import Agents, Start, start_at
from irl_lightning.inference.change import Change
from irl_lightning.inference.effects import contrasts
from irl_lightning.inference.errors import critical_value, has_errors
from irl_lightning.inference.halves import HALVES, Halves, disagree
from irl_lightning.inference.means import RowGroups, Weighting, debiased_means, parametric_means, visits_of
from irl_lightning.inference.outside import first_rows, outside_names, with_outside
from irl_lightning.inference.scenario import Scenario
from irl_lightning.inference.scenarios import scenario_for


class Training:
    """A fitted model, its run's config and, if they are known, its data."""

    def __init__(self, model: Estimator, config: dict[str, Any], data: DecisionData | None) -> None:
        self.model, self.config = model, config
        self._data: DecisionData | None = None
        self._halves: Halves | None = None
        self._scenario: Scenario | None = None
        if data is not None and (is_anchored(model) or has_errors(model) or model.observed is not None):
            self.keep(data)

    @property
    def has_data(self) -> bool:
        return self._data is not None

    def keep(self, data: DecisionData) -> None:
        """Hold on to the rows, and not to the Trainer."""
        if self._data is None:
            self._scenario = None  # it was learned from the few rows that the model keeps
        self._data = copy(data)
        self._data.trainer = None
        self._data.start_fit(seed=0)

    def data(self, given: DecisionData | None) -> DecisionData:
        if given is not None:
            if not isinstance(given, DecisionData):
                raise TypeError(f"data must be the DataModule of the fit, not a {type(given).__name__}.")
            given = self.model.own_data(given)
            rows, aspect = self.model.findings["rows"], other_layout(self.model.schema, given.schema)
            if aspect or given.counts["used"] != rows:
                difference = f"other {aspect}" if aspect else f"{given.counts['used']:,} rows, not {rows:,}"
                raise ValueError(
                    f"These are not the training data: they have {difference}. Pass those of the fit."
                )
            self.keep(given)
        if self._data is None:
            raise ValueError("A loaded result does not hold all of its training rows. Pass them as data=.")
        return self._data

    def _dynamics(self) -> Scenario:
        """Return the model with its dynamics. They are learned once, from all the rows if those are known."""
        if self._scenario is None:
            self._scenario = scenario_for(self.model, self._data)
        return self._scenario

    def agents(self, states: Any, periods: int, given: DecisionData | None, **change: Any) -> Agents:
        """Return the agents under a change, whose keywords are those of `Change`."""
        model, start = self.model, start_at(self.model, states)
        if given is not None:
            self.data(given)
        outside = outside_names(change.get("subsidy"), model.schema)
        if outside and states is None and self._data is not None:
            start = Start(*first_rows(self._data, outside, model.looks_ahead) or ())
        names = with_outside(model.schema, outside, start.table)
        try:
            checked = Change(model, **change, names=names)  # a slip should not wait for the dynamics
        except ValueError as error:
            if any(name not in names.state and repr(name) in str(error) for name in outside):
                raise ValueError(
                    f"{error} To pay by a column outside the state, pass `states` that have it."
                ) from None
            raise
        return Agents(self._dynamics(), checked, start, periods)

    def halves(self, given: DecisionData | None) -> Halves:
        """The fits on each half of the ids. What they show goes into the model's findings."""
        require_one_reward(self.model, "cross_fit")
        if not is_anchored(self.model):
            raise ValueError(
                f"This {type(self.model).__name__} has no reward of free form that an anchor pins down, so "
                "there is no such error to measure. Use GLADIUS, DeepPQR, or IQLearn with an anchor_action."
            )
        data = self.data(given)
        if self._halves is None:
            halves = Halves(self.model, data, self.config)
            self.model.findings = self.model.findings | {HALVES: halves.found}
            self._halves = halves
        return self._halves

    def mean_reward(
        self, where: str | None, by: str | list[str] | None, alpha: float, given: DecisionData | None
    ) -> pd.DataFrame:
        data = self.for_means("mean_reward", alpha, given)
        groups = RowGroups(self.model.schema, where, by, _visits(data))
        return groups.table(*self.means(groups), alpha)

    def contrast(
        self, by: str | list[str], reference: Any, where: str | None, alpha: float, given: DecisionData | None
    ) -> pd.DataFrame:
        data = self.for_means("contrast", alpha, given)
        if not by:
            raise ValueError("by must name the state column, or columns, whose values make the groups.")
        groups = RowGroups(self.model.schema, where, by, _visits(data))
        return contrasts(groups, reference, data.rows, self.means, alpha)

    def for_means(self, what: str, alpha: float, given: DecisionData | None) -> DecisionData:
        """Return the training data, after refusing a model whose reward has no means with errors."""
        model = self.model
        require_one_reward(model, what)
        if model.schema.controls:
            raise ValueError(
                f"{what} takes discrete actions, and this model's are continuous. Average reward(table) "
                "over the rows; that has no standard error."
            )
        if not (is_anchored(model) or has_errors(model)):
            raise ValueError(
                f"This {type(model).__name__} has no mean reward with errors. That takes a reward that is "
                "pinned down, by an anchor (as in GLADIUS) or by named parameters (as in NFXP)."
            )
        if anchors_vary(model):
            raise ValueError(
                f"{what} takes one anchor for all states, and this model's anchor_column names several. "
                "Average reward(table) over the rows, which has no standard error; or use reward_interval."
            )
        critical_value(alpha)  # a slip should not have to wait for the fits
        return self.data(given)

    def means(self, weighting: Weighting) -> tuple[Tensor, Tensor]:
        """Return weighted means [G, A] of the reward over the training rows, and their errors."""
        model = self.model
        halves = None if has_errors(model) else self.halves(None)
        if halves and disagree(model.findings[HALVES]):
            warnings.warn(
                "The fits on the two halves are far apart, so these means may keep a bias, and their "
                "intervals may cover less often than they say. More rows or fewer columns would help.",
                stacklevel=4,
            )
        with torch.no_grad():
            return (
                debiased_means(halves, weighting)
                if halves
                else parametric_means(model, weighting, _visits(self.data(None)))
            )


def _visits(data: DecisionData) -> Iterator[tuple[Tensor, Tensor]]:
    return visits_of(panel.as_rows() for panel in data.panels())
