"""What to add to a fitted reward, so that an agent that maximises it neither dawdles nor dies for gain.

A fit's agents are soft: they gain from their shocks at each step, and an ended episode pays them 0. An
ordinary agent gains nothing from shocks. It values going on as they did if its steps pay more by

    level = E[V(s) − max Q(s,·)] + E[Q(s,a) − r(s,a) − βV(s′)]

over the data's moves. The first term is the worth of the shocks. The second takes off any level that r has
and the fit's values do not account for.
"""

import warnings
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from irl_lightning.data import Rows
from irl_lightning.data.rows import PIECE_ROWS
from irl_lightning.dp.soft import soft_value
from irl_lightning.estimators.base import Estimator
from irl_lightning.nets.modes import evaluating
from irl_lightning.settings.arguments import check_option

KINDS = ["auto", "fitted", "goal", "failure", "plain"]


class Measured(NamedTuple):
    """A fit's `level`, and the least and the most that it pays for the choices in its data.

    Ends are `sought` if the choices that ended an episode have a higher Q, on average, than the others.
    """

    level: float
    least: float
    most: float
    sought: bool = False


@dataclass(frozen=True)
class EndPayments:
    """Turns a fit's rewards into an agent's. By default it changes nothing.

    A constant in each step does not depend on the agent's discount, so it is preferred. A sum at the end
    leaves an environment that never ends as it is, so it serves where the data show no end.

    Attributes:
        kind: One of `KINDS`, other than "auto".
        each_step: What every step pays beyond the reward.
        afterwards: What an ended episode is worth for each later step.
        steps: The discounted number of those steps.
        least: The lowest reward of a choice in the data, and `most` the highest.
    """

    kind: str = "plain"
    each_step: float = 0.0
    afterwards: float = 0.0
    steps: float = 0.0
    least: float = 0.0
    most: float = 0.0

    def pay(self, rewards: np.ndarray, terminated: np.ndarray | bool) -> np.ndarray:
        """Return what steps with these rewards [n] pay, given which of them ended an episode."""
        afterwards = np.float64(self.afterwards)
        if self.kind == "failure":
            # At this rate, the best rewards for one half-life of the discount and then an end are worth no
            # more than the worst for ever. The range takes in the last step, which may lie outside the data.
            least, most = np.minimum(rewards, self.least), np.maximum(rewards, self.most)
            afterwards = afterwards + np.minimum(2 * least - most, 0.0)
        paid = rewards + self.each_step + terminated * afterwards * self.steps
        return np.minimum(paid, 0.0) if self.kind == "goal" else paid


def plan_ends(model: Estimator, kind: str) -> EndPayments:
    """Work out what to pay for a fit, from the rows that it keeps."""
    check_option("ends", kind, KINDS)
    if kind == "plain" or (kind == "auto" and not model.looks_ahead):
        return EndPayments()
    if kind != "goal" and not model.looks_ahead:
        raise ValueError(
            f"ends={kind!r} values what follows an end, and this {type(model).__name__} does not look ahead. "
            "Fit a reward with a discount above 0, or leave `ends` out."
        )
    rows = model.observed
    ended = None if rows is None else float(rows.weight @ (rows.has_next & ~rows.continues).double())
    kind = _choose(model, ended) if kind == "auto" else kind
    with torch.no_grad(), evaluating(model):
        level, least, most, sought = (
            _on_states(model) if rows is None else _on_moves(model, rows.to(model.device))
        )
    if kind == "goal":
        return EndPayments(kind, each_step=-most)
    if kind == "fitted" and ended:
        # The level is right only on average, and an agent finds the states where it is not. So it may add
        # to the fit's own liking or dislike of ends, and never works against that.
        return EndPayments(kind, each_step=min(level, 0.0) if sought else max(level, 0.0))
    afterwards = -level if kind == "fitted" else -max(level, 0.0)
    return EndPayments(kind, 0.0, afterwards, _later_steps(model), least, most)


def _choose(model: Estimator, ended: float | None) -> str:
    """Say what ends are, given how many of the kept rows have one. It is None if no rows are kept."""
    if model.observed is None or ended is None:
        return "fitted"
    if not ended:
        return "failure"
    checks = model.findings.get("values", {})
    unexplained = checks.get("fails_at_ends") or checks.get("runs_away")
    if not unexplained or 2 * ended <= model.observed.first.sum():
        return "fitted"
    warnings.warn(
        "This fit's values do not explain why episodes end, and most of the demonstrations do end. So an end "
        'is paid as their goal. Pass ends="goal" to confirm that, or ends="failure" if they tried to go on.',
        stacklevel=6,
    )
    return "goal"


def _later_steps(model: Estimator) -> float:
    """Return β + β² + …, up to the horizon if there is one. Undiscounted, it is an episode's mean length."""
    if model.discount < 1:
        return model.discount * (1 - model.discount ** (model.horizon or np.inf)) / (1 - model.discount)
    rows = model.observed
    return float(model.horizon or (1 if rows is None else rows.weight.sum() / rows.first.sum().clamp(min=1)))


def _values(model: Estimator, states: Tensor, available: Tensor) -> Tensor:
    """Return V, and the part of it that the shocks add to the best action's Q, as [n, 2]."""
    if model.schema.controls:
        found = model.at_actions(states, model.likeliest(states))
        value, best = found["value"], found["q"]
    else:
        q = model(states)[0].masked_fill(~available, -torch.inf)
        value, best = soft_value(q, scale=model.scale), q.amax(1)
    return torch.stack([value, value - best], 1)


def _taken(model: Estimator, states: Tensor, actions: Tensor) -> Tensor:
    """Return Q and the reward [n, 2] of the given actions."""
    if model.schema.controls:
        found = model.at_actions(states, actions)
        return torch.stack([found["q"], found["reward"]], 1)
    return torch.cat([each.gather(1, actions[:, None]) for each in model(states)], 1)


def _on_moves(model: Estimator, rows: Rows) -> Measured:
    pieces = zip(rows.index.split(PIECE_ROWS), rows.action.split(PIECE_ROWS), strict=True)
    q, rewards = torch.cat([_taken(model, rows.states[index], actions) for index, actions in pieces]).T
    here, there = rows.at(torch.stack([rows.index, rows.next_index]).ravel(), partial(_values, model)).chunk(
        2
    )
    errors = q - rewards - model.discount * there[:, 0].where(rows.continues, 0.0)
    weights = rows.weight * rows.has_next * q.isfinite()
    going, ending = (
        q.nan_to_num() @ each / each.sum() for each in (weights * rows.continues, weights * ~rows.continues)
    )
    return _summarise(here[:, 1] + errors, rewards, weights)._replace(sought=bool(ending > going))


def _on_states(model: Estimator) -> Measured:
    """Measure a fit that keeps no moves. Its Bellman equation is taken to hold."""
    q, rewards = model(model.seen_states)
    shocks = _values(model, model.seen_states, q.isfinite())[:, 1:]
    return _summarise(shocks.expand_as(q), rewards, model.seen_counts)


def _summarise(levels: Tensor, rewards: Tensor, weights: Tensor) -> Measured:
    used = (weights > 0) & levels.isfinite() & rewards.isfinite()
    if not used.any():
        raise ValueError(
            'This fit keeps no rows from which to tell what an end is worth. Fit again, or pass ends="plain".'
        )
    level = (levels * weights)[used].sum() / weights[used].sum()
    return Measured(float(level), float(rewards[used].min()), float(rewards[used].max()))
