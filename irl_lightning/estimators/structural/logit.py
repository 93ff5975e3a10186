"""The static multinomial logit: the model at β = 0, where Q is the utility."""

from torch import Tensor

from irl_lightning.data import Rows
from irl_lightning.estimators.common.arguments import UtilityArgument
from irl_lightning.estimators.common.parametric import Inference, Parametric, UtilityForm
from irl_lightning.estimators.common.problem import Problem
from irl_lightning.estimators.structural.nfxp import nested_fixed_point
from irl_lightning.stats.covariance import diagnose, sandwiches
from irl_lightning.stats.likelihood import Maximum, contrasts, scores


class Logit(Parametric):
    """Agents who ignore the future. It needs no transitions, and takes continuous states.

    Args:
        utility: An expression per action; or a module from raw states to utilities.
        parameters: The parameters' names and start values.
        fixed: Parameters to hold at given values.
        errors: "hessian", "bhhh", "cluster" or "bootstrap".
        draws: How many times the bootstrap resamples the ids.
        scale: σ, the scale of the shocks.
        discount: Always 0.
    """

    distributes = False
    error_kinds = ("hessian", "bhhh", "cluster", "bootstrap")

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
        self.set_parameters(UtilityForm(utility, parameters, fixed), errors, draws)
        if discount != 0:
            raise ValueError(f"Logit is the model with discount 0, not {discount}. Use NFXP or TDCCP.")

    def prepare(self, rows: Rows) -> None:
        super().prepare(rows)
        self.utility.check(rows.states, rows.available)
        self.keep_observed(rows)

    def _problem(self, rows: Rows) -> Problem:
        return Problem(self.utility, rows.states, rows.available, rows.counts(), None, 0.0, self.scale)

    def estimate(self, times: Tensor | None = None) -> Maximum:
        rows = self.data.rows if times is None else self.data.panel.collapse(times)
        return nested_fixed_point(self._problem(rows), self.theta)

    def infer(self) -> Inference:
        panel = self.data.panel
        problem = self._problem(panel.as_rows())
        fitted, slopes = (
            problem.under(problem.log_policy(problem.reward(self.theta))),
            problem.features(self.theta),
        )
        diagnosis = diagnose(slopes, fitted.policy, problem.counts, problem.available)
        row_scores = scores(fitted.policy, contrasts(slopes) / self.scale)[panel.index, panel.action]
        return Inference(
            diagnosis, sandwiches(diagnosis, fitted.hessian(self.theta, slopes), row_scores, panel)
        )

    def forward(self, states: Tensor) -> tuple[Tensor, Tensor]:
        reward = self.utility(states, self.theta)
        return reward, reward
