"""A finite life: the time column joins the state, and the process ends after the last period."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Life:
    """The periods of a life, in the units of its time `column`.

    Attributes:
        horizon: The number of periods that agents plan for.
        observed: The number of them that the data reach.
        periods: The number that the model has. That is `observed` if it cannot extrapolate to later ones.
    """

    column: str
    first: float
    step: float
    horizon: int
    observed: int
    periods: int

    def time(self, period: float) -> float:
        """Return the time of a period, which counts from 0."""
        return self.first + self.step * period

    def is_last(self, times: Tensor) -> Tensor:
        """Say which of these times lie in the model's last period, or beyond it."""
        return times > self.time(self.periods - 1.5)

    def unseen_end(self) -> str:
        """Say where the data and the life end, if the data end first."""
        last, end = self.time(self.observed - 1), self.time(self.horizon - 1)
        return f"The data end where {self.column} is {last:g}, and life where it is {end:g}." * (last < end)
