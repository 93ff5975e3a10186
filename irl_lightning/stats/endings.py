"""Whether the chance that an episode ends depends on the action alone.

A row that ends loses all of its future value, so chance ends are far noisier than anything else in V(s′).
If their rate is known, that noise can be taken out of the targets.
"""

import torch
from scipy.special import chdtrc
from torch import Tensor

from irl_lightning.data import Rows
from irl_lightning.stats.likelihood import outer

FEWEST_ENDS = 50  # with fewer, failing to find an effect of the state says too little
FALSE_ALARMS = 0.05


def survival_by_action(rows: Rows, inputs: Tensor, rescale: float) -> Tensor | None:
    """Each action's chance of going on [A], if no score test finds it to vary with inputs [S, F].

    The tests are of each input and its square alone, and of all together; for each action, and pooled.
    """
    weight = rows.weight * rows.has_next * rescale
    taken, going = (rows.counts(each).sum(0) for each in (weight, weight * rows.continues))
    survival = going / taken.clamp(min=1e-300)
    uncertain = torch.minimum(going, taken - going)
    if uncertain.sum() < FEWEST_ENDS:
        return None
    scores, informations = [], []
    for action in uncertain.nonzero()[:, 0].tolist():
        chosen, chance = rows.action == action, survival[action]
        bounded, own = inputs[rows.index[chosen]].clamp(-3, 3), weight[chosen]
        terms = torch.cat([bounded, bounded.square()], 1)
        terms -= own @ terms / own.sum()
        scores.append((own * (rows.continues[chosen].double() - chance)) @ terms)
        informations.append(chance * (1 - chance) * outer(own, terms))
    pooled = torch.stack(scores).sum(0), torch.stack(informations).sum(0)
    tests = [_p_value(*each) for each in (*zip(scores, informations, strict=True), pooled)]
    return survival if min(tests) * len(tests) > FALSE_ALARMS else None


def _p_value(score: Tensor, information: Tensor) -> float:
    sizes, axes = torch.linalg.eigh(information)
    real = sizes > 1e-8 * sizes.max()
    if not real.any():
        return 1.0
    together = chdtrc(int(real.sum()), float(((axes.T @ score).square() / sizes)[real].sum()))
    alone = chdtrc(1, float((score.square() / (information.diagonal() + 1e-8 * sizes.max())).max()))
    return 2 * min(together, alone * len(score))
