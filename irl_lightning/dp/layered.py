"""Transitions that only lead from one period's states to the next period's, as in a finite life."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import scipy.sparse as sp
import torch
from torch import Tensor

from irl_lightning.dp.resolvent import Resolvent
from irl_lightning.dp.sparse import Sparse
from irl_lightning.dp.transitions import TIGHT


class Layered(Sparse):
    """The states are sorted by period, and each period has its own. So one pass solves any Bellman equation.

    Args:
        bounds: The position at which each period's states begin, followed by the number of states.
    """

    def __init__(self, matrices: Sequence[Any], bounds: Sequence[int]) -> None:
        super().__init__(matrices)
        self.bounds = list(bounds)
        self.layers = [slice(*each) for each in pairwise(self.bounds)]

    @cached_property
    def blocks(self) -> list[sp.csr_array]:
        """The moves out of each period but the last, [A·n, n′], with the rows action by action."""
        matrices = self.matrices()
        return [
            sp.vstack([each[now][:, then] for each in matrices], "csr") for now, then in pairwise(self.layers)
        ]

    def backward_values(self, value_of: Callable[[slice, Tensor], Tensor]) -> Tensor:
        values = [value_of(self.layers[-1], torch.zeros((), dtype=torch.float64))]
        for layer, block in zip(self.layers[-2::-1], self.blocks[::-1], strict=True):
            later = torch.from_numpy(block @ values[-1].numpy()).unflatten(0, (self.n_actions, -1))
            values.append(value_of(layer, later.transpose(0, 1)))
        return torch.cat(values[::-1])

    def resolvent(self, policy: Tensor, discount: float, *, tol: float = TIGHT) -> Resolvent:
        return _LayerByLayer(self, policy.detach().double().cpu(), discount)

    def _pack(self) -> dict[str, Any]:
        return super()._pack() | {"bounds": self.bounds}

    @classmethod
    def _unpack(cls, plain: dict[str, Any]) -> Layered:
        return cls(Sparse._unpack(plain).matrices(), plain["bounds"])


class _LayerByLayer(Resolvent):
    """Values run backward from the last period, and visits forward from the first."""

    def __init__(self, moves: Layered, policy: Tensor, discount: float) -> None:
        self.moves, self.weights = moves, discount * policy[..., None]

    def _solve(self, b: Tensor, transposed: bool) -> Tensor:
        flows, moves = b.detach().reshape(len(b), -1).cpu(), self.moves
        if not transposed:
            found = moves.backward_values(lambda at, later: flows[at] + (self.weights[at] * later).sum(1))
            return found.reshape(b.shape).to(b.device)
        visits = [flows[moves.layers[0]]]
        for (now, then), block in zip(pairwise(moves.layers), moves.blocks, strict=True):
            mass = (self.weights[now] * visits[-1][:, None]).transpose(0, 1).flatten(0, 1)
            visits.append(flows[then] + torch.from_numpy(block.T @ mass.numpy()))
        return torch.cat(visits).reshape(b.shape).to(b.device)
