"""The multiplier bootstrap of a last layer: how its weights would differ in other samples."""

import torch
from torch import Tensor

DRAWS = 20
NUDGE = 1e-3  # a replicate goes so far, in standard errors, so that all that follows from it is linear
PRECISION = 25.0  # of a normal prior on each weight, which keeps the draws small where the rows are few
GRAM_ROWS = 30_000


def signs(n: int, seed: int) -> Tensor:
    """Return random signs [1 + DRAWS, n] for the replicates that measure variance, after a row of zeros."""
    drawn = 2 * torch.randint(2, (DRAWS, n), generator=torch.Generator().manual_seed(seed)) - 1
    return torch.cat([drawn.new_zeros(1, n), drawn])


def multipliers(counts: Tensor, seed: int = 0) -> Tensor:
    """Return changes [1 + DRAWS, n] to the rows' counts: the counts themselves, then sampling errors."""
    return torch.cat([counts[None], counts.sqrt() * signs(len(counts), seed)[1:]])


def last_layer_errors(
    features: Tensor, residuals: Tensor, curvatures: Tensor, counts: Tensor, seed: int = 0
) -> Tensor:
    """Return changes [1 + DRAWS, p, O] to the weights from features [n, p] to O outputs.

    Each is one Newton step. The first is on the rows as they are, and so measures the bias that
    regularisation left. The others have the size of the sampling error. Under a Markov model the rows' scores
    are uncorrelated, even within an id.

    Args:
        residuals: The first derivative [n, O] of each row's log-likelihood in each output.
        curvatures: Minus its expected second derivative.
    """
    changes, stride = multipliers(counts.to(features), seed), 1 + len(features) // GRAM_ROWS
    prior, steps = PRECISION * torch.eye(features.shape[1], dtype=torch.float64), []
    for residual, curvature in zip(residuals.T.to(features), curvatures.T.to(features), strict=True):
        rooted = features[::stride] * (stride * changes[0] * curvature)[::stride, None].sqrt()
        scores = (changes * residual) @ features
        steps.append(torch.linalg.solve((rooted.T @ rooted).double() + prior, scores.double(), left=False))
    return torch.stack(steps, 2).to(features)


def whitening(features: Tensor, most: int | None = None, floor: float = 1e-4) -> tuple[Tensor, Tensor]:
    """Return the mean [p] and a matrix [p, k] that give features' leading components a variance of 1.

    Components whose variance is under `floor` times the mean one are left out.
    """
    mean = features.mean(0)
    centred = (features - mean).double()
    sizes, axes = (
        each.flip(-1)[..., :most] for each in torch.linalg.eigh(centred.T @ centred / len(centred))
    )
    kept = sizes > (floor * centred.square().mean()).clamp(min=1e-12)
    return mean, (axes[:, kept] / sizes[kept].sqrt()).to(features)


def with_constant(features: Tensor) -> Tensor:
    return torch.cat([features.new_ones(len(features), 1), features], 1)


def ridge(features: Tensor, targets: Tensor, counts: Tensor, precision: float) -> Tensor:
    """Return the weights [p, O] of a ridge regression. The first feature is a constant, and all but free."""
    weighted = features * counts[:, None].to(features)
    prior = torch.full((features.shape[1],), precision, dtype=torch.float64)
    prior[0] = 1e-6
    gram = (weighted.T @ features).double() + prior.diag()
    return torch.linalg.solve(gram, (weighted.T @ targets.to(features)).double()).to(features)
