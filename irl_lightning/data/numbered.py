"""What a fit asks of data whose items are no single transitions, such as texts or comparisons.

The fit knows such an item by its number alone: it is a row whose state is that number. So items are shuffled,
shared among processes and held out as rows are, and only a batch spells them out.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from irl_lightning.data.base import DecisionData, Split
from irl_lightning.data.batches import Batches, deal
from irl_lightning.data.ingest.memory import Memory
from irl_lightning.data.ingest.tables import unscaled_schema
from irl_lightning.data.panel import Panel
from irl_lightning.data.rows import Rows


def numbered_panel(weights: Tensor, group: Tensor | None = None, first: int = 0) -> Panel:
    """Return a row for each item, numbered from `first`. Items of one `group` are set aside together."""
    number, weights = torch.arange(len(weights)), weights.double()
    true, group = torch.ones(len(weights), dtype=torch.bool), number if group is None else group
    return Panel(
        schema=unscaled_schema(["item"], {}, ("item",), "item", {}),
        states=first + number.double()[:, None],
        available=true[:, None],
        index=number,
        action=0 * number,
        next_index=number,
        has_next=true,
        continues=~true,
        weight=weights,
        held=0 * weights,
        first=weights,
        group=group,
        key=group,
        time=0 * weights,
    )


def numbers_of(rows: Rows) -> np.ndarray:
    """Return the number of each row's item."""
    return rows.states[rows.index, 0].long().cpu().numpy()


class NumberedData(DecisionData):
    """A subclass calls `number`, and writes `batch_of`, which spells out the items of some rows."""

    evaluation_items: int  # in a batch that is only scored, unless the user has set `batch_size`

    def number(self, items: Panel, val_fraction: float, validation: Panel | None = None) -> None:
        """Take the training items, and either the validation ones or the share of groups to set aside."""
        if val_fraction and validation is not None:
            raise ValueError("`val` and `val_fraction` both give validation rows. Leave one of them out.")
        self._memory = Memory(items, pd.DataFrame({"item": range(items.n_groups)}), {}, val_fraction)
        self._val_rows = self._memory.val_rows if validation is None else validation.as_rows()
        self.start_fit(seed=0, guided=False)

    @property
    def sampled(self) -> bool:
        return False

    @property
    def rows(self) -> Rows:
        return self._memory.rows

    @property
    def panel(self) -> Panel:
        return self._memory.panel

    @property
    def val_rows(self) -> Rows | None:
        return self._val_rows

    @property
    def mass(self) -> float:
        return float(self.rows.weight.sum())

    @property
    def n_train_rows(self) -> int:
        return len(self.rows)

    def load(self, needed_by: str) -> None:
        """The items are always in memory."""

    def panels(self) -> Iterator[Panel]:
        return iter([self.shard.panel])

    def pieces(self, rows: Rows | None) -> list[Rows]:
        """Divide these rows into as many pieces on every process, and return this one's part of each."""
        if rows is None or not len(rows):
            return []
        return self._dealt(rows, -(-len(rows) // (self.batch_size or self.evaluation_items)))

    def _dealt(self, rows: Rows, count: int, shuffle: tuple[int, int] | None = None) -> list[Rows]:
        rank, world = self.place
        return [rows.take(each[rank::world]) for each in deal(torch.arange(len(rows)), count, shuffle)]

    def val_pieces(self) -> Iterator[Rows]:
        return iter(self.pieces(self.val_rows))

    def train_batches(self, n_batches: int, *, seed: int, epoch: int, start: int) -> Iterator[Any]:
        return map(self.batch_of, self._dealt(self.rows, n_batches, (seed, epoch))[start:])

    def ordered_batches(self, split: Split) -> Batches:
        """There are no test items: "test" are the validation ones, or else all of them."""
        rows = self.rows
        if split == "held":
            rows = replace(rows, weight=rows.held).take(rows.held > 0)
        elif split != "predict" and self.val_rows is not None:
            rows = self.val_rows
        pieces = self.pieces(rows)
        return Batches(lambda: map(self.batch_of, pieces), lambda: len(pieces))
