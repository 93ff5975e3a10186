"""The answer to "what if", as tables in the user's own terms."""

import textwrap
from functools import partial
from html import escape

import numpy as np
import pandas as pd
import torch

from irl_lightning.estimators.base import Estimator
from irl_lightning.inference.change import Change, estimate
from irl_lightning.inference.contrast import SIDES, Solver, compare, intervals
from irl_lightning.inference.errors import has_errors
from irl_lightning.inference.scenario import Scenario
from irl_lightning.inference.states import as_states, named_states

WIDTH = 88


class Counterfactual:
    """What `Result.counterfactual` returns.

    Apart from `policy`, each table has the columns baseline, counterfactual and change, and the ends of
    their intervals: baseline_lower, baseline_upper and so on.

    Attributes:
        policy: The new choice probabilities, a row per state and a column per action.
        choices: Choice probabilities, a row per state and action.
        action_shares: The long-run share of each action.
        state_shares: The long-run share of each of the model's own states.
        value: V by state.
        mean_value: V averaged over the baseline's long-run states, or with a horizon over the first period's.
    """

    @torch.no_grad()
    def __init__(self, model: Estimator, change: Change, states: pd.DataFrame | None, alpha: float) -> None:
        self._model = model
        states = None if states is None else named_states(model, states)
        self._after = after = Solver(model, change)
        before = Solver(model, Change(model))
        answers = intervals(model, partial(compare, states=states), [before, after], alpha)

        def table(quantity: str, index: pd.Index) -> pd.DataFrame:
            columns = {
                side + suffix: figure.flatten().numpy()
                for side in SIDES
                for suffix, figure in zip(
                    ("", "_lower", "_upper"), answers[f"{quantity}/{side}"], strict=True
                )
            }
            return pd.DataFrame(columns, index=index)

        self._own = _own_states(model, after.scenario)
        self._shown = self._own if states is None else states[list(model.schema.state)]
        own = _as_index(self._own)
        shown = own if states is None else states.index
        actions = pd.Index(model.schema.actions, name=_unused("action", self._own.columns))
        pairs = shown.repeat(len(actions)).to_frame(index=False)
        pairs.insert(len(pairs.columns), actions.name, list(actions) * len(shown), allow_duplicates=True)

        policy = answers["choices/counterfactual"][0].numpy()
        self.policy = pd.DataFrame(policy, index=shown, columns=list(actions))
        self.choices = table("choices", pd.MultiIndex.from_frame(pairs))
        self.action_shares = table("action_shares", actions)
        self.state_shares = table("state_shares", own)
        self.value = table("value", shown)
        self.mean_value = table("mean_value", pd.Index(["mean_value"])).iloc[0]
        self._notes = [after.scenario.method, _about_intervals(model, after.scenario, alpha)]
        self._notes += [f"Warning: {doubt}" for doubt in after.warn()]

    @torch.no_grad()
    def policy_at(self, states: pd.DataFrame, period: int | str | None = None) -> pd.DataFrame:
        """The new choice probabilities at other states, as `Result.policy` gives the fitted ones."""
        states = as_states(self._model, states)
        policy = self._after.choose(estimate(self._model), states, period)["choices"]
        return pd.DataFrame(policy.numpy(), index=states.index, columns=self.policy.columns)

    def to_frame(self) -> pd.DataFrame:
        """All the figures in one table, with columns for the quantity, the action and the state."""
        actions, states = self.action_shares.index, self._shown.astype(object)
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

    def __repr__(self) -> str:
        notes = [textwrap.fill(note, WIDTH) for note in self._notes]
        return "\n\n".join([self._title(), self._headline().to_string(), "\n".join(notes)])

    def _repr_html_(self) -> str:
        notes = "".join(f"<p>{escape(note)}</p>" for note in self._notes)
        title, table = escape(self._title()), self._headline().to_html()
        return f'<div class="tex2jax_ignore mathjax_ignore"><b>{title}</b>{table}{notes}</div>'

    def _title(self) -> str:
        return f"{type(self._model).__name__} counterfactual: {self._after.change.description or 'no change'}"

    def _headline(self) -> pd.DataFrame:
        rows = [(f"long-run share of {action}", row) for action, row in self.action_shares.iterrows()]
        labels, cells = [], []
        for label, row in [*rows, ("mean value", self.mean_value)]:
            labels.append(label)
            cells.append([f"{row[side]:.5g}" for side in SIDES])
            if has_errors(self._model):
                labels.append("")
                ends = [(row[f"{side}_lower"], row[f"{side}_upper"]) for side in SIDES]
                cells.append(["no interval" if np.isnan(a) else f"[{a:.4g}, {b:.4g}]" for a, b in ends])
        return pd.DataFrame(cells, index=labels, columns=list(SIDES))


def _about_intervals(model: Estimator, scenario: Scenario, alpha: float) -> str:
    if not has_errors(model):
        return f"There are no intervals, as this {type(model).__name__} has no standard errors."
    moves = "those of the observed transitions" if scenario.resamples else "take the transitions as known"
    kind = model.findings["errors"]
    return f"The {100 * (1 - alpha):g}% intervals carry the parameters' {kind} errors, and {moves}."


def _own_states(model: Estimator, scenario: Scenario) -> pd.DataFrame:
    """The scenario's states, with the period and the availability where those tell them apart."""
    frame = model.schema.decode(scenario.states)
    if (horizon := model.horizon) is not None:
        frame.insert(0, _unused("period", frame.columns), np.arange(horizon).repeat(len(frame) // horizon))
    if frame.duplicated().any():
        for column, available in zip(model.schema.available, scenario.available.T, strict=True):
            if column is not None and column not in frame.columns:
                frame[column] = available.numpy()
    return frame


def _as_index(frame: pd.DataFrame) -> pd.Index:
    return pd.MultiIndex.from_frame(frame) if frame.shape[1] > 1 else pd.Index(frame.iloc[:, 0])


def _unused(name: str, taken: pd.Index) -> str:
    while name in taken:
        name += "_"
    return name
