"""Which state columns matter: those that move the choice, and those that move a column that matters.

Forward selection by score tests. Each round regresses a target on splines in the columns kept so far, and
asks of every other column whether it explains what is left: by itself, as a curve, or in a product with
another.
"""

from collections.abc import Iterable

import torch
from scipy.special import chdtrc
from torch import Tensor

from irl_lightning.data import Rows, Schema
from irl_lightning.nets.basis import Splines
from irl_lightning.nets.inputs import Standardise
from irl_lightning.stats.likelihood import outer

FALSE_ALARMS = 0.05  # the chance, in a round, of keeping some column that is pure noise
MAX_ROWS, MOST_KEPT = 100_000, 8
MIN_ROWS = 2_000  # with fewer, failing to find an effect says too little


def relevant_columns(
    rows: Rows, schema: Schema, rescale: float, needed: Iterable[int] = (), tested: list[int] | None = None
) -> list[int]:
    """The columns to keep: those `needed`, and any of the `tested` (by default all) that matter.

    All stay if the rows are too few, or if none or many matter. Where many do, the rest are likely to matter
    too, each too little for a test to see.
    """
    everything = list(range(len(schema.state)))
    if len(everything) == 1 or float(rows.weight.sum()) * rescale < MIN_ROWS:
        return everything
    rows = rows.at_most(MAX_ROWS)
    inputs = Standardise(schema, tested)
    scaled, weight = inputs(rows.states), rows.weight * rescale
    n_actions = rows.available.shape[1]
    choices = torch.nn.functional.one_hot(rows.action, n_actions)[:, 1:].double()
    kept = set(needed)
    while not kept.issuperset(inputs.source.tolist()):
        known = torch.isin(inputs.source, torch.tensor(sorted(kept), dtype=torch.long))
        inputs.gate = known.double()
        splines = Splines(inputs)
        splines.prepare(rows)
        basis = torch.cat([torch.ones_like(scaled[:, :1]), splines(rows.states), ~rows.available], 1)
        p_values = _p_values(choices, basis[rows.index], scaled[rows.index], known, weight)
        if p_values.min() * len(p_values) > FALSE_ALARMS:
            for action in range(n_actions):
                moved = rows.has_next & (rows.action == action)
                if moved.sum() > 2 * basis.shape[1]:
                    going, here = rows.continues[moved, None], rows.index[moved]
                    targets = torch.cat([going, going * scaled[rows.next_index[moved]][:, known]], 1)
                    moves = _p_values(targets, basis[here], scaled[here], known, weight[moved])
                    p_values = torch.minimum(p_values, moves * n_actions)
        found = inputs.source[~known][p_values * len(p_values) < FALSE_ALARMS]
        if not len(found):
            break
        kept |= set(found.tolist())
        if len(kept) > MOST_KEPT:
            return everything
    return sorted(kept) if kept & set(inputs.source.tolist()) else everything


def _p_values(targets: Tensor, basis: Tensor, inputs: Tensor, known: Tensor, weight: Tensor) -> Tensor:
    """For each input that is not `known`, the chance that noise would explain the residuals as well."""
    inverse = torch.linalg.pinv(outer(weight, basis), hermitian=True, rtol=1e-10)
    project = inverse @ (weight[:, None] * basis).T
    residuals = targets - basis @ (project @ targets)
    residuals = residuals[:, weight @ residuals.square() > 1e-9 * weight.sum()]
    if not residuals.shape[1]:
        return weight.new_ones(int((~known).sum()))
    # Single precision and one input at a time keep this fast on long, wide tables.
    basis, project, columns = basis.float(), project.float(), inputs.T.float().contiguous()
    signed, squared = (weight[:, None] * residuals).float(), (weight[:, None] * residuals.square()).float()
    products = _product_p_values(columns, signed, squared)
    p_values = []
    for i in (~known).nonzero()[:, 0].tolist():
        bounded = columns[i].clamp(-3, 3)
        terms = torch.stack([columns[i], bounded.square(), bounded**3, bounded.square().square()])
        terms = terms - (terms @ project.T) @ basis.T
        least = 1.0
        for score, spread in zip((terms @ signed).T.double(), squared.T, strict=True):
            sizes, axes = torch.linalg.eigh(((terms * spread) @ terms.T).double())
            real = sizes > 1e-5 * float(spread.sum())
            if real.any():
                curve = chdtrc(int(real.sum()), float(((axes.T @ score).square() / sizes)[real].sum()))
                line = chdtrc(1, float(score[0] ** 2 / (spread @ terms[0].square() + 1e-6 * spread.sum())))
                least = min(least, curve, line)
        with_known = float(products[i, known].min()) * int(known.sum()) if known.any() else 1.0
        least = min(least, with_known, float(products[i].min()) * len(columns))
        p_values.append(4 * residuals.shape[1] * least)
    return weight.new_tensor(p_values)


def _product_p_values(columns: Tensor, signed: Tensor, squared: Tensor) -> Tensor:
    """[F, F]: for the product of each two inputs, the smallest p-value over the targets."""
    squares = columns.square()
    statistics = [
        ((columns * score) @ columns.T).square() / ((squares * spread) @ squares.T + 1e-6 * spread.sum())
        for score, spread in zip(signed.T, squared.T, strict=True)
    ]
    return torch.special.erfc((torch.stack(statistics).amax(0).double() / 2).sqrt())
