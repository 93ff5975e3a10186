"""Behaviour cloning: maximum likelihood of the policy alone, max Σ log π(a|s). It recovers no reward."""

from typing import Any

from torch import Tensor, nn

from irl_lightning.data import Rows
from irl_lightning.dp import log_policy
from irl_lightning.estimators.base import Estimator
from irl_lightning.estimators.common.arguments import check_option
from irl_lightning.estimators.common.choices import policy_descent
from irl_lightning.estimators.common.q_function import make_q, prepare_q
from irl_lightning.estimators.common.stages import Stage
from irl_lightning.nets.functions import Table


class BehaviorCloning(Estimator):
    """The baseline that copies the choices. Its Q and its "reward" are both log π.

    Args:
        q: "neural", "linear", "tabular", or your own module from the standardised state to features.
        screen: Leave out the state columns that show no sign of mattering.
        discount: Not used in the fit; `ExactDP` solves the model with it.
        scale: σ, the scale of the shocks.
    """

    has_reward = False

    def __init__(
        self, *, q: str | nn.Module = "neural", screen: bool = True, discount: float = 0.0, scale: float = 1.0
    ) -> None:
        super().__init__(locals())
        check_option("q", self.given["q"], ["neural", "linear", "tabular"], module=True)

    @property
    def streams(self) -> bool:
        return self.given["q"] != "tabular" or not self.data.sampled

    def build(self) -> None:
        self.q_net = make_q(self.given["q"], self.schema)

    def prepare(self, rows: Rows) -> None:
        prepare_q(self, self.q_net, rows, screen=self.given["screen"])

    def stages(self) -> list[Stage]:
        convex = self.given["q"] in ("linear", "tabular")
        return [policy_descent("policy", self, self.q_net, hold_out=not convex)]

    def forward(self, states: Tensor) -> tuple[Tensor, Tensor]:
        q = self.scale * log_policy(self.q_net(states))
        return q, q

    def knows(self, states: Tensor) -> Tensor:
        return (
            self.q_net.inputs(states).sum(1) > 0 if isinstance(self.q_net, Table) else super().knows(states)
        )

    def describe(self) -> dict[str, Any]:
        return {
            "identification": (
                "Nothing pins a reward down: behaviour cloning fits the policy alone. Its log π "
                "stands in for the reward, and holds only while the transitions stay as they are."
            )
        }
