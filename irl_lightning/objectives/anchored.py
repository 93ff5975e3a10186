"""The objectives that recover a reward from an anchor. Their formulas are in `losses`."""

from typing import Any

from torch import Tensor

from irl_lightning.data.batch import Batch
from irl_lightning.losses.deep_pqr import anchor_q_term
from irl_lightning.losses.gladius import bellman_term
from irl_lightning.objectives.backup import Step
from irl_lightning.objectives.base import Objective
from irl_lightning.recipe import RECIPE


def anchors_next_value(step: Step) -> Tensor:
    """Return each row's V(s′), moved by EV(s,a*) − EV(s,a) to stand for what the anchor would have led to."""
    return step.next_value + (step.outlook.at_anchor - step.outlook.at_actions).detach()


class Gladius(Objective):
    """GLADIUS's min-max, in which the level of Q descends on `bellman` and EV ascends on it by `value`.

    Args:
        bellman_weight: λ, in units of the inverse variance of the TD error.
    """

    def __init__(self, model: Any, bellman_weight: float = 0.5) -> None:
        super().__init__(model)
        self.bellman_weight = bellman_weight

    def value_terms(self, model: Any, batch: Batch) -> dict[str, Tensor]:
        step = self.backup(model, batch, RECIPE.live_share)
        later, outlook = anchors_next_value(step), step.outlook
        td_error, surprise = later - outlook.level, later - outlook.at_anchor.detach()
        bellman = model.discount**2 * bellman_term(td_error, surprise, step.nearness, step.rows)
        return {"bellman": self.bellman_weight * bellman / step.variance} | self.expectation_terms(
            step, batch
        )


class FittedIteration(Objective):
    """Deep PQR's objective, which regresses the level of Q, and EV, on targets that get no gradient."""

    def value_terms(self, model: Any, batch: Batch) -> dict[str, Tensor]:
        step = self.backup(model, batch)
        td_error = anchors_next_value(step) - step.outlook.level
        anchor_q = model.discount**2 * anchor_q_term(td_error, step.nearness, step.rows)
        return {"anchor_q": anchor_q / step.variance} | self.expectation_terms(step, batch)
