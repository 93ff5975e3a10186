"""Closed forms over all of a stream. The sample chooses the ridges, and a pass supplies the sums."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from irl_lightning.data import Rows
from irl_lightning.data.rows import at_next
from irl_lightning.dp import log_policy
from irl_lightning.refine.shrinkage import Shrinkage, expansion
from irl_lightning.stats.likelihood import entropy, outer
from irl_lightning.stats.projection import Projection, identity_like

Pieces = Callable[[], Iterator[tuple[Rows, Tensor]]]  # this rank's rows, weighted in counts, with their basis


class WholeRegressions:
    """Each action's regression of values at s′ on the basis, from pieces of (rows, basis, values [S, k])."""

    def __init__(
        self, sample: Projection, pieces: Iterable[tuple[Rows, Tensor, Tensor]], values: Tensor
    ) -> None:
        """Take the `values` at the sample's states."""
        size, all_reduce = sample.basis.shape[1], sample.regressions[0].all_reduce
        grams = values.new_zeros(len(sample.regressions), size, size)
        crosses = values.new_zeros(len(sample.regressions), size, values.shape[1])
        for rows, basis, targets in pieces:
            targets = at_next(targets, rows)
            for action, regression in enumerate(sample.regressions):
                chosen = rows.has_next & (rows.action == action)
                here, weight = basis[rows.index[chosen]], rows.weight[chosen]
                here[:, 1:] -= regression.mean  # nearly centred, so that the sums keep their precision
                grams[action] += outer(weight, here)
                crosses[action] += (weight[:, None] * here).T @ targets[chosen]
        widened = [
            regression.widen(gram, cross) if gram[0, 0] > 0 else (regression, regression.moments(values))
            for regression, gram, cross in zip(
                sample.regressions, all_reduce(grams), all_reduce(crosses), strict=True
            )
        ]
        self.regressions, self.moments = [each for each, _ in widened], [moments for _, moments in widened]
        self.sample, self.own = sample, sample.own(values)

    def expect(self, columns: slice) -> Tensor:
        """Return the weights [A, p, k] of the expectation of these columns of the values."""
        moments, own = self._columns(columns, range(len(self.regressions)))
        return torch.stack(
            [each.solve(part, own) for each, part in zip(self.regressions, moments, strict=True)]
        )

    def step(self, actions: list[int], blocks: list[slice], discount: float) -> Tensor:
        columns = [self._columns(block, actions) for block in blocks]
        return self.sample.contract([self.regressions[action] for action in actions], columns, discount)

    def _columns(self, columns: slice, actions: Iterable[int]) -> tuple[list[Tensor], Tensor | None]:
        own = None if self.own is None else self.own[:, columns]
        return [self.moments[action][:, columns] for action in actions], own


def anchored_ev(
    sample: Projection,
    rows: Rows,
    pieces: Pieces,
    flow: Callable[[Rows], Tensor],
    anchors: list[int],
    discount: float,
) -> Tensor:
    """Return the weights [p, A] of EV, where V = flow + βEV(·, a*). `rows` are the sample's."""

    def values(rows: Rows, basis: Tensor) -> Tensor:
        shares = rows.available[:, anchors, None] * basis[:, None]
        return torch.cat([flow(rows)[:, None], shares.flatten(1)], 1)

    whole = WholeRegressions(
        sample, ((*piece, values(*piece)) for piece in pieces()), values(rows, sample.basis)
    )
    size = sample.basis.shape[1]
    step = whole.step(
        anchors, [slice(1 + k * size, 1 + (k + 1) * size) for k in range(len(anchors))], discount
    )
    expected = whole.expect(slice(None))
    anchor_ev = torch.linalg.solve(identity_like(step) - discount * step, expected[anchors, :, 0].flatten())
    return (expected[..., 0] + discount * expected[..., 1:] @ anchor_ev).T.contiguous()


@dataclass
class WholeShrinkage(Shrinkage):
    """Each iteration is a pass. From the network's policy, a second only confirms the first."""

    rows: Rows  # the sample's
    pieces: Pieces
    network_q: Callable[[Rows], Tensor]  # in units of σ

    max_iterations = 2

    def _linearise(self, q: Tensor, q_weights: Tensor | None) -> tuple[Tensor, Tensor]:
        n_actions, size = self.counts.shape[1], len(self.anchor_weights)
        information = q.new_zeros(n_actions * size, n_actions * size)
        moment = q.new_zeros(n_actions * size)

        def q_of(rows: Rows, basis: Tensor) -> Tensor:
            return self.network_q(rows) if q_weights is None else basis @ q_weights.view(n_actions, -1).T

        def values(rows: Rows, basis: Tensor, q: Tensor) -> Tensor:
            log_p = log_policy(q, rows.available, 1.0)
            shares = (log_p.exp()[..., None] * basis[:, None]).flatten(1)
            return torch.cat([entropy(log_p)[:, None], shares], 1)

        def pieces() -> Iterator[tuple[Rows, Tensor, Tensor]]:
            for rows, basis in self.pieces():
                q, counts = q_of(rows, basis), rows.counts()
                seen = counts.any(1)
                parts = expansion(basis[seen], q[seen], q[seen], counts[seen], rows.available[seen])
                information.add_(parts[0])
                moment.add_(parts[1])
                yield rows, basis, values(rows, basis, q)

        basis = self.projection.basis
        whole = WholeRegressions(self.projection, pieces(), values(self.rows, basis, q_of(self.rows, basis)))
        blocks = [slice(1 + action * size, 1 + (action + 1) * size) for action in range(n_actions)]
        step = whole.step(list(range(n_actions)), blocks, self.discount)
        self._resolve(step, whole.expect(slice(0, 1)))
        information, moment = self.all_reduce(information), self.all_reduce(moment)
        return information, moment - information @ self.base
