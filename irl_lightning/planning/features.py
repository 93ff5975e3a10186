"""Features of the state on which the change in value is regressed.

A change in value is a sum of future choice probabilities. So the features are built on a few coordinates: the
log-odds of today's choices, and a linear prediction of tomorrow's after each action.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from irl_lightning.data import Rows
from irl_lightning.dynamics.laws import action_codes
from irl_lightning.stats.multipliers import ridge, whitening, with_constant

COORDINATES, UNITS, WIDEST_ODDS = 10, 96, 8.0


class Features(NamedTuple):
    """A fixed map from a state's inputs [n, I] and logits [n, A] to uncorrelated features [n, p]."""

    centre: Tensor  # [I + A]
    axes: Tensor  # [I + A, k] to the coordinates
    units: Tensor  # [1 + k + I, 2 UNITS] random weights
    mean: Tensor
    whiten: Tensor

    def coordinates(self, inputs: Tensor, logits: Tensor) -> Tensor:
        """Return a few numbers [n, k] in which states with like choices, now and next, are near."""
        return coordinates(inputs, logits, self.centre, self.axes)

    def raw(self, inputs: Tensor, logits: Tensor) -> Tensor:
        linear = torch.cat([self.coordinates(inputs, logits), inputs], 1)
        bent = (with_constant(linear) @ self.units).tanh()
        return torch.cat([linear, _odds(logits).softmax(1), bent], 1)

    def __call__(self, inputs: Tensor, logits: Tensor) -> Tensor:
        return with_constant((self.raw(inputs, logits) - self.mean) @ self.whiten)


def _odds(logits: Tensor) -> Tensor:
    odds = (
        (logits - logits.nan_to_num(-1e9).amax(1, keepdim=True)).nan_to_num(-1e9).clamp(min=-2 * WIDEST_ODDS)
    )
    return (odds - odds.mean(1, keepdim=True)).float()


def coordinates(inputs: Tensor, logits: Tensor, centre: Tensor, axes: Tensor) -> Tensor:
    """Return the states' positions [n, k] on what `predictive_axes` found."""
    return (torch.cat([inputs, _odds(logits)], 1) - centre) @ axes


def predictive_axes(inputs: Tensor, logits: Tensor, rows: Rows, targets: Tensor) -> tuple[Tensor, Tensor]:
    """Return a centre, and the main axes of today's log-odds and of each action's forecast of `targets`."""
    both, n_actions = torch.cat([inputs, _odds(logits)], 1), logits.shape[1]
    centre = both.mean(0)
    here, there = with_constant(both - centre)[rows.index], targets[rows.next_index]
    axes = [torch.eye(both.shape[1])[:, -n_actions:]]
    for mine in (
        action_codes(rows.action) == torch.arange(rows.available.shape[1])[:, None]
    ) & rows.continues:
        axes.append(ridge(here[mine], there[mine], rows.weight[mine], 30.0)[1:])
    spanned = torch.cat(axes, 1)
    points = (both - centre) @ spanned
    turn = torch.linalg.eigh((points.T @ points).double())[1].flip(1)[:, :COORDINATES].float()
    return centre, spanned @ turn / (points @ turn).square().sum(1).mean().sqrt().clamp(min=1e-6)


def make_features(inputs: Tensor, logits: Tensor, rows: Rows) -> Features:
    """Fit the map to the inputs and logits of `rows.states`."""
    centre, spanned = predictive_axes(inputs, logits, rows, _odds(logits))
    k, generator = spanned.shape[1], torch.Generator().manual_seed(0)
    units = torch.randn(1 + k + inputs.shape[1], 2 * UNITS, generator=generator)
    units[1 : 1 + k] *= 1.5
    units[1 + k :, :UNITS] = 0  # half of the units read the coordinates alone
    units[1 + k :] /= inputs.square().sum(1).mean().sqrt().clamp(min=1.0)
    features = Features(centre, spanned, units, centre, centre)
    mean, whiten = whitening(features.raw(inputs, logits))
    return features._replace(mean=mean, whiten=whiten)
