"""Pacing for work that only watches the training."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter

from lightning.pytorch import Trainer

# Ranks consult the first one's clock about this often at most.
MIN_SECONDS_BETWEEN_LOOKS = 1.0


class Pacer:
    """Lets a job take about `share` of the wall time, starting `delay` seconds from now."""

    def __init__(self, share: float, delay: float = 0.0) -> None:
        self._share = share
        self._looked = perf_counter()
        self._next = self._looked + delay
        self._steps, self._stride, self._next_look = 0, 2, 2

    def due(self) -> bool:
        return perf_counter() >= self._next

    def due_on_all_ranks(self, trainer: Trainer) -> bool:
        """The first rank's answer. Every rank asks after every step, and few of those calls communicate.

        Each time they do, the first rank names the step at which they will next, from the pace so far.
        """
        if trainer.world_size == 1:
            return self.due() and not trainer.should_stop
        self._steps += 1
        if self._steps < self._next_look:
            return False
        now = perf_counter()
        pace = max(now - self._looked, 1e-9) / self._stride
        steps_left = math.ceil(max(self._next - now, MIN_SECONDS_BETWEEN_LOOKS) / pace)
        # Early steps say little about later ones, so the stride at most doubles the count.
        plan = self.due() and not trainer.should_stop, max(2, min(steps_left, self._steps))
        due, self._stride = trainer.strategy.broadcast(plan)
        self._looked, self._next_look = now, self._steps + self._stride
        return due

    @contextmanager
    def running(self) -> Iterator[None]:
        start = perf_counter()
        yield
        self._looked = perf_counter()
        self._next = start + (self._looked - start) / self._share
