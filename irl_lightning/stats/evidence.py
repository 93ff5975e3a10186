"""Which terms of a linear model the data support, and how hard to shrink them.

The log-likelihood is quadratic in the weights, moment·w − ½ w·information·w. Each group of weights has a
normal prior whose variance maximises the evidence (the marginal likelihood), and is zero unless the group
raises the evidence by a margin: Tipping and Faul (2003), by groups.
"""

import math

import torch
from torch import Tensor

VARIANCES = torch.logspace(-7, 3, 81, dtype=torch.float64)


def select(
    information: Tensor, moment: Tensor, groups: list[slice], variance: Tensor, margin: float
) -> Tensor:
    """The weights' prior variances, searched from `variance`. Weights in no group keep theirs."""
    variance, grid = variance.clone(), VARIANCES.to(variance.device)
    margin += 0.5 * math.log(max(len(groups), 1))  # among many groups, one gains by chance

    def gains(wanted: list[slice], given: Tensor) -> list[tuple[float, Tensor, slice]]:
        """The most that each group adds to the evidence of the `given` weights, and at what variance."""
        cross = information[given]
        explained = torch.linalg.solve(cross[:, given] + (1 / variance[given]).diag(), cross)
        signals, offers = moment - explained.T @ moment[given], []
        for group in wanted:
            strength, axes = torch.linalg.eigh(
                information[group, group] - cross[:, group].T @ explained[:, group]
            )
            reach = 1 + grid[:, None] * strength.clamp(min=0.0)
            gain = 0.5 * (grid[:, None] * (axes.T @ signals[group]).square() / reach - reach.log()).sum(1)
            offers.append((float(gain.max()), grid[gain.argmax()], group))
        return offers

    def revisit() -> None:
        # Wide groups go first, so that a term which they only mimic is not dropped in their favour.
        for group in sorted(groups, key=lambda group: group.start - group.stop):
            if variance[group.start] > 0:
                variance[group] = 0.0
                [(gain, best, _)] = gains([group], variance > 0)
                variance[group] = best if gain > margin else 0.0

    revisit()
    for round_ in range(2 * len(groups)):
        offers = gains([group for group in groups if variance[group.start] == 0], variance > 0)
        most = max((gain for gain, _, _ in offers), default=0.0)
        if most <= margin:
            break
        close = [offer for offer in offers if offer[0] > max(margin, 0.5 * most)]
        _, best, group = min(close, key=lambda offer: (offer[2].stop - offer[2].start, -offer[0]))
        variance[group] = best
        if round_ < 4 or round_ % 4 == 0:
            revisit()
    revisit()
    return variance


def posterior(information: Tensor, moment: Tensor, variance: Tensor, zeros: Tensor) -> tuple[Tensor, Tensor]:
    """Mean and covariance of the weights, given that each row of `zeros` times the weights is zero."""
    used = (variance > 0).nonzero()[:, 0]
    covariance = torch.zeros_like(information)
    covariance[used[:, None], used] = torch.linalg.inv(
        information[used][:, used] + (1 / variance[used]).diag()
    )
    for row in zeros:
        reach = covariance @ row
        covariance = covariance - reach[:, None] * reach / (row @ reach)
    return covariance @ moment, covariance
