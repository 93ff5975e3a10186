"""Beliefs on large states: agents think that they arrive at a distortion of the state where they really do.

The moves are a regression on the observed next states, as in `sampled`. A function's value at a distorted
state is its value at the real one, plus the change in its projection on the features.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from irl_lightning.data import Rows
from irl_lightning.data.labels import suggest
from irl_lightning.finite.beliefs import Values, slope
from irl_lightning.finite.sampled import RegressedMoves
from irl_lightning.nets.expression import Expression
from irl_lightning.nets.utility import Utility


class Distortion:
    """Formulas for the believed next value of some columns, in the state, `action` and `next_<column>`.

    Args:
        features: Gives the features [n, p] on which `moves` were regressed, at any states.
    """

    def __init__(
        self,
        formulas: Mapping[str, Any],
        utility: Utility,
        rows: Rows,
        moves: RegressedMoves,
        features: Callable[[Tensor], Tensor],
    ) -> None:
        schema, self.rows, self.moves, self.features = utility.schema, rows, moves, features
        following = {f"next_{name}": name for name in schema.state}
        labels = {
            new: schema.categories[name] for new, name in following.items() if name in schema.categories
        }
        numeric = all(type(label) in (int, float) for label in schema.actions)
        labels |= schema.categories | ({} if numeric else {"action": schema.actions})
        readable = replace(schema, state=(*schema.state, *following, "action"), categories=labels)
        self._names, self.formulas = [*utility.names, *utility.fixed], {}
        for column, text in formulas.items():
            if column not in schema.state or column in schema.categories:
                raise ValueError(
                    f"beliefs names {column!r}, which is not a numeric state column."
                    f"{suggest(column, schema.state)}"
                )
            self.formulas[schema.state.index(column)] = Expression(
                text, readable, f"beliefs[{column!r}]", self._names
            )
        codes = rows.states.new_tensor(schema.actions if numeric else range(len(schema.actions)))
        self.real = rows.states[rows.next_index]
        self._inputs = torch.column_stack([rows.states[rows.index], self.real, codes[rows.action]])
        self._projection = torch.linalg.pinv(moves.basis, rtol=1e-6)

    def arrivals(self, values: Values) -> Tensor:
        """Return the state [N, D] at which the agent of each row thought to arrive."""
        theta, states = self.real.new_tensor([values[name] for name in self._names]), self.real.clone()
        for column, formula in self.formulas.items():
            states[:, column] = formula(self._inputs, theta)
        return states

    def names(self, values: Values, among: list[str]) -> list[str]:
        """Name the parameters on which the beliefs depend."""
        return [name for name in among if slope(self.arrivals, values, name).any()]

    def _shifts(self, values: Values) -> Tensor:
        return self.features(self.arrivals(values)) - self.moves.basis[self.rows.next_index]

    def at(self, values: Values, *, checked: bool = True) -> RegressedMoves:
        rows, moves, shifts, levers = self.rows, self.moves, self._shifts(values), []
        for action, lever in enumerate(moves.levers):
            own = (rows.action == action) & rows.continues & (rows.weight > 0)
            levers.append(torch.cat([lever, lever @ shifts[own] @ self._projection], 1))
        everywhere = torch.arange(len(moves.basis))
        return replace(
            moves, levers=levers, arrivals=[torch.cat([each, everywhere]) for each in moves.arrivals]
        )

    def arrival_values(self, values: Values, value: Tensor) -> Tensor:
        """Return a function [S] at each row's believed next state, [N]."""
        return value[self.rows.next_index] + self._shifts(values) @ (self._projection @ value)
