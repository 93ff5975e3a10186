"""Features of the state that are rich enough to hold a value function, made from a network's last layer.

A policy network's features suit today's choices, but a value is a sum over the whole future, and mostly
follows what changes slowly. So we find the mixtures of those features that last longest from one state to the
next (canonical correlations), and add random Fourier features of them (Rahimi and Recht 2007).
"""

import torch
from torch import Tensor

from irl_lightning.nets.constants import Constants

COMPONENTS, COORDINATES, WAVES = 128, 16, 200
SLOWNESS = 8  # a coordinate counts by its correlation with itself so many periods later
FREQUENCY, LINEAR_SHARE = 1.5, 0.3  # both in units of the coordinates' total standard deviation
FAINTEST = 1e-7  # of the largest variance; a fainter component is rounding error


def principal_axes(centred: Tensor, weight: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """Return the largest variances [k] of rows [n, d] whose weights sum to one, and their axes [d, k]."""
    variances, axes = (each.flip(-1) for each in torch.linalg.eigh(centred.T @ (weight[:, None] * centred)))
    kept = min(most, int((variances > (FAINTEST * variances[:1]).clamp(min=1e-18)).sum()))
    return variances[:kept], _with_fixed_signs(axes[:, :kept])


def _with_fixed_signs(axes: Tensor) -> Tensor:
    """Make each axis's largest entry positive, so that rounding cannot turn it round."""
    return axes * axes.gather(0, axes.abs().argmax(0, keepdim=True)).sign() if axes.numel() else axes


def slow_axes(
    now: Tensor, later: Tensor, codes: Tensor, weight: Tensor, most: int, relevant: int = 0
) -> Tensor:
    """Return axes [d, k] along which states [n, d] resemble their successors, longer for those that do more.

    What the coded actions [n, K] explain is taken out first. The coordinates' variances sum to one.

    Args:
        relevant: If so many leading features are known to show what matters, the axes are instead the main
            ones of their lasting part. Columns that last but mean nothing then cannot crowd those out.
    """
    weight = weight / weight.sum()
    weighted = codes * weight[:, None]
    by_action = torch.linalg.pinv(weighted.T @ codes, hermitian=True) @ weighted.T
    now, later = (each - codes @ (by_action @ each) for each in (now, later))
    variances, axes = principal_axes(now, weight, most)
    whiten = axes / variances.sqrt()
    turn, correlations, _ = torch.linalg.svd((now @ whiten).T @ (weight[:, None] * later @ whiten))
    lengths = correlations[:COORDINATES].clamp(max=1.0) ** SLOWNESS
    if relevant:
        loadings = (now @ whiten @ turn).T @ (weight[:, None] * now[:, :relevant])
        main, sizes, _ = torch.linalg.svd(
            correlations.clamp(max=1.0)[:, None] ** (SLOWNESS / 2) * loadings, full_matrices=False
        )
        turn, lengths = turn @ main, sizes[:COORDINATES]
    axes = _with_fixed_signs(whiten @ turn[:, :COORDINATES]) * lengths
    return axes / (weight @ (now @ axes).square()).sum().sqrt().clamp(min=1e-300)


class SmoothFeatures(Constants):
    """A fixed map from raw features [n, d] to a constant and uncorrelated features of variance one, [n, p].

    Attributes:
        variances: For each feature [p], the variance of its principal component before that was scaled, as a
            share of the largest. The constant has 1.
    """

    centre: Tensor  # [d]
    gains: Tensor  # [d]
    frequencies: Tensor  # [d, waves]
    mean: Tensor  # [d + 2 waves]
    whiten: Tensor  # [d + 2 waves, p − 1]
    variances: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_empty("centre", "gains", "frequencies", "mean", "whiten", "variances")

    def _expand(self, raw: Tensor) -> Tensor:
        centred = raw - self.centre.to(raw.dtype)
        phases = centred @ self.frequencies.to(raw.dtype)
        waves = torch.cat([phases.cos(), phases.sin()], 1) / WAVES**0.5
        return torch.cat([centred * self.gains.to(raw.dtype), waves], 1)

    def forward(self, raw: Tensor) -> Tensor:
        """Return the features in float64. They are worked out in the precision of `raw`."""
        features = (self._expand(raw) - self.mean.to(raw.dtype)) @ self.whiten.to(raw.dtype)
        return torch.nn.functional.pad(features.double(), (1, 0), value=1.0)

    def fit(
        self,
        now: Tensor,
        later: Tensor,
        codes: Tensor,
        weight: Tensor,
        moved: Tensor,
        *,
        size: int,
        exact: int = 0,
        relevant: int = 0,
    ) -> None:
        """Fit the map to the raw features at both ends of n transitions.

        Args:
            codes: The actions, [n, K].
            moved: Whether a row's `later` is known, [n].
            size: The most features to give.
            exact: So many of the raw features, the last ones, lead the components, which therefore span them.
            relevant: As in `slow_axes`.
        """
        weights, both = torch.cat([weight, weight[moved]]), torch.cat([now, later[moved]]).double()
        weights = weights / weights.sum()
        self.centre = weights @ both
        variances = weights @ (both - self.centre).square()
        variances = variances * (variances > 1e-12 * self.centre.square())
        usual, last = variances.split([len(variances) - exact, exact])
        spreads = torch.cat([usual.sum().sqrt().expand(len(usual)) / LINEAR_SHARE, last.sqrt()])
        self.gains = torch.where(variances > 0, 1 / spreads, 0.0)
        scaled = (both - self.centre) * self.gains
        ends = scaled[: len(now)][moved], scaled[len(now) :]
        axes = scaled.new_zeros(scaled.shape[1], 0)
        if moved.any():
            axes = slow_axes(*ends, codes[moved], weight[moved], min(COMPONENTS, size), relevant)
        draws = torch.randn(COORDINATES, WAVES, generator=torch.Generator().manual_seed(0), device="cpu")
        self.frequencies = FREQUENCY * self.gains[:, None] * axes @ draws[: axes.shape[1]].to(axes)
        expanded = self._expand(both)
        self.mean = weights @ expanded
        variances, axes = principal_axes(expanded - self.mean, weights, size - 1)
        self.whiten = axes / variances.sqrt()
        self.variances = torch.cat([variances.new_ones(1), variances / variances[:1]])
