"""How each observed move shifts the estimated transitions."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from irl_lightning.data.rows import Rows
from irl_lightning.data.transitions.factors import Factors, moves
from irl_lightning.data.transitions.grid import Grid
from irl_lightning.data.transitions.increments import Increments
from irl_lightning.dp import Kronecker


def influence(transitions: Any, grid: Grid, rows: Rows, weight: Tensor, value: Tensor) -> Tensor:
    """The derivative [N, K] of Σ weight[s, a, :] · E[value(s′) | s,a] in each row's own weight.

    It is zero for transitions that were given. Rows that an unseen pair borrows are taken as they stand.
    """
    if isinstance(transitions, Factors):
        return _through_factors(transitions, grid, rows, weight, value)
    position = grid.locate(rows.states, strict=False).clamp(min=0)
    here, after = position[rows.index], position[rows.next_index]
    if isinstance(transitions, str):
        seen = torch.zeros_like(weight[..., 0])
        seen.index_put_((here, rows.action), rows.weight * rows.has_next, accumulate=True)
        surprise = rows.continues * value[after] - grid.transitions.expect(value)[here, rows.action]
        share = rows.has_next / seen[here, rows.action].clamp(min=1e-300)
        return (surprise * share)[:, None] * weight[here, rows.action]
    if isinstance(transitions, Increments) and transitions.probabilities is None:
        assert grid.increments is not None
        weight, effects = weight * grid.transitions.row_sums()[..., None], []
        for certain in np.eye(len(grid.increments)):
            matrices = transitions.matrices(grid.schema, certain, len(grid))
            moved = torch.stack([torch.from_numpy(matrix @ value.numpy()) for matrix in matrices], 1)
            effects.append((weight * moved[..., None]).sum((0, 1)))
        effect = torch.stack(effects)
        effect = effect - value.new_tensor(grid.increments) @ effect
        here, after = here % transitions.n_states, after % transitions.n_states
        rise = after - here * (rows.action != transitions.reset(grid.schema))
        # A move into the top state hides how far it went.
        counted = rows.continues & (after < transitions.n_states - 1)
        return counted[:, None] * effect[rise * counted] / (rows.weight @ counted.double()).clamp(min=1e-300)
    return weight.new_zeros(len(rows), weight.shape[2])


def _through_factors(spec: Factors, grid: Grid, rows: Rows, weight: Tensor, value: Tensor) -> Tensor:
    assert isinstance(grid.transitions, Kronecker)
    factors, levels = grid.transitions.factors, spec.levels(grid.schema, grid.states)
    sizes, counted = [len(values) for values in levels], rows.weight * rows.continues
    weight = (weight * grid.transitions.row_sums()[..., None]).unflatten(0, sizes)
    total = weight.new_zeros(len(rows), weight.shape[-1])
    for d, name in enumerate(grid.schema.state):
        if name in spec.given:
            continue
        # With every other column moved on, the sum is linear in this column's factor.
        others = Kronecker([[*own[:d], torch.eye(sizes[d]), *own[d + 1 :]] for own in factors])
        moved = others.expect(value).unflatten(0, sizes).movedim(d, 0).reshape(sizes[d], -1, len(factors))
        here = weight.movedim(d, 0).reshape(*moved.shape, -1)
        effect = spec.pool(name, torch.einsum("xrak,yra->axyk", here, moved))
        factor = torch.stack([own[d] for own in factors])
        effect = effect - (factor[..., None] * effect).sum(2, keepdim=True)
        action, before, after = moves(rows, d, levels[d])
        seen = torch.zeros_like(factor[..., 0]).index_put_((action, before), counted, accumulate=True)
        share = rows.continues / spec.pool(name, seen)[action, before].clamp(min=1e-300)
        total += share[:, None] * effect[action, before, after]
    return total
