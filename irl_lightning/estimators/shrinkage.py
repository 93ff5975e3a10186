"""A reward that is as simple as the choices allow.

A free-form fit learns each state's reward from that state's rows alone. Here the reward is linear in a basis,
and Q follows from it through the Bellman equation, so that states borrow strength from one another. Each group
of features (a column, a product, a column's spline, a network's features) has a normal prior. Its variance
maximises the evidence, the Laplace approximation of the marginal likelihood, and is zero unless the group
raises the evidence by a margin (Tipping and Faul 2003, by groups). Policy iteration alternates with the fit,
as in nested pseudo-likelihood.
"""

import math
from dataclasses import dataclass
from itertools import accumulate

import torch
from torch import Tensor

from irl_lightning.dp import log_policy, soft_value
from irl_lightning.estimators.likelihood import basis_information, entropy, log_likelihood
from irl_lightning.estimators.projection import Projection, identity_like
from irl_lightning.estimators.stages import Total

VARIANCES = torch.logspace(-7, 3, 81, dtype=torch.float64)  # of a weight, in units of σ²
CONSTANT_VARIANCE = 1e6
SELECTIONS = 8  # iterations in which the prior may change
MAX_ITERATIONS = 40


@dataclass
class Shrunk:
    q_weights: Tensor  # [p, A]
    ev_weights: Tensor
    freedom: float


def select(information: Tensor, moment: Tensor, groups: list[slice], variance: Tensor) -> Tensor:
    """Prior variances that maximise the evidence, for a log-likelihood of moment·w − ½ w·information·w.

    Weights in no group keep the variance they come with.
    """
    variance, grid = variance.clone(), VARIANCES.to(variance.device)
    margin = 1.0 + 0.5 * math.log(len(groups))

    def gain(group: slice) -> tuple[float, Tensor]:
        """The most that the group adds to the evidence, given the others, and the variance that adds it."""
        others = variance > 0
        others[group] = False
        precision = information[others][:, others] + (1 / variance[others]).diag()
        cross = information[others][:, group]
        explained = torch.linalg.solve(precision, cross)
        strength, axes = torch.linalg.eigh(information[group, group] - cross.T @ explained)
        signal = axes.T @ (moment[group] - explained.T @ moment[others])
        reach = 1 + grid[:, None] * strength.clamp(min=0.0)
        gains = 0.5 * (grid[:, None] * signal.square() / reach - reach.log()).sum(1)
        return float(gains.max()), grid[gains.argmax()]

    def revisit() -> None:
        for group in groups:
            if variance[group.start] > 0:
                best, chosen = gain(group)
                variance[group] = chosen if best > margin else 0.0

    revisit()
    for _ in range(len(groups)):
        offers = [(*gain(group), group) for group in groups if variance[group.start] == 0]
        offers = sorted((offer for offer in offers if offer[0] > margin), key=lambda offer: -offer[0])
        if not offers:
            break
        # A wide group can mimic a single term, so the narrowest offer that comes close goes first.
        close = [offer for offer in offers if offer[0] > 0.5 * offers[0][0]]
        _, chosen, group = min(close, key=lambda offer: offer[2].stop - offer[2].start)
        variance[group] = chosen
        revisit()
    return variance


def shrink(
    projection: Projection,
    *,
    q: Tensor,
    counts: Tensor,
    available: Tensor,
    anchor: int,
    anchor_weights: Tensor,
    groups: list[int],
    discount: float,
    scale: float,
    total: Total,
) -> Shrunk:
    """Start from q [S, A]; `groups` are the sizes of the runs of features that follow the constant."""
    basis, visits = projection.basis, counts.sum(1)
    n_actions, size = counts.shape[1], basis.shape[1]
    ends = list(accumulate(groups, initial=1))
    free = [action * size for action in range(n_actions) if action != anchor]
    runs = [slice(start + a, start + b) for start in free for a, b in zip(ends, ends[1:], strict=False)]
    variance = basis.new_zeros(n_actions * size)
    variance[free] = CONSTANT_VARIANCE
    known = torch.zeros_like(variance)
    known[anchor * size : (anchor + 1) * size] = anchor_weights / scale

    def logits(weights: Tensor) -> Tensor:
        return basis @ weights.view(n_actions, size).T

    # Everything below is in units of σ. Weights are [A·p], action by action.
    q, weights = q / scale, torch.zeros_like(variance)
    for iteration in range(MAX_ITERATIONS):
        log_p = log_policy(q, available, 1.0)
        policy = log_p.exp()
        if iteration < SELECTIONS:
            projection.tune(soft_value(q, available, 1.0))
        step = projection.step(policy)
        resolvent = torch.linalg.inv(identity_like(step) - discount * step)
        base = resolvent @ (known + discount * projection.expect(entropy(log_p)[:, None]).flatten())

        # The likelihood to second order around q, as a function of the reward's weights.
        shift = q - logits(base)
        residual = counts + visits[:, None] * policy * (shift - (policy * shift).sum(1, keepdim=True) - 1)
        moment = resolvent.T @ total(residual.T @ basis).flatten()
        information = resolvent.T @ total(basis_information(basis, policy, visits)) @ resolvent
        if iteration < SELECTIONS:
            variance = select(information, moment, runs, variance)
        used = variance > 0
        precision = information[used][:, used] + (1 / variance[used]).diag()
        proposal = torch.zeros_like(weights)
        proposal[used] = torch.linalg.solve(precision, moment[used])

        def height(candidate: Tensor, base: Tensor = base, resolvent: Tensor = resolvent) -> Tensor:
            fit = total(log_likelihood(logits(base + resolvent @ candidate), counts, available, 1.0))
            return fit - 0.5 * (candidate.square() / variance.clamp(min=1e-300)).sum()  # noqa: B023

        weights = weights * used
        floor = height(weights) if iteration else -math.inf
        for _ in range(20):
            if height(proposal) >= floor:
                break
            proposal = (proposal + weights) / 2
        weights, q_weights = proposal, base + resolvent @ proposal
        change, q = logits(q_weights) - q, logits(q_weights)
        change = change - (policy * change).sum(1, keepdim=True)
        moved = total(visits @ (policy * change.square()).sum(1))  # twice the nats between the two policies
        if moved < 1e-4 and iteration > 1:
            break

    reward_weights = known + weights
    ev_weights = (q_weights - reward_weights) / discount if discount else torch.zeros_like(weights)
    freedom = torch.linalg.solve(precision, information[used][:, used]).trace()
    by_action = (scale * w.view(n_actions, size).T.contiguous() for w in (q_weights, ev_weights))
    return Shrunk(*by_action, freedom=float(freedom))  # type: ignore[call-arg, misc]
