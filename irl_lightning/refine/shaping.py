"""Finds, among the rewards that explain a policy, the one that comparisons favour.

Demonstrations give Q up to a function h of the state, and so the reward up to shaping:

    r(s,a) = logits(s,a) + h(s) − β E[V(s′) | s,a]        V = log Σ exp logits + h

Take h linear in the policy network's features, and the expectation as a regression on those. The reward is
then linear in the weights of h, which a logistic regression on the comparisons finds. A normal prior on the
reward's own weights makes up for few comparisons, and the evidence chooses how wide it is.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from irl_lightning.data import Rows
from irl_lightning.dp import soft_value
from irl_lightning.stats.projection import Projection
from irl_lightning.stats.reduce import alone

PRIOR_STDS = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0)  # of a weight of the reward
CONSTANT_PRECISION = 1e-2  # of the reward's constant, in units of the other weights'

# From the lead [M] of each first segment, and the judges' own parameters, to the log-likelihood of them all.
Likelihood = Callable[[Tensor, Tensor], Tensor]


class Shaped(NamedTuple):
    """Weights on a basis of p features, of which the first is a constant."""

    reward: Tensor  # [p, A]
    level: Tensor  # [p] of h
    judges: Tensor  # their parameters


def best_shaping(
    rows: Rows,
    basis: Tensor,
    logits: Tensor,
    sums: Tensor,
    likelihood: Likelihood,
    judges: Tensor,
    discount: float,
) -> Shaped:
    """Return the likeliest reward that has this policy.

    Args:
        rows: Transitions, with the `basis` [S, p] of their states.
        logits: The policy's weights [p, A].
        sums: By comparison and action, the first segment's sum of the basis less the second's [M, p, A].
        judges: Start values of the parameters that `likelihood` takes.
    """
    projection, own = (
        Projection(basis, rows, rows.weight, alone),
        soft_value(basis @ logits, rows.available, 1.0),
    )
    level = basis.new_zeros(basis.shape[1])
    for _ in range(2):  # the regression's ridge depends on V, and V on the regression
        projection.tune(own + basis @ level)
        expected = discount * projection.expect(torch.column_stack([own, basis])).transpose(
            0, 1
        )  # [p, A, 1 + p]
        offset = logits - expected[..., 0]
        slopes = torch.eye(len(level), dtype=basis.dtype)[:, None] - expected[..., 1:]
        level, judges = _most_evident(offset, slopes, sums, likelihood, judges)
    return Shaped(offset + slopes @ level, level, judges)


def _most_evident(
    offset: Tensor, slopes: Tensor, sums: Tensor, likelihood: Likelihood, judges: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the posterior mode of w, for a reward of `offset + slopes @ w`, under the best of the priors."""
    # Write w as the prior's mean plus a multiple of a standard normal z.
    precision = torch.ones_like(offset)
    precision[0] = CONSTANT_PRECISION
    flat = (slopes * precision[..., None].sqrt()).flatten(0, 1)
    left, sizes, right = torch.linalg.svd(flat, full_matrices=False)
    spread = right.T / sizes.clamp(min=1e-6 * float(sizes[0]))
    mean = -spread @ (left.T @ (offset * precision.sqrt()).flatten())
    lead, loadings = (
        sums.flatten(1) @ (offset + slopes @ mean).flatten(),
        sums.flatten(1) @ slopes.flatten(0, 1) @ spread,
    )
    fits = [(*_laplace(lead, std * loadings, likelihood, judges), std) for std in PRIOR_STDS]
    _, z, judges, std = max(fits, key=lambda each: each[0])
    return mean + std * spread @ z, judges


def _laplace(
    lead: Tensor, loadings: Tensor, likelihood: Likelihood, start: Tensor
) -> tuple[float, Tensor, Tensor]:
    """Return the log evidence, and the modes of z and of the judges' parameters, under standard priors."""
    size = loadings.shape[1]
    with torch.enable_grad():
        unknowns = torch.cat([lead.new_zeros(size), start.clone()]).requires_grad_()
        optimizer = torch.optim.LBFGS([unknowns], max_iter=200, line_search_fn="strong_wolfe")

        def loss() -> Tensor:
            optimizer.zero_grad()
            value = unknowns.square().sum() / 2 - likelihood(
                lead + loadings @ unknowns[:size], unknowns[size:]
            )
            value.backward()
            return value.detach()

        optimizer.step(loss)
        z, judges = unknowns.detach().split([size, len(start)])
        at = (lead + loadings @ z).requires_grad_()
        (slope,) = torch.autograd.grad(likelihood(at, judges), at, create_graph=True)
        (bend,) = torch.autograd.grad(-slope.sum(), at)
        curvature = torch.eye(size, dtype=lead.dtype) + loadings.T @ (bend[:, None] * loadings)
        return float(-loss() - curvature.logdet() / 2), z, judges
