"""Transitions as tensors, with identical ones collapsed into one weighted row."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

PIECE_ROWS = 2048  # a network's features of so many states stay in a core's cache


@dataclass(eq=False)
class Rows:
    """N weighted transitions that point into a table of U distinct states.

    A network is evaluated once on `states`, and its output gathered by `index` and `next_index`.
    """

    states: Tensor  # [U, D] float64, raw units, sorted
    available: Tensor  # [U, A] bool; a state recurs in the table once per availability it is seen with
    index: Tensor  # [N] into the table
    action: Tensor  # [N], or [N, K] float64 if continuous; A is then 1
    next_index: Tensor  # [N]; equals `index` unless `continues`
    has_next: Tensor  # [N] bool: has a Bellman term (successor observed, or terminal)
    continues: Tensor  # [N] bool: successor observed and not terminal
    weight: Tensor  # [N] float64 frequency weights
    held: Tensor  # [N] the part of `weight` from the ids held out for early stopping
    first: Tensor  # [N] the part of `weight` from rows that open an id

    def __len__(self) -> int:
        return self.index.shape[0]

    def to(self, device: torch.device | str, non_blocking: bool = False) -> "Rows":
        return Rows(*(getattr(self, f.name).to(device, non_blocking=non_blocking) for f in fields(Rows)))

    def take(self, rows: Any) -> "Rows":
        """The given rows (indices, a mask or a slice), with only the states that they use."""
        index = self.index[rows]
        used, position = torch.unique(torch.stack([index, self.next_index[rows]]), return_inverse=True)
        return Rows(
            states=self.states.index_select(0, used),
            available=self.available.index_select(0, used),
            index=position[0],
            action=self.action[rows],
            next_index=position[1],
            has_next=self.has_next[rows],
            continues=self.continues[rows],
            weight=self.weight[rows],
            held=self.held[rows],
            first=self.first[rows],
        )

    def at_most(self, size: int) -> "Rows":
        """An even sample."""
        return self if len(self) <= size else self.take(slice(None, None, -(-len(self) // size)))

    def at(self, index: Tensor, function: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """A function of states and their availability at these positions, in the fewest evaluations."""
        if len(self.states) > len(index):
            return _in_pieces(
                function, *(table.index_select(0, index) for table in (self.states, self.available))
            )
        return _in_pieces(function, self.states, self.available)[index]

    def shard(self, rank: int, world: int) -> "Rows":
        """Every `world`-th row, from `rank` on. It may be empty."""
        if world == 1:
            return self
        return self.take(torch.arange(len(self), device=self.index.device)[rank::world])

    def counts(self, weight: Tensor | None = None) -> Tensor:
        """The weight on each state and action, [U, A]."""
        weight = self.weight if weight is None else weight
        n_states, n_actions = self.available.shape
        cells = self.index if self.action.ndim > 1 else self.index * n_actions + self.action
        return weight.new_zeros(n_states * n_actions).index_add(0, cells, weight).view(n_states, n_actions)

    def merge(self, columns: Iterable[int]) -> "Rows":
        """Set the state columns that are not listed to zero, and collapse again."""
        rows = self.to("cpu")
        kept = sorted({int(column) for column in columns})
        representative, position = distinct(rows.states[:, kept].numpy(), rows.available.numpy())
        states = rows.states.new_zeros(len(representative), rows.states.shape[1])
        states[:, kept] = rows.states[:, kept][representative]
        merged = replace(
            rows,
            states=states,
            available=rows.available[representative],
            index=position[rows.index],
            next_index=position[rows.next_index],
        )
        return collapse(merged).to(self.index.device)


def at_next(values: Tensor, rows: Rows) -> Tensor:
    """Values [S] or [S, k] at each row's next state; zero after a terminal row."""
    after = values[rows.next_index]
    return after * (rows.continues if after.dim() == 1 else rows.continues[:, None])


def _in_pieces(function: Callable[[Tensor, Tensor], Tensor], states: Tensor, available: Tensor) -> Tensor:
    if torch.is_grad_enabled() or len(states) <= PIECE_ROWS or not states.is_cpu:
        return function(states, available)
    pieces = zip(states.split(PIECE_ROWS), available.split(PIECE_ROWS), strict=True)
    return torch.cat([function(*piece) for piece in pieces])


def collapse(rows: Rows) -> Rows:
    """Sum the weights of identical transitions and drop those of weight zero."""
    if rows.action.ndim > 1:  # continuous actions hardly ever recur
        return rows.take(rows.weight > 0)
    n_states, n_actions = rows.available.shape
    kind = rows.has_next.long() + rows.continues.long()
    key = ((rows.index * n_actions + rows.action) * n_states + rows.next_index) * 3 + kind
    keys, position = torch.unique(key, return_inverse=True)
    representative = torch.empty_like(keys).scatter_(0, position, torch.arange(len(key), device=key.device))
    weight, held, first = (
        part.new_zeros(len(keys)).index_add_(0, position, part)
        for part in (rows.weight, rows.held, rows.first)
    )
    used = weight > 0
    return replace(rows.take(representative[used]), weight=weight[used], held=held[used], first=first[used])


def distinct(states: np.ndarray, available: np.ndarray | None = None) -> tuple[Tensor, Tensor]:
    """One row number per distinct row, in sorted order, and each row's position among those."""
    if available is not None and not available.all():
        states = np.concatenate([states, available], axis=1)
    keys = sort_keys(states)
    order = np.argsort(keys, kind="stable")
    ordered = keys[order]
    opens = np.ones(len(keys), dtype=bool)
    opens[1:] = ordered[1:] != ordered[:-1]
    position = np.empty(len(keys), dtype=np.int64)
    position[order] = np.cumsum(opens) - 1
    return torch.from_numpy(order[opens]), torch.from_numpy(position)


def sort_keys(states: np.ndarray) -> np.ndarray:
    """One key per row of [n, D] that sorts and compares as the rows do, first column first."""
    n, width = states.shape
    if width <= 1:
        return states[:, 0] if width else np.zeros(n)
    # Comparing whole rows as bytes is many times faster than a sort per column. Floats order as
    # their big-endian bits do once the sign bit is flipped (all bits, for negatives). Adding zero
    # turns -0.0 into 0.0.
    bits = np.add(states, 0.0, order="C", dtype=np.float64).view(np.int64)
    bits ^= (bits >> 63) | np.int64(-(2**63))
    return bits.astype(">i8", copy=False).view(f"S{8 * width}").reshape(n)
