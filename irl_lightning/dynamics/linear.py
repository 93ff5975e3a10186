"""Dynamics that are linear in features: E[φ(s′)|s,a] = Σₖ codeₖ(a) φ(s) Mₖ, and 0 after an episode's end.

A planner needs no more than this if its values are linear in the same features. It never draws a next state,
so images are no harder than columns.
"""

from dataclasses import dataclass, fields

import torch
from torch import Tensor

from irl_lightning.stats.reduce import AllReduce

RIDGES = torch.logspace(-5, 5, 21, dtype=torch.float64)
# Cross-validation cannot see where an action leads from states in which it is never taken. So every slope has
# a penalty of at least so many rows for each feature.
LEAST_RIDGE = 1 / 8
LIGHT_RIDGE = 0.01  # it only keeps the equations solvable
SHARED = 3.0  # what all actions do alike is expected to be so many times what one does alone


def regressors(basis: Tensor, codes: Tensor) -> Tensor:
    """Return each entry of the codes [n, K] times each feature [n, p], as [n, K·p]."""
    return (codes[:, :, None] * basis[:, None]).flatten(1)


def expected_basis(basis: Tensor, codes: Tensor, moves: Tensor) -> Tensor:
    """Return the expected next features [n, p] after the coded actions [n, K], under `moves` [K, p, p]."""
    expected = torch.zeros_like(basis)
    for code, matrix in zip(codes.T, moves, strict=True):
        expected.addmm_(code[:, None] * basis, matrix)
    return expected


@dataclass
class MoveSums:
    """The sums of a regression of the change in the features. They add up over pieces and over ranks."""

    gram: Tensor  # [K, p, K, p]
    cross: Tensor  # [K, p, p]
    squares: Tensor  # [p]
    count: Tensor

    @classmethod
    def zero(cls, like: Tensor, code_size: int, size: int) -> "MoveSums":
        shapes = (code_size, size, code_size, size), (code_size, size, size), (size,), ()
        return cls(*(like.new_zeros(shape) for shape in shapes))

    def add(self, basis: Tensor, codes: Tensor, later: Tensor, weight: Tensor) -> None:
        """Count transitions from features [n, p] by coded actions [n, K] to features [n, p]."""
        change, used = later - basis, (codes != 0) & (weight > 0)[:, None]
        self.squares += weight @ change.square()
        self.count += weight.sum()
        # Most products of one-hot codes are zero, and are skipped.
        for k, j in (used.double().T @ used.double()).tril().nonzero().tolist():
            rows = used[:, k] & used[:, j]
            weighted = (basis[rows] * (weight * codes[:, k])[rows, None]).T
            block = weighted @ (basis[rows] * codes[rows, j, None])
            self.gram[k, :, j] += block
            if k == j:
                self.cross[k] += weighted @ change[rows]
            else:
                self.gram[j, :, k] += block

    def __add__(self, other: "MoveSums") -> "MoveSums":
        return MoveSums(*(getattr(self, each.name) + getattr(other, each.name) for each in fields(self)))

    def over_ranks(self, all_reduce: AllReduce) -> "MoveSums":
        return MoveSums(*(all_reduce(getattr(self, each.name)) for each in fields(self)))


class LinearMoves:
    """A ridge regression, which shrinks toward features that stay as they are.

    Args:
        variances: Those of the features [p]. The slopes on the fainter ones are shrunk more.
        ridges: The penalty [p] of each feature's regression; by default, by generalised cross-validation.

    Attributes:
        matrices: The Mₖ, [K, p, p].
        shrinkage: What they would gain, as [K·p, p], with only the least penalty.
    """

    def __init__(self, sums: MoveSums, variances: Tensor, ridges: Tensor | None = None) -> None:
        code_size, size = sums.cross.shape[:2]
        scales = variances.pow(0.25).repeat(code_size)
        scales[:size] *= SHARED
        floor = (LEAST_RIDGE * size * (torch.arange(size, device=scales.device) > 0)).repeat(code_size)
        gram = (sums.gram.view(len(scales), -1) + floor.diag()) * scales * scales[:, None]
        strengths, axes = torch.linalg.eigh(gram)
        self._strengths, self._axes = strengths.clamp(min=0.0), scales[:, None] * axes
        signals = self._axes.T @ sums.cross.flatten(0, 1)
        self.ridges = self._cross_validate(signals, sums) if ridges is None else ridges
        shrunk = signals / (self._strengths[:, None] + self.ridges)
        self.matrices = (self._axes @ shrunk).view_as(sums.cross)
        self.matrices[0].diagonal().add_(1.0)
        self.shrinkage = self._axes @ (signals / (self._strengths[:, None] + LIGHT_RIDGE) - shrunk)

    def _cross_validate(self, signals: Tensor, sums: MoveSums) -> Tensor:
        ridges = RIDGES.to(signals)
        shrunk = self._strengths + ridges[:, None]
        explained = ((shrunk + ridges[:, None]) / shrunk.square()) @ signals.square()
        left = (sums.count - (self._strengths / shrunk).sum(1)).clamp(min=1e-6)
        errors = (sums.squares - explained).clamp(min=0.0) / left[:, None].square()
        return ridges[errors.argmin(0)]

    def respond(self, wanted: Tensor) -> Tensor:
        """Return the inverse of the regressors' Gram matrix times `wanted` [K·p, j]."""
        return self._axes @ (self._axes.T @ wanted / (self._strengths[:, None] + LIGHT_RIDGE))
