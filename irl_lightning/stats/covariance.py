"""Covariances of an estimate, and the parameters for which none exists."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import torch
from torch import Tensor

from irl_lightning.data import Panel
from irl_lightning.stats.likelihood import contrasts, outer, scores
from irl_lightning.stats.reduce import AllReduce, alone

SANDWICH = "sandwich"
KINDS = ("bhhh", "hessian", "cluster", "corrected", "bootstrap")
FOR_COUNTS = ("bhhh", "hessian")  # these take a weight for so many observations
SINGULAR = 1e-11  # an eigenvalue of a correlation matrix
SATURATED = 1e-9  # information left along a direction, of what even odds would give
PINNED = "The utility's form pins the reward down."
NOT_PINNED = "The utility's form does not pin all of its parameters down."


def confounding(names: Sequence[str], which: Tensor, because: str = "other values fit as well") -> str:
    return (
        f"The data cannot identify {', '.join(compress(names, which))}: {because}. Drop one from the "
        "utility, or set it in fixed."
    )


def separation(names: Sequence[str], which: Tensor) -> str:
    return (
        f"Perfect separation: the likelihood keeps rising as {', '.join(compress(names, which))} run off to "
        "infinity, because some choices are predicted without error. Simplify the utility."
    )


def no_errors(names: Sequence[str], which: Tensor, kind: str, n_ids: int) -> str:
    """For parameters that the data do pin down."""
    cause = (
        "the likelihood does not curve down in every direction there, so the estimate may not be a maximum. "
        "Try other start values, or another kind of errors"
    )
    if kind == "bootstrap":
        cause = "too few draws could be fitted. Use another kind of errors"
    elif kind in ("cluster", "corrected") and n_ids <= len(names):
        cause = f"they take more ids than parameters, and there are {n_ids}. Use a kind that does not cluster"
    return f"There are no {kind!r} errors for {', '.join(compress(names, which))}: {cause}."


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


def diagnose(
    slopes: Tensor, policy: Tensor, counts: Tensor, available: Tensor, all_reduce: AllReduce = alone
) -> Diagnosis:
    """From ∂Q/∂θ [S, A, K] and the fitted policy."""
    return diagnose_from(all_reduce(curvatures(contrasts(slopes), policy, counts, available)))


def curvatures(slopes: Tensor, policy: Tensor, counts: Tensor, available: Tensor) -> Tensor:
    """The information [2, K, K] at even odds and at the policy. It adds up over states."""
    even, visits = available / available.sum(1, keepdim=True).double(), counts.sum(1, keepdim=True)
    return torch.stack([outer(visits * each, scores(each, slopes)) for each in (even, policy)])


def diagnose_from(sums: Tensor) -> Diagnosis:
    """From the `curvatures` of all the states."""
    design, information = sums
    if not design.isfinite().all():
        raise ValueError(
            "The utility's slopes are too large to square. Rescale its columns, or its parameters."
        )
    units = torch.where(design.diagonal() > 0, design.diagonal().sqrt(), 1.0)
    sizes, axes = torch.linalg.eigh(design / units / units[:, None])
    confounded = axes[:, sizes <= SINGULAR].square().sum(1) > 1e-8
    whiten = axes[:, sizes > SINGULAR] / sizes[sizes > SINGULAR].sqrt() / units[:, None]
    left, axes = torch.linalg.eigh(whiten.T @ information @ whiten)
    runaway = units[:, None] * (whiten @ axes[:, left <= SATURATED])
    separated = (runaway.square() > 1e-4 * runaway.square().sum(0)).any(1)
    return Diagnosis(confounded, separated & ~confounded, whiten @ axes[:, left > SATURATED])


@dataclass
class ScoreSums:
    """What the sandwiches need of the rows' scores. It adds up over pieces of whole ids, and over ranks."""

    by_row: Tensor  # [K, K]: the sum of outer products; a sampling weight is part of its row's score
    by_id: Tensor  # [K, K]: that of each id's summed score
    sizes: Tensor  # ids, and observations

    @classmethod
    def of(cls, row_scores: Tensor, panel: Panel) -> "ScoreSums":
        weight = panel.weight.to(row_scores.device)
        sums = row_scores.new_zeros(panel.n_groups, row_scores.shape[1])
        sums.index_add_(0, panel.group.to(sums.device), weight[:, None] * row_scores)
        sampled = panel.schema.weight_unit is not None
        sizes = weight.new_tensor(
            [panel.n_groups, float((panel.weight > 0 if sampled else panel.weight).sum())]
        )
        return cls(outer(weight.square() if sampled else weight, row_scores), sums.T @ sums, sizes)

    @classmethod
    def zero(cls, theta: Tensor) -> "ScoreSums":
        square = theta.new_zeros(len(theta), len(theta))
        return cls(square, square, theta.new_zeros(2))

    def __add__(self, other: "ScoreSums") -> "ScoreSums":
        return ScoreSums(self.by_row + other.by_row, self.by_id + other.by_id, self.sizes + other.sizes)

    def over_ranks(self, all_reduce: AllReduce) -> "ScoreSums":
        return ScoreSums(all_reduce(self.by_row), all_reduce(self.by_id), all_reduce(self.sizes))

    def clustered(self, bread: Tensor) -> Tensor:
        """The sandwich over ids, with the small-sample factor of statsmodels and Stata."""
        (groups, rows), size = self.sizes.tolist(), len(bread)
        if groups <= size:
            return torch.full_like(bread, torch.nan)
        factor = groups / (groups - 1) * ((rows - 1) / (rows - size) if rows > 2 * size else 1.0)
        return factor * bread @ self.by_id @ bread.T

    def unclustered(self, bread: Tensor) -> Tensor:
        """The sandwich over rows."""
        rows = float(self.sizes[1])
        return rows / max(rows - 1, 1.0) * bread @ self.by_row @ bread.T

    def sandwiches(self, diagnosis: Diagnosis, hessian: Tensor) -> dict[str, Tensor]:
        bread = diagnosis.inverse(hessian)
        robust = {"cluster": self.clustered(bread), SANDWICH: self.unclustered(bread)}
        return {"bhhh": diagnosis.inverse(self.by_row), "hessian": bread} | robust


def clustered(bread: Tensor, row_scores: Tensor, panel: Panel) -> Tensor:
    return ScoreSums.of(row_scores, panel).clustered(bread)


def sandwiches(diagnosis: Diagnosis, hessian: Tensor, row_scores: Tensor, panel: Panel) -> dict[str, Tensor]:
    """From minus the Hessian and the score [N, K] of each row of the panel."""
    return ScoreSums.of(row_scores, panel).sandwiches(diagnosis, hessian)
