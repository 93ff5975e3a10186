"""The agents whom a counterfactual follows: where they begin, and the plan that each group of them has."""

import warnings
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from irl_lightning.dynamics.learned import States
from irl_lightning.estimators.base import Estimator
from irl_lightning.fitting.anchor_column import check_states
from irl_lightning.fitting.anchors import column_anchors
from irl_lightning.inference.assumptions import Assumption
from irl_lightning.inference.change import Change
from irl_lightning.inference.outside import paid_alike
from irl_lightning.inference.scenario import Crowd, Scenario
from irl_lightning.inference.solver import Solver, baseline_of
from irl_lightning.inference.states import named_states, read_states


class Start(NamedTuple):
    """Where agents begin. By default that is the scenario's own start, which has no table."""

    table: pd.DataFrame | None = None  # a row for each of the crowd's states, perhaps with further columns
    crowd: Crowd | None = None
    given: bool = False  # whether the user gave the table, and so wants answers on its rows


def start_at(model: Estimator, states: Any) -> Start:
    """Return an agent for each row of the user's `states`, or the default start if that is None."""
    if states is None:
        return Start()
    table = named_states(model, states)
    if not len(table):
        raise ValueError("states has no rows. Give at least one, or leave it out.")
    weights = torch.full((len(table),), 1 / len(table), dtype=torch.float64)
    return Start(table, Crowd(States(*read_states(model, table)), weights), given=True)


class Group(NamedTuple):
    """Agents who are paid alike. Pairs hold the baseline's side, and then the counterfactual's."""

    solvers: tuple[Solver, Solver]
    crowds: tuple[Crowd, Crowd]  # at the start of the path
    origin: Crowd  # those who enter, in the long run
    rows: Tensor  # its positions among all the agents at the start
    share: float


class Agents:
    """The agents of one fitted model under one change. Making them warns of whatever is doubtful.

    Args:
        like: The same agents under the fit's own assumptions. These share their dynamics.

    Attributes:
        groups: There is one, unless the subsidy reads columns outside the state.
    """

    def __init__(
        self, scenario: Scenario, change: Change, start: Start, periods: int, like: "Agents | None" = None
    ) -> None:
        self.scenario, self.change, self.model, self.start = scenario, change, scenario.model, start
        self.crowd, self._solvers = start.crowd or scenario.start, dict[tuple, Solver]()
        self._periods, self._cases = periods, dict[Assumption, Agents]()
        self._like: Solver | None = None if like is None else like.groups[0].solvers[1]
        baseline = (
            baseline_of(scenario)
            if change.assumed is None and change.money is None
            else Solver(scenario, change.baseline)
        )
        self.groups: list[Group] = []
        parts = self.split(start.table, len(self.crowd.weights))
        for solver, rows in parts:
            weights, several = self.crowd.weights[rows], len(parts) > 1
            crowd = Crowd(self.crowd.states.take(rows), weights / weights.sum()) if several else self.crowd
            moved = crowd
            if change.shift.columns:
                moved = Crowd(
                    States(change.shift(crowd.states.values), crowd.states.available), crowd.weights
                )
                if (anchors := column_anchors(self.model)) is not None:
                    check_states(anchors, *moved.states)
            origin, share = (crowd, float(weights.sum())) if several else (scenario.start, 1.0)
            self.groups.append(Group((baseline, solver), (crowd, moved), origin, rows, share))
        doubts = (
            doubt for group in self.groups for doubt in group.solvers[1].doubts(group.crowds[1], periods)
        )
        self.doubts = list(dict.fromkeys(doubts))
        for doubt in self.doubts:
            if like is None:
                warnings.warn(doubt, stacklevel=4)
            elif change.assumed and doubt not in like.doubts:
                warnings.warn(f"With {change.assumed.description}: {doubt}", stacklevel=2)

    def assuming(self, assumed: Assumption) -> "Agents":
        """Return the same agents and change, under another anchor's reward and discount."""
        if assumed not in self._cases:
            change = self.change.assuming(assumed)
            self._cases[assumed] = Agents(self.scenario, change, self.start, self._periods, self)
        return self._cases[assumed]

    def split(self, table: pd.DataFrame | None, size: int) -> list[tuple[Solver, Tensor]]:
        """Return the solver of each group among so many rows, with the positions of its members."""
        parts = [((), self.change.outside, torch.arange(size))]
        if len(self.change.outside) and table is not None:
            parts = paid_alike(self.change, table)
        for key, values, _ in parts:
            if key not in self._solvers:
                like = next(iter(self._solvers.values()), self._like)
                self._solvers[key] = Solver(self.scenario, self.change.for_agents(values), like)
        return [(self._solvers[key], rows) for key, _, rows in parts]

    def table(self) -> pd.DataFrame:
        """Return a row for each of the crowd's states."""
        if self.start.table is not None:
            return self.start.table
        unknown = [self.model.schema.state[k] for k in self.scenario.unknown]
        return self.model.schema.decode(self.crowd.states.values).drop(columns=unknown)
