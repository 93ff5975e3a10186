"""The checked and encoded rows, one per row of the data, before they are collapsed."""

from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from irl_lightning.data.rows import Rows, collapse
from irl_lightning.data.schema import Schema


@dataclass(eq=False)
class Panel(Rows):
    """Rows that are ordered by id and time, and know both."""

    schema: Schema
    group: Tensor  # [N] id codes, 0 to n_groups - 1
    key: Tensor  # [N] a number of 0 or more for the id, which stays the same in any part of the data
    time: Tensor  # [N] float64; dates are counted in months, business days or days since 1970
    cut: Tensor | None = None  # [N] bool: an episode is cut off here, though the row's successor may be known
    outcomes: Tensor | None = None  # [N, k] observed payoffs, such as wages; NaN where one is not seen

    @property
    def n_groups(self) -> int:
        return int(self.group[-1]) + 1 if len(self) else 0

    def period_at(self, time: Tensor) -> Tensor:
        """The period that each time falls in, counted from this panel's earliest."""
        first, length = self.periods
        return ((time - first) / length).round().long()

    @property
    def periods(self) -> tuple[float, float]:
        """The earliest time, be it of a row that was left out, and the length of a period."""
        steps = self.time.diff()[self.continues[:-1] & (self.group.diff() == 0)]
        first = min(float(self.time.min()), self.schema.clock.get("start", torch.inf))
        return first, float(steps.min()) if len(steps) else self.schema.clock.get("period", 1.0)

    def count_ends(self) -> tuple[int, int]:
        """How many rows of positive weight are terminal, and after how many only the record stops."""
        used, cut = self.weight > 0, ~self.has_next if self.cut is None else self.cut | ~self.has_next
        return int((used & self.has_next & ~self.continues).sum()), int((used & cut).sum())

    def as_rows(self) -> Rows:
        """The same rows, in the same order and not collapsed."""
        return Rows(**{f.name: getattr(self, f.name) for f in fields(Rows)})

    def collapse(self, weight: Any = None) -> Rows:
        """Collapse identical transitions. `weight` [N] multiplies each row's own, as in a bootstrap."""
        rows = self.as_rows()
        if weight is not None:
            times = torch.as_tensor(weight, dtype=torch.float64)
            rows = replace(rows, weight=rows.weight * times, held=rows.held * times, first=rows.first * times)
        return collapse(rows)

    def select(self, mask: Any) -> "Panel":
        """The rows where `mask` [N] is true. Each keeps its successor; ids are numbered afresh."""
        mask = torch.as_tensor(mask, dtype=torch.bool)
        group = torch.unique_consecutive(self.group[mask], return_inverse=True)[1]
        rows = vars(self.as_rows().take(mask))
        cut, outcomes = (None if each is None else each[mask] for each in (self.cut, self.outcomes))
        return Panel(
            schema=self.schema,
            **rows,
            group=group,
            key=self.key[mask],
            time=self.time[mask],
            cut=cut,
            outcomes=outcomes,
        )
