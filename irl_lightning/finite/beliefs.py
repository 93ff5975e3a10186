"""The transitions that agents think they face, as a function of the parameters.

Each kind gives the believed operator `at` parameters that are given by name.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from irl_lightning.data import Grid, Increments, transitions_from_config
from irl_lightning.dp import ConvergenceError, Dense, Sparse, Transitions
from irl_lightning.dp.transitions import SMALL, as_float64
from irl_lightning.nets.expression import Expression
from irl_lightning.nets.utility import Utility

Values = Mapping[str, float]
NUDGE = 1e-5  # of a parameter, relative to 1 plus its size, for slopes by central differences
EDGE = 1e-4  # the same, for the step that takes an estimate at its bound out of the probabilities
FORMS = (
    "beliefs must be an Increments whose probabilities are formulas, a function (theta, states, actions) "
    "that gives a tensor [A, S, S], or with transitions='learned' a formula for each misjudged column."
)


class ImpossibleBeliefError(ConvergenceError):
    """The believed chances are no probabilities at these parameters. A search steps back from there."""


def read_beliefs(given: Any, *, learned: bool) -> Any:
    """Check the argument's form. A text stands for a function, which a checkpoint cannot hold."""
    if isinstance(given, Mapping) and given.keys() & {"Increments", "class_path"}:
        given = transitions_from_config(dict(given))
    on_grid = callable(given) or (isinstance(given, str) and given.startswith("<"))
    on_grid |= isinstance(given, Increments) and given.probabilities is not None
    if given is not None and not (isinstance(given, Mapping) and bool(given) if learned else on_grid):
        raise ValueError(FORMS)
    return given


def by_name(utility: Utility, theta: Tensor) -> dict[str, float]:
    return utility.fixed | dict(zip(utility.names, theta.tolist(), strict=True))


def slope(function: Callable[[Values], Tensor], values: Values, name: str) -> Tensor:
    """Return a function's derivative in one parameter, by central differences."""
    step = NUDGE * (1 + abs(values[name]))
    high, low = (function({**values, name: values[name] + side * step}) for side in (1, -1))
    return (high - low) / (2 * step)


class GridBeliefs:
    """Beliefs about the moves between a grid's states. Agents know how likely the process is to end.

    Args:
        chances: Gives the believed chances at parameters by name, as one tensor.
        operator: Turns those into transitions.
    """

    def __init__(
        self, chances: Callable[[Values], Tensor], operator: Callable[[Tensor], Transitions], grid: Grid
    ) -> None:
        self.chances, self._operator, self._open = chances, operator, grid.available
        self._survival = grid.transitions.row_sums()

    def at(self, values: Values, *, checked: bool = True) -> Transitions:
        moves = self._operator(self.chances(values))
        used = self._open & (self._survival > 0)
        if checked and not (
            (moves.entries() >= 0).all() and ((moves.row_sums() - 1).abs() < 1e-6)[used].all()
        ):
            raise ImpossibleBeliefError(
                f"The beliefs are no probabilities at {dict(values)}: none may be negative, and those of "
                "each state and action must sum to one."
            )
        return moves if ((self._survival - 1).abs() < 1e-12).all() else moves.scale_rows(self._survival)

    def names(self, values: Values, among: list[str]) -> list[str]:
        """Name the parameters on which the beliefs depend."""
        return [name for name in among if slope(self.chances, values, name).any()]

    def at_the_edge(self, values: Values, names: list[str]) -> list[str]:
        """Warn of a parameter that cannot move any further without making a believed chance negative."""
        chances = self.chances(values)
        return [
            f"The estimate of {name!r} lies where a believed chance reaches zero, so the standard errors and "
            "the test of rationality do not hold. Set it in `fixed`, or give the beliefs another form."
            for name in names
            if (chances < EDGE * (1 + abs(values[name])) * slope(self.chances, values, name).abs()).any()
        ]


def believed_increments(spec: Increments, grid: Grid, utility: Utility) -> GridBeliefs:
    """Return beliefs in which a column rises by 0, 1, 2, ... with the chances that the formulas give."""
    schema, names = grid.schema, [*utility.names, *utility.fixed]
    formulas = [Expression(each, schema, "beliefs", names) for each in spec.probabilities or ()]
    levels = grid.states[:, [name == spec.column for name in schema.state]].unique()
    if len(levels) != spec.n_states:
        raise ValueError(
            f"beliefs count {spec.column!r} in {spec.n_states} states, and the model's grid does not. Give "
            "`transitions` the same Increments, without its probabilities."
        )
    column, size = schema.state.index(spec.column), len(grid)
    here, targets = torch.searchsorted(levels, grid.states[:, column].contiguous()), []
    for action in range(len(schema.actions)):
        states = grid.states.repeat(len(formulas), 1)
        risen = here * (action != spec.reset(schema)) + torch.arange(len(formulas))[:, None]
        states[:, column] = levels[risen.clamp(max=spec.n_states - 1).flatten()]
        targets.append(grid.locate(states).numpy())

    def chances(values: Values) -> Tensor:
        theta = torch.tensor([values[name] for name in names], dtype=torch.float64)
        return torch.cat([each(grid.states, theta) for each in formulas])

    def operator(entries: Tensor) -> Transitions:
        sources = np.tile(np.arange(size), len(formulas))
        matrices = [sp.csr_array((entries.numpy(), (sources, each)), shape=(size, size)) for each in targets]
        return Dense(np.stack([each.toarray() for each in matrices])) if size <= SMALL else Sparse(matrices)

    return GridBeliefs(chances, operator, grid)


def believed_matrices(function: Callable[..., Any], grid: Grid) -> GridBeliefs:
    """Return the beliefs of a user's function of the parameters by name, the states and the actions."""
    states, actions = grid.schema.decode(grid.states), list(grid.schema.actions)

    def chances(values: Values) -> Tensor:
        with _in_float64():
            theta = {name: torch.tensor(value) for name, value in values.items()}
            found = as_float64(function(theta, states, actions), "beliefs").detach()
        if found.shape != (shape := (len(actions), len(grid), len(grid))):
            raise ValueError(
                f"beliefs must give a tensor of shape {shape}, over the model's grid; got "
                f"{tuple(found.shape)}."
            )
        return found

    return GridBeliefs(chances, Dense, grid)


def believed_tangent(matrices: Tensor, centre: Values, grid: Grid) -> GridBeliefs:
    """Return a function's beliefs from what a checkpoint holds: their value and slopes [1 + K, A, S, S]."""

    def chances(values: Values) -> Tensor:
        steps = matrices.new_tensor([1.0, *(values[name] - at for name, at in centre.items())])
        return torch.tensordot(steps, matrices, 1).clamp(min=0)

    return GridBeliefs(chances, Dense, grid)


@contextmanager
def _in_float64() -> Iterator[None]:
    """Tensors that the user's function makes would otherwise be too coarse to take differences of."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(before)
