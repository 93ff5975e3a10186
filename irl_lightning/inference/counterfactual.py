"""The answer to "what if", as tables in the user's own terms. Each is worked out when it is first read."""

import textwrap
from collections.abc import Mapping, Sequence
from functools import cached_property
from html import escape
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from irl_lightning.data.labels import listing, suggest
from irl_lightning.dynamics.learned import States
from irl_lightning.finite.behavioural import departures_of
from irl_lightning.inference.agents import Group
from irl_lightning.inference.assumptions import Assumption
from irl_lightning.inference.contrast import MASS, SIDES, SUFFIXES, Contrast, Intervals
from irl_lightning.inference.delta import Figures
from irl_lightning.inference.errors import has_errors
from irl_lightning.inference.paths import averaged_columns, outcome_figures, path_figures
from irl_lightning.inference.ranges import ENDS, about_anchor, range_table
from irl_lightning.inference.scenario import Outcome, Scenario
from irl_lightning.inference.simulation import simulate
from irl_lightning.inference.states import as_states, has_images, read_periods, read_states
from irl_lightning.markup import Table, as_latex
from irl_lightning.planning.timeline import check_periods

Sides = list[list[Outcome]]  # the variants of the baseline, and those of the counterfactual

WIDTH = 88
MOST_GROUPS = 50  # a number with more values is cut into fifths


