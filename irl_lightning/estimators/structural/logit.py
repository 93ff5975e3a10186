"""The static multinomial logit: the model at β = 0, where Q is the utility."""

from typing import Any

import torch
from torch import Tensor

from irl_lightning.data import Rows
from irl_lightning.estimators.base import Estimator
from irl_lightning.fitting.preparation import keep_observed
from irl_lightning.parametric.estimation import Estimation, Inference, Tangent, UtilityForm
from irl_lightning.parametric.static_logit import StaticLogit
from irl_lightning.settings.arguments import UtilityArgument
from irl_lightning.stats.covariance import sandwiches
from irl_lightning.stats.likelihood import Maximum


class Logit(Estimator):
    """Agents who ignore the future. It needs no transitions, and takes continuous states.

    Args:
        utility: An expression per action, or in long data one for all; or a module of the raw states.
        parameters: The parameters' names and start values.
        fixed: Parameters to hold at given values.
        errors: "hessian", "bhhh", "cluster" or "bootstrap".
        draws: How many times the bootstrap resamples the ids.
        scale: σ, the scale of the shocks.
        discount: Always 0.
    """

    distributes = False
    transient = ("_likelihood",)

    def __init__(
        self,
        *,
        utility: UtilityArgument,
        parameters: dict[str, float] | None = None,
        fixed: dict[str, float] | None = None,
        errors: str = "hessian",
        draws: int = 200,
        scale: float = 1.0,
        discount: float = 0.0,
    ) -> None:
        super().__init__(discount, scale)
        self.estimation = Estimation(
            UtilityForm(utility, parameters, fixed),
            errors,
            draws,
            kinds=("hessian", "bhhh", "cluster", "bootstrap"),
        )
        if discount != 0:
            raise ValueError(f"Logit is the model with discount 0, not {discount}. Use NFXP or TDCCP.")

    def build(self) -> None:
        self.estimation.build(self)

    def prepare(self, rows: Rows) -> None:
        self.estimation.reset(self)
        self.utility.check(rows.states, rows.available)
        keep_observed(self, rows)
        panel = self.data.panel
        # A state that has no weight has not been checked, so nothing is evaluated there.
        unseen = torch.bincount(panel.index, panel.weight, minlength=len(panel.states)) == 0
        states = panel.states.where(~unseen[:, None], rows.states[0]) if unseen.any() else panel.states
        available = panel.available.where(~unseen[:, None], rows.available[0])
        self._likelihood = StaticLogit(self.utility, states, available, self.scale)

    def solve(self) -> None:
        self.estimation.solve(self)

    def describe(self) -> dict[str, Any]:
        return self.estimation.describe(self)

    def estimate(self, times: Tensor | None = None) -> Maximum:
        rows = self.data.panel.as_rows()
        return self._likelihood.maximise(
            rows.counts(None if times is None else rows.weight * times), self.theta
        )

    def infer(self) -> Inference:
        panel = self.data.panel
        diagnosis, hessian, score = self._likelihood.curvature(self.theta, panel.as_rows().counts())
        return Inference(diagnosis, sandwiches(diagnosis, hessian, score[panel.index, panel.action], panel))

    def tangent(self, theta: Tensor, times: Tensor) -> Tangent:
        logits, slopes, available = (each[self.data.panel.index] for each in self._likelihood.tangent(theta))
        return Tangent.of(logits, slopes, available, 1.0)

    def settle(self, theta: Tensor, times: Tensor) -> None:
        self.theta = theta
        keep_observed(self, self.data.panel.collapse(times))

    def forward(self, states: Tensor) -> tuple[Tensor, Tensor]:
        reward = self.utility(states, self.theta)
        return reward, reward
