"""Transitions of a state whose components move independently, given the action."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import scipy.sparse as sp
import torch
from torch import Tensor

from irl_lightning.dp.resolvent import DenseLU, Krylov, Resolvent
from irl_lightning.dp.transitions import SMALL, TIGHT, Transitions, as_float64


class Kronecker(Transitions):
    """F_a = factors[a][0] ⊗ factors[a][1] ⊗ …, applied one axis at a time.

    The first factor is the slowest-varying axis of the state. `row_weight` [S, A] multiplies the rows,
    which is how such a process ends in some states.
    """

    def __init__(self, factors: Sequence[Sequence[Any]], row_weight: Tensor | None = None) -> None:
        self.factors = [[as_float64(factor, "factors") for factor in action] for action in factors]
        shapes = [[tuple(factor.shape) for factor in action] for action in self.factors]
        square = all(len(shape) == 2 and shape[0] == shape[1] > 0 for action in shapes for shape in action)
        if not (shapes and all(shapes) and square):
            raise ValueError(
                f"`factors` must hold a list of square matrices per action, not shapes {shapes}."
            )
        sizes = [math.prod(shape[0] for shape in action) for action in shapes]
        if len(set(sizes)) != 1:
            raise ValueError(f"Each action's `factors` must span the same number of states, not {sizes}.")
        self.n_actions, self.n_states = len(sizes), sizes[0]
        self.row_weight = row_weight

    @property
    def device(self) -> torch.device:
        return self.factors[0][0].device

    def expect(self, values: Tensor) -> Tensor:
        columns = values.double().reshape(self.n_states, -1)
        expected = torch.stack([_multiply(action, columns) for action in self.factors], dim=1)
        if self.row_weight is not None:
            expected = expected * self.row_weight[:, :, None]
        return expected.reshape(self.n_states, self.n_actions, *values.shape[1:])

    def push(self, mass: Tensor) -> Tensor:
        return self._step_transposed(self._weighted(mass), mass.new_ones(self.n_states, 1))[:, 0]

    def scale_rows(self, weight: Tensor) -> Kronecker:
        return Kronecker(self.factors, self._weighted(weight))

    def matrices(self) -> list[sp.csr_array]:
        """Forms the products, which may not fit in memory."""
        weights = self._weighted(torch.ones(self.n_states, self.n_actions, device=self.device))
        matrices = []
        for action, weight in zip(self.factors, weights.detach().cpu().numpy().T, strict=True):
            factors = [sp.csr_array(factor.detach().cpu().numpy()) for factor in action]
            product = reduce(partial(sp.kron, format="csr"), factors)
            matrices.append(sp.csr_array(sp.diags_array(weight) @ product))
        return matrices

    def to(self, device: torch.device | str) -> Kronecker:
        factors = [[factor.to(device) for factor in action] for action in self.factors]
        return Kronecker(factors, None if self.row_weight is None else self.row_weight.to(device))

    @torch.no_grad()
    def resolvent(self, policy: Tensor, discount: float, *, tol: float = TIGHT) -> Resolvent:
        weight = self._weighted(policy).detach()
        step = partial(self._step, weight)
        if self.n_states <= SMALL:
            return DenseLU(step(torch.eye(self.n_states, dtype=torch.float64, device=self.device)), discount)
        row_sums = (policy * self.row_sums()).sum(1)
        return Krylov(step, partial(self._step_transposed, weight), row_sums, discount, tol=tol)

    def entries(self) -> Tensor:
        stored = [factor.flatten() for action in self.factors for factor in action]
        return torch.cat(stored if self.row_weight is None else [*stored, self.row_weight.flatten()])

    def _weighted(self, weight: Tensor) -> Tensor:
        return weight.double() if self.row_weight is None else weight.double() * self.row_weight

    def _step(self, weight: Tensor, x: Tensor) -> Tensor:
        terms = (weight[:, a, None] * _multiply(action, x) for a, action in enumerate(self.factors))
        return reduce(torch.add, terms)

    def _step_transposed(self, weight: Tensor, x: Tensor) -> Tensor:
        terms = (
            _multiply([factor.T for factor in action], weight[:, a, None] * x)
            for a, action in enumerate(self.factors)
        )
        return reduce(torch.add, terms)

    def _pack(self) -> dict[str, Any]:
        return {
            "factors": [[factor.detach().cpu() for factor in action] for action in self.factors],
            "row_weight": None if self.row_weight is None else self.row_weight.detach().cpu(),
        }

    @classmethod
    def _unpack(cls, plain: dict[str, Any]) -> Kronecker:
        return cls(plain["factors"], plain["row_weight"])


def _multiply(factors: Sequence[Tensor], x: Tensor) -> Tensor:
    """(⊗ factors) x, for x of shape [S, k]."""
    n_states = len(x)
    # Each product acts on the leading axis and moves it to the back, so no step needs a permutation.
    for factor in factors:
        x = x.reshape(len(factor), -1).T @ factor.T
    return x.reshape(-1, n_states).T.contiguous()
