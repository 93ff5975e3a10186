"""Solvers of the soft Bellman equation, V = σ log Σ_a exp((r_a + βF_a V)/σ)."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from irl_lightning.dp.errors import ConvergenceError
from irl_lightning.dp.limits import check_horizon
from irl_lightning.dp.mdp import FiniteMDP
from irl_lightning.dp.soft import log_policy, soft_value
from irl_lightning.dp.transitions import Transitions, as_float64

Method = Literal["auto", "newton", "value_iteration"]

_MAX_ITER = {"newton": 1000, "value_iteration": 1_000_000}
_ROUNDING = 16 * torch.finfo(torch.float64).eps
# Far from the fixed point, an exact Newton step is no better than a rough one.
_STEP_TOLERANCE = 1e-3
_ENDLESS = (
    "With a discount of 1 the value is infinite: going on for ever pays more than any way of ending. Give "
    "going on a cost, or use a discount below 1."
)


@dataclass(frozen=True)
class Solution:
    """With a finite horizon, each tensor has a leading axis for the period."""

    q: Tensor  # [S, A]; finite, though meaningless, for an unavailable action
    value: Tensor  # [S]
    policy: Tensor  # [S, A]
    residual: float  # the largest absolute Bellman residual
    iterations: int


def solve(
    mdp: FiniteMDP,
    *,
    method: Method = "auto",
    tol: float = 1e-11,
    max_iter: int | None = None,
    start: Any = None,
) -> Solution:
    """The optimal Q, value and policy, differentiable in the reward and in dense transitions.

    Stops when the Bellman residual is below `tol`, or as low as float64 allows for values of that size,
    and raises `ConvergenceError` otherwise. `start` is a first guess of the value. A finite horizon is
    solved by backward induction, whatever the method.
    """
    if method != "auto" and method not in _MAX_ITER:
        raise ValueError(f"`method` must be 'auto', 'newton' or 'value_iteration', not {method!r}.")
    if not 0 < tol < math.inf:
        raise ValueError(f"`tol` must be positive and finite, not {tol}.")
    if max_iter is not None and max_iter < 1:
        raise ValueError(f"`max_iter` must be at least 1, not {max_iter}.")
    if mdp.horizon is not None:
        return _backward_induction(mdp, mdp.horizon)
    if start is not None:
        start = as_float64(start, "start")
        if start.shape != (mdp.n_states,) or not start.isfinite().all():
            raise ValueError(f"`start` must hold one finite value for each of the {mdp.n_states} states.")
    return soft_fixed_point(
        mdp.continuation,
        mdp.reward,
        mdp.discount,
        scale=mdp.scale,
        available=None if mdp.available.all() else mdp.available,
        start=start,
        method=method,
        tol=tol,
        max_iter=max_iter,
    )


def soft_fixed_point(
    transitions: Transitions,
    reward: Tensor,
    discount: float,
    *,
    scale: float = 1.0,
    available: Tensor | None = None,
    start: Tensor | None = None,
    method: Method = "auto",
    tol: float = 1e-11,
    max_iter: int | None = None,
) -> Solution:
    """`solve` without the checks, for inner loops. First and second derivatives are exact."""
    if method == "auto":
        # At β = 1/2 some forty sweeps suffice, which cost less than a few linear solves.
        method = "value_iteration" if discount <= 0.5 else "newton"
    limit = _MAX_ITER[method] if max_iter is None else max_iter

    def backup(value: Tensor) -> Tensor:
        # In this order Q keeps the operator's layout, action by action, in which sums over actions are fast.
        return discount * transitions.expect(value) + reward

    value = reward.new_zeros(len(reward), dtype=torch.float64)
    if start is not None:
        value = start.detach().to(value)
    with torch.no_grad():
        allowed = torch.ones_like(reward, dtype=torch.bool) if available is None else available
        exact = transitions.backward_values(
            lambda at, later: soft_value(reward[at] + discount * later, allowed[at], scale)
        )
        value = value if exact is None else exact
        for iterations in range(limit + 1):
            q = backup(value)
            gap = soft_value(q, available, scale) - value
            residual = float(gap.abs().max())
            if not math.isfinite(residual):
                raise ConvergenceError(
                    "The value function is not finite. The reward holds NaN or infinity, or is too large "
                    "for this `scale`; if it comes from an estimator, try other start values."
                )
            if discount == 1 and float(value.abs().max()) > 1e9 * (scale + float(reward.abs().max())):
                raise ConvergenceError(_ENDLESS)
            goal = max(tol, _ROUNDING * float(value.abs().max()))
            if residual <= goal:
                break
            if iterations == limit:
                other = "" if method == "newton" else ", or use method='newton'"
                raise ConvergenceError(
                    f"The Bellman equation is unsolved after {limit} iterations of {method!r}: the residual "
                    f"is {residual:.1e}, against tol={tol:g}. Raise `max_iter`{other}."
                )
            if method == "newton":
                policy = log_policy(q, available, scale).exp()
                # The last step need only reach the goal.
                rough = max(_STEP_TOLERANCE, 0.1 * goal / residual)
                try:
                    gap = transitions.resolvent(policy, discount, tol=rough).solve(gap)
                except RuntimeError as error:  # each kind of factorisation has its own, for a singular matrix
                    if discount < 1 or isinstance(error, torch.OutOfMemoryError):
                        raise
                    raise ConvergenceError(_ENDLESS) from error
            value = value + gap

    if torch.is_grad_enabled() and (reward.requires_grad or transitions.entries().requires_grad):
        # A Newton step from the fixed point goes nowhere, but its derivative is the implicit one,
        # (I − βF_π)⁻¹ Σ_a π_a ∂r_a. Each further step makes one more order of derivative exact.
        resolvent = transitions.resolvent(log_policy(q, available, scale).exp(), discount)
        for _ in range(2):
            gap = soft_value(backup(value), available, scale) - value
            value = value + resolvent.solve(gap - gap.detach())
        q = backup(value)
    return _solution(q, available, scale, residual, iterations)


def _backward_induction(mdp: FiniteMDP, horizon: int) -> Solution:
    check_horizon(horizon, mdp.n_states, mdp.n_actions)
    q = [mdp.reward]
    for _ in range(horizon - 1):
        next_value = soft_value(q[-1], mdp.available, mdp.scale)
        q.append(mdp.reward + mdp.discount * mdp.continuation.expect(next_value))
    return _solution(torch.stack(q[::-1]), mdp.available, mdp.scale, 0.0, horizon)


def _solution(
    q: Tensor, available: Tensor | None, scale: float, residual: float, iterations: int
) -> Solution:
    q = q.contiguous()
    policy = log_policy(q, available, scale).exp()
    return Solution(q, soft_value(q, available, scale), policy, residual, iterations)
