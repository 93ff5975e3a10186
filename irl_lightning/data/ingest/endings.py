"""Rows that show an episode's last state, and no action."""

import numpy as np

from irl_lightning.data import columns
from irl_lightning.data.columns import among
from irl_lightning.data.ingest.table import Decisions
from irl_lightning.data.ingest.times import one_period


def last_states(
    table: Decisions, group: np.ndarray, time: np.ndarray, lacks_action: np.ndarray
) -> np.ndarray:
    """Find them [N], and fill their blanks from the row before, so that they read as any other row does.

    One comes a period after a choice, and either ends its id or is marked terminal. That mark then moves to
    the choice, which is what ended the process. Ids of -1 and times of NaN are not known.
    """
    layout, found = table.layout, np.zeros(len(group), dtype=bool)
    order = np.flatnonzero((group >= 0) & ~np.isnan(time))
    order = order[np.lexsort((time[order], group[order]))]
    same_id, steps = np.diff(group[order]) == 0, np.diff(time[order])
    follows = same_id & (steps > 0) & one_period(steps, steps[same_id & (steps > 0)].min(initial=np.inf))
    ends = np.full(len(group), np.nan)
    if name := layout["terminal"]:
        known = np.flatnonzero(~columns.is_missing(table.frame[name], labels=False))
        ends[known] = columns.flags(table.frame[name].iloc[known], among(table.where, known))
    before, after = order[:-1], order[1:]
    ended = (ends[after] == 1) | (ends[before] == 1)
    last = follows & lacks_action[after] & ~lacks_action[before] & (ended | ~np.append(same_id[1:], False))
    for column in layout["state"]:  # a state that the process went on to must be known
        last &= ended | ~columns.is_missing(table.frame[column], column in layout["categorical"])[after]
    found[after[last]] = True
    if not last.any():
        return found

    def copy(column: str, rows: np.ndarray) -> None:
        source = np.arange(len(group))
        source[after[rows]] = before[rows]
        table.put(column, table.frame[column].iloc[source])

    for column in {layout["action"], layout["weight"]} - {None}:
        copy(column, last)
    for column in {*layout["state"], *layout["available"].values()} - {*layout["id"], layout["time"]}:
        blank = column not in layout["state"] and columns.is_missing(table.frame[column], labels=False)[after]
        copy(column, last & (ended | blank))
    if name:
        ends[after[last]], ends[before[last & ended]] = ended[last], 1.0
        table.put(name, ends)
    return found
