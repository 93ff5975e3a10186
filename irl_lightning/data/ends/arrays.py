"""The ends of transition arrays, whose rows may come from several environments in turn."""

import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from irl_lightning.data.ends.lanes import lanes_by_likeness, lanes_by_links
from irl_lightning.data.ends.moves import above, below
from irl_lightning.data.ends.observed import Keyed
from irl_lightning.data.ends.review import Log, Review
from irl_lightning.data.ends.wording import ARRAYS, Wording
from irl_lightning.data.ingest.splits import MIN_IDS_TO_HOLD

CHAINED_SHARE = 0.9  # of the rows that must lead to the next, for episodes to be traced


class EpisodeEnds(NamedTuple):
    """How each of N rows is read. The masks mean what they do in `Review`."""

    terminal: np.ndarray
    cut: np.ndarray
    unknown: np.ndarray
    unused: np.ndarray  # a reset or padding
    successor: np.ndarray  # the row that holds the next observation, or else the row itself
    owner: np.ndarray  # the row whose id this row takes: a reset belongs to the episode before it
    episode: np.ndarray | None  # numbers from 0, if the order of the rows shows the episodes


def claimed_terminals(flags: Mapping[str, np.ndarray]) -> np.ndarray:
    """The rows that are said to be terminal: `terminals`, or else `dones` less the time limits."""
    if "terminals" in flags:
        return flags["terminals"]
    return flags["dones"] & ~flags["timeouts"] if "timeouts" in flags else flags["dones"]


def read_ends(
    flags: Mapping[str, np.ndarray],
    group: np.ndarray | None,
    now: Keyed,
    after: Keyed | None,
    actions: np.ndarray,
    *,
    either_end: bool = False,
    wording: Wording = ARRAYS,
) -> EpisodeEnds:
    """Check the flags against the ids `group` and the observations.

    With `either_end`, the source is known to flag time limits as it does terminal states.
    """
    n, ended = len(actions), np.logical_or.reduce([flags[name] for name in flags if name != "episode_starts"])
    timeouts = flags.get("timeouts", np.zeros(n, dtype=bool))
    actions = actions if actions.ndim == 1 else np.zeros(n, dtype=int)
    lane = _lanes(group, now, after, actions, ended, timeouts, flags.get("episode_starts"), wording)
    order = np.argsort(lane, kind="stable")
    closes_lane = np.append(np.diff(lane[order]) != 0, True)
    closes_id = np.zeros(n, dtype=bool) if group is None else np.append(np.diff(group[order]) != 0, True)
    flags = {name: each[order] for name, each in flags.items()}
    if "episode_starts" in flags:
        flags["dones"] = above(flags.pop("episode_starts")) & ~closes_lane
        flags["dones"][-1] = not lane.any()
    flagged = claimed_terminals(flags)
    log = Log(
        now[order],
        None if after is None else after[order],
        actions[order],
        flagged,
        timeouts[order] | flags.get("dones", flagged) & ~flagged,
        closes_id,
        closes_lane,
        has_ids=group is not None,
        either_end=either_end,
        by_length=flags.keys() == {"dones"},
    )
    review = Review(log, wording)
    unused = review.resets | review.padding
    stops = review.terminal | review.cut | unused | closes_lane
    # A reset row shows the last observation of the episode before it.
    leads_on = ~stops | (above(review.resets) & review.cut & ~closes_id)
    opens = below(stops) & ~review.resets & ~(review.padding & below(review.padding))
    episode = np.cumsum(opens) if after is None else _traced(log, opens)
    back = np.argsort(order)
    return EpisodeEnds(
        terminal=review.terminal[back],
        cut=review.cut[back],
        unknown=review.unknown[back],
        unused=unused[back],
        successor=order[np.arange(n) + leads_on][back],
        owner=order[np.arange(n) - review.resets][back],
        episode=None if episode is None else episode[back],
    )


def _lanes(
    group: np.ndarray | None,
    now: Keyed,
    after: Keyed | None,
    actions: np.ndarray,
    ended: np.ndarray,
    timeouts: np.ndarray,
    starts: np.ndarray | None,
    wording: Wording,
) -> np.ndarray:
    """Number the environment of each row, whose rows follow each other in time."""
    rows = np.arange(len(ended))
    if group is not None and np.count_nonzero(np.diff(group)) == group.max():  # each id is one run of rows
        return 0 * rows
    if after is not None:
        lane = rows % lanes_by_links(now.keys, after.keys, ended)
        if group is None:
            return lane
        order = np.argsort(lane, kind="stable")
        return lane if np.count_nonzero(np.diff(group[order])) == group.max() else group
    if group is not None:
        return group
    count, sure = lanes_by_likeness(now, actions, ended, timeouts if starts is None else starts)
    if count > 1:
        warnings.warn(wording.message("lanes", sure, n=count), stacklevel=2)
    return rows % count if sure else 0 * rows


def _traced(log: Log, opens: np.ndarray) -> np.ndarray | None:
    """Episode numbers, if the rows are in the order of time and make enough episodes to hold some out."""
    assert log.after is not None
    going = ~(log.flagged | log.timeouts | log.closes_lane)
    linked = going & (log.after.keys == np.roll(log.now.keys, -1))
    episode = np.cumsum(opens | below(going & ~linked))
    in_order = linked.sum() >= CHAINED_SHARE * going.sum()
    return episode if in_order and episode[-1] + 1 >= MIN_IDS_TO_HOLD else None
