"""Searches for the reward on a grid that minimises an estimator's own loss, in rounds of L-BFGS."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from irl_lightning.dp import ConvergenceError
from irl_lightning.finite.pinning import identify
from irl_lightning.finite.problem import Problem
from irl_lightning.nets.free_reward import FreeReward
from irl_lightning.parametric.estimation import UtilityForm
from irl_lightning.settings.arguments import (
    UtilityArgument,
    check_option,
)
from irl_lightning.stats.likelihood import contrasts, logit_derivatives

MAX_ROUNDS = 100
ROUND_ITERATIONS = 20  # of L-BFGS
# Nats gained in a round. A network's float32 blurs anything finer than its tolerance.
TOLERANCE, NETWORK_TOLERANCE = 1e-4, 0.05

RewardLoss = Callable[[Tensor], Tensor]  # the reward [S, A] -> a loss in nats


def whitening(information: Tensor) -> Tensor:
    """Return W with Wᵀ·information·W = I, whatever the parameters' units; it leaves flat directions alone."""
    diagonal = information.diagonal()
    units = torch.where(diagonal > 0, diagonal.rsqrt(), 0.0)
    values, vectors = torch.linalg.eigh(information * units * units[:, None])
    return units[:, None] * vectors * torch.where(values > 1e-12, values.rsqrt(), 0.0)


def descend(loss: Callable[[], Tensor], leaves: Sequence[Tensor]) -> float:
    """Run a round of L-BFGS on the leaves, in place, and return how far the loss fell."""
    optimizer = torch.optim.LBFGS(leaves, max_iter=ROUND_ITERATIONS, line_search_fn="strong_wolfe")
    before = float(loss())

    def closure() -> float:
        optimizer.zero_grad()
        try:
            trial = loss()
        except ConvergenceError:
            trial = torch.tensor(torch.nan)
        if not trial.isfinite():  # the line search backs away from a high wall, but not from NaN
            return 2 * abs(before) + 1e3
        trial.backward(inputs=list(leaves))
        return float(trial.detach())

    optimizer.step(closure)
    optimizer.zero_grad()
    return before - float(loss())


class RewardSearch:
    """Takes the place of an `Estimation`, for a reward that may have a free form and gets no standard errors.

    The estimator's `round_loss(current)` gives a round's loss under the last round's optimal policy, and any
    further leaves to train. Its `theta` holds the utility's parameters, or a free reward's last layer. Q is
    the exact soft solution of the reward that is found.
    """

    def __init__(
        self,
        utility: UtilityArgument | None,
        parameters: dict[str, float] | None,
        fixed: dict[str, float] | None,
        reward: str | nn.Module,
        state_only: bool,
    ) -> None:
        self.form = None if utility is None else UtilityForm(utility, parameters, fixed)
        self.state_only = state_only
        check_option("reward", reward, ["linear", "neural"], module=True)
        if not isinstance(state_only, bool):
            raise ValueError(f"state_only must be True or False, not {state_only!r}.")
        if utility is None and (parameters or fixed):
            raise ValueError("parameters and fixed belong to a utility. Give one, or leave them out.")
        if utility is not None and reward != "linear":
            raise ValueError("utility and reward each give the reward's form. Leave one of them out.")

    def build(self, model: Any) -> None:
        if self.form is None:
            model.utility = FreeReward(model.free_form.value, model.schema, model.scale, self.state_only)
        else:
            model.utility = self.form.make(model.schema)
            if not model.utility.names:
                raise ValueError("The utility has nothing to estimate. Name a free parameter in parameters.")
        model.register_empty("theta")

    def reset(self, model: Any) -> None:
        self.details: dict[str, Any] = {}
        grid = model.grid
        self._found: dict[str, Any] = {"identification": "", "pinned_by": "nothing", "converged": False}
        if isinstance(model.utility, FreeReward):
            self._precision = model.utility.eval().prepare(grid.states[model.counts.any(1)])
            if not self._weights(model):
                model.theta = torch.zeros_like(self._precision)
            elif not model.warm:  # under a last layer of zero, the network would get no gradient
                model.theta = 0.01 * torch.randn_like(self._precision)
            return
        # A linear utility's start values cannot help, and may make every choice certain.
        model.theta = model.utility.start * (not model.utility.linear)
        self._precision = torch.zeros_like(model.theta)
        if self.state_only:
            offset, features = model.utility.linearise(grid.states)
            if contrasts(torch.cat([offset[..., None], features], 2)).any():
                raise ValueError(
                    "state_only=True, but the utility differs between actions. Give every action the same "
                    "formula, or leave state_only out."
                )

    def _weights(self, model: Any) -> list[Tensor]:
        return [weight for weight in model.utility.parameters() if weight.requires_grad and weight.numel()]

    def solve(self, model: Any) -> None:
        problem = model.problem(model.grid, model.counts * model.rescale)
        tolerance, rounds, gain = NETWORK_TOLERANCE if self._weights(model) else TOLERANCE, 0, np.inf
        model.q_table = problem.solve(model.theta)
        while rounds < MAX_ROUNDS and gain >= tolerance:
            rounds, gain = rounds + 1, self._round(model, problem)
            model.q_table = problem.solve(model.theta)
        optimal = problem.under(problem.log_policy(model.q_table))
        found = identify(optimal, model.theta, self.state_only)
        self._found = found | {
            "converged": found["converged"] and gain < tolerance,
            "warnings": [*found.get("warnings", []), *model.check_moves(optimal)],
            "details": {"Rounds": rounds} | self.details,
        }

    def _round(self, model: Any, problem: Problem) -> float:
        current, weights = problem.under(problem.log_policy(model.q_table)), self._weights(model)
        # With β near 1, some directions of θ move the choices thousands of times more than others.
        _, information = logit_derivatives(
            model.q_table,
            contrasts(current.slopes(model.theta)),
            problem.counts,
            problem.available,
            model.scale,
        )
        axes = whitening(information + self._precision.diag())
        step = torch.zeros_like(model.theta, requires_grad=True)
        objective, own = model.round_loss(current)

        def loss() -> Tensor:
            theta = model.theta + axes @ step
            prior = self._precision @ theta.square() + sum(weight.square().sum() for weight in weights)
            return objective(problem.reward(theta)) + prior / 2

        gain = descend(loss, [step, *own, *weights])
        model.theta = model.theta + axes @ step
        return gain

    def describe(self, model: Any) -> dict[str, Any]:
        if isinstance(model.utility, FreeReward):
            return self._found
        params = dict(zip(model.utility.names, model.theta.tolist(), strict=True))
        return self._found | {"params": params, "fixed": dict(model.utility.fixed)}
