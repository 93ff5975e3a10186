"""Rows with a missing value: which they are, and which links between the other rows they break."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from irl_lightning.data import columns
from irl_lightning.data.counts import MISSING
from irl_lightning.data.ingest.layout import used_columns
from irl_lightning.data.ingest.table import Decisions
from irl_lightning.data.ingest.times import consecutive, one_period
from irl_lightning.data.labels import listing, plain_label
from irl_lightning.data.panel import Panel

LOPSIDED = 0.1  # of the rows of one kind, dropped beyond their due


def missing_cells(frame: pd.DataFrame, layout: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """For each column in use, the rows in which it has no value."""
    labelled = {*layout["id"], layout["action"], *layout["categorical"]}
    labelled |= {name for name in layout["state"] if columns.holds_labels(frame[name])}
    labelled -= {layout["time"]}
    return {name: columns.is_missing(frame[name], name in labelled) for name in used_columns(layout)}


def complete_rows(missing: Mapping[str, np.ndarray], n_rows: int) -> tuple[np.ndarray, dict[str, int]]:
    """Their positions, and how many others there are. A row counts under the first column that it lacks."""
    complete, dropped = np.ones(n_rows, dtype=bool), {}
    for name, lacking in missing.items():
        if count := int((complete & lacking).sum()):
            dropped[MISSING + name] = count
        complete &= ~lacking
    if not complete.any():
        names = listing(name for name, lacking in missing.items() if lacking.any())
        raise ValueError(f"Every row has a missing value, in {names}. Fill them in, or use other columns.")
    return np.flatnonzero(complete), dropped


def ends_between(group: np.ndarray, time: np.ndarray, ends: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Whether an episode ends, if only in a dropped row, from each kept row but the last to the next."""
    order, ends = np.lexsort((time, group)), ends & ~np.isnan(time)
    earlier = np.empty(len(group), dtype=np.int64)
    earlier[order] = np.cumsum(ends[order]) - ends[order]
    return np.diff(earlier[kept]) > 0


def links_around(
    group: np.ndarray, time: np.ndarray, kept: np.ndarray, name: str
) -> tuple[np.ndarray, float]:
    """As `consecutive`, of the kept rows. The dropped ones still help to say how long a period is.

    Args:
        group: [N] id codes of all the rows in the table's order; -1 where the id is missing.
        time: [N], NaN where it is missing.
        kept: The positions of the rows that stay, in order of id and time.
    """
    dated = ~np.isnan(time)
    placed = np.flatnonzero((group >= 0) & dated)
    placed = placed[np.lexsort((time[placed], group[placed]))]
    placed = placed[np.append(True, (np.diff(group[placed]) != 0) | (np.diff(time[placed]) != 0))]
    period = consecutive(time[placed], np.diff(group[placed]) == 0, name)[1]
    follows = (np.diff(group[kept]) == 0) & one_period(np.diff(time[kept]), period)

    # A row without an id may be anyone's, so no link may pass over its time.
    strays = np.sort(time[(group < 0) & dated])
    follows &= np.searchsorted(strays, time[kept[1:]]) <= np.searchsorted(strays, time[kept[:-1]], "right")
    if dated.all():
        return follows, period

    # A row without a time is taken to lie where the table has it, if its id's rows are in order.
    group = _with_neighbours_ids(group, ~dated)
    by_id = np.argsort(group, kind="stable")
    undated_before = np.empty(len(group), dtype=np.int64)
    undated_before[by_id] = np.cumsum(~dated[by_id])
    shuffled = np.isin(group[kept[1:]], np.intersect1d(_shuffled_ids(group, time, by_id), group[~dated]))
    follows &= shuffled | (np.diff(undated_before[kept]) == 0)
    # In shuffled rows it leaves a gap, unless every step that is left passes over such a row.
    if period != 1 and not (follows & ~shuffled).any():
        follows[:] = False
    return follows, period


def _with_neighbours_ids(group: np.ndarray, undated: np.ndarray) -> np.ndarray:
    """A row with neither id nor time belongs to the id on both sides of it."""
    known = pd.Series(group).where(group >= 0)
    above, below = (side.fillna(-1).to_numpy(np.int64) for side in (known.ffill(), known.bfill()))
    return np.where(undated & (above == below), above, group)


def _shuffled_ids(group: np.ndarray, time: np.ndarray, by_id: np.ndarray) -> np.ndarray:
    rows = by_id[~np.isnan(time[by_id])]
    steps = np.diff(time[rows]) * (np.diff(group[rows]) == 0)
    return np.intersect1d(group[rows[1:]][steps > 0], group[rows[1:]][steps < 0])


def warn_of_losses(table: Decisions, kept: np.ndarray, ends: np.ndarray, has_action: np.ndarray) -> None:
    """Warn if the dropped rows are so often terminal, or of one action, that the model changes."""
    lost = np.ones(len(ends), dtype=bool)
    lost[kept] = False
    codes, labels = pd.factorize(table.frame[table.layout["action"]].where(has_action))
    kinds = {"are marked terminal": ends}
    for code in np.unique(codes[lost & has_action])[:100]:
        kinds[f"take the action {plain_label(labels[code])!r}"] = codes == code
    for kind, rows in kinds.items():
        count, gone = int(rows.sum()), int(lost[rows].sum())
        usual = lost[~rows].mean() if count < len(rows) else 1.0
        excess = gone - usual * count
        if gone and (gone == count or excess > max(LOPSIDED * count, 4 * (count * lost.mean()) ** 0.5)):
            warnings.warn(
                f'missing="drop" leaves out {gone:,} of the {count:,} rows that {kind}, against {usual:.0%} '
                "of the others. That changes the model, and not only its precision. Fill those rows in.",
                stacklevel=2,
            )


def warn_of_lost_moves(panel: Panel) -> None:
    """Warn if the dropped rows so often follow one action that the data hardly show where it leads."""
    if panel.schema.controls or not panel.schema.is_timed:
        return
    goes_on = ((panel.group.diff() == 0) & (panel.continues | ~panel.has_next)[:-1]).numpy()
    action, lost = panel.action[:-1].numpy()[goes_on], ~panel.has_next[:-1].numpy()[goes_on]
    counts, gone = np.bincount(action), np.bincount(action, lost)
    usual = (lost.sum() - gone) / np.maximum(len(lost) - counts, 1)
    chance = 4 * np.sqrt(counts * lost.sum() / max(len(lost), 1))
    for code in np.flatnonzero(gone - usual * counts > np.maximum(LOPSIDED * counts, chance))[:1].tolist():
        warnings.warn(
            f'With missing="drop", {int(gone[code]):,} of the {counts[code]:,} moves after the action '
            f"{panel.schema.actions[code]!r} are lost, against {usual[code]:.0%} of the others. Where it "
            "leads is learned from the rest, which may not be like them. Fill in the rows that follow it.",
            stacklevel=2,
        )