class Counterfactual:
    """What `Result.counterfactual` returns.

    Apart from `policy`, each table has the columns baseline, counterfactual and change, and the ends of
    their intervals: baseline_lower, baseline_upper and so on. Those by state are of period 0. For a
    continuous action, the mean of each of its parts stands where the share of each action would.

    Attributes:
        depends_on_anchor: Whether any figure's change depends on the anchor's reward, or without an anchor on
            whatever else pins the reward down. The levels of value always do.
        cases: The whole answer under each pair of `anchor_rewards` and `discounts`, with that pair as its
            key. The anchor's reward is None for a model that has no anchor.
    """

    def __init__(
        self,
        contrast: Contrast,
        periods: int,
        roles: Mapping[str, Any],
        assumptions: Sequence[Assumption] = (),
    ) -> None:
        self._contrast, self._periods, self._roles = contrast, periods, roles
        self._agents = agents = contrast.types[0]
        self._model, self._scenario, self._change = agents.model, agents.scenario, agents.change
        self._given = agents.start.table if agents.start.given else None
        unknown = (k for each in contrast.types for k in each.scenario.unknown)
        self._columns = averaged_columns(self._model.schema, unknown)
        changes, self._assumptions = [each.change for each in contrast.types], assumptions
        self.depends_on_anchor = any(change.depends_on_anchor for change in changes)
        self.cases = {
            (each.anchor_reward, each.discount): Counterfactual(contrast.assuming(each), periods, roles)
            for each in assumptions
        }
        self._notes = [self._scenario.method, _about_intervals(contrast)]
        self._notes += [about_anchor(changes, bool(assumptions or self._change.assumed))]
        if departures_of(self._model).beliefs is not None or self._change.beliefs == "kept":
            self._notes += [
                "Paths follow the real moves. Values are those that agents expect by their beliefs."
            ]
        if assumptions:
            listed = "; ".join(each.description for each in assumptions)
            self._notes += [
                f"The range holds the fitted policy, has no sampling error, and is over {listed}."
            ]
        self._notes += dict.fromkeys(f"Warning: {doubt}" for each in contrast.types for doubt in each.doubts)

    # ---- Over time

    @cached_property
    def path(self) -> pd.DataFrame:
        """The share of each action in each period, among the agents who are still there."""
        return _table(self._paths, "path", self._by_period(self._actions))

    @cached_property
    def means(self) -> pd.DataFrame:
        """The mean of each state column in each period; for a category, the share of each label."""
        columns = pd.Index(list(self._columns), name="column")
        return _table(self._paths, "means", self._by_period(columns))

    @cached_property
    def outcomes(self) -> pd.DataFrame:
        """The mean of each observed payoff in each period, among the agents whose action shows it."""
        if not (equations := departures_of(self._model).equations):
            raise ValueError("This model has no observed payoffs. Fit NFXP with `outcomes`.")

        def means(group: Group, sides: Sides, side: int) -> Figures:
            return outcome_figures(sides[side], group.crowds[side], self._periods, equations)

        names = pd.Index([each.column for each in equations], name="outcome")
        return _table(self._contrast.intervals(means), "outcomes", self._by_period(names))

    @cached_property
    def cost(self) -> pd.Series:
        """The subsidies that one agent is paid over the path, discounted to period 0."""
        return _table(self._paths, "cost", pd.Index(["cost"])).iloc[0]

    def simulate(self, n_agents: int = 1000, n_periods: int = 50, seed: int = 0) -> pd.DataFrame:
        """Simulate a panel under the change, as `Result.simulate` does without one."""
        types, (theta, _, of_types) = self._contrast.types, self._contrast.estimates
        return simulate(types, of_types(theta)[1], n_agents, n_periods, seed, self._roles)

    def by(self, column: str) -> pd.DataFrame:
        """Say who gains: the mean value at the start of the path, for each value of a column.

        Args:
            column: A state column, or another column of `states`. A number of many values is cut into fifths.
        """
        tables = [agents.table() for agents in self._contrast.types]
        for table in (table for table in tables if column not in table.columns):
            hint = suggest(column, table.columns) or f" They are {listing(table.columns)}."
            raise ValueError(f"{column!r} is not a column of the states at the start.{hint}")
        values = pd.concat([table[column] for table in tables])
        if pd.api.types.is_numeric_dtype(values) and values.nunique() > MOST_GROUPS:
            values = pd.qcut(values, 5, duplicates="drop")
        codes, labels = pd.factorize(values, sort=True, use_na_sentinel=False)
        pairs = zip(self._contrast.types, torch.from_numpy(codes).split(list(map(len, tables))), strict=True)
        by_scenario = {agents.scenario: own for agents, own in pairs}

        def sums(group: Group, sides: Sides, side: int) -> Figures:
            crowd, own = group.crowds[side], by_scenario[sides[0][0].scenario][group.rows]
            value = torch.stack([each.choose(crowd.states)["value"] for each in sides[side]])
            return _scattered({"by": value}, own, len(labels), crowd.weights)

        return _table(self._contrast.intervals(sums), "by", pd.Index(labels, name=column))

    # ---- In the long run

    @cached_property
    def action_shares(self) -> pd.DataFrame:
        """The long-run share of each action."""

        def shares(group: Group, sides: Sides, side: int) -> Figures:
            return {"action_shares": sides[0][0].scenario.action_shares(sides[side], group.origin)}

        return _table(self._contrast.intervals(shares), "action_shares", self._actions)

    @cached_property
    def state_shares(self) -> pd.DataFrame:
        """The long-run share of each of the model's own states."""

        def shares(group: Group, sides: Sides, side: int) -> Figures:
            return {"state_shares": self._scenario.state_shares(sides[side], group.origin)}

        return _table(self._contrast.intervals(shares), "state_shares", _as_index(self._own))

    @cached_property
    def mean_value(self) -> pd.Series:
        """V averaged over the baseline's states, or with a horizon over the first period's."""

        def mean(group: Group, sides: Sides, side: int) -> Figures:
            return {"mean_value": sides[0][0].scenario.mean_value(sides[side], sides[0], group.origin)}

        return _table(self._contrast.intervals(mean), "mean_value", pd.Index(["mean_value"])).iloc[0]

    # ---- Under other assumptions

    @cached_property
    def range(self) -> pd.DataFrame:
        """How far the change in each figure moves over the `anchor_rewards` and the `discounts`.

        The index is (quantity, period, name). The columns are the `change` as fitted, its `lowest` and
        `highest` over the cases, and one for each case. These are estimates: `cases` has their intervals.
        """
        if not self.cases:
            raise ValueError(
                "A range is over other assumptions. Pass anchor_rewards or discounts to counterfactual, as "
                "in anchor_rewards=[0, 1], discounts=[0.9, 0.95]."
            )
        cases = {each.description: self._contrast.assuming(each) for each in self._assumptions}
        return range_table(self._contrast, cases, self._periods, self._columns)

    # ---- By state

    @cached_property
    def policy(self) -> pd.DataFrame:
        """The new choice probabilities, a row per state and a column per action."""
        choices = self._contrast.answer(self._choose)["choices"]
        return pd.DataFrame(choices.numpy(), index=self._index, columns=list(self._actions))

    @cached_property
    def choices(self) -> pd.DataFrame:
        """Choice probabilities, a row per state and action."""
        actions, pairs = self._actions, self._index.repeat(len(self._actions)).to_frame(index=False)
        pairs.insert(
            len(pairs.columns), actions.name, list(actions) * len(self._index), allow_duplicates=True
        )
        return _table(self._by_state, "choices", pd.MultiIndex.from_frame(pairs))

    @cached_property
    def value(self) -> pd.DataFrame:
        """V by state."""
        return _table(self._by_state, "value", self._index)

    @torch.no_grad()
    def policy_at(self, states: pd.DataFrame, period: int | str | None = None) -> pd.DataFrame:
        """The new choice probabilities at other states, in a period that counts from 0."""
        states = as_states(self._model, states)
        encoded = States(*read_states(self._model, states))
        if self._model.horizon is None and self._change.timeline.settled and isinstance(period, Integral):
            periods = torch.full((len(states),), check_periods("period", period, 0))
        else:
            periods = read_periods(self._model, states, period)
        policy = torch.zeros(len(states), len(self._actions), dtype=torch.float64)
        for solver, rows in self._agents.split(states, len(states)):
            for each in periods[rows].unique().tolist():
                own = rows[periods[rows] == each]
                policy[own] = solver().choose(encoded.take(own), each)["choices"]
        return pd.DataFrame(policy.numpy(), index=states.index, columns=list(self._actions))

    def to_frame(self) -> pd.DataFrame:
        """The long-run figures and those by state in one table, with columns that tell them apart."""
        shown = self._own if self._given is None else self._given[list(self._model.schema.state)]
        actions, states = self._actions, shown.astype(object)
        pairs = states.iloc[np.arange(len(states)).repeat(len(actions))]
        parts = {
            "action_share": (self.action_shares, pd.DataFrame({actions.name: actions}, dtype=object)),
            "mean_value": (self.mean_value.to_frame().T, pd.DataFrame(index=[0])),
            "policy": (self.choices, pairs.assign(**{str(actions.name): list(actions) * len(states)})),
            "value": (self.value, states),
            "state_share": (self.state_shares, self._own.astype(object)),
        }
        labels = pd.concat([labels for _, labels in parts.values()], ignore_index=True)
        figures = pd.concat([figures for figures, _ in parts.values()], ignore_index=True)
        figures.insert(0, "quantity", [name for name, (table, _) in parts.items() for _ in range(len(table))])
        figures = figures.rename(columns=lambda name: _unused(name, labels.columns))
        return pd.concat([figures.iloc[:, :1], labels, figures.iloc[:, 1:]], axis=1)

    def as_latex(self) -> str:
        """The figures that printing shows, and the change in the path, as LaTeX tables."""
        return as_latex(self._tables(), self._notes, self._title())

    def _tables(self) -> list[Table]:
        headline, path = self._headline().reset_index(), self.path.filter(like="change").reset_index()
        return [
            Table(["", *headline.columns[1:]], headline.to_numpy().tolist()),
            Table(["period", "action", "change", "lower", "upper"], path.astype(object).to_numpy().tolist()),
        ]

    def __repr__(self) -> str:
        notes = [textwrap.fill(note, WIDTH) for note in self._notes]
        return "\n\n".join([self._title(), self._headline().to_string(), "\n".join(notes)])

    def _repr_html_(self) -> str:
        notes = "".join(f"<p>{escape(note)}</p>" for note in self._notes)
        title, table = escape(self._title()), self._headline().to_html()
        return f'<div class="tex2jax_ignore mathjax_ignore"><b>{title}</b>{table}{notes}</div>'

    def _title(self) -> str:
        changes = list(dict.fromkeys(each.change.description or "no change" for each in self._contrast.types))
        assumed = f" ({self._change.assumed.description})" if self._change.assumed else ""
        return f"{type(self._model).__name__} counterfactual: {' | '.join(changes)}{assumed}"

    def _headline(self) -> pd.DataFrame:
        rows, last, measure = list[tuple](), self._periods - 1, self._change.menu.measure
        if self._scenario.exact_long_run:
            rows += [
                (f"long-run {measure} of {action}", row, ("action_shares", None, action))
                for action, row in self.action_shares.iterrows()
            ]
        if (
            self._model.looks_ahead
            and (last := min(last, (self._model.horizon or self._model.lifetime or self._periods) - 1)) >= 0
        ):
            rows += [
                (f"{measure} of {action} in period {last}", row, ("path", t, action))
                for (t, action), row in self.path.iterrows()
                if t == last
            ]
            rows += [(f"cost over {self._periods} periods", self.cost, ("cost", 0, ""))] * bool(
                self._change.subsidies
            )
        labels, cells = [], []
        ranges = []
        for label, row, key in [*rows, ("mean value", self.mean_value, ("mean_value", 0, ""))]:
            labels.append(label)
            if self.cases:
                ranges += [self._span(*key)] + [""] * self._contrast.has_intervals
            cells.append([f"{row[side]:.5g}" for side in SIDES])
            if self._contrast.has_intervals:
                labels.append("")
                ends = [(row[f"{side}_lower"], row[f"{side}_upper"]) for side in SIDES]
                cells.append(["no interval" if np.isnan(a) else f"[{a:.4g}, {b:.4g}]" for a, b in ends])
        table = pd.DataFrame(cells, index=labels, columns=list(SIDES))
        return table.assign(**{"range of change": ranges}) if ranges else table

    def _span(self, quantity: str, period: int | None, name: Any) -> str:
        """Return the two ends of one row of the range, as text."""
        rows = self.range.xs(quantity).reset_index()
        rows = rows if period is None else rows[rows["period"] == period]
        return "{:.4g} to {:.4g}".format(*rows.loc[rows["name"] == name, ENDS].iloc[0])

    @cached_property
    def _paths(self) -> Intervals:
        def path(group: Group, sides: Sides, side: int) -> Figures:
            return path_figures(sides[side], group.crowds[side], self._periods, self._columns)

        return self._contrast.intervals(path)

    def _choose(self, group: Group, sides: Sides, side: int) -> Figures:
        states = group.crowds[0].states
        found = [each.own if self._given is None else each.choose(states) for each in sides[side]]
        figures = {name: torch.stack([each[name] for each in found]) for name in found[0]}
        if self._given is None:
            return figures
        return _scattered(figures, group.rows, len(self._given), torch.ones_like(states.values[:, 0]))

    @cached_property
    def _by_state(self) -> Intervals:
        return self._contrast.intervals(self._choose)

    @cached_property
    def _own(self) -> pd.DataFrame:
        return _own_states(self._scenario)

    @cached_property
    def _index(self) -> pd.Index:
        return _as_index(self._own) if self._given is None else self._given.index

    @cached_property
    def _actions(self) -> pd.Index:
        return pd.Index(self._model.schema.action_names, name=_unused("action", self._model.schema.state))

    def _by_period(self, inner: pd.Index) -> pd.Index:
        return pd.MultiIndex.from_product([pd.RangeIndex(self._periods, name="period"), inner])


