"""The ways in which a column may move: to a given value, by a given step, or to some other number.

One scheme thus serves categories, counts, and continuous columns that often stay put or fall to zero.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

FEW_VALUES = 40  # a column with no more than these never takes another
COMMON_VALUE, COMMON_STEP, MOST_STEPS = 0.01, 0.002, 16  # the shares of the moves that earn an outcome


class Outcomes(NamedTuple):
    """K outcomes for each of F columns. The first stands for any other number."""

    amount: Tensor  # [F, K]
    relative: Tensor  # [F, K] bool: the amount is a step, and not a value
    share: Tensor  # [F, K] of the observed moves that fit the outcome; 0 pads
    low: Tensor  # [F] the observed range
    high: Tensor
    mean: Tensor
    std: Tensor
    whole: Tensor  # [F] bool: the values are whole numbers

    def columns(self, mask: Tensor) -> "Outcomes":
        return Outcomes(*(each[mask] for each in self))

    def candidates(self, now: Tensor) -> tuple[Tensor, Tensor]:
        """Return the value [n, F, K] to which each outcome leads, and whether it stays within the range."""
        values = self.amount + self.relative * now[:, :, None]
        inside = (values >= self.low[:, None]) & (values <= self.high[:, None]) | (self.amount == 0)
        allowed = (self.share > 0) & (inside | ~self.relative)
        return values, allowed | (self.share > 0) & ~allowed.any(2, keepdim=True)

    def matches(self, now: Tensor, then: Tensor) -> Tensor:
        """Say which outcomes [n, F, K] would have given the observed move. Several may."""
        found = (self.amount + self.relative * now[:, :, None] == then[:, :, None]) & (self.share > 0)
        found[:, :, 0] = ~found[:, :, 1:].any(2)
        return found

    def facts(self, now: Tensor, then: Tensor, other: Tensor) -> Tensor:
        """Describe moves by three numbers [n, F, 3], on which the later columns' moves may depend."""
        level = ((then - self.mean) / self.std).clamp(-5, 5)
        return torch.stack([(then != now) | other, other, level * ~other], 2).float()


def find_outcomes(now: Tensor, then: Tensor, counts: Tensor, categorical: list[bool]) -> Outcomes:
    """List the outcomes of the observed moves [n, F]."""
    both, shares = torch.cat([now, then]), counts / counts.sum()
    whole, tables = (both == both.round()).all(0), [torch.zeros(1, 3, dtype=torch.float64)]
    for here, there, is_label, is_whole in zip(now.T, then.T, categorical, whole, strict=True):
        values, common = _tally(there, shares)
        if not (is_label or len(values) <= FEW_VALUES):
            kept = common >= max(COMMON_VALUE, 3 / len(now))
            values, common = values[kept], common[kept]
        steps, frequent = _tally(there - here, shares)
        kept = (frequent >= COMMON_STEP) & ((steps == 0) | (is_whole and not is_label))
        best = frequent[kept].argsort(descending=True, stable=True)[:MOST_STEPS]
        steps, frequent = steps[kept][best], frequent[kept][best]
        rest = shares @ (~torch.isin(there, values) & ~torch.isin(there - here, steps)).double()
        amounts = torch.cat([values.new_zeros(1), values, steps])
        relative = torch.arange(len(amounts)) > len(values)
        tables.append(torch.stack([amounts, relative, torch.cat([rest[None], common, frequent])], 1))
    amount, relative, share = pad_sequence(tables, batch_first=True)[1:].unbind(2)
    mean = shares @ then
    std = (shares @ (then - mean).square()).sqrt()
    return Outcomes(
        amount, relative > 0, share, both.amin(0), both.amax(0), mean, std.where(std > 0, 1.0), whole
    )


def _tally(values: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    distinct, index = values.unique(return_inverse=True)
    return distinct, torch.zeros_like(distinct).index_add(0, index, shares)
