"""The ends of a table's ids. A table's own marks are kept, so a doubtful one draws a warning."""

import numpy as np

from irl_lightning.data.ends.observed import Keyed
from irl_lightning.data.ends.review import Log, Review
from irl_lightning.data.ends.wording import Wording
from irl_lightning.data.panel import Panel


def check_ends(panel: Panel, column: str | None) -> None:
    """Hold the terminal marks in this column, or their absence, against the states and the lengths."""
    if not panel.continues.any() or not panel.states.shape[1]:
        return
    index, stops = panel.index.numpy(), ~panel.has_next.numpy()
    closes_id = np.append(np.diff(panel.group.numpy()) != 0, True) | stops
    log = Log(
        now=Keyed(index, [panel.states], index),
        after=None,
        actions=panel.action.numpy() if panel.action.ndim == 1 else 0 * index,
        flagged=~stops & ~panel.continues.numpy(),
        timeouts=np.zeros_like(stops),
        closes_id=closes_id,
        closes_lane=closes_id,
        has_ids=True,
        time=panel.time.numpy(),
    )
    Review(log, Wording(f"Column {column!r}", repairs=False, is_table=True))
