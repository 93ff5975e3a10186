"""Covariances of an estimate, and the parameters for which none exists."""

from dataclasses import dataclass

import torch
from torch import Tensor

from irl_lightning.data import Panel
from irl_lightning.estimators.likelihood import contrasts, outer, scores

KINDS = ("bhhh", "hessian", "cluster", "corrected", "bootstrap")
SINGULAR = 1e-11  # an eigenvalue of a correlation matrix
SATURATED = 1e-9  # information left along a direction, of what even odds would give


@dataclass
class Diagnosis:
    confounded: Tensor  # [K] bool: the data cannot tell these apart
    separated: Tensor  # [K] bool: these run off to infinity
    directions: Tensor  # [K, r]: spans the changes of θ that the data do pin down

    def inverse(self, matrix: Tensor) -> Tensor:
        inner = torch.linalg.solve_ex(self.directions.T @ matrix @ self.directions, self.directions.T)[0]
        return self.directions @ inner

    def blank(self, covariance: Tensor) -> Tensor:
        """NaN wherever a number would mislead."""
        bad = self.confounded | self.separated | ~(covariance.diagonal() > 0)
        return covariance.masked_fill(bad[:, None] | bad, torch.nan)


def diagnose(slopes: Tensor, policy: Tensor, counts: Tensor, available: Tensor) -> Diagnosis:
    """From ∂Q/∂θ [S, A, K] and the fitted policy."""
    slopes, visits = contrasts(slopes), counts.sum(1, keepdim=True)
    even = available / available.sum(1, keepdim=True).double()
    design = outer(visits * even, scores(even, slopes))
    units = torch.where(design.diagonal() > 0, design.diagonal().sqrt(), 1.0)
    sizes, axes = torch.linalg.eigh(design / units / units[:, None])
    confounded = axes[:, sizes <= SINGULAR].square().sum(1) > 1e-8
    whiten = axes[:, sizes > SINGULAR] / sizes[sizes > SINGULAR].sqrt() / units[:, None]
    left, axes = torch.linalg.eigh(whiten.T @ outer(visits * policy, scores(policy, slopes)) @ whiten)
    runaway = units[:, None] * (whiten @ axes[:, left <= SATURATED])
    separated = (runaway.square() > 1e-4 * runaway.square().sum(0)).any(1)
    return Diagnosis(confounded, separated & ~confounded, whiten @ axes[:, left > SATURATED])


def clustered(bread: Tensor, row_scores: Tensor, panel: Panel) -> Tensor:
    """The sandwich over ids, with the small-sample factor of statsmodels and Stata."""
    sums = row_scores.new_zeros(panel.n_groups, row_scores.shape[1])
    sums.index_add_(0, panel.group.to(sums.device), panel.weight.to(sums.device)[:, None] * row_scores)
    groups, rows, size = panel.n_groups, float(panel.weight.sum()), len(bread)
    if groups <= size:
        return torch.full_like(bread, torch.nan)
    factor = groups / (groups - 1) * ((rows - 1) / (rows - size) if rows > 2 * size else 1.0)
    return factor * bread @ sums.T @ sums @ bread.T


def sandwiches(diagnosis: Diagnosis, hessian: Tensor, row_scores: Tensor, panel: Panel) -> dict[str, Tensor]:
    """From minus the Hessian and the score [N, K] of each row of the panel."""
    bread = diagnosis.inverse(hessian)
    return {
        "bhhh": diagnosis.inverse(outer(panel.weight.to(hessian.device), row_scores)),
        "hessian": bread,
        "cluster": clustered(bread, row_scores, panel),
    }
