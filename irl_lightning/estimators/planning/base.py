"""What the methods that search for a reward on a grid share: its form, the search, and the findings."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from irl_lightning.data import Rows
from irl_lightning.dp import ConvergenceError
from irl_lightning.estimators.common.arguments import (
    NetworkChoice,
    TransitionsArgument,
    UtilityArgument,
    check_option,
)
from irl_lightning.estimators.common.grid import BinsArgument, GridEstimator
from irl_lightning.estimators.common.parametric import UtilityForm
from irl_lightning.estimators.common.pinning import identify
from irl_lightning.estimators.common.problem import PolicyEvaluation, Problem
from irl_lightning.nets.free_reward import FreeReward
from irl_lightning.nets.utility import Utility
from irl_lightning.stats.likelihood import contrasts, logit_derivatives

MAX_ROUNDS = 100
ROUND_ITERATIONS = 20  # of L-BFGS
# Nats gained in a round. A network's float32 blurs anything finer than its tolerance.
TOLERANCE, NETWORK_TOLERANCE = 1e-4, 0.05

Objective = Callable[[Tensor], Tensor]  # the reward [S, A] -> a loss in nats


def whitening(information: Tensor) -> Tensor:
    """W with Wᵀ·information·W = I, whatever the parameters' units; it leaves flat directions alone."""
    diagonal = information.diagonal()
    units = torch.where(diagonal > 0, diagonal.rsqrt(), 0.0)
    values, vectors = torch.linalg.eigh(information * units * units[:, None])
    return units[:, None] * vectors * torch.where(values > 1e-12, values.rsqrt(), 0.0)


def descend(loss: Callable[[], Tensor], leaves: Sequence[Tensor]) -> float:
    """A round of L-BFGS on the leaves, in place. Returns how far the loss fell."""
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


class RewardSearch(GridEstimator):
    """A subclass writes `objective`. Q is the exact soft solution of the reward that minimises it."""

    utility: Utility | FreeReward  # `theta` holds its parameters, or its last layer

    def __init__(
        self,
        discount: float,
        utility: UtilityArgument | None,
        parameters: dict[str, float] | None,
        transitions: TransitionsArgument,
        fixed: dict[str, float] | None,
        bins: BinsArgument | None,
        scale: float,
        reward: str | nn.Module,
        state_only: bool,
    ) -> None:
        super().__init__(discount, scale, transitions, bins)
        self.form = None if utility is None else UtilityForm(utility, parameters, fixed)
        self.free_form, self.state_only = NetworkChoice(reward), state_only
        check_option("reward", reward, ["linear", "neural"], module=True)
        if not isinstance(state_only, bool):
            raise ValueError(f"state_only must be True or False, not {state_only!r}.")
        if utility is None and (parameters or fixed):
            raise ValueError("parameters and fixed belong to a utility. Give one, or leave them out.")
        if utility is not None and reward != "linear":
            raise ValueError("utility and reward each give the reward's form. Leave one of them out.")

    def objective(self, current: PolicyEvaluation) -> tuple[Objective, list[Tensor]]:
        """A round's loss, given the last round's optimal policy; and any leaves of its own to train."""
        raise NotImplementedError

    def build(self) -> None:
        super().build()
        if self.form is None:
            self.utility = FreeReward(self.free_form.value, self.schema, self.scale, self.state_only)
        else:
            self.utility = self.form.make(self.schema)
            if not self.utility.names:
                raise ValueError("The utility has nothing to estimate. Name a free parameter in parameters.")
        self.register_empty("theta")

    def prepare(self, rows: Rows) -> None:
        super().prepare(rows)
        grid = self.grid
        self._found: dict[str, Any] = {"identification": "", "pinned_by": "nothing", "converged": False}
        if isinstance(self.utility, FreeReward):
            self._precision = self.utility.eval().prepare(grid.states[self.counts.any(1)])
            if not self._weights():
                self.theta = torch.zeros_like(self._precision)
            elif not self.warm:  # under a last layer of zero, the network would get no gradient
                self.theta = 0.01 * torch.randn_like(self._precision)
            return
        self.utility.check(grid.states, grid.available)
        # A linear utility's start values cannot help, and may make every choice certain.
        self.theta = self.utility.start * (not self.utility.linear)
        self._precision = torch.zeros_like(self.theta)
        if self.state_only:
            offset, features = self.utility.linearise(grid.states)
            if contrasts(torch.cat([offset[..., None], features], 2)).any():
                raise ValueError(
                    "state_only=True, but the utility differs between actions. Give every action the same "
                    "formula, or leave state_only out."
                )

    def _weights(self) -> list[Tensor]:
        return [weight for weight in self.utility.parameters() if weight.requires_grad and weight.numel()]

    def solve(self) -> None:
        problem = self.problem(self.grid, self.counts * self.rescale)
        tolerance, rounds, gain = NETWORK_TOLERANCE if self._weights() else TOLERANCE, 0, np.inf
        self.q_table = problem.solve(self.theta)
        while rounds < MAX_ROUNDS and gain >= tolerance:
            rounds, gain = rounds + 1, self._round(problem)
            self.q_table = problem.solve(self.theta)
        optimal = problem.under(problem.log_policy(self.q_table))
        found = identify(optimal, self.theta, self.state_only)
        self._found = found | {
            "converged": found["converged"] and gain < tolerance,
            "warnings": [*found.get("warnings", []), *self._unobserved(optimal)],
            "details": {"Rounds": rounds} | self._details,
        }

    def _round(self, problem: Problem) -> float:
        current, weights = problem.under(problem.log_policy(self.q_table)), self._weights()
        # With β near 1, some directions of θ move the choices thousands of times more than others.
        _, information = logit_derivatives(
            self.q_table, contrasts(current.slopes(self.theta)), problem.counts, problem.available, self.scale
        )
        axes = whitening(information + self._precision.diag())
        step = torch.zeros_like(self.theta, requires_grad=True)
        objective, own = self.objective(current)

        def loss() -> Tensor:
            theta = self.theta + axes @ step
            prior = self._precision @ theta.square() + sum(weight.square().sum() for weight in weights)
            return objective(problem.reward(theta)) + prior / 2

        gain = descend(loss, [step, *own, *weights])
        self.theta = self.theta + axes @ step
        return gain

    def describe(self) -> dict[str, Any]:
        if isinstance(self.utility, FreeReward):
            return self._found
        params = dict(zip(self.utility.names, self.theta.tolist(), strict=True))
        return self._found | {"params": params, "fixed": dict(self.utility.fixed)}
