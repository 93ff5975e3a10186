"""The finite model that methods which solve the dynamic programme work on."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from irl_lightning.data.labels import listing, suggest
from irl_lightning.data.rows import Rows, distinct, sort_keys
from irl_lightning.data.schema import Schema
from irl_lightning.data.transitions.factors import Factors
from irl_lightning.data.transitions.frequency import observed_moves
from irl_lightning.data.transitions.increments import Increments
from irl_lightning.dp import Dense, FiniteMDP, Kronecker, Sparse, Transitions, as_transitions
from irl_lightning.dp.limits import check_dense
from irl_lightning.dp.transitions import SMALL

MAX_STATES = 200_000


@dataclass(eq=False)
class Grid:
    """S states and the moves between them. A row of `transitions` lacks the chance of ending there."""

    schema: Schema
    states: Tensor  # [S, D] float64, raw units
    available: Tensor  # [S, A] bool
    transitions: Transitions
    unobserved: Tensor  # [S, A] bool: available, but its row is borrowed from the nearest state
    increments: list[float] | None = None  # the probabilities behind `Increments`

    def __len__(self) -> int:
        return len(self.states)

    def locate(self, states: Tensor, strict: bool = True) -> Tensor:
        """The position [n] of each state [n, D]. One that is off the grid raises, or is -1 if not strict."""
        return _locate(self.schema, self.states, states, strict)

    def counts(self, rows: Rows) -> Tensor:
        """The weight of `rows` on each state and action, [S, A]."""
        visits = rows.counts()
        # A state that is only ever a successor has no weight, and need not be on the grid.
        visited = visits.any(1)
        position = self.locate(rows.states[visited])
        return visits.new_zeros(self.available.shape).index_add(0, position, visits[visited])

    def to_plain(self) -> dict[str, Any]:
        return vars(self) | {"schema": self.schema.to_plain(), "transitions": self.transitions.to_plain()}

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> "Grid":
        schema, transitions = Schema.from_plain(plain["schema"]), Transitions.from_plain(plain["transitions"])
        return cls(**{**plain, "schema": schema, "transitions": transitions})


def build_grid(
    transitions: Any, schema: Schema, rows: Rows, cells: Mapping[str, Tensor] | None = None
) -> Grid:
    """The grid for "frequency", an `Increments`, a `Factors`, one matrix per action, or a `FiniteMDP`.

    `cells` are the midpoints of any columns that were binned.
    """
    rows = rows.to("cpu")
    if isinstance(transitions, str):
        if transitions == "learned":
            raise ValueError(
                "Only NNES and SEES take transitions='learned', and this needs a grid of states. Use one of "
                "those; or MLIRL or TDCCP, which need no grid."
            )
        if transitions != "frequency":
            raise ValueError(
                "`transitions` must be 'frequency', an Increments, a Factors, one matrix per action or a "
                f"FiniteMDP (or 'learned', for NNES and SEES); got {transitions!r}."
                f"{suggest(transitions, ['frequency', 'learned'])}"
            )
        return _from_frequencies(schema, rows)
    if isinstance(transitions, Increments):
        return _from_increments(transitions, schema, rows, (cells or {}).get(transitions.column))
    if isinstance(transitions, Factors):
        return _from_factors(transitions, schema, rows)
    if isinstance(transitions, FiniteMDP):
        return _from_mdp(transitions, schema, rows)
    return _from_matrices(in_order(transitions, schema), schema, rows)


def in_order(matrices: Any, schema: Schema) -> Transitions:
    """One matrix per action, given by label or in the schema's order."""
    if isinstance(matrices, Mapping):
        placed = {schema.action_index(label, "transitions"): matrix for label, matrix in matrices.items()}
        if lacking := [label for a, label in enumerate(schema.actions) if a not in placed]:
            raise ValueError(f"`transitions` has no matrix for {listing(lacking)}. Give one for each action.")
        matrices = [placed[a] for a in sorted(placed)]
    return as_transitions(matrices)


