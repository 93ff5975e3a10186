"""The user's states or observations, checked against what a fitted model can answer."""

import warnings
from collections.abc import Callable, Iterator
from numbers import Integral
from operator import itemgetter
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from irl_lightning.data import Schema, suggest
from irl_lightning.data.batch import apply
from irl_lightning.data.columns import by_index, require_columns
from irl_lightning.data.frames import loose, to_pandas, with_names
from irl_lightning.data.history import table_with_history
from irl_lightning.data.ingest.clock import times_on
from irl_lightning.data.labels import listing
from irl_lightning.data.tensors.observations import named
from irl_lightning.estimators.base import Estimator
from irl_lightning.fitting.anchor_column import check_states
from irl_lightning.fitting.anchors import column_anchors
from irl_lightning.inference.abilities import (
    on_grid,
)
from irl_lightning.inference.offered import joined
from irl_lightning.nets.design import is_flat
from irl_lightning.nets.modes import evaluating

# Bounds the memory that a network's hidden layers, or a table's one-hot inputs, take on a long table.
CHUNK_ROWS = 4096
# Wide states, such as images, come fewer at a time: 32 MB of them in float64.
CHUNK_CELLS = 2**22

T = TypeVar("T")


def chunk_rows(width: int) -> int:
    """How many states of this many cells a model is given at once."""
    return max(min(CHUNK_ROWS, CHUNK_CELLS // max(width, 1)), 1)


def has_images(schema: Schema) -> bool:
    """Whether some part of an observation has two or more axes, so that its cells make no useful table."""
    return not is_flat(schema)


def refuse_images(model: Estimator, what: str, remedy: str) -> None:
    if has_images(model.schema):
        shape = next(part.shape for part in model.schema.parts if not part.is_vector)
        raise ValueError(
            f"{what} needs states that are a table's rows or vectors, and this model's observations have "
            f"shape {shape}. {remedy}"
        )


def are_tensors(schema: Schema, states: Any) -> bool:
    """Whether these are a model's tensor observations, whose answers are arrays, and not a table."""
    return bool(schema.parts) and not isinstance(to_pandas(states), pd.DataFrame)


def in_chunks(model: Estimator, function: Callable[..., Tensor], *tables: Tensor) -> Tensor:
    size = chunk_rows(max(len(model.schema.state), len(model.schema.actions)))
    parts = zip(*(table.split(size) for table in tables), strict=True)
    with evaluating(model):
        return torch.cat([function(*(each.to(model.device) for each in part)).cpu() for part in parts])


def q_and_reward(model: Estimator, states: Tensor, *periods: Tensor) -> tuple[Tensor, ...]:
    """Both [n, A], on the CPU."""
    return in_chunks(model, lambda *part: torch.stack(model(*part), 1), states, *periods).unbind(1)


def in_pieces(schema: Schema, observations: Any, function: Callable[[Any], T]) -> Iterator[T]:
    """`function` of a few tensor observations at a time, so that they are never all in float64 at once."""
    tensors, size = joined(schema, observations), chunk_rows(len(schema.state))
    n = max(len(tensor) if tensor.ndim else 0 for tensor in named(tensors).values())
    if n <= size:
        yield function(tensors)
        return
    for start in range(0, n, size):
        try:
            yield function(apply(itemgetter(slice(start, start + size)), tensors))
        except ValueError as error:
            raise ValueError(f"In observations[{start}:{min(start + size, n)}]: {error}") from None


def compact_states(schema: Schema, states: Any) -> Tensor:
    """The encoded states [n, D]. Those of images are in uint8 or float32, where that loses nothing."""
    if not has_images(schema):
        return schema.encode(states)

    def compact(part: Any) -> Tensor:
        cells = schema.encode(part)
        return next(each for each in (cells.byte(), cells.float(), cells) if each.double().equal(cells))

    return (
        torch.cat(list(in_pieces(schema, states, compact)))
        if are_tensors(schema, states)
        else compact(states)
    )


def as_states(model: Estimator, states: Any) -> pd.DataFrame:
    """A table as a pandas one, with the user's own names for the columns. An array has the state's.

    A long table becomes wide, with a row for each choice.
    """
    if isinstance(states, np.ndarray | Tensor) or are_tensors(model.schema, states):
        return model.schema.as_frame(states)
    frame = to_pandas(states)
    if not isinstance(frame, pd.DataFrame):
        raise ValueError(
            f"states must be a DataFrame with the columns {list(model.schema.state)}, "
            f"not {type(states).__name__}."
        )
    return (
        model.schema.as_frame(frame)
        if model.schema.is_long(frame)
        else table_with_history(model.schema, frame)
    )


def named_states(model: Estimator, states: Any) -> pd.DataFrame:
    """The same, with the state columns spelled as the model has them."""
    return with_names(as_states(model, states), model.schema.state)


def read_states(model: Estimator, states: Any) -> tuple[Tensor, Tensor]:
    """The encoded states [n, D], and which actions they leave open [n, A]."""
    schema, tensors = model.schema, are_tensors(model.schema, states)
    states = states if tensors else as_states(model, states)
    if schema.life and not tensors and (time := schema.life.column) not in with_names(states, [time]):
        raise ValueError(f"With a horizon, the answer depends on {time!r}. Add that column to the states.")
    encoded = schema.encode(states)
    if (anchors := column_anchors(model)) is not None:
        check_states(anchors, encoded, schema.availability(states))
    unknown = (~in_chunks(model, model.knows, encoded)).nonzero().flatten()
    if len(unknown):
        row = int(unknown[0])
        which = f"Row {row if tensors else states.index[row]} ({schema.describe(encoded[row])})"
        count = f"({len(unknown)} of {len(encoded)} rows are)"
        if on_grid(model):
            raise ValueError(
                f"{which} is outside the grid of {len(model.grid):,} states on which this model was solved "
                f"{count}. Drop such rows, or fit with transitions or bins that cover them."
            )
        raise ValueError(
            f"{which} is a state that this tabular model never saw {count}. Drop such rows, or fit a model "
            "that generalises, such as a neural one."
        )
    return encoded, schema.availability(states)


def read_actions(schema: Schema, actions: Any, n: int) -> np.ndarray:
    """The position of each row's action label [n]. A single label serves every row."""
    labels = actions.detach().cpu().numpy() if isinstance(actions, Tensor) else actions
    labels = np.asarray(labels, dtype=None if isinstance(labels, np.ndarray) else object)
    if labels.shape not in ((), (n,), (n, 1)):
        raise ValueError(
            f"actions has shape {labels.shape}; it must be one action label, or have shape ({n},), a label "
            "for each row."
        )
    codes, distinct = pd.factorize(labels.reshape(-1), use_na_sentinel=False)
    positions = np.array([schema.action_index(label, "actions") for label in distinct], dtype=np.int64)
    return np.broadcast_to(positions[codes], (n,))


def at_period(model: Estimator, states: Any, period: int | str | None) -> tuple[Any, int | str | None]:
    """If the time is a state column, put `period` into it. Return the states, and any period that is left."""
    if (life := model.schema.life) is None or period is None:
        return states, period
    table = with_names(as_states(model, states), [life.column])
    if period == life.column:
        return table, None
    if isinstance(period, str):
        require_columns(table, [period], "period")
    periods = table[period] if isinstance(period, str) else pd.Series(period, table.index)
    if not periods.isin(range(life.periods)).all():
        raise ValueError(
            f"period must be a whole number from 0, the earliest time in the data, to {life.periods - 1}."
        )
    return table.assign(**{life.column: life.time(periods)}), None  # type: ignore[arg-type]


def read_periods(model: Estimator, states: pd.DataFrame, period: int | str | None) -> Tensor:
    """Each row's period [n], counted from 0."""
    horizon, states = model.horizon, as_states(model, states)
    if period is None:
        return torch.zeros(len(states), dtype=torch.long)
    if horizon is None:
        raise ValueError("period applies only to a model with a finite horizon. Leave it out.")
    clock, names = model.schema.clock, [period] if isinstance(period, str) else period
    if (
        isinstance(names, list)
        and names
        and list(map(loose, names)) == list(map(loose, clock.get("columns", [])))
    ):
        return _periods_of_times(model, with_names(states, clock["columns"]))
    if isinstance(period, str):
        if not clock and loose(period) == loose(model.schema.time.rpartition(":")[0]):
            warnings.warn(
                f"This run does not record its earliest time, so column {period!r} is read as periods from "
                "0. Fit again to have it read as times.",
                stacklevel=4,
            )
        states = with_names(states, [*model.schema.state, period])
        if period not in states.columns:
            raise ValueError(
                f"period names {period!r}, which is not a column of states.{suggest(period, states.columns)}"
            )
        given = states[period]
    elif isinstance(period, Integral):
        given = pd.Series([period] * len(states))
    else:
        raise ValueError(f"period must be a whole number or the name of a column, not {period!r}.")
    periods = pd.to_numeric(given, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    if (outside := ~np.isin(periods, np.arange(horizon))).any():
        raise ValueError(
            f"period must be a whole number from 0, the earliest time in the data, to {horizon - 1}; "
            f"got {given.tolist()[outside.argmax()]!r}."
        )
    return torch.tensor(periods).long()


def _periods_of_times(model: Estimator, states: pd.DataFrame) -> Tensor:
    """From the data's own time columns."""
    clock, (first, length), where = model.schema.clock, model.findings["periods"], by_index(states)
    require_columns(states, clock["columns"], "period")
    exact = (times_on(states, clock, where) - first) / length
    periods = exact.round()
    if (outside := ~np.isin(periods, np.arange(model.horizon or 0)) | (abs(exact - periods) > 0.25)).any():
        row = int(outside.argmax())
        raise ValueError(
            f"The time in {where(row)} ({listing(states[clock['columns']].iloc[row].tolist())}) is not one "
            f"of the model's {model.horizon} periods: it lies {exact[row]:g} periods after the earliest "
            "time in the data."
        )
    return torch.tensor(periods).long()
