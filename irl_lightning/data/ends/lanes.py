"""Finds how many environments take turns in arrays that a vector environment filled step by step."""

import numpy as np
from scipy import fft

from irl_lightning.data.ends.observed import Keyed

LINKED_SHARE = 0.75  # of the rows that must lead to a later row, for the order to count as that of time
MOST_LANES = 2**16
PROBES = 32
COLUMNS = 16
LABEL_ROWS, LABEL_LANES = 8192, 64  # the rows and lags on which states that recur are compared


def lanes_by_links(keys: np.ndarray, next_keys: np.ndarray, ended: np.ndarray) -> int:
    """The distance at which a row's next observation recurs as an observation; 1 if there is none."""

    def broken(lanes: int) -> float:
        going = ~ended[:-lanes]
        return float((next_keys[:-lanes] != keys[lanes:])[going].mean()) if going.any() else 1.0

    most = min(len(keys) // 2, MOST_LANES)
    rows = np.flatnonzero(~ended[: len(keys) - most])
    if most < 2 or len(rows) < 8 or (in_order := broken(1)) < 0.02:
        return 1
    probes = np.random.default_rng(0).choice(rows, PROBES)
    votes = np.sum([keys[row + 1 : row + 1 + most] == next_keys[row] for row in probes], 0)
    best = min((np.argsort(-votes, kind="stable")[:8] + 1).tolist(), key=broken)
    return best if broken(best) < min(1 - LINKED_SHARE, in_order / 3) else 1


def lanes_by_likeness(
    now: Keyed, actions: np.ndarray, ended: np.ndarray, timeouts: np.ndarray
) -> tuple[int, bool]:
    """The number of environments where no next observations show it, and whether it is beyond doubt.

    Environments that run in step reach a time limit in neighbouring rows. And a row is more like the next
    row of its own environment, or foretells it better, than those in between.
    """
    if (lanes := _block(timeouts)) > 1:
        return lanes, True
    lengths = np.diff(np.flatnonzero(ended), prepend=-1)
    limits, spacing = lengths[timeouts[ended]], np.diff(np.flatnonzero(timeouts), prepend=-1)
    # Read row by row, the time limit is always the same.
    if len(limits) > 2 and (limits.min() == lengths.max() or not np.ptp(spacing)):
        return 1, True
    told = _telling_lag(*(each[:LABEL_ROWS] for each in (now.keys, actions, ended)))
    lanes, ratio = told or _nearest_lag(now.cells(now.n_sampled), ended[: now.n_sampled])
    if (block := _block(ended)) > 1 and lanes % block == 0:
        return block, True
    ending = len(np.unique(np.flatnonzero(ended[:-1]) % lanes))
    # Episodes of this length resemble each other.
    if lanes == 1 or (len(lengths) > 2 and (ending == 1 or (lengths == lanes).mean() > 0.5)):
        return 1, True
    return lanes, ratio < 0.25 and ending > 1


def _block(flags: np.ndarray) -> int:
    """The length of the runs in which the flags come, if it is always the same and fits whole steps."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    lengths = edges[1::2] - edges[::2]
    if not len(lengths) or np.ptp(lengths) or (edges % lengths[0]).any() or flags.mean() > 0.5:
        return 1
    return int(lengths[0])


def _telling_lag(keys: np.ndarray, actions: np.ndarray, ended: np.ndarray) -> tuple[int, float] | None:
    """The lag at which a state and action best foretell a state, and a shorter lag's share of that.

    It is None unless states recur, and one lag stands out.
    """
    states, rows = np.unique(keys, return_inverse=True)[1], np.flatnonzero(~ended[:-LABEL_LANES])
    choices = np.unique(states[rows] * (actions.max() + 1) + actions[rows], return_inverse=True)[1]
    if len(rows) < 200 or len(rows) < 5 * choices.max():
        return None
    others = (np.bincount(choices)[choices] - 1).clip(min=1)

    def agreement(outcomes: np.ndarray) -> float:
        """The chance that another row with the same state and action has the same outcome."""
        pairs = np.unique(choices * len(keys) + outcomes, return_inverse=True)[1]
        return float(((np.bincount(pairs)[pairs] - 1) / others).mean())

    by_chance = agreement(np.random.default_rng(0).permutation(states[rows]))
    gains = np.array([agreement(states[rows + lag]) for lag in range(1, LABEL_LANES + 1)]) - by_chance
    lag, margin = int(gains.argmax()) + 1, 0.05 + 1 / np.sqrt(len(rows))
    if gains[0] >= max(gains.min() + margin, 0.7 * gains.max()):
        return 1, 1.0
    if lag == 1 or gains[lag - 1] < margin or (states[rows + lag] == states[rows]).all():
        return None
    # Where states alternate, a multiple of the true lag may do a little better than it.
    lag = int((gains >= 0.7 * gains.max()).argmax()) + 1
    ratio = float(gains[: lag - 1].max(initial=0) / gains[lag - 1])
    return (lag, ratio) if lag > 1 and ratio < 0.5 else None


def _nearest_lag(cells: np.ndarray, ended: np.ndarray) -> tuple[int, float]:
    """The lag at which rows differ least, and their squared difference over the least at a shorter lag."""
    cells = cells[:, cells.std(0) > 0]
    n, most = len(cells), min(len(cells) // 3, MOST_LANES)
    if n < 60 or not cells.size or ended.mean() > 0.5:
        return 1, 1.0
    cells = cells[:, :: -(-cells.shape[1] // COLUMNS)]
    cells, going = (cells - cells.mean(0)) / cells.std(0), ~ended[:, None] * 1.0
    size = fft.next_fast_len(n + most + 1, real=True)

    def lagged(early: np.ndarray, late: np.ndarray) -> np.ndarray:
        spectrum = fft.rfft(early, size, axis=0).conj() * fft.rfft(late, size, axis=0)
        return fft.irfft(spectrum, size, axis=0)[1 : most + 1]

    ones = np.ones((n, 1))
    squares = lagged(going * cells**2, ones) + lagged(going, cells**2) - 2 * lagged(going * cells, cells)
    gaps = squares / lagged(going, ones).clip(min=1)  # [lags, columns]
    total = gaps[:, gaps.min(0) < 1].sum(1)  # a column of noise has 2 at every lag
    lag = int(total.argmin()) + 1
    if lag == 1 or total[lag - 1] < 1e-6:  # nothing moves between rows that repeat exactly
        return 1, 1.0
    # A clock that all the environments share changes only between their steps.
    changes = np.flatnonzero(np.arange(1, n) % lag)
    gaps = gaps[:, (cells[changes + 1] != cells[changes]).any(0) & (gaps.min(0) < 1)]
    total = gaps.sum(1)
    is_smooth = (gaps[0] < 0.7 * gaps[lag - 1]).any() or total[0] < 0.5 * total[lag // 2 - 1]
    swings = lag == 2 and (gaps[0] > 3).any()  # a row foretells the next by being its opposite
    if (
        is_smooth
        or swings
        or total[lag - 1] < 1e-6
        or (ratio := total[lag - 1] / total[: lag - 1].min()) > 0.6
    ):
        return 1, 1.0
    return lag, float(ratio)
