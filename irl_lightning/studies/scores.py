"""The figures by which fitted models are compared."""

import math

import torch
from torch import Tensor

from irl_lightning.callbacks.errors import against_truth
from irl_lightning.callbacks.reading import read
from irl_lightning.callbacks.truth import Truth
from irl_lightning.data.base import DecisionData
from irl_lightning.dp import FiniteMDP
from irl_lightning.estimators.base import Estimator
from irl_lightning.inference.abilities import (
    HasImpliedReward,
)
from irl_lightning.metrics import best_shaping
from irl_lightning.studies.answers import Answers
from irl_lightning.studies.cells import Cells

CALIBRATION_BINS = 10
TRUTH_COLUMNS = ("reward_error", "shaped_reward_error", "epic_distance", "regret")


def clustered_mean(figure: Tensor, weight: Tensor, group: Tensor) -> tuple[float, float]:
    """The weighted mean of a figure [N], and its standard error if only the groups are independent."""
    figure, weight, group = (each[weight > 0] for each in (figure, weight, group))
    mean = weight @ figure / weight.sum()
    ids, position = group.unique(return_inverse=True)
    if len(ids) < 2:
        return float(mean), math.nan
    by_id = torch.bincount(position, weight * (figure - mean)) / weight.sum()
    return float(mean), math.sqrt(float(by_id.square().sum()) * len(ids) / (len(ids) - 1))


def calibration_error(policy: Tensor, action: Tensor, weight: Tensor) -> float:
    """Half the sum over actions of |observed − predicted share|, averaged over deciles of the prediction."""
    policy, action, share = (each[weight > 0] for each in (policy, action, weight / weight.sum()))
    if not len(share):
        return math.nan
    error = 0.0
    for a, predicted in enumerate(policy.T):
        # Equal predictions share a bin, or the order of the rows would matter.
        level = predicted.unique(return_inverse=True)[1]
        mass = torch.bincount(level, share)
        decile = ((mass.cumsum(0) - mass / 2) * CALIBRATION_BINS).long()[level]
        error += float(torch.bincount(decile, share * ((action == a).double() - predicted)).abs().sum())
    return error / 2


class RewardDistance:
    """The root mean square difference between two rewards that no shaping can remove.

    With δ = r + βE[V(s′)] − Q, a reward is σ log π + δ plus a shaping by its own V. Taking that shaping off
    first needs no cells and uses each model's own discount; least squares on the cells removes the rest.

    A state counts by its visits, and its actions count alike. Were they weighted by how often they are
    taken, a state with one usual choice would be a single equation, which its own Φ solves.
    """

    def __init__(self, cells: Cells) -> None:
        self.cells, self.transitions = cells, cells.transitions()
        panel = cells.panel
        # Shaping is unknown where no outcome was seen.
        self.open = panel.available[panel.index] & (cells.counts > 0)[cells.cell]
        self.n_open = self.open.sum(1, keepdim=True).clamp(min=1)
        self.weight = cells.weight[:, None] * self.open / self.n_open  # [N, A]
        self.mass = float(cells.weight[self.n_open[:, 0] > 1].sum())

    @property
    def coverage(self) -> float:
        """The share of rows in cells where two actions or more were seen. The others show no difference."""
        return self.mass / float(self.cells.weight.sum()) if self.mass else 0.0

    def __call__(self, one: Answers, other: Answers) -> float:
        if not self.mass:
            return math.nan
        cells, used = self.cells, self.weight > 0
        gap = (one.scale * one.log_policy - other.scale * other.log_policy).where(used, 0.0)
        weight, total = (
            gap.new_zeros(cells.shape).index_add(0, cells.cell, x) for x in (self.weight, self.weight * gap)
        )
        mean = (total / weight).where(weight > 0, 0.0)
        table = mean + self._residual(one.surprise - other.surprise)
        if not table.isfinite().all():
            return math.nan
        between = table - best_shaping(table, self.transitions, max(one.discount, other.discount), weight)
        within = (gap - mean[cells.cell]).where(used, 0.0)
        within = within - within.sum(1, keepdim=True) / self.n_open
        squares = (weight * between.square()).sum() + (self.weight * within.square()).sum()
        return math.sqrt(float(squares) / self.mass)

    def _residual(self, surprise: Tensor) -> Tensor:
        """The expected surprise [C, A], shrunk toward 0 as far as chance in s′ explains it."""
        cells = self.cells
        mean, variance = cells.mean(surprise)
        signal, measured = cells.signal(surprise), variance.isfinite()
        if not signal > 0:
            return torch.zeros_like(mean)
        counts = cells.counts[measured]
        of_one_row = counts @ (variance[measured] * counts) / counts.sum()
        return mean * signal / (signal + variance.where(measured, of_one_row))


def line_up(mdp: FiniteMDP, data: DecisionData) -> Truth:
    """The truth, with a state's visits spread evenly over its actions, as in `RewardDistance`."""
    truth = Truth(mdp, data.schema, data.rows)
    available = truth.mdp.available.double()
    truth.counts = truth.counts.sum(1, keepdim=True) * available / available.sum(1, keepdim=True)
    return truth


def obstacle(model: Estimator, truth: Truth) -> str | None:
    """Why the model's errors against the truth would mislead, if they would."""
    if model.lifetime is not None:
        return "it has a finite horizon, and the truth has none"
    # Where a model is silent the true reward stands in, which would flatter one that is often so.
    silent = float(truth.counts[~read(model, truth.states)[2]].sum() / truth.counts.sum())
    return f"it has no answer at the true states behind {silent:.0%} of the rows" if silent > 0.01 else None


def truth_errors(model: Estimator, truth: Truth) -> dict[str, float]:
    truth.starts.clear()  # or one model's figures would depend on the model before it
    figures = against_truth(model, truth)
    return {name: figures.get(f"dp/{name}_visited", math.nan) for name in TRUTH_COLUMNS}


def count_parameters(model: Estimator) -> int:
    """The utility's free parameters, or for a reward of free form the weights that were trained."""
    named = len(model.findings.get("params", {}))
    # IQ-Learn may name parameters too, but only as a summary of its reward.
    if named and not isinstance(model, HasImpliedReward):
        return named
    return sum(each.numel() for each in model.trainable())
