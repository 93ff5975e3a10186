"""When a change holds. Agents learn of it in period 0."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

MOST_PERIODS = 10_000


@dataclass(frozen=True)
class Timeline:
    """A change holds from period `start`, for `duration` periods or else for ever."""

    start: int = 0
    duration: int | None = None

    def __post_init__(self) -> None:
        check_periods("start", self.start, 0)
        if self.duration is not None:
            check_periods("duration", self.duration, 1)

    @property
    def settled(self) -> int:
        """The first period that is like all later ones."""
        return self.start + (self.duration or 0)

    def active(self, period: int) -> bool:
        return period >= self.start and (self.duration is None or period < self.settled)


def check_periods(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= MOST_PERIODS:
        raise ValueError(
            f"{name} must be a whole number of periods from {least} to {MOST_PERIODS:,}; got {value!r}."
        )
    return int(value)
