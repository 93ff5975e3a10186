"""A fitted model under one change: what each way of solving it must provide."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from irl_lightning.inference.change import Change


@dataclass
class Outcome:
    q: Tensor  # [S, A], on the scenario's own states
    state_shares: Tensor  # [S]
    action_shares: Tensor  # [A]
    q_at: Callable[[Tensor, Tensor], Tensor]  # from any states [n, D] and their periods [n]


class Scenario(ABC):
    change: Change
    states: Tensor  # [S, D]; with a horizon, once per period
    available: Tensor  # [S, A], before any ban
    start: Tensor  # [S]: where the ids begin
    method: str  # a sentence for the reader
    resamples = False  # whether it has `nudged`; if not, its transitions count as known

    @abstractmethod
    def solve(self, theta: Tensor) -> Outcome: ...

    def nudged(self, draw: int, size: float) -> "Scenario":
        """The scenario with its rows' counts moved at random, by `size` times their sampling error."""
        raise NotImplementedError

    def availability(self, states: Tensor, stated: Tensor) -> Tensor:
        """Which actions are open at other states, where the user's table says `stated`."""
        return stated

    def doubts(self, outcome: Outcome) -> list[str]:
        """Warnings about an answer that the data hardly support."""
        return []
