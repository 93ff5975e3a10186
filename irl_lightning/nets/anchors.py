"""Which discrete action is the anchor in each state: always the same one, or the one that a column names."""

from collections.abc import Sequence

import torch
from torch import Tensor

from irl_lightning.data import Schema
from irl_lightning.data.batch import Observations, working_dtype
from irl_lightning.data.labels import Label, find_label, listing, suggest
from irl_lightning.nets.constants import Constants


class Anchors(Constants):
    """Called on N observations, it gives the position [N] of each one's anchor among the actions.

    Attributes:
        positions: Those of the K actions that are the anchor somewhere.
        column: The state column that says which of them is, or None.
    """

    keys: Tensor  # [K]: what the column holds for each of those actions
    actions: Tensor  # [K]: the `positions`

    def __init__(
        self,
        positions: Sequence[int],
        schema: Schema | None = None,
        column: int | None = None,
        keys: Sequence[float] = (0.0,),
    ) -> None:
        super().__init__()
        self.positions, self.schema, self.column = list(positions), schema, column
        self.register_constant("keys", torch.tensor(keys, dtype=torch.float64), persistent=False)
        self.register_constant("actions", torch.tensor(positions), persistent=False)

    @classmethod
    def in_column(cls, schema: Schema, name: str, numbers: Sequence[float] | None = None) -> "Anchors":
        """Read them from a state column. If it is numeric, `numbers` are the values that it takes."""
        if schema.controls:
            raise ValueError(
                "anchor_column names discrete actions, and these are continuous. Give an anchor_action."
            )
        if name not in schema.state:
            raise ValueError(
                f"anchor_column {name!r} is not among the state columns. Add it to `state`. It may stay "
                "outside only if irl.fit trains this estimator by itself on a PanelDataModule's wide table."
                f"{suggest(name, schema.state)}"
            )
        labels: Sequence[Label] | None = schema.categories.get(name)
        if labels is None:
            labels = keys = numbers or [each for each in schema.actions if not isinstance(each, str)]
        else:
            keys = range(len(labels))
        positions = [find_label(label, schema.actions) for label in labels]
        if -1 in positions or not positions:
            label = labels[positions.index(-1)] if positions else None
            shown = "numbers" if label is None else f"{label:g}" if type(label) is float else repr(label)
            raise ValueError(
                f"anchor_column {name!r} holds {shown}, which is no action. The actions are "
                f"{listing(schema.actions)}.{suggest(label, schema.actions)}"
            )
        return cls(positions, schema, schema.state.index(name), list(keys))

    @property
    def vary(self) -> bool:
        return len(self.positions) > 1

    def _matches(self, observations: Observations) -> Tensor:
        assert self.schema is not None
        states = self.schema.flatten(observations, working_dtype(observations))
        return states[:, self.column, None] == self.keys.to(states.dtype)

    def index(self, observations: Observations) -> Tensor:
        """Return which of the `positions` [N] is each one's anchor."""
        if self.vary:
            return self._matches(observations).float().argmax(1)
        some = observations if isinstance(observations, Tensor) else next(iter(observations.values()))
        return self.actions.new_zeros(some.shape[0])

    def forward(self, observations: Observations) -> Tensor:
        return self.actions.index_select(0, self.index(observations))

    def named(self, states: Tensor) -> Tensor:
        """Say whether the column holds one of the known anchors in each state."""
        if self.column is None:
            return torch.ones_like(states[:, 0], dtype=torch.bool)
        return self._matches(states).any(1)


def at_positions(table: Tensor, positions: Tensor) -> Tensor:
    """Return one entry [N] from each row of a table [N, A]."""
    return table.gather(1, positions[:, None])[:, 0]
