"""Pacing for work that only watches the training."""

from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter


class Schedule:
    """Lets a job take about `share` of the wall time, starting `delay` seconds from now."""

    def __init__(self, share: float, delay: float = 0.0) -> None:
        self._share = share
        self._next = perf_counter() + delay

    def due(self) -> bool:
        return perf_counter() >= self._next

    @contextmanager
    def running(self) -> Iterator[None]:
        start = perf_counter()
        yield
        self._next = start + (perf_counter() - start) / self._share
