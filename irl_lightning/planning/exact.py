"""Plans exactly on finite states: a fixed point for the last regime, and backward induction up to it."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

from torch import Tensor

from irl_lightning.dp import Transitions, log_policy, soft_fixed_point
from irl_lightning.dp.present_bias import PresentBias
from irl_lightning.planning.timeline import Timeline

NO_BIAS = PresentBias()


class Rules(NamedTuple):
    """What holds in a period."""

    reward: Tensor  # [S, A]
    allowed: Tensor  # [S, A]
    moves: Transitions
    discount: float
    believed: Transitions | None = None  # the moves that agents plan by, if those are not the real ones


class Stage(NamedTuple):
    """The plan for a period."""

    rules: Rules
    future: Tensor  # [S, A] the discounted expectation of the next value
    value: Tensor  # [S]
    policy: Tensor  # [S, A]


def plan_exactly(
    rules: Callable[[bool], Rules],
    timeline: Timeline,
    scale: float,
    guess: Tensor | None,
    bias: PresentBias = NO_BIAS,
) -> list[Stage]:
    """Return a stage for each period up to `timeline.settled`, the last of which goes on for ever.

    Args:
        rules: Gives those that hold while the change is active, and while it is not.
        guess: Values [S] from which to start the search for the last stage's.
    """
    rules, stages = cache(rules), list[Stage]()
    last = rules(timeline.active(timeline.settled))
    moves = last.believed or last.moves
    value = soft_fixed_point(
        moves, last.reward, last.discount, scale=scale, available=last.allowed, start=guess
    ).value
    value = bias.solve(moves, last.reward, last.discount, last.allowed, scale, value)
    for period in range(timeline.settled, -1, -1):
        now = rules(timeline.active(period))
        ahead = now.discount * (now.believed or now.moves).expect(value)
        value, future = bias.continuation(now.reward, ahead, now.allowed, scale), bias.factor * ahead
        stages.append(Stage(now, future, value, log_policy(now.reward + future, now.allowed, scale).exp()))
    return stages[::-1]
