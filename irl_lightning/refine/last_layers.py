"""Last layers solved in closed form, on features that stand still."""

from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor

from irl_lightning.data import Rows
from irl_lightning.refine.shrinkage import Shrinkage
from irl_lightning.refine.whole_pass import Pieces, WholeShrinkage, anchored_ev
from irl_lightning.stats.projection import Projection
from irl_lightning.stats.reduce import AllReduce

__all__ = ["SHRUNK_WEIGHTS", "LastLayers", "Pieces"]

SHRUNK_WEIGHTS = 1_500  # each iteration decomposes a square matrix of this side


class LastLayers:
    """For one rank's rows, weighted in counts, and a basis [S, p] on their states.

    Where the rows are a sample, a method also takes `pieces`, which passes over all of them.
    """

    def __init__(self, rows: Rows, basis: Tensor, all_reduce: AllReduce, *, exact: bool) -> None:
        self.rows, self.basis, self.all_reduce = rows, basis, all_reduce
        self.projection = Projection(basis, rows, rows.weight, all_reduce, exact=exact)

    def expect(self, value: Tensor) -> Tensor:
        """Return the weights [p, A] of E[value(s′) | s,a], for a value [S]."""
        return self.projection.expect(value[:, None])[..., 0].T.contiguous()

    def anchored(
        self, flow: Callable[[Rows], Tensor], anchors: list[int], discount: float, pieces: Pieces | None
    ) -> Tensor:
        """Return the weights [p, A] of EV, where V = flow + βEV(·, a*) and a* is the open anchor."""
        projection, shares = self.projection, self.rows.available[:, anchors].double()
        value = own_flow = flow(self.rows)
        for _ in range(1 if projection.exact else 2):  # the ridge depends on V, and V on the ridge
            projection.tune(value)
            anchor_ev = projection.follow(anchors, shares, own_flow, discount)
            value = own_flow + discount * (shares * (self.basis @ anchor_ev)).sum(1)
        if pieces is not None:
            return anchored_ev(projection, self.rows, pieces, flow, anchors, discount)
        weights = self.expect(value)
        weights[:, anchors] = anchor_ev
        return weights

    def shrink(
        self, network_q: Callable[[Rows], Tensor], pieces: Pieces | None, **problem: Any
    ) -> tuple[Tensor, Tensor, float] | None:
        """Run `Shrinkage.fit` from the network's Q in units of σ. `problem` are that class's other fields."""
        rows = self.rows
        if self.basis.shape[1] * rows.available.shape[1] > SHRUNK_WEIGHTS:
            return None
        kind: Any = (
            Shrinkage
            if pieces is None
            else partial(WholeShrinkage, rows=rows, pieces=pieces, network_q=network_q)
        )
        counts = {"counts": rows.counts(), "held": rows.counts(rows.held), "available": rows.available}
        return kind(self.projection, all_reduce=self.all_reduce, **counts, **problem).fit(network_q(rows))
