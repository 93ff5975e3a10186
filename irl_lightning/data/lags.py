"""A table's history: the columns that show the states and the actions of earlier periods."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

NO_ACTION = "none"  # the last action of a row that follows no other


@dataclass(frozen=True)
class Lags:
    """How a table's state was extended. The present columns come first, then each earlier period's.

    Attributes:
        length: The number of periods that a state covers, the present one included.
        width: The number of state columns that the user named.
        ids: The columns that identify an agent.
        period: The length of a period, in the units of the schema's clock.
    """

    length: int
    width: int
    ids: tuple[str, ...]
    period: float


def check_history(history: Any) -> int:
    """Return the length of a history as a plain number."""
    if isinstance(history, bool) or not isinstance(history, int | np.integer) or history < 1:
        raise ValueError(
            f"`history` must be a whole number of 1 or more: the periods that a state covers, the present "
            f"one included. Got {history!r}."
        )
    return int(history)


def lag_name(column: str, lag: int) -> str:
    return f"{column}_lag{lag}"


def windows(previous: Tensor, length: int) -> Tensor:
    """Return each row's last rows [N, length], from the row itself backward.

    Args:
        previous: The row before each row [N], or the row itself if it follows none. Such a row then repeats.
    """
    rows = [torch.arange(len(previous))]
    for _ in range(length - 1):
        rows.append(previous[rows[-1]])
    return torch.stack(rows, 1)


def with_lags(states: Tensor, actions: Tensor, previous: Tensor, length: int, no_action: float) -> Tensor:
    """Put the earlier periods' states [N, D] and actions [N, K] beside each row's own state."""
    rows, columns = windows(previous, length).T, [states]
    for later, earlier in pairwise(rows):
        columns += [states[earlier], actions[earlier].masked_fill((later == earlier)[:, None], no_action)]
    return torch.cat(columns, 1)
