"""Other values of what the choices cannot test: the anchor's reward and the discount.

Under each pair of them one reward explains the fitted policy π, and its value solves

    V(s) = r*(s) − σ log π(a*|s) + β E[V(s′)|s,a*]

So a counterfactual under another pair needs new values, and no new fit.
"""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

from torch import Tensor

from irl_lightning.estimators.base import Estimator
from irl_lightning.finite.behavioural import departures_of
from irl_lightning.inference.abilities import is_anchored
from irl_lightning.nets.expression import StateFunction
from irl_lightning.settings.arguments import check_discount


class Assumption:
    """An anchor's reward and a discount, which stand in place of those of the fit.

    Args:
        anchor_reward: A number or a formula of the state, or None for a model that has no anchor.

    Attributes:
        columns: The positions of the state columns that the anchor's reward reads.
    """

    def __init__(self, model: Estimator, anchor_reward: float | str | None, discount: float) -> None:
        self.anchor_reward, self.discount = anchor_reward, discount
        self.description, self.columns = f"discount={discount}", set[int]()
        if anchor_reward is not None:
            self._fitted, self._other = (
                StateFunction(each, model.schema, "anchor_rewards", model.anchor)
                for each in (_fitted_anchor_reward(model), anchor_reward)
            )
            self.columns = set(self._other.columns)
            self.description = f"anchor_reward={anchor_reward}, {self.description}"

    def extra(self, states: Tensor) -> Tensor:
        """Return how much more [n] the anchor pays than it did in the fit."""
        if not (reward := self._other(states)).isfinite().all():
            self._other.check(states)
        return reward - self._fitted(states)


def assumptions_of(model: Estimator, anchor_rewards: Any, discounts: Any) -> list[Assumption]:
    """Return every pair of the user's values. A list that is left out holds the fit's own value."""
    if anchor_rewards is None and discounts is None:
        return []
    name, rewards = type(model).__name__, list[Any]([None])
    if is_anchored(model):
        given = _fitted_anchor_reward(model) if anchor_rewards is None else anchor_rewards
        rewards = [_check_reward(each) for each in _several("anchor_rewards", given, "[0, '2 * size']")]
    elif anchor_rewards is not None:
        raise ValueError(
            f"anchor_rewards does not apply, as no anchor pins this {name}'s reward down. Fit again under "
            "each assumption; or fit GLADIUS or DeepPQR, which take an anchor."
        )
    if not model.looks_ahead and not is_anchored(model):
        raise ValueError(f"discounts does not apply, as this {name} does not look ahead. Leave it out.")
    if departures_of(model).is_mistaken:
        raise ValueError("discounts does not apply to agents who make mistakes. Fit again at each discount.")
    factors = [
        _check_discount(each, model)
        for each in _several("discounts", model.discount if discounts is None else discounts, "[0.9, 0.95]")
    ]
    return [
        Assumption(model, reward, discount)
        for reward in dict.fromkeys(rewards)
        for discount in dict.fromkeys(factors)
    ]


def _fitted_anchor_reward(model: Estimator) -> float | str:
    return model.arguments.get("anchor_reward", 0.0)


def _several(argument: str, given: Any, example: str) -> list[Any]:
    given = given.tolist() if hasattr(given, "tolist") else given
    values = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not values or isinstance(given, Mapping):
        raise ValueError(f"{argument} must list one value or more, as in {example}; got {given!r}.")
    return values


def _check_reward(reward: Any) -> float | str:
    if isinstance(reward, str):
        return reward
    if isinstance(reward, bool) or not isinstance(reward, Real):
        raise ValueError(f"Each of anchor_rewards is a number or a formula of the state; got {reward!r}.")
    return int(float(reward)) if float(reward).is_integer() and abs(float(reward)) < 1e15 else float(reward)


def _check_discount(discount: Any, model: Estimator) -> float:
    try:
        return check_discount(discount, allow_one=model.horizon is not None or model.discount == 1)
    except ValueError:
        raise ValueError(f"Each of discounts must be at least 0 and below 1; got {discount!r}.") from None
