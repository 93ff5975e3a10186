"""Fixed features of the state, on which last layers are solved in closed form."""

from itertools import accumulate, combinations_with_replacement, islice, pairwise

import torch
from torch import Tensor

from irl_lightning.data import Rows
from irl_lightning.nets.constants import Constants
from irl_lightning.nets.inputs import Standardise

KNOTS_IN_ALL = 64
KNOTS_PER_COLUMN = 24
MAX_PRODUCTS = 80
KNOT_STATES = 200_000  # among which the knots are placed


class Splines(Constants):
    """The inputs, their pairwise products while those are few, and a linear spline in each column."""

    linear: Tensor  # the inputs in use
    pairs: Tensor  # [2, products]
    bent: Tensor  # [hinges]: the input of each hinge
    knots: Tensor  # [hinges]

    def __init__(self, inputs: Standardise, *, hinges: bool = True) -> None:
        super().__init__()
        self.inputs, self.hinges = inputs, hinges
        self.register_constant("linear", torch.empty(0, dtype=torch.long))
        self.register_constant("pairs", torch.empty(2, 0, dtype=torch.long))
        self.register_constant("bent", torch.empty(0, dtype=torch.long))
        self.register_constant("knots", torch.empty(0, dtype=torch.float64))

    def prepare(self, rows: Rows) -> None:
        self.inputs.check(len(rows.states))
        inputs = self.inputs(rows.states[:: 1 + len(rows.states) // KNOT_STATES])
        self.linear = self.inputs.gate.nonzero()[:, 0]
        levels = {i: inputs[:, i].unique() for i in self.linear.tolist()}
        curved = [i for i in levels if len(levels[i]) > 2]
        source = self.inputs.source.tolist()
        products = (
            (i, j)
            for i, j in combinations_with_replacement(levels, 2)
            if source[i] != source[j] or (i == j and i in curved)
        )
        pairs = list(islice(products, MAX_PRODUCTS + 1))
        if len(pairs) > MAX_PRODUCTS:
            pairs = [(i, i) for i in curved]
        self.pairs = torch.tensor(pairs, dtype=torch.long).reshape(-1, 2).T.contiguous()
        count = min(KNOTS_PER_COLUMN, KNOTS_IN_ALL // max(len(curved), 1)) if self.hinges else 0
        knots = [(i, knot) for i in curved for knot in _spread(levels[i][1:-1], count)]
        self.bent = torch.tensor([i for i, _ in knots], dtype=torch.long)
        self.knots = torch.tensor([knot for _, knot in knots], dtype=torch.float64)

    def forward(self, states: Tensor) -> Tensor:
        inputs = self.inputs(states).T.contiguous()  # picking whole rows is many times faster
        parts = [inputs.index_select(0, self.linear)]
        if self.pairs.numel():
            parts.append(inputs.index_select(0, self.pairs[0]).mul_(inputs.index_select(0, self.pairs[1])))
        if self.bent.numel():
            parts.append(inputs.index_select(0, self.bent).sub_(self.knots[:, None]).clamp_(min=0.0))
        return torch.cat(parts).T

    def groups(self, start: int) -> list[slice]:
        """The runs of features that a reward may take or leave: an input, a product, a column's spline."""
        splines = self.bent.unique_consecutive(return_counts=True)[1].tolist()
        sizes = [1] * (len(self.linear) + self.pairs.shape[1]) + splines
        return [slice(*run) for run in pairwise(accumulate(sizes, initial=start))]


def _spread(levels: Tensor, count: int) -> list[float]:
    if len(levels) > count:
        levels = levels[torch.arange(1, count + 1) * len(levels) // (count + 1)]
    return levels.tolist()