def _scattered(figures: Figures, rows: Tensor, size: int, weights: Tensor) -> Figures:
    """Add figures [V, n, ...] of weighted agents into so many rows, and give the mass of each row too."""
    sums: Figures = {}
    for name, figure in figures.items():
        mass = weights.view(1, -1, *[1] * (figure.ndim - 2)).expand_as(figure)
        empty = figure.new_zeros(len(figure), size, *figure.shape[2:])
        sums |= {name: empty.index_add(1, rows, mass * figure), name + MASS: empty.index_add(1, rows, mass)}
    return sums


def _table(answers: Mapping[str, tuple[Tensor, ...]], quantity: str, index: pd.Index) -> pd.DataFrame:
    columns = {
        side + suffix: figure.flatten().numpy()
        for side in SIDES
        for suffix, figure in zip(SUFFIXES, answers[f"{quantity}/{side}"], strict=True)
    }
    return pd.DataFrame(columns, index=index)


def _about_intervals(contrast: Contrast) -> str:
    model = contrast.types[0].model
    if not contrast.has_intervals:
        return f"There are no intervals, as this {type(model).__name__} has no standard errors."
    moves = "those of the transitions" if contrast.has_replicates else "take the transitions as known"
    own = f"the parameters' {model.findings['errors']}" if has_errors(model) else "the policy's"
    own += " and the types' shares'" * (len(contrast.types) > 1)
    return f"The {100 * (1 - contrast.alpha):g}% intervals carry {own} errors, and {moves}."


def _own_states(scenario: Scenario) -> pd.DataFrame:
    """The scenario's states, with the period and the availability where those tell them apart."""
    model, (values, open_actions) = scenario.model, scenario.states
    if has_images(model.schema):
        return pd.DataFrame({"state": range(len(values))})
    frame = model.schema.decode(values)
    if (horizon := model.horizon) is not None:
        frame.insert(0, _unused("period", frame.columns), np.arange(horizon).repeat(len(frame) // horizon))
    if frame.duplicated().any():
        for column, available in zip(model.schema.available, open_actions.T, strict=True):
            if column is not None and column not in frame.columns:
                frame[column] = available.numpy()
    return frame


def _as_index(frame: pd.DataFrame) -> pd.Index:
    return pd.MultiIndex.from_frame(frame) if frame.shape[1] > 1 else pd.Index(frame.iloc[:, 0])


def _unused(name: str, taken: Any) -> str:
    while name in taken:
        name += "_"
    return name
