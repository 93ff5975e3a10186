"""The schedule decides how long a fit lasts, and which weights it ends with.

In the stage "search" some ids are held out, and a moving average of the weights is scored on them at
intervals. Once that score has stopped improving, "all rows" goes back to the last average that was about as
good as the best, and trains a little more, with the held-out ids too and a falling learning rate.

During the search, the strength of a network's prior falls after each score, and faster while the score gains
nothing. So the held-out ids that choose the weights choose that strength with them, and "all rows"
keeps it.

A model with a value network goes on to train that alone, and holds the ids out again. "values" lasts until
they show that it has settled, and "cooling" lowers the rate once more. The last average is the answer.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Protocol

from torch import Tensor, nn

from irl_lightning.recipe import RECIPE

SEARCH, ALL_ROWS, VALUES, COOLING, DONE = "search", "all rows", "values", "cooling", "done"
LAST_RATE = 0.01  # as a share of the first; a scheduler that multiplies could not come back from zero


@dataclass
class Position:
    """Where a fit stands. It holds plain values and tensors, so that a checkpoint can store it."""

    stage: str = SEARCH
    steps: int = 0
    stage_start: int = 0
    end: int = 0  # the last step of "all rows" or "cooling"
    best: float = math.inf  # the best score, and its step
    best_step: int = 0
    settled: bool = False  # the search has come to its end
    held_loss: float = math.inf  # nats on the held-out choices, before they were trained on
    held_choice: float = math.inf  # the same per row
    calibration: list[Any] = field(default_factory=list)  # their `calibration_sums` at that time
    values_start: int = 0  # the step at which the value network began to train
    values_settled: bool = False
    last_check: list[float] = field(default_factory=lambda: [math.inf] * 2)  # what the values' check noted
    rate: float = 1.0  # the share of the first learning rate that the optimiser now has
    strength: float = 1.0  # what the prior is multiplied by
    chosen_strength: float = 1.0
    average: list[Tensor] = field(default_factory=list)
    chosen: list[Tensor] = field(default_factory=list)  # the last average that had not overfitted
    interrupted: list[Tensor] = field(default_factory=list)  # the weights that a limit cut short


class Listener(Protocol):
    """What a schedule asks of the fit that it steers."""

    def score(self) -> float:
        """Return the loss of the present weights, on the held-out rows if there are any."""

    def on_search_end(self) -> None:
        """Take note of the chosen weights, which are in place, before the held-out rows train too."""

    def on_values_start(self) -> None:
        """Get ready for the values' own stages. The policy's last weights are in place."""

    def values_have_settled(self) -> bool:
        """Say whether "values" may end. It is asked at intervals, with the averaged weights in place."""


class Schedule:
    """Moves a `Position` on, step by step.

    Args:
        parameters: The weights that train.
        manual: The user has taken the optimisation in hand. Given a length too, the weights are then left as
            the optimiser leaves them.
        line_search: Each step solves a convex problem further; the fit ends when one gains nothing.
        size: The number of training observations, against which a change in the score is judged.
        fades: The search also chooses the strength of a prior.
    """

    n_batches, batch_growth = 1, 1.0  # of a pass; and the batch as a multiple of a single device's
    holds_out, held_share = True, 0.0  # whether some ids are held out, and their share of the weight
    fewest_last_steps = 0  # the least length of "all rows"
    backup_steps = 0  # the steps of one backup of the values; 0 if there is no value network
    may_average = True  # false for a network that is too large to keep copies of
    together = True  # the value network trains from the first step, and not only in its own stages
    fixed_steps: int | None = None  # nothing is scored, and the fit takes so many steps unless told otherwise

    def __init__(
        self,
        parameters: list[nn.Parameter],
        *,
        manual: bool,
        line_search: bool,
        size: float,
        fades: bool = False,
    ) -> None:
        self.parameters, self.manual, self.line_search = parameters, manual, line_search
        self.size, self.slack = size, RECIPE.overfit / size
        self.fades, self.position = fades, Position()
        self.begin(1, least=0, limit=None)

    def begin(self, epoch_steps: int, *, least: int, limit: int | None, unchecked: bool = False) -> None:
        """Start or resume. The Trainer asks for at `least` so many more steps, and for `limit` at most.

        An `unchecked` fit could overfit, but has no held-out rows to score.
        """
        position = self.position
        self.tolerance = 1e-11 if self.line_search else RECIPE.gain / self.size
        self.fades &= not unchecked
        self.limit = None if limit is None else position.steps + limit
        # A line search that has converged has nothing left to do with the steps that it is allowed.
        self.least = position.steps + max(least, 0 if self.line_search else limit or 0)
        if self.fixed_steps and limit is None:
            self.least = max(self.least, self.fixed_steps)
        fewest, most = RECIPE.steps_between_scores
        self.interval = min(max(epoch_steps, fewest), most)
        if self.line_search:
            self.interval = 1
        longest = max(RECIPE.most_scores * self.interval, RECIPE.most_epochs * epoch_steps)
        self.most = 100 if self.line_search else longest
        self.averages = self.may_average and not self.line_search and not (self.manual and limit is not None)
        if self.fades and not position.steps:
            position.strength = position.chosen_strength = RECIPE.strength[0]
        if position.interrupted:
            self.set_weights(position.interrupted)
            position.interrupted = []
        if position.stage == DONE and self.least > position.steps:
            self._enter(COOLING if self.has_value_stages else ALL_ROWS, self.least - position.steps)
        position.average = [
            kept.to(own) for kept, own in zip(position.average, self.parameters, strict=False)
        ]

    @property
    def holds_out_now(self) -> bool:
        """Whether the held-out ids are kept out of the present stage's steps."""
        return self.holds_out and self.position.stage != ALL_ROWS

    @property
    def learning(self) -> tuple[bool, bool]:
        """Whether the policy network learns in this stage, and whether the value network does."""
        late = self.position.stage in (VALUES, COOLING)
        return not late, self.backup_steps > 0 and (late or self.together)

    def steps_within(self, length: tuple[int, int]) -> int:
        """Return the shorter of so many passes over the rows and so many steps.

        A larger batch takes fewer steps. With as many steps, it would pass over the rows until it knew them.
        """
        return min(round(length[0] * self.n_batches), length[1])

    def plan_backups(self) -> None:
        """Give a second network stages of its own, which are measured in backups of the values."""
        batches = self.n_batches * self.batch_growth**0.5
        self.backup_steps = max(RECIPE.least_backup_steps, round(batches / RECIPE.backups_per_pass))

    def warm_up(self, since: int) -> float:
        """Return the share of the prior that applies to a network which began to train at this step."""
        return min((self.position.steps - since + 1) / self.steps_within(RECIPE.warm_up), 1.0) ** 2

    @property
    def has_value_stages(self) -> bool:
        """Whether the values get stages of their own. They do not if the user sets rate and length."""
        return self.backup_steps > 0 and self.averages

    @property
    def planned_steps(self) -> int:
        """The steps that the whole fit is now expected to take."""
        position = self.position
        planned = position.steps if position.stage == DONE else position.end
        if position.stage == SEARCH and not self.fixed_steps:
            planned = max(position.steps + 1, position.best_step + self._patience) + self._last_steps
        if position.stage in (SEARCH, ALL_ROWS):
            planned += self._value_steps
        if position.stage == VALUES:
            planned = max(position.stage_start + self._value_steps, position.steps + 1 + self._cooling_steps)
        return min(max(planned, self.least), self.limit or 2**62)

    @property
    def _patience(self) -> int:
        return max(RECIPE.patience * self.interval, self.position.best_step // 4)

    @property
    def _last_steps(self) -> int:
        """The length of "all rows"."""
        if self.fixed_steps:
            return self.least // 4
        return (
            0
            if self.line_search
            else max(2 * self.interval, self.position.best_step // 4, self.fewest_last_steps)
        )

    @property
    def _cooling_steps(self) -> int:
        return RECIPE.cooling_backups * self.backup_steps

    @property
    def _value_steps(self) -> int:
        """The least length of "values" and "cooling" together."""
        return (RECIPE.backups[0] * self.backup_steps + self._cooling_steps) * self.has_value_stages

    def rate_ratio(self) -> float:
        """Return what the learning rate is to be multiplied by after a step."""
        position, before = self.position, self.position.rate
        if position.stage in (ALL_ROWS, COOLING):
            left = (position.end - position.steps) / (position.end - position.stage_start)
            position.rate = max(left, LAST_RATE)
        elif position.stage == VALUES:
            position.rate = 1.0
        return position.rate / before

    def step(self, listener: Listener) -> None:
        """Take note of an optimiser step, after which the average of the weights has been updated."""
        position = self.position
        position.steps += 1
        if position.stage == SEARCH:
            if self.fixed_steps:
                position.settled = True
            elif position.steps % self.interval == 0:
                self._judge(listener.score)
            # Steps to spare are spent here, where what they overfit is thrown away.
            if position.settled and position.steps + self._last_steps + self._value_steps >= self.least:
                self._choose(position.chosen)
                position.strength, position.chosen = position.chosen_strength, []
                listener.on_search_end()
                self._enter(ALL_ROWS, self._last_steps)
        if position.stage == VALUES:
            self._follow_values(listener.values_have_settled)
        if position.stage in (ALL_ROWS, COOLING) and position.steps >= position.end:
            self._choose(position.average)
            position.average = []
            if position.stage == ALL_ROWS and self.has_value_stages:
                listener.on_values_start()
                self._enter(VALUES, 0)
            else:
                position.stage = DONE

    def _enter(self, stage: str, length: int) -> None:
        position = self.position
        position.stage, position.stage_start, position.end = stage, position.steps, position.steps + length

    def _follow_values(self, have_settled: Callable[[], bool]) -> None:
        position, (fewest, most), every = self.position, RECIPE.backups, RECIPE.backups_between_checks
        backups, rest = divmod(position.steps - position.stage_start, self.backup_steps)
        if not rest and backups % every == 0 and backups >= fewest - every:
            with self._averaged():
                position.values_settled = have_settled() and backups >= fewest
        if position.values_settled or backups >= most:
            self._enter(COOLING, max(self._cooling_steps, self.least - position.steps))

    def interrupt(self, on_search_end: Callable[[], None]) -> None:
        """End with the best weights so far, and keep the present ones for a fit that resumes."""
        position = self.position
        position.interrupted = self.copy_weights() if self.averages else []
        stale = position.stage == SEARCH and position.steps >= position.best_step + self.interval
        self._choose(position.chosen if stale and position.chosen else position.average)
        if position.stage == SEARCH:
            on_search_end()

    def _judge(self, score: Callable[[], float]) -> None:
        position = self.position
        with self._averaged():
            now = score()
        if now < position.best - self.tolerance:
            position.best, position.best_step = now, position.steps
        if now < position.best + self.slack:
            position.chosen = [tensor.clone() for tensor in position.average]
            position.chosen_strength = position.strength
        if self.line_search:
            position.settled = position.best_step < position.steps or position.steps >= self.most
        else:
            position.settled = position.steps >= min(position.best_step + self._patience, self.most)
        if self.fades:
            # A strong prior can hold the score still, so only a score that has worsened ends the search.
            position.settled &= now > position.best + self.slack or position.strength <= RECIPE.strength[1]
            fading = RECIPE.fading[position.steps > position.best_step + self.interval]
            position.strength = max(fading * position.strength, RECIPE.strength[1])

    @contextmanager
    def _averaged(self) -> Iterator[None]:
        now = self.copy_weights()
        self._choose(self.position.average)
        yield
        self.set_weights(now)

    def _choose(self, weights: list[Tensor]) -> None:
        if self.averages and weights:
            self.set_weights(weights)

    def copy_weights(self) -> list[Tensor]:
        return [parameter.detach().clone() for parameter in self.parameters]

    def set_weights(self, weights: list[Tensor]) -> None:
        for parameter, weight in zip(self.parameters, weights, strict=True):
            parameter.detach().copy_(weight)