def _from_frequencies(schema: Schema, rows: Rows) -> Grid:
    representative, position = distinct(rows.states.numpy())
    if len(representative) > MAX_STATES:
        raise ValueError(
            f"The data has {len(representative):,} distinct states, and transitions='frequency' takes at "
            f"most {MAX_STATES:,}. Bin the state columns, give NNES or SEES transitions='learned', or use an "
            "estimator that needs no transition model, such as GLADIUS, DeepPQR or TDCCP."
        )
    states = rows.states[representative]
    available = _availability(schema, rows, states, position)
    matrices, unobserved = observed_moves(schema, rows, states, position)
    return Grid(schema, states, available, _operator(matrices), unobserved & available)


def _from_increments(spec: Increments, schema: Schema, rows: Rows, cells: Tensor | None) -> Grid:
    states = torch.from_numpy(spec.states(schema, rows, cells))
    position = _locate(schema, states, rows.states)
    available = _availability(schema, rows, states, position)
    probabilities = spec.estimate(schema, rows, position % spec.n_states)
    operator = _operator(spec.matrices(schema, probabilities, len(states)))
    operator = operator.scale_rows(_survival(rows, position, len(states)))
    return Grid(schema, states, available, operator, torch.zeros_like(available), probabilities.tolist())


def _from_factors(spec: Factors, schema: Schema, rows: Rows) -> Grid:
    levels = spec.levels(schema, rows.states)
    factors, borrowed = zip(*(spec.estimate(schema, rows, *each) for each in enumerate(levels)), strict=True)
    states = torch.cartesian_prod(*levels).reshape(-1, len(levels))
    position = _locate(schema, states, rows.states)
    available, survival = (
        _availability(schema, rows, states, position),
        _survival(rows, position, len(states)),
    )
    operator = Kronecker([[factor[a].clone() for factor in factors] for a in range(len(schema.actions))])
    unobserved = torch.zeros_like(available[:1])
    for unseen in borrowed:
        unobserved = (unobserved[:, None] | unseen.T).flatten(0, 1)
    operator = operator if (survival == 1).all() else operator.scale_rows(survival)
    return Grid(schema, states, available, operator, unobserved & available & (survival > 0))


def _from_matrices(operator: Transitions, schema: Schema, rows: Rows) -> Grid:
    _check_action_count(operator.n_actions, schema)
    states = _implied_states(operator.n_states, schema, rows)
    position = _locate(schema, states, rows.states)
    available = _availability(schema, rows, states, position)
    survival = _survival(rows, position, len(states))
    # FiniteMDP checks that the rows in use are probabilities.
    checked = FiniteMDP(
        operator.to("cpu"),
        torch.zeros_like(survival),
        discount=0.0,
        available=available,
        terminal=survival == 0,
        actions=schema.actions,
    ).transitions
    operator = checked if (survival == 1).all() else checked.scale_rows(survival)
    return Grid(schema, states, available, operator, torch.zeros_like(available))


def _from_mdp(mdp: FiniteMDP, schema: Schema, rows: Rows) -> Grid:
    _check_action_count(mdp.n_actions, schema)
    operator, available = mdp.continuation.to("cpu"), mdp.available.cpu()
    if mdp.actions is not None:
        places = [schema.action_index(label, "transitions") for label in mdp.actions]
        if places != sorted(places):
            order = np.argsort(places).tolist()
            operator, available = _reordered(operator, order), available[:, order]
    if mdp.states is None:
        states = _implied_states(mdp.n_states, schema, rows)
    else:
        try:
            states = schema.encode(mdp.states)
        except ValueError as error:
            raise ValueError(f"The `states` of the FiniteMDP do not match the data. {error}") from None
        if len(distinct(states.numpy())[0]) < len(states):
            raise ValueError(
                f"The state columns ({listing(schema.state)}) do not tell the FiniteMDP's states apart. "
                "List all of its state columns in `state`."
            )
    position = _locate(schema, states, rows.states)
    closed = ~available[position[rows.index], rows.action]
    if closed.any():
        raise ValueError(
            f"The data takes the action {schema.actions[int(rows.action[closed][0])]!r} at "
            f"{schema.describe(rows.states[rows.index[closed][0]])}, where the FiniteMDP says that it is "
            "not available. Correct one of the two."
        )
    available = available & _availability(schema, rows, states, position)
    return Grid(schema, states, available, operator, torch.zeros_like(available))


