"""The training rows that a fitted model keeps: how to drop them, and the refusal of what needs them."""

import warnings
from dataclasses import replace

from irl_lightning.data import Rows
from irl_lightning.data.base import DecisionData
from irl_lightning.estimators.base import Estimator
from irl_lightning.estimators.mixture.mixture import Mixture
from irl_lightning.estimators.routes.route_choice import RouteChoice
from irl_lightning.fitting.preparation import count_factor
from irl_lightning.inference.abilities import (
    on_grid,
)
from irl_lightning.nets.inputs import OneHot

MOST_ROWS = 200_000
WITHOUT_ROWS = "saved_without_rows"  # the key in `findings`


def without_rows(model: Estimator) -> Estimator:
    """A copy without the samples of transitions and of states. It predicts the same."""
    if on_grid(model) or any(isinstance(part, OneHot) for part in model.modules()):
        warnings.warn(
            f"This {type(model).__name__} is defined on a table of states, which is saved even with "
            "rows=False, along with any counts of the choices and moves there. A neural or linear model "
            "has no such table.",
            stacklevel=3,
        )
    copy = model.frozen()
    copy.observed, copy.dynamics, copy.findings = None, None, model.findings | {WITHOUT_ROWS: True}
    # Cloned, because an empty view would still hold the whole storage.
    copy.seen_states, copy.seen_counts = model.seen_states[:0].clone(), model.seen_counts[:0].clone()
    if isinstance(copy, RouteChoice):
        copy.taken, copy.example = copy.taken[:0].clone(), 0 * copy.example
    if isinstance(copy, Mixture):
        copy.members, copy.ids, copy.posterior = (
            list(map(without_rows, copy.members)),
            {},
            copy.posterior[:0].clone(),
        )
    return copy


def has_rows(model: Estimator) -> bool:
    return not model.findings.get(WITHOUT_ROWS)


def lacks_rows(what: str) -> str:
    return f"{what} needs the training rows, and this run was saved with rows=False. Load the original run."


def require_rows(model: Estimator, what: str) -> None:
    if not has_rows(model):
        raise ValueError(lacks_rows(what))


def counted(data: DecisionData) -> Rows:
    """Return the distinct training rows, or an even sample of very many, with weights that are counts."""
    rows, factor = data.rows.at_most(MOST_ROWS), count_factor(data)
    return replace(rows, **{name: factor * getattr(rows, name) for name in ("weight", "held", "first")})
