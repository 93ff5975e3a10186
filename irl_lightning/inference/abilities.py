"""What a fitted model can do. Inference asks these questions, and never what class a model is."""

from typing import Any, Protocol, TypeGuard, runtime_checkable

from torch import Tensor

from irl_lightning.estimators.base import Estimator
from irl_lightning.estimators.structural.base import Structural
from irl_lightning.fitting.anchors import anchors_vary, has_anchor
from irl_lightning.inference.errors import has_errors


@runtime_checkable
class HasGrid(Protocol):
    """A model that can be solved again, exactly, on a finite grid of states."""

    def problem(self, grid: Any, counts: Tensor) -> Any: ...


@runtime_checkable
class HasBasis(Protocol):
    """A model with features [n, p] of the state, on which expectations can be regressed."""

    def basis(self, states: Tensor) -> Tensor: ...


@runtime_checkable
class HasImpliedReward(Protocol):
    """A model whose Q implies a reward of its own, as IQ-Learn's does."""

    def implied_reward(self, states: Tensor) -> Tensor: ...


@runtime_checkable
class HasParameters(Protocol):
    """A model that estimates named parameters by a method that gives them standard errors."""

    def infer(self) -> Any: ...


@runtime_checkable
class JudgesComparisons(Protocol):
    """A model that is scored on comparisons, and not on choices."""

    def judge(self, data: Any) -> dict[str, float]: ...


def on_grid(model: Estimator) -> TypeGuard[Structural]:
    """Say whether the model has a grid. It then has the members of `Structural`."""
    return isinstance(model, HasGrid) and getattr(model, "futures", None) is None


def is_anchored(model: Estimator) -> bool:
    """Say whether its reward is of free form, and pinned down by an anchor that we can find."""
    found = (
        model.anchor is not None or anchors_vary(model) or (bool(model.schema.controls) and has_anchor(model))
    )
    return found and isinstance(model, HasBasis) and not has_errors(model)


def has_splines(model: Estimator) -> bool:
    """Say whether its basis is rich enough to span a reward of few columns, whatever its network learned."""
    return getattr(getattr(model, "reward_model", None), "closed_form", None) is not None


def require_one_reward(model: Estimator, what: str) -> None:
    """Refuse a model that has not one reward of a single agent's state and action."""
    if not model.tabulates and what not in model.still_applies:
        raise ValueError(f"{what} does not apply to {model.instead}")


def require_states(model: Estimator, what: str) -> None:
    """Refuse a model that answers for whole trips, and not at given states; or that lacks this answer."""
    if not model.has_policy and what in ("q", "policy", "value", "act"):
        raise ValueError(
            f"This {type(model).__name__} has a reward and no {what}, since it saw nobody choose. Train an "
            "agent in irl.RewardWrapper, or fit with `demonstrations`."
        )
    if model.data_kind == "routes":
        require_one_reward(model, what)
