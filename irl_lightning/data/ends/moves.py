"""Tests of whether some rows move as the others do, or as a reset does."""

from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from irl_lightning.data.ends.observed import Keyed

FEWEST = 3  # rows that can show a pattern
FAR_SHARE = 0.01  # of ordinary moves that count as far
CHANCE = 1e-5  # a pattern that is likelier than this may be an accident


def below(rows: np.ndarray) -> np.ndarray:
    """Mark the row below each marked row."""
    return np.append(False, rows[:-1])


def above(rows: np.ndarray) -> np.ndarray:
    """Mark the row above each marked row."""
    return np.append(rows[1:], False)


def steps_since(opens: np.ndarray) -> np.ndarray:
    """Count the rows since the last marked row, or since the first row."""
    rows = np.arange(len(opens))
    return rows - np.maximum.accumulate(rows * opens)


class Moves:
    """The first rows of a log, in the order of time. Each method takes masks over the whole log.

    Args:
        now: The observations.
        after: What followed each.
        actions: Their codes, which are all alike if the actions are continuous.
        ordinary: The rows that no flag or id puts at an episode's edge, with which others are compared.
    """

    def __init__(self, now: Keyed, after: Keyed, actions: np.ndarray, ordinary: np.ndarray) -> None:
        self.n = n = now.n_sampled
        self.cells, self.next_cells = now.cells(n), after.cells(n)
        self.now, self.after = pd.factorize(np.append(now.keys[:n], after.keys[:n]))[0].reshape(2, n)
        self.actions, self.ordinary = actions[:n], ordinary[:n]
        self.choice = pd.factorize(self.now * (self.actions.max() + 1) + self.actions)[0]
        # Only the cells that last from step to step can show a jump. Each is measured in its usual step.
        spread, usual = self.cells.std(0), np.full(self.cells.shape[1], np.inf)
        if self.ordinary.sum() >= 10:
            usual = np.sqrt(((self.next_cells - self.cells)[self.ordinary] ** 2).mean(0))
        self._lasting = usual < spread
        self._unit = np.maximum(usual, 0.05 * spread)[self._lasting]
        self.distance = self._between(self.cells, self.next_cells)

    @property
    def has_memory(self) -> bool:
        """Whether an observation tends to be near the one before."""
        return bool(self._lasting.any())

    def reset_at(self, ends: np.ndarray, starts: np.ndarray) -> Literal["same step", "next step"] | None:
        """Tell whether these rows lead to a new start, or the rows below them do; None if neither shows."""
        if (own := ends[: self.n]).sum() < FEWEST:
            return None
        later = below(own) & ~own
        is_free = later.sum() >= 0.9 * own[:-1].sum()  # a reset row never ends an episode
        if self._lead_to(own, starts):
            return "same step"
        if is_free and self._lead_to(later, starts):
            return "next step"
        if is_free and self.jump(later) and self.distance[later].mean() > 2 * self.distance[own].mean():
            return "next step"
        if self.jump(own) or self._surprise(own):
            return "same step"
        return "next step" if is_free and (self.jump(later) or self._surprise(later)) else None

    def jump(self, rows: np.ndarray) -> bool:
        """Whether too many of these rows move further than ordinary rows do."""
        if not self.has_memory or not len(distance := self.distance[rows[: self.n]]):
            return False
        far = int((distance > 1.001 * np.quantile(self.distance[self.ordinary], 1 - FAR_SHARE)).sum())
        return far > 0.15 * len(distance) and bdtrc(far - 1, len(distance), FAR_SHARE) < CHANCE

    def stay_away(self, rows: np.ndarray, starts: np.ndarray) -> bool:
        """Whether these rows move on from where they are, and not back to where their episode began."""
        rows, starts = rows[: self.n], starts[: self.n]
        if rows.sum() < 10:
            return False
        in_runs = (rows & below(rows)).sum() > 0.2 * rows.sum()
        if in_runs and _recur(self.now[starts]) and not np.isin(self.after[rows], self.now[starts]).any():
            return True
        origin = (np.arange(self.n) - steps_since(starts))[rows]
        back, moved = self._between(self.cells[rows], self.cells[origin]), self.distance[rows].mean()
        return self.has_memory and moved < min(0.5 * back.mean(), 2 * self.distance[self.ordinary].mean())

    def stand_out(self, rows: np.ndarray, others: np.ndarray) -> bool:
        """Whether the state or the action tells these rows from the others, as an age or a goal does."""
        rows, others = rows[: self.n], others[: self.n]
        if not rows.any() or not others.any():
            return False
        if _outside(self.cells[rows], self.cells[others]).mean(0).max() >= 0.9:
            return True
        return any(
            _recur(codes[rows]) and np.isin(codes[rows], codes[others]).mean() < 0.1
            for codes in (self.actions, self.choice)
        )

    def lead_nowhere(self, rows: np.ndarray) -> bool:
        """Whether these rows mostly lead to states in which no action is ever taken."""
        if (rows := rows[: self.n]).sum() < 10:
            return False
        if _recur(self.after[rows]) and np.isin(self.after[rows], self.now).mean() < 0.1:
            return True
        return bool(_outside(self.next_cells[rows], self.cells).any(1).mean() >= 0.8)

    def period(self, step: np.ndarray, going: np.ndarray) -> int | None:
        """The number of steps after which these rows always start afresh, if the state does not say when."""
        step, going = step[: self.n], going[: self.n]
        for period in (self._period_of_returns(step, going), self._period_of_jumps(step, going)):
            if period:
                due = going & ((step + 1) % period == 0)
                if not self.stand_out(due, going & ~due):
                    return period
        return None

    def restarts(self, going: np.ndarray) -> np.ndarray:
        """The rows that leap back to near the first observation, if several do and no action is the cause."""
        going, nothing = going[: self.n], np.zeros(0, dtype=int)
        if not self.has_memory or _recur(self.now) or not going.any():
            return nothing
        leaps = going & (self.distance > 4 * np.quantile(self.distance[going], 0.9))
        if leaps.sum() < 5 or not self.forget(leaps):
            return nothing
        before, after = (self._between(each[leaps], self.cells[:1]) for each in (self.cells, self.next_cells))
        is_chosen = self.forget(going & (self.actions == np.bincount(self.actions[leaps]).argmax()))
        return nothing if is_chosen or after.mean() > 0.5 * before.mean() else np.flatnonzero(leaps)

    def _between(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return np.linalg.norm((one - other)[:, self._lasting] / self._unit, axis=1)

    def _lead_to(self, rows: np.ndarray, starts: np.ndarray) -> bool:
        """Whether nearly all these rows lead to a state in which an episode began, as few others do."""
        rows, lands = rows[: self.n], np.isin(self.after, self.now[starts[: self.n]])
        usual = (lands[self.ordinary].sum() + 1) / (self.ordinary.sum() + 2)
        return usual < 0.8 and usual ** rows.sum() < 10 * CHANCE and lands[rows].mean() >= 0.95

    @cached_property
    def _excess(self) -> np.ndarray:
        """The chance of each row's outcome less what its choice would lead one to expect; NaN if unknown."""
        pair = pd.factorize(self.choice * (self.after.max() + 1) + self.after)[0]
        n_pair, n_choice = (np.bincount(codes, self.ordinary)[codes] for codes in (pair, self.choice))
        known = (n_choice >= 10) & np.isin(self.after, self.after[self.ordinary])
        chance = (n_pair - self.ordinary) / (n_choice - self.ordinary).clip(min=1)
        expected = np.bincount(self.choice, chance * self.ordinary)[self.choice] / n_choice.clip(min=1)
        return np.where(known, chance - expected, np.nan)

    def _surprise(self, rows: np.ndarray) -> bool:
        """Whether these rows have outcomes that are rare after the same choices in ordinary rows."""
        excess = self._excess[rows & ~np.isnan(self._excess)]
        if len(excess) < 10:
            return False
        spread = max(excess.std(), np.nanstd(self._excess[self.ordinary]))
        return bool(excess.mean() < -max(0.03, 5 * spread / np.sqrt(len(excess))))

    def forget(self, rows: np.ndarray) -> bool:
        """Whether the place that these rows lead to has nothing to do with the place that they leave."""
        now, after = (each[rows[: self.n]][:, self._lasting] for each in (self.cells, self.next_cells))
        product = ((now - now.mean(0)) * (after - after.mean(0))).mean(0)
        correlation = product / (now.std(0) * after.std(0)).clip(min=1e-12)
        return bool(correlation.mean() < 0.15 + 1.5 / np.sqrt(len(now)))

    def _period_of_returns(self, step: np.ndarray, going: np.ndarray) -> int | None:
        returns = (self.after == self.now[np.arange(self.n) - step])[going]
        if not len(returns) or not 0 < returns.mean() < 0.7:
            return None
        seen, back = np.bincount(step[going] + 1), np.bincount(step[going] + 1, returns)
        for period in np.flatnonzero((seen == back) & (seen > 0))[:1000].tolist():
            due = slice(period, None, period)
            if (
                period > 2
                and (seen[due] == back[due]).all()
                and returns.mean() ** seen[due].sum() < CHANCE**2
            ):
                return period
        return None

    def _period_of_jumps(self, step: np.ndarray, going: np.ndarray) -> int | None:
        if not self.has_memory:
            return None
        rows = np.random.default_rng(0).permutation(np.flatnonzero(going))  # so that ties fall anywhere
        furthest = step[rows[np.argsort(-self.distance[rows], kind="stable")[:20]]] + 1
        for steps in (furthest, furthest[:8], furthest[:4]):
            for period in np.unique(np.gcd.outer(steps, steps)).tolist()[::-1]:
                if period < 3 or (hits := int((steps % period == 0).sum())) < 0.85 * len(steps):
                    continue
                due = going & ((step + 1) % period == 0)
                if bdtrc(hits - 1, len(steps), due.sum() / going.sum()) < CHANCE / 10:
                    usual = np.quantile(self.distance[going & ~due], 1 - FAR_SHARE)
                    if (self.distance[due] > 1.25 * usual).mean() > 0.25 and self.forget(due):
                        return period
        return None


def _recur(codes: np.ndarray) -> bool:
    return len(codes) >= 2 * len(np.unique(codes)) > 0


def _outside(cells: np.ndarray, others: np.ndarray) -> np.ndarray:
    return (cells > others.max(0)) | (cells < others.min(0))
