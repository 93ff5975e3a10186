"""State columns that move independently of one another, given the action."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from irl_lightning.data.labels import listing, plain_label, suggest
from irl_lightning.data.rows import Rows
from irl_lightning.data.schema import Schema
from irl_lightning.dp.limits import check_dense
from irl_lightning.dp.transitions import as_float64

MAX_PRODUCT = 2_000_000
MAX_LEVELS = 2_000  # a factor is a dense matrix


@dataclass
class Factors:
    """Transitions in which each state column moves by its own matrix, P(x′ | x, action).

    The states are all combinations of the columns' observed levels.

    Args:
        exogenous: The columns that no action affects. Their moves are pooled over the actions.
        given: For columns whose moves are known, a matrix over the sorted levels; or one for each action,
            by label or as a list in sorted label order.
    """

    exogenous: Sequence[str] = ()
    given: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        names = [self.exogenous] if isinstance(self.exogenous, str) else self.exogenous
        self.exogenous = [str(name) for name in (() if names is None else names)]
        if not isinstance(self.given, Mapping | None):
            raise ValueError(f"`given` must map state columns to matrices; got {type(self.given).__name__}.")
        self.given = {
            str(name): (
                {plain_label(label): _probabilities(name, matrix, (2,)) for label, matrix in moves.items()}
                if isinstance(moves, Mapping)
                else _probabilities(name, moves, (2, 3))
            )
            for name, moves in (self.given or {}).items()
        }
        for name in self.exogenous:
            if name in self.given:
                raise ValueError(f"`Factors` has {name!r} in both `exogenous` and `given`. Keep one.")

    def levels(self, schema: Schema, states: Tensor) -> list[Tensor]:
        """Each column's sorted values, once their product is checked to be of a workable size."""
        for name in (*self.exogenous, *self.given):
            if name not in schema.state:
                hint = suggest(name, schema.state)
                raise ValueError(f"`Factors` names {name!r}, which is not a state column.{hint}")
        levels = [column.unique() for column in states.T]
        sizes = [len(values) for values in levels]
        if math.prod(sizes) > MAX_PRODUCT or max(sizes) > MAX_LEVELS:
            raise ValueError(
                f"The columns' levels combine to {math.prod(sizes):,} states, and "
                f"{schema.state[sizes.index(max(sizes))]!r} alone has {max(sizes):,}. `Factors` takes at "
                f"most {MAX_PRODUCT:,} states and {MAX_LEVELS:,} levels per column. Use `bins`, or an "
                "estimator that needs no transition model, such as TDCCP."
            )
        check_dense(
            "The factors",
            {"actions": len(schema.actions), "pairs of levels": sum(size**2 for size in sizes)},
            "Use `bins`, or merge rare actions.",
        )
        return levels

    def estimate(self, schema: Schema, rows: Rows, column: int, levels: Tensor) -> tuple[Tensor, Tensor]:
        """A column's factor [A, L, L], and the rows [A, L] of it that had to be borrowed."""
        name, n_actions, size = schema.state[column], len(schema.actions), len(levels)
        if name in self.given:
            return self._known(schema, name, size), torch.zeros(n_actions, size, dtype=torch.bool)
        counts = levels.new_zeros(n_actions, size, size)
        counts.index_put_(moves(rows, column, levels), rows.weight * rows.continues, accumulate=True)
        counts = self.pool(name, counts)
        unseen = ~counts.any(2)
        for a, label in enumerate(schema.actions):
            if not unseen[a].all():
                seen = (~unseen[a]).nonzero()[:, 0]
                # A tie goes to the lower level, and not by rounding, which depends on the column's units.
                lowered = levels - 1e-10 * (levels[-1] - levels[0])
                counts[a] = counts[a, seen[(lowered[:, None] - levels[seen]).abs().argmin(1)]]
            elif (rows.has_next & (rows.action == a)).any():  # it always ends the process: any row will do
                counts[a] = torch.eye(size)
            else:
                raise ValueError(
                    f"No row with the action {label!r} has a successor, so its effect on {name!r} is "
                    "unknown. If it ends the process, mark those rows in a `terminal` column; otherwise "
                    "put the column in `exogenous` or `given`."
                )
        return counts / counts.sum(2, keepdim=True), unseen

    def pool(self, name: str, by_action: Tensor) -> Tensor:
        """For an exogenous column, every action gets the sum over the actions, which are the first axis."""
        return by_action.sum(0).expand_as(by_action).clone() if name in self.exogenous else by_action

    def _known(self, schema: Schema, name: str, size: int) -> Tensor:
        known, n_actions = self.given[name], len(schema.actions)
        if isinstance(known, Mapping):
            placed = {schema.action_index(label, "given"): matrix for label, matrix in known.items()}
            known = [placed[a] for a in sorted(placed)]
        factor = as_float64(known, f"given[{name!r}]")
        if factor.shape not in ((size, size), (n_actions, size, size)):
            raise ValueError(
                f"`given[{name!r}]` has shape {tuple(factor.shape)}, but the data has {size} levels of that "
                f"column. Give a {size} by {size} matrix, or one for each of {listing(schema.actions)}."
            )
        return (factor / factor.sum(-1, keepdim=True)).expand(n_actions, size, size).clone()


def moves(rows: Rows, column: int, levels: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each row's action, and its place among a column's levels before and after."""
    place = torch.searchsorted(levels, rows.states[:, column].contiguous()).clamp(max=len(levels) - 1)
    return rows.action, place[rows.index], place[rows.next_index]


def _probabilities(name: str, matrix: Any, dimensions: tuple[int, ...]) -> list[Any]:
    table = as_float64(matrix, f"given[{name!r}]")
    if table.ndim not in dimensions or not ((table >= 0).all() and ((table.sum(-1) - 1).abs() < 1e-5).all()):
        raise ValueError(
            f"`given[{name!r}]` must be a matrix, or one per action, with no negative entry and rows that "
            "sum to one."
        )
    return table.tolist()
