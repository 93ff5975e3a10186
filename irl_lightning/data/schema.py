"""The schema is what a fitted model must remember of the data: its columns, labels and scaling.

`table_layout` and `tensor_layout` read the two forms in which users give states.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

import irl_lightning.data.table_layout as table_layout
import irl_lightning.data.tensor_layout as tensor_layout
from irl_lightning.data.added import Added
from irl_lightning.data.batch import Observations
from irl_lightning.data.blanks import Blank
from irl_lightning.data.columns import MissingColumnError, by_index
from irl_lightning.data.controls import Controls
from irl_lightning.data.frames import to_pandas, with_names
from irl_lightning.data.labels import Label, find_label, listing, suggest
from irl_lightning.data.lags import Lags
from irl_lightning.data.lives import Life
from irl_lightning.data.long import Long
from irl_lightning.data.players import Players
from irl_lightning.data.table_layout import read_availability
from irl_lightning.data.tensor_layout import CANDIDATES, MASK, Part, cell_names
from irl_lightning.data.tensors.observations import named

_UNCHOSEN = " For one that nobody chose, give the data actions=[...]."


@dataclass(frozen=True)
class Schema:
    """The mapping between the user's table and tensors, in plain values."""

    state: Sequence[str]
    categories: dict[str, tuple[Label, ...]]
    actions: tuple[Label, ...]
    action: str
    available: tuple[str | None, ...]
    mean: tuple[float, ...]
    std: tuple[float, ...]
    time: str = field(default="", compare=False)  # how the time column was read, in words
    # If observations are tensors, and not a table's rows. A state is then all their cells, part after part,
    # in the user's units (0 to 255 for uint8), and `mean` and `std` have an entry for each cell.
    parts: tuple[Part, ...] = ()
    long: Long | None = None  # if the table was long; `state` then names the columns of the wide one
    blanks: dict[str, Blank] = field(default_factory=dict, compare=False)  # of alternatives that were closed
    # The time's "columns", which may be none; their "cycles", if several; and its "unit" and date "format".
    # Also how a "zone" was read, and the "start" and the "period" if the training rows do not show them.
    clock: dict[str, Any] = field(default_factory=dict, compare=False)
    weight_unit: float | None = field(default=None, compare=False)  # sampling weights were divided by this
    # If an action is a vector of numbers. `actions` then holds one label, which stands for all of them.
    controls: Controls | None = None
    players: Players | None = None  # if the table was a game's
    # If the last column is none of the user's `state`, but was added for the estimator.
    added: Added | None = field(default=None, compare=False)
    life: Life | None = None  # if the time is a state column, and the process ends at a horizon
    lags: Lags | None = None  # if a table's state also covers earlier periods
    # For each of `parts`, its largest magnitude if it holds integers, or else None. Empty if none does.
    integers: tuple[int | None, ...] = field(default=(), compare=False)

    @property
    def candidates(self) -> Part | None:
        """The part [K, F] that holds the features of the actions on offer, if there is one."""
        return next((part for part in self.parts if part.role == CANDIDATES), None)

    @property
    def own_state(self) -> Sequence[str]:
        """The columns that the user named as the state."""
        return self.state if self.added is None else self.state[:-1]

    @property
    def own_columns(self) -> list[int] | None:
        """The positions of those columns, or None if there are no others."""
        return None if self.added is None else list(range(len(self.state) - 1))

    @property
    def is_timed(self) -> bool:
        """False for a table that was read without `time`, and so has no transitions."""
        return self.clock.get("columns") != []

    @property
    def action_names(self) -> list[Label]:
        """The labels of the actions, or the names of a continuous action's parts."""
        return list(self.controls.names if self.controls else self.actions)

    @property
    def fits_float32(self) -> bool:
        """Whether float32 keeps every column's variation, which it does not for, say, seconds since 1970."""
        moments = list(zip(self.mean, self.std, strict=True))
        moments += zip(self.controls.mean, self.controls.std, strict=True) if self.controls else ()
        return all(abs(mean) < 1e4 * std and 1e-30 < std < 1e30 for mean, std in moments)

    def encode(self, frame: Any) -> Tensor:
        """States [n, D] in float64 and raw units, categories as codes.

        `frame` is a DataFrame, or a 2-D array of the state columns in order. With `parts`, it may also be
        n observations in their own shape: an array, a tensor or a dict of them.
        """
        if self.parts:
            frame = to_pandas(frame)
            if tensor_layout.are_observations(self, frame):
                return tensor_layout.encode_observations(self, frame)
            if (cells := tensor_layout.plain_cells(self, frame)) is not None:
                return cells
        return table_layout.encode_table(self, self.as_frame(frame))

    def flatten(self, observations: Observations, dtype: torch.dtype = torch.float64) -> Tensor:
        """The states [n, D] of tensors laid out as `parts` says. Nothing is checked."""
        if isinstance(observations, Tensor):
            return observations.reshape(observations.shape[0], len(self.state)).to(dtype)
        tensors = ((observations[str(part.name)], part.size) for part in self.parts)
        return torch.cat([tensor.reshape(tensor.shape[0], size).to(dtype) for tensor, size in tensors], 1)

    def unflatten(self, states: Tensor) -> Observations:
        """The inverse of `flatten`, but for the dtype, which stays that of the states."""
        if not self.parts:
            return states
        cells = states.split([part.size for part in self.parts], 1)
        shaped = [
            each.reshape(states.shape[0], *part.shape) for part, each in zip(self.parts, cells, strict=True)
        ]
        if self.parts[0].name is None:
            return shaped[0]
        return {str(part.name): each for part, each in zip(self.parts, shaped, strict=True)}

    def availability(self, frame: Any) -> Tensor:
        """Which actions are open in each row, [n, A]. A column that is absent means all are."""
        if self.parts and tensor_layout.are_observations(self, frame := to_pandas(frame)):
            if isinstance(frame, Mapping) and MASK in frame:
                return frame[MASK]
            n = len(next(iter(named(tensor_layout.shaped(self, frame)).values())))
            return torch.ones(n, len(self.actions), dtype=torch.bool)
        frame = self.as_frame(frame)
        return torch.from_numpy(read_availability(frame, self.available, by_index(frame)))

    def decode(self, states: Tensor) -> pd.DataFrame:
        """The inverse of `encode`."""
        values = states.detach().cpu().double().numpy()
        columns: dict[str, Any] = {}
        for name, column in zip(self.state, values.T, strict=True):
            if name in self.categories:
                columns[name] = np.array(self.categories[name])[column.round().astype(np.int64)]
            elif np.all((column == column.round()) & (np.abs(column) < 2**53)):
                columns[name] = column.astype(np.int64)
            else:
                columns[name] = column
        return pd.DataFrame(columns)

    def describe(self, state: Tensor) -> str:
        """One state [D] in the user's terms, for messages."""
        if self.parts:
            first = zip(self.state, state[:9].tolist(), strict=False)
            cells = [f"{name}={value:g}" for name, value in first]
        else:
            cells = [f"{name}={column.tolist()[0]!r}" for name, column in self.decode(state[None]).items()]
        return ", ".join(cells[:8]) + (", ..." if len(cells) > 8 else "")

    def action_index(self, label: object, argument: str) -> int:
        """The position of an action that the user named in `argument`."""
        return action_index(label, self.actions, self.action, argument)

    def to_plain(self) -> dict[str, Any]:
        optional = {
            "parts": [part.to_plain() for part in self.parts],
            "integers": list(self.integers),
            "life": self.life and _listed(self.life),
            "lags": self.lags and _listed(self.lags),
            "long": self.long and _listed(self.long),
            "blanks": {name: [fill, list(actions)] for name, (fill, actions) in self.blanks.items()},
            "clock": self.clock,
            "weight_unit": self.weight_unit,
            "controls": self.controls and self.controls.to_plain(),
            "players": self.players and _listed(self.players),
            "added": self.added and self.added.to_plain(),
        }
        return {
            **({"state": list(self.state)} if isinstance(self.state, tuple) else {}),
            "categories": {name: list(labels) for name, labels in self.categories.items()},
            "actions": list(self.actions),
            "action": self.action,
            "available": list(self.available),
            "mean": list(self.mean),
            "std": list(self.std),
            "time": self.time,
        } | {name: value for name, value in optional.items() if value}

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> "Schema":
        parts = tuple(
            Part(each["name"], tuple(each["shape"]), each["uint8"], each.get("role", ""))
            for each in plain.get("parts", [])
        )
        return cls(
            integers=tuple(plain.get("integers", ())),
            life=Life(**plain["life"]) if "life" in plain else None,
            lags=Lags(**_tupled(plain["lags"])) if "lags" in plain else None,
            long=Long(**_tupled(plain["long"])) if "long" in plain else None,
            players=Players(**_tupled(plain["players"])) if "players" in plain else None,
            added=Added.from_plain(plain["added"]) if "added" in plain else None,
            blanks={
                name: Blank(fill, tuple(actions)) for name, (fill, actions) in plain.get("blanks", {}).items()
            },
            clock=dict(plain.get("clock", {})),
            weight_unit=plain.get("weight_unit"),
            controls=Controls.from_plain(plain["controls"]) if "controls" in plain else None,
            state=cell_names(parts) if parts else tuple(plain["state"]),
            categories={name: tuple(labels) for name, labels in plain["categories"].items()},
            actions=tuple(plain["actions"]),
            action=plain["action"],
            available=tuple(plain["available"]),
            mean=tuple(plain["mean"]),
            std=tuple(plain["std"]),
            time=plain.get("time", ""),
            parts=parts,
        )

    def as_frame(self, data: Any) -> pd.DataFrame:
        """A table of the state columns, from whatever `encode` takes."""
        data = to_pandas(data)
        if self.parts and tensor_layout.are_observations(self, data):
            return pd.DataFrame(
                tensor_layout.encode_observations(self, data).numpy(), columns=list(self.state)
            )
        if isinstance(data, Mapping):
            arrays = {name: np.atleast_1d(values) for name, values in data.items()}
            data = pd.DataFrame(
                {name: list(each) if each.ndim > 1 else each for name, each in arrays.items()}
            )
        if self.long is not None and self.is_long(data):
            choices, cells = self.long.arrange(data, self.actions)
            wide = self.long.widen(choices, cells, self.actions)
            return wide.set_index(choices.keys, drop=False) if choices.keys else wide
        if isinstance(data, pd.DataFrame):
            data = data if self.players is None else self.players.widen(data)
            return self._with_added(with_names(data, [*self.state, *filter(None, self.available)]))
        array = data.detach().cpu().numpy() if isinstance(data, Tensor) else np.asarray(data)
        if self.added is not None and array.shape[1:] == (len(self.state) - 1,):
            return self._with_added(pd.DataFrame(array, columns=list(self.own_state)))
        if array.ndim != 2 or array.shape[1] != len(self.state):
            raise ValueError(
                f"States must be a DataFrame or an array of shape (n, {len(self.state)}) with the columns "
                f"{listing(self.state)}; got shape {array.shape}."
            )
        return pd.DataFrame(array, columns=list(self.state))

    def _with_added(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Give a table that lacks the added column the labels which the data had in its states."""
        if self.added is None or (name := self.state[-1]) in frame:
            return frame
        labels = self.categories[name]
        others = table_layout.encode_table(replace(self, state=self.own_state, added=None), frame)
        codes = self.added.codes(others).numpy() * (len(labels) > 1)
        if (codes < 0).any():
            raise MissingColumnError(
                f"The states have no column {name!r}, and the fit does not know its value in "
                f"{by_index(frame)(int(codes.argmin()))}. Add that column, as the training data had it."
            )
        return frame.assign(**{name: np.array(labels, dtype=object)[codes]})

    def is_long(self, table: Any) -> bool:
        return (
            self.long is not None
            and isinstance(table, pd.DataFrame)
            and self.long.is_form_of(table, self.actions)
        )


def _listed(record: Any) -> dict[str, Any]:
    return {name: list(each) if isinstance(each, tuple) else each for name, each in vars(record).items()}


def _tupled(plain: Mapping[str, Any]) -> dict[str, Any]:
    return {name: tuple(each) if isinstance(each, list) else each for name, each in plain.items()}


def with_controls(schema: Schema, controls: Controls) -> Schema:
    """The same states, with a continuous action."""
    name = ", ".join(controls.names)
    return replace(schema, actions=(name,), action=name, available=(None,), controls=controls)


def action_index(label: object, actions: tuple[Label, ...], column: str, argument: str) -> int:
    position = find_label(label, actions)
    if position < 0:
        raise ValueError(
            f"`{argument}` names the action {label!r}, which is never taken in column {column!r}. "
            f"The actions are {listing(actions)}.{suggest(label, actions) or _UNCHOSEN}"
        )
    return position
