"""What a fitted model must remember of the table: columns, labels and scaling."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from irl_lightning.data.batch import Observations
from irl_lightning.data.columns import Where, by_index, factorise, flags, numbers, require_columns
from irl_lightning.data.frames import to_pandas, with_names
from irl_lightning.data.labels import Label, find_label, listing, suggest


@dataclass(frozen=True)
class Part:
    """One tensor of an observation."""

    name: str | None  # its key, if the observation is a dict
    shape: tuple[int, ...]  # of one observation
    uint8: bool  # networks then get it divided by 255

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(frozen=True)
class Schema:
    """The mapping between the user's table and tensors, in plain values."""

    state: tuple[str, ...]
    categories: dict[str, tuple[Label, ...]]
    actions: tuple[Label, ...]
    action: str
    available: tuple[str | None, ...]
    mean: tuple[float, ...]
    std: tuple[float, ...]
    time: str = field(default="", compare=False)  # how the time column was read, in words
    # If observations are tensors, and not a table's rows. A state is then all their cells, part after part,
    # in the user's units (0 to 255 for uint8), and `state`, `mean` and `std` have an entry for each cell.
    parts: tuple[Part, ...] = ()

    def encode(self, frame: Any) -> Tensor:
        """States [n, D] in float64 and raw units, categories as codes.

        `frame` is a DataFrame, or a 2-D array of the state columns in order.
        """
        frame = self.as_frame(frame)
        require_columns(frame, self.state, "state")
        where = by_index(frame)
        states = np.empty((len(self.state), len(frame)))
        for d, name in enumerate(self.state):
            read = self._codes if name in self.categories else numbers
            states[d] = read(frame[name], where)
        return torch.from_numpy(states.T.copy())

    def flatten(self, observations: Observations) -> Tensor:
        """The states [n, D], in float64, of tensors laid out as `parts` says. Nothing is checked."""
        if isinstance(observations, Tensor):
            return observations.reshape(observations.shape[0], len(self.state)).double()
        tensors = ((observations[str(part.name)], part.size) for part in self.parts)
        return torch.cat([tensor.reshape(tensor.shape[0], size).double() for tensor, size in tensors], 1)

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
        cells = [f"{name}={column.tolist()[0]!r}" for name, column in self.decode(state[None]).items()]
        return ", ".join(cells[:8]) + (", ..." if len(cells) > 8 else "")

    def action_index(self, label: object, argument: str) -> int:
        """The position of an action that the user named in `argument`."""
        return action_index(label, self.actions, self.action, argument)

    def to_plain(self) -> dict[str, Any]:
        parts = [{"name": part.name, "shape": list(part.shape), "uint8": part.uint8} for part in self.parts]
        return {
            "state": list(self.state),
            "categories": {name: list(labels) for name, labels in self.categories.items()},
            "actions": list(self.actions),
            "action": self.action,
            "available": list(self.available),
            "mean": list(self.mean),
            "std": list(self.std),
            "time": self.time,
        } | ({"parts": parts} if parts else {})

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> "Schema":
        return cls(
            state=tuple(plain["state"]),
            categories={name: tuple(labels) for name, labels in plain["categories"].items()},
            actions=tuple(plain["actions"]),
            action=plain["action"],
            available=tuple(plain["available"]),
            mean=tuple(plain["mean"]),
            std=tuple(plain["std"]),
            time=plain.get("time", ""),
            parts=tuple(
                Part(each["name"], tuple(each["shape"]), each["uint8"]) for each in plain.get("parts", [])
            ),
        )

    def as_frame(self, data: Any) -> pd.DataFrame:
        data = to_pandas(data)
        if isinstance(data, Mapping):
            data = pd.DataFrame({name: np.atleast_1d(values) for name, values in data.items()})
        if isinstance(data, pd.DataFrame):
            return with_names(data, [*self.state, *filter(None, self.available)])
        array = data.detach().cpu().numpy() if isinstance(data, Tensor) else np.asarray(data)
        if array.ndim != 2 or array.shape[1] != len(self.state):
            raise ValueError(
                f"States must be a DataFrame or an array of shape (n, {len(self.state)}) with the columns "
                f"{listing(self.state)}; got shape {array.shape}."
            )
        return pd.DataFrame(array, columns=list(self.state))

    def _codes(self, column: pd.Series, where: Where) -> np.ndarray:
        known = self.categories[column.name]
        codes, labels = factorise(column, where)
        positions = [find_label(label, known) for label in labels]
        if -1 in positions:
            code = positions.index(-1)
            hint = suggest(labels[code], known) or f" Its categories are {listing(known)}."
            raise ValueError(
                f"Column {column.name!r} has {labels[code]!r} in {where(int((codes == code).argmax()))}, "
                f"a category that the training data does not have.{hint}"
            )
        return np.array(positions, dtype=np.int64)[codes]


def action_index(label: object, actions: tuple[Label, ...], column: str, argument: str) -> int:
    position = find_label(label, actions)
    if position < 0:
        raise ValueError(
            f"`{argument}` names the action {label!r}, which is never taken in column {column!r}. "
            f"The actions are {listing(actions)}.{suggest(label, actions)}"
        )
    return position


def read_availability(frame: pd.DataFrame, columns: tuple[str | None, ...], where: Where) -> np.ndarray:
    available = np.ones((len(frame), len(columns)), dtype=bool)
    for a, name in enumerate(columns):
        if name is not None and name in frame.columns:
            require_columns(frame, [name], "available")
            available[:, a] = flags(frame[name], where)
    require_an_action(available, columns, where)
    return available


def require_an_action(available: np.ndarray, columns: tuple[str | None, ...], where: Where) -> None:
    stuck = ~available.any(axis=1)
    if stuck.any():
        raise ValueError(
            f"No action is available in {where(int(stuck.argmax()))}: the columns {listing(columns)} "
            "are all false. Correct or drop the row."
        )
