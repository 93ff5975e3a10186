"""Plans exactly on finite states: a fixed point for the last regime, and backward induction up to it."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

from torch import Tensor

from irl_lightning.dp import Transitions, log_policy, soft_fixed_point, soft_value
from irl_lightning.planning.timeline import Timeline


class Rules(NamedTuple):
    """What holds in a period."""

    reward: Tensor  # [S, A]
    allowed: Tensor  # [S, A]
    moves: Transitions
    discount: float


class Stage(NamedTuple):
    """The plan for a period."""

    rules: Rules
    future: Tensor  # [S, A] the discounted expectation of the next value
    value: Tensor  # [S]
    policy: Tensor  # [S, A]


def plan_exactly(
    rules: Callable[[bool], Rules], timeline: Timeline, scale: float, guess: Tensor | None
) -> list[Stage]:
    """Return a stage for each period up to `timeline.settled`, the last of which goes on for ever.

    Args:
        rules: Gives those that hold while the change is active, and while it is not.
        guess: Values [S] from which to start the search for the last stage's.
    """
    rules, stages = cache(rules), list[Stage]()
    last = rules(timeline.active(timeline.settled))
    value = soft_fixed_point(
        last.moves, last.reward, last.discount, scale=scale, available=last.allowed, start=guess
    ).value
    for period in range(timeline.settled, -1, -1):
        now = rules(timeline.active(period))
        future = now.discount * now.moves.expect(value)
        value = soft_value(now.reward + future, now.allowed, scale)
        stages.append(Stage(now, future, value, log_policy(now.reward + future, now.allowed, scale).exp()))
    return stages[::-1]
