"""Decides how each episode ends. It repairs what the data leave in no doubt, and warns of the rest."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from irl_lightning.data.ends.lanes import LINKED_SHARE
from irl_lightning.data.ends.moves import FEWEST, Moves, above, below, steps_since
from irl_lightning.data.ends.observed import Keyed
from irl_lightning.data.ends.wording import ARRAYS, Wording

PADDING_ROWS = 8  # the fewest rows of zeros that can be an unfilled buffer's


@dataclass
class Log:
    """N rows as the user gave them, but with those of each environment together and in the order of time."""

    now: Keyed
    after: Keyed | None  # None if each row leads to the row below
    actions: np.ndarray  # [N] codes from 0, which are all 0 for continuous actions
    flagged: np.ndarray  # [N] said to be terminal
    timeouts: np.ndarray  # [N] said to be cut off
    closes_id: np.ndarray  # [N] the last row of an id
    closes_lane: np.ndarray  # [N] the row below has nothing to do with this one
    has_ids: bool
    either_end: np.ndarray | bool = False  # the source flags time limits as it does terminal states
    by_length: bool = False  # nothing but the lengths tells the two apart
    time: np.ndarray | None = None  # [N] the calendar, if there is one


class Review:
    """The ends of a log, each a mask [N].

    Attributes:
        terminal: The process ends after the row.
        cut: The record stops after the row, but the process would have gone on.
        unknown: The row's next observation is not the outcome of its action.
        resets: The row is a reset, and no decision.
        padding: The row was never filled.
    """

    def __init__(self, log: Log, wording: Wording = ARRAYS) -> None:
        self.log, self._wording = log, wording
        self.terminal, self.cut = log.flagged.copy(), log.timeouts | log.closes_id
        self.unknown, self.resets, self.padding = np.zeros((3, len(log.flagged)), dtype=bool)
        self._joins = ~log.closes_lane  # the row's next observation is the row below
        if log.after is not None:
            self._joins = self._joins & (log.after.keys == np.roll(log.now.keys, -1))
        self._find_padding()
        self._in_order = self._joins[self._going].sum() >= LINKED_SHARE * self._going.sum()
        if self._in_order and self._going.any() and not self._flags_are_late():
            if not self._find_goal_flags():
                self._find_resets()
            self._find_unmarked_resets()
            self._find_unmarked_terminals()
        if log.by_length:
            self._tell_by_length()
        else:
            self._find_time_limits()
        self.cut = (self.cut | self._breaks) & ~self.terminal & ~self.resets & ~self.padding

    @property
    def _going(self) -> np.ndarray:
        return ~(self.terminal | self.cut | self.log.closes_lane | self.resets | self.padding)

    @property
    def _breaks(self) -> np.ndarray:
        """The ends that only the next observations or the end of the record show."""
        return self._going & ~self._joins | self.log.closes_lane if self._in_order else self.cut

    @property
    def _step(self) -> np.ndarray:
        return steps_since(below(~self._going | self._breaks))

    @cached_property
    def _moves(self) -> Moves:
        log, going = self.log, self._going
        after = log.now[np.roll(np.arange(len(going)), -1)] if log.after is None else log.after
        return Moves(log.now, after, log.actions, going & below(going) & ~above(log.flagged | log.timeouts))

    @cached_property
    def _starts(self) -> np.ndarray:
        """The rows that begin an episode, however the environment resets."""
        return ~below(self._joins | self._going)

    def _report(self, kind: str, rows: np.ndarray, *, sure: bool = False, **facts: int) -> bool:
        """Warn, and return whether the fault is to be repaired."""
        repairs = sure and self._wording.repairs
        warnings.warn(self._wording.message(kind, repairs, n=int(rows.sum()), **facts), stacklevel=2)
        return repairs

    def _are_joined(self, rows: np.ndarray) -> bool:
        """Whether these rows lead to the rows below more often than chance explains."""
        if self.log.after is None or not rows.any() or (share := self._joins[rows].mean()) >= 0.9:
            return True
        shuffled = np.random.default_rng(0).permutation(self.log.now.keys[below(rows)])
        return share >= 0.5 and (self.log.after.keys[rows] == shuffled).mean() < share / 2

    def _find_padding(self) -> None:
        log = self.log
        keys, ended = log.now.keys, log.flagged | log.timeouts
        if log.has_ids or log.now[-1:].cells(1).any():
            return
        blank = (keys == keys[-1]) & (log.actions == log.actions[-1]) & ~ended
        blank &= True if log.after is None else log.after.keys == keys[-1]
        # Counted backwards, no filled row lies between these rows and the end of their environment's.
        padding = blank & (steps_since(below(~blank[::-1])) >= steps_since(log.closes_lane[::-1]))[::-1]
        if padding.sum() < PADDING_ROWS or padding.all():
            return
        # Zero may also be a state in which the agent stays. Then it recurs, and its episode is no longer.
        others = keys[~padding]
        is_alien = keys[-1] not in others and len(np.unique(others)) > len(others) / 2
        longest = steps_since(below(ended | log.closes_lane))[~padding].max() + 1
        is_long = ended.sum() >= FEWEST and padding.sum() > 3 * longest * log.closes_lane.sum()
        if (is_alien or is_long) and self._report("padding", padding, sure=True):
            self.padding = padding
            self.cut |= above(padding)

    def _flags_are_late(self) -> bool:
        flags = (self.log.flagged | self.log.timeouts) & ~self.log.closes_lane
        flags &= ~np.append(True, (flags | self.log.closes_lane)[:-1])
        if (early := above(flags)).sum() < FEWEST:
            return False
        log = self.log
        if log.after is not None and (self._joins[early].mean() < 0.5 or not self._joins[flags].all()):
            is_late = self._joins[flags].all()
        elif log.closes_id[flags].any():
            is_late = False
        elif log.closes_id[early].all():
            is_late = True
        else:
            moves = self._moves
            is_late = (
                moves.reset_at(flags, self._starts) is None and moves.jump(early) and moves.forget(early)
            )
        if is_late:
            self._report("late", flags)
        return bool(is_late)

    def _find_goal_flags(self) -> bool:
        log = self.log
        inner = self.terminal & ~self.cut & ~log.closes_lane
        if inner.sum() < FEWEST or not self._are_joined(inner):
            return False
        inner &= self._joins
        moves, starts = self._moves, self._starts | below(self.cut)
        mode, goes_on = moves.reset_at(inner, self._starts), moves.stay_away(inner, starts)
        if mode == "next step" or (mode and not goes_on) or self._first_episodes_are_shorter():
            return False
        # Where every episode has the one start, a row that leads to it is no sign of going on.
        restarts = len(np.unique(log.now.keys[starts | below(inner)])) == 1
        if not goes_on and (log.after is None or restarts):
            return False
        # The time limit strikes at its usual step, so the flags before it did not restart the clock.
        step = steps_since(below(self.cut | log.closes_lane))
        limit = step == step.max()
        is_timed = log.timeouts.sum() >= FEWEST and limit[log.timeouts].mean() >= 0.9
        sure = goes_on and (is_timed or (log.by_length and log.has_ids))
        if self._report("goal" if goes_on else "goes on", inner, sure=sure):
            self.terminal &= ~(inner | log.timeouts | limit | log.closes_lane & ~log.closes_id)
        return True

    def _first_episodes_are_shorter(self) -> bool:
        """Whether a time limit strikes a row sooner in the episodes that no reset row precedes."""
        ends = (self.log.flagged | self.log.timeouts) & self._joins
        step = self._step
        is_first = self._starts[np.arange(len(step)) - step]
        first, later = step[ends & is_first], step[ends & ~is_first]
        if self.log.after is None or not len(first) or len(later) < FEWEST:
            return False
        return bool(
            (later == later.max()).mean() > 0.5 and first.max() == later.max() - 1 == np.median(first)
        )

    def _find_resets(self) -> None:
        log = self.log
        flags = log.flagged | log.timeouts
        # A reset row may bear the id of either episode.
        ends = (flags | self.cut & ~below(flags)) & ~log.closes_lane & ~self.padding
        if ends.sum() < FEWEST or not self._are_joined(ends):
            return
        ends &= self._joins
        mode = self._moves.reset_at(ends, self._starts)
        if mode == "next step" or (mode is None and self._first_episodes_are_shorter()):
            if self._report("next step", resets := below(ends) & ~flags, sure=True):
                self.resets = resets
        elif mode == "same step" and log.after is not None:
            lost = ends & ~self.terminal
            if log.by_length:
                lost = ends & (self._step == self._step.max())
            if lost.any() and self._report("same step", lost, sure=True):
                self.unknown |= lost

    def _find_unmarked_resets(self) -> None:
        log, step, going = self.log, self._step, self._going & self._joins
        if going.sum() < 20:
            return
        if period := self._moves.period(step, going):
            due = going & ((step + 1) % period == 0)
            if self._report("period", due, sure=True, steps=period):
                self.cut |= due
                self.unknown |= due
        elif not log.has_ids and len(rows := self._moves.restarts(going)):
            self._report("leaps", rows >= 0)

    def _find_unmarked_terminals(self) -> None:
        log = self.log
        stops = (self._breaks | log.closes_id) & ~(log.flagged | log.timeouts | self.resets | self.padding)
        if log.after is None or not stops.any():
            return
        step = self._step
        early = stops & (step < step.max())
        if early.any() and self._moves.lead_nowhere(early):
            self._report("dead ends", early)

    def _find_time_limits(self) -> None:
        log, used = self.log, ~self.resets & ~self.padding
        if self.terminal.sum() < FEWEST or self.terminal.all():
            return
        step = self._step
        for kind, clock in (("time limit", step), ("last period", log.time)):
            if clock is None or not _pile_up(clock[used], self.terminal[used]):
                continue
            rows = self.terminal & (clock == clock[used].max())
            if self._moves.stand_out(rows, self._going):
                return
            # A source that marks every end in `timeouts` says nothing by it.
            if is_told := log.timeouts[rows].mean() > 0.5 and not log.timeouts[self.terminal & ~rows].any():
                rows &= log.timeouts
            sure = is_told or bool((log.either_end & rows).sum() == rows.sum())
            if self._report(kind, rows, sure=sure, steps=int(step[used].max()) + 1):
                self.terminal &= ~rows
                self.cut |= rows
                if log.after is not None and self._joins[rows & ~log.closes_lane].all():
                    self.unknown |= rows & self._joins & ~above(self.resets)
            return

    def _tell_by_length(self) -> None:
        """Take the longest episodes to be cut by a time limit, and the others to end in a terminal state."""
        step = np.where(self.resets | self.padding, -1, steps_since(below(~self._going)))
        longest = step == step.max()
        # Several episodes of the same greatest length show a time limit; one alone may be chance.
        if self.terminal.any() and longest.sum() == 1:
            self._report("dones", longest, steps=int(step.max()) + 1)
        self.cut |= self.terminal & longest
        self.terminal &= ~longest


def _pile_up(clock: np.ndarray, terminal: np.ndarray) -> bool:
    """Whether all who reach the latest time end there, which the earlier rate of ending cannot explain."""
    latest = clock == clock.max()
    if terminal[latest].sum() < FEWEST or terminal[latest].mean() < 0.95 or latest.all():
        return False
    earlier = np.sort(clock[terminal & ~latest])
    recent = ~latest & (clock >= (earlier[-10] if len(earlier) >= 10 else clock.min()))
    rate = (terminal[recent].sum() + 1) / (recent.sum() + 2)
    return bool(rate < 0.8 and rate ** terminal[latest].sum() < 1e-4)
