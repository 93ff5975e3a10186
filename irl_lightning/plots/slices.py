"""Lines through the state space: one column varies, and the others stay at a typical state."""

from dataclasses import dataclass

import torch
from torch import Tensor

from irl_lightning.plots.seen import USUAL_SHARE, Seen

MAX_POINTS = 100
SAMPLED_POINTS = 41
MAX_CATEGORIES = 12
THIN_ROWS = 10
RECURRING_VISITS = 5
NAMED_COLUMNS = 3


@dataclass
class Slice:
    column: int
    name: str
    states: Tensor  # [B, D]
    ticks: list[str] | None  # the labels of a categorical column
    thin: Tensor  # [B]
    where: str  # for captions: what varies, and what is held
    shading: str  # for captions: what `thin` means

    @property
    def x(self) -> Tensor:
        return self.states[:, self.column] if self.ticks is None else torch.arange(len(self.ticks)).double()


def cut(seen: Seen, column: int) -> Slice:
    """Its points are values that the data show, at which the model has an answer."""
    name, labels, own = seen.schema.state[column], seen.labels(column), seen.states[:, column]
    values, position = own.unique(return_inverse=True)
    states = seen.typical.repeat(len(values), 1)
    states[:, column] = values
    known = seen.knows(states)
    states, mass = states[known], torch.bincount(position, seen.visits)[known]
    where = f"by {name}"
    if labels is not None and len(states) > MAX_CATEGORIES:
        states = states[mass.topk(MAX_CATEGORIES).indices.sort().values]
        where += f" (its {MAX_CATEGORIES} commonest categories)"
    elif len(states) > MAX_POINTS:
        x = states[:, column]
        states = states[nearest(x, torch.linspace(x[0], x[-1], SAMPLED_POINTS, dtype=x.dtype)).unique()]
    if not known.all():
        where += " (where the model has an answer)"
    x, others = states[:, column], [other for other in seen.used if other != column]
    if len(others) > NAMED_COLUMNS:
        where += ", with the other columns held at the typical state"
    elif others:
        held = (f"{seen.schema.state[c]} held at {seen.show(c, float(seen.typical[c]))}" for c in others)
        where += ", with " + " and ".join(held)

    ticks = None if labels is None else [labels[round(code)] for code in x.tolist()]
    thin, shading = _thin(seen, column, states, others)
    return Slice(column, name, states, ticks, thin, where, shading)


def _thin(seen: Seen, column: int, states: Tensor, others: list[int]) -> tuple[Tensor, str]:
    x, own = states[:, column], seen.states[:, column]
    # Where states recur, the rows on the line itself can be counted. Otherwise almost none lies on it.
    on_line = not others or float(seen.visits.mean()) >= RECURRING_VISITS
    counted = torch.ones_like(own, dtype=torch.bool) if seen.labels(column) is None else torch.isin(own, x)
    if on_line:
        counted &= (seen.states[:, others] == seen.typical[others]).all(1)
    few = torch.bincount(nearest(x, own[counted]), seen.visits[counted], minlength=len(x)) < THIN_ROWS
    words = f"Grey: fewer than {THIN_ROWS} {'of the kept ' * seen.partial}rows at or nearest each point"
    if on_line:
        return few, f"{words}."
    far = seen.isolation(states) > seen.usual_isolation
    return few | far, f"{words}, or a state more isolated than {USUAL_SHARE:.0%} of those visited."


def nearest(points: Tensor, values: Tensor) -> Tensor:
    """For each value, the position of the nearest of the rising points."""
    return torch.bucketize(values.contiguous(), (points[1:] + points[:-1]) / 2)
