"""What a given policy earns, and where it spends its time."""

from typing import Any

import torch
from torch import Tensor

from irl_lightning.dp.convert import as_transitions
from irl_lightning.dp.errors import ConvergenceError
from irl_lightning.dp.mdp import FiniteMDP
from irl_lightning.dp.transitions import TIGHT, Transitions, as_float64


def policy_value(mdp: FiniteMDP, policy: Any, *, start: Tensor | None = None, tol: float = TIGHT) -> Tensor:
    """The value [S] of following `policy` [S, A], its entropy included.

    With a horizon the value is [T, S], and the policy may be [T, S, A]. Without one, an iterative method
    begins at the value `start`, and stops once it has cut the residual by the factor `tol`.
    """
    shape = (mdp.n_states, mdp.n_actions)
    shapes = [shape] if mdp.horizon is None else [shape, (mdp.horizon, *shape)]
    policy = _as_policy(policy, shapes).to(mdp.reward.device)
    if (policy * ~mdp.available).any():
        raise ValueError("`policy` gives a positive probability to an action that is not available.")
    flow = (policy * mdp.reward - mdp.scale * torch.xlogy(policy, policy)).sum(-1)
    if mdp.horizon is None:
        resolvent = mdp.continuation.resolvent(policy, mdp.discount, tol=tol)
        if start is None:
            return resolvent.solve(flow)
        later = (policy * mdp.continuation.expect(start)).sum(1)
        return start + resolvent.solve(flow + mdp.discount * later - start)

    policy, flow = policy.expand(mdp.horizon, -1, -1), flow.expand(mdp.horizon, -1)
    values = [flow[-1]]
    for t in reversed(range(mdp.horizon - 1)):
        values.append(flow[t] + mdp.discount * (policy[t] * mdp.continuation.expect(values[-1])).sum(1))
    return torch.stack(values[::-1])


@torch.no_grad()
def long_run_shares(transitions: Any, policy: Any, start: Any = None) -> Tensor:
    """The share of time [S] spent in each state, from the distribution `start` (uniform by default).

    Mass that ends begins again at `start`. The chain may be periodic or have several absorbing classes.
    One more period moves less than 1e-11 of the mass returned.
    """
    operator = as_transitions(transitions)
    policy = _as_policy(policy, [(operator.n_states, operator.n_actions)]).to(operator.device)
    start = _as_distribution(start, operator.n_states).to(operator.device)
    ending = (policy * (1 - operator.row_sums())).sum(1)
    ending = torch.where(ending > 1e-13, ending, 0.0)

    # Discounted visits tend to the time average as β nears 1, and exist for every chain. Each round
    # removes what is left of the transients; only slow ones need the ill-conditioned later rounds.
    shares = start
    for gap in (1e-4, 1e-6, 1e-8, 1e-10, 1e-12):
        resolvent = operator.resolvent(policy, 1 - gap)
        restarted = resolvent.solve_transposed(start) if ending.any() else start
        for _ in range(4):
            visits = resolvent.solve_transposed(shares)
            shares = (gap * visits + (1 - gap) * (ending @ visits) * restarted / restarted.sum()).clamp(min=0)
            shares = shares / shares.sum()
            moved = operator.push(shares[:, None] * policy) + (ending @ shares) * start
            drift = float((moved - shares).abs().sum())
            if drift < 1e-11:
                return shares
    raise ConvergenceError(
        f"The long-run shares did not settle: a mass of {drift:.1e} still moves each period. "
        "Check that no row of `transitions` sums to more than one."
    )


def _as_policy(policy: Any, shapes: list[Any]) -> Tensor:
    policy = as_float64(policy, "policy").detach()
    if tuple(policy.shape) not in shapes:
        raise ValueError(
            f"`policy` must have shape {' or '.join(map(str, shapes))}, not {tuple(policy.shape)}."
        )
    sums = policy.sum(-1, keepdim=True)
    if not ((policy >= 0).all() and ((sums - 1).abs() < 1e-4).all()):
        raise ValueError("`policy` must hold probabilities that sum to one over the actions of each state.")
    return policy / sums


def _as_distribution(start: Any, n_states: int) -> Tensor:
    start = torch.ones(n_states, dtype=torch.float64) if start is None else as_float64(start, "start")
    if start.shape != (n_states,) or (start < 0).any() or not 0 < start.sum() < torch.inf:
        raise ValueError(
            f"`start` must hold a finite weight ≥ 0 for each of {n_states} states, not all zero."
        )
    return start / start.sum()


def never_ending(transitions: Transitions, available: Tensor) -> Tensor:
    """The states [S] from which no choices lead to an end."""
    ends = (available & (transitions.row_sums() < 1 - 1e-9)).any(1)
    while True:
        wider = ends | (available & (transitions.expect(ends.double()) > 0)).any(1)
        if wider.equal(ends):
            return ~ends
        ends = wider
