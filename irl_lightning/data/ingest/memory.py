"""All the rows, in memory."""

from collections.abc import Callable
from copy import copy

import pandas as pd

from irl_lightning.data.counts import account
from irl_lightning.data.ingest.splits import split
from irl_lightning.data.panel import Panel


class Memory:
    """The training and validation rows, each as a panel and collapsed."""

    def __init__(
        self, whole: Panel, ids: pd.DataFrame, left_out: dict[str, int], val_fraction: float
    ) -> None:
        self._left_out = left_out
        self._divide(whole, ids, val_fraction)

    def with_validation(self, val_fraction: float) -> "Memory":
        """The same rows with a share of the ids set aside. None may be set aside yet."""
        assert self.val_panel is None
        divided = copy(self)
        divided._divide(self.panel, self._ids, val_fraction)
        return divided

    def mapped(self, function: Callable[[Panel], Panel]) -> "Memory":
        """The same split, with a function applied to the training panel and to the validation one."""
        other = copy(self)
        other.panel, other.val_panel = function(self.panel), self.val_panel and function(self.val_panel)
        other._collapse()
        return other

    def _divide(self, whole: Panel, ids: pd.DataFrame, val_fraction: float) -> None:
        self._ids = ids
        self.panel, self.val_panel, self.train_ids, self.val_ids = split(whole, ids, val_fraction)
        self._collapse()

    def _collapse(self) -> None:
        self.schema = self.panel.schema
        self.rows = self.panel.collapse()
        self.val_rows = None if self.val_panel is None else self.val_panel.collapse()
        panel, used = self.panel, self.panel.weight > 0
        self.counts = account(
            used=int(used.sum()),
            held_out=len(self.val_panel or ()),
            zero_weight=int((~used).sum()),
            ids=panel.n_groups,
            transitions=int((panel.has_next & used).sum()),
            ends=panel.count_ends(),
            gaps=self.schema.is_timed
            * int(((panel.group.diff() == 0) & (panel.time.diff() > 0) & ~panel.has_next[:-1]).sum()),
            **self._left_out,
        )
