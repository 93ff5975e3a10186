"""Agents who weigh everything after today by a further factor b (Laibson 1997; O'Donoghue and Rabin 1999).

They choose by Q = r + b·βE[V(s′)]. A naive agent expects to be patient from tomorrow on, so V is the usual
soft value. A sophisticated one foresees the bias, so V is what those biased choices are worth.
"""

from typing import NamedTuple

from torch import Tensor

from irl_lightning.dp.errors import ConvergenceError
from irl_lightning.dp.soft import log_policy, soft_value
from irl_lightning.dp.transitions import Transitions

MOST_STEPS, TOLERANCE = 200, 1e-11


class PresentBias(NamedTuple):
    """Each method takes the reward, the discounted future βE[V(s′)] and the open actions, all [S, A]."""

    factor: float = 1.0
    naive: bool = False

    def continuation(self, reward: Tensor, ahead: Tensor, allowed: Tensor, scale: float) -> Tensor:
        """Return V [S], as the agent of the period before sees it."""
        if self.naive or self.factor == 1:
            return soft_value(reward + ahead, allowed, scale)
        q = reward + self.factor * ahead
        policy = log_policy(q, allowed, scale).exp()
        return soft_value(q, allowed, scale) + (1 - self.factor) * (policy * ahead).sum(1)

    def weights(self, reward: Tensor, ahead: Tensor, allowed: Tensor, scale: float) -> tuple[Tensor, Tensor]:
        """Return the policy that V foresees, and how much more V gains from a unit of each action's Q."""
        factor = 1.0 if self.naive else self.factor
        policy = log_policy(reward + factor * ahead, allowed, scale).exp()
        return policy, (1 - factor) * policy * (ahead - (policy * ahead).sum(1, keepdim=True)) / scale

    def solve(
        self,
        moves: Transitions,
        reward: Tensor,
        discount: float,
        allowed: Tensor,
        scale: float,
        patient: Tensor,
    ) -> Tensor:
        """Return V [S], by Newton's method from the values of an agent who is `patient`."""
        if self.naive or self.factor == 1:
            return patient
        value = moves.backward_values(
            lambda at, later: self.continuation(reward[at], discount * later, allowed[at], scale)
        )
        value = patient if value is None else value
        for _ in range(MOST_STEPS):
            ahead = discount * moves.expect(value)
            gap = self.continuation(reward, ahead, allowed, scale) - value
            if gap.abs().max() <= TOLERANCE * (1 + value.abs().max()):
                return value
            policy, shift = self.weights(reward, ahead, allowed, scale)
            value = value + moves.resolvent(policy + self.factor * shift, discount).solve(gap)
        raise ConvergenceError(
            f"No plan was found that a sophisticated agent with a present bias of {self.factor:g} would keep "
            "to. Try a factor nearer to 1, naive=True, or a finite horizon."
        )
