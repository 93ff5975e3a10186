"""A column of labels that an estimator reads beside the state, such as each row's anchor.

It travels as the state's last column, so that rows, batches and streams need to know nothing of it. The
networks do not take it as an input.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from irl_lightning.data.rows import sort_keys

# The states are remembered if they are so few, and if each has so many rows on average.
MOST_STATES, MOST_CELLS, ROWS_A_STATE = 10_000, 50_000, 5


@dataclass(frozen=True)
class Added:
    """Remembers the column's label in each state of the data, so that a new table need not repeat it.

    Attributes:
        table: The distinct encoded states in sorted order, with the column's code last. It is empty if
            states hardly recur.
    """

    table: tuple[tuple[float, ...], ...] = ()

    @classmethod
    def of(cls, states: Tensor, n_rows: int) -> "Added":
        """Take the distinct encoded states [S, D] of so many rows."""
        few = len(states) <= min(MOST_STATES, n_rows / ROWS_A_STATE) and states.numel() <= MOST_CELLS
        return cls.from_plain({"table": states.unique(dim=0).tolist() if few else []})

    def to_plain(self) -> dict[str, Any]:
        return {"table": [list(state) for state in self.table]}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Added":
        return cls(tuple(map(tuple, plain["table"])))

    @cached_property
    def _array(self) -> np.ndarray:
        return np.array(self.table, dtype=np.float64)

    def codes(self, others: Tensor) -> Tensor:
        """Return the column's code [n] where the other columns are [n, D − 1], or −1 if it is not known."""
        if not self.table:
            return torch.full((len(others),), -1)
        known, wanted = sort_keys(self._array[:, :-1]), sort_keys(others.cpu().numpy())
        at = known.searchsorted(wanted).clip(max=len(known) - 1)
        return torch.from_numpy(np.where(known[at] == wanted, self._array[at, -1], -1)).long()

    def contradicts(self, states: Tensor) -> Tensor:
        """Say which encoded states [n, D] have another label than the data had there."""
        codes = self.codes(states[:, :-1])
        return (codes >= 0) & (codes != states[:, -1].cpu())