def _reordered(operator: Transitions, order: list[int]) -> Transitions:
    if isinstance(operator, Kronecker):  # its matrices may not fit in memory
        weight = operator.row_weight
        return Kronecker([operator.factors[a] for a in order], None if weight is None else weight[:, order])
    matrices = operator.matrices()
    return _operator([matrices[a] for a in order])


def _operator(matrices: list[sp.csr_array]) -> Transitions:
    if matrices[0].shape[0] <= SMALL:
        return Dense(np.stack([matrix.toarray() for matrix in matrices]))
    return Sparse(matrices)


def _check_action_count(n_actions: int, schema: Schema) -> None:
    if n_actions != len(schema.actions):
        raise ValueError(
            f"`transitions` has {n_actions} actions, but the data has {len(schema.actions)}. "
            f"Give one matrix for each of {listing(schema.actions)}, in that order or by label."
        )


def _implied_states(n_states: int, schema: Schema, rows: Rows) -> Tensor:
    numbered = torch.arange(n_states, dtype=torch.float64)
    if len(schema.state) == 1 and not schema.categories and torch.isin(rows.states, numbered).all():
        return numbered[:, None]
    states = rows.states[distinct(rows.states.numpy())[0]]
    if len(states) != n_states:
        raise ValueError(
            f"`transitions` has {n_states} states, but the data has {len(states)} distinct ones. Number the "
            f"states 0 to {n_states - 1} in one column, or pass a FiniteMDP whose `states` lists them."
        )
    return states


def _availability(schema: Schema, rows: Rows, states: Tensor, position: Tensor) -> Tensor:
    """An action is available unless the data shows it closed every time that it shows the state."""
    check_dense(
        "The finite model's Q",
        {"states": len(states), "actions": len(schema.actions)},
        "Use fewer states, merge rare actions, or use an estimator that needs no transition model.",
    )
    shown = torch.bincount(position, minlength=len(states))[:, None]
    opened = shown.new_zeros(len(states), len(schema.actions)).index_add(0, position, rows.available.long())
    varies = (opened > 0) & (opened < shown)
    if varies.any():
        state, action = varies.nonzero()[0].tolist()
        warnings.warn(
            f"The action {schema.actions[action]!r} is available in some rows with "
            f"{schema.describe(states[state])} and not in others. The finite model takes it to be always "
            f"available there. Add the column {schema.available[action]!r} to `state` to model it.",
            stacklevel=2,
        )
    return (opened > 0) | (shown == 0)


def _survival(rows: Rows, position: Tensor, n_states: int) -> Tensor:
    """The chance [S, A] that the process goes on, for dynamics that do not say when it ends."""
    empty = rows.weight.new_zeros(n_states, rows.available.shape[1])
    total, going = (
        empty.index_add(0, position, rows.counts(rows.weight * mask))
        for mask in (rows.has_next, rows.continues)
    )
    # A pair that was never seen ends the process if its action always does, or its state always does.
    exits = total.any(0) & ~going.any(0)
    dead_ends = total[:, ~exits].any(1) & ~going.any(1)
    return torch.where(total > 0, going / total, (~exits & ~dead_ends[:, None]).double())


def _locate(schema: Schema, grid: Tensor, states: Tensor, strict: bool = True) -> Tensor:
    table, wanted = grid.cpu().numpy(), states.detach().cpu().double().numpy()
    position = _search(table, wanted)
    missing = position < 0
    if missing.any():
        # Fractions lose their last digits in float32 and in some CSV readers.
        position[missing] = _search(_blunt(table), _blunt(wanted[missing]))
    if strict and (position < 0).any():
        raise ValueError(
            f"The state {schema.describe(states[int(position.argmin())])} is not one of the {len(grid):,} "
            "states that the model knows. Use one of those, or fit with `transitions` that cover it."
        )
    return torch.from_numpy(position).to(states.device)


def _search(table: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    keys, queries = sort_keys(table), sort_keys(wanted)
    order = np.argsort(keys, kind="stable")
    position = order[np.searchsorted(keys[order], queries).clip(max=len(keys) - 1)]
    return np.where(keys[position] == queries, position, -1)


def _blunt(values: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.where(values == values.round(), values, values.astype(np.float32))
