"""What the value network minimises under each method. The policy network has its own terms.

An objective is called on a reward model and a batch. Its `backup` must be updated after each optimiser step.
"""

from torch import Tensor, nn

from irl_lightning.data.batch import Batch
from irl_lightning.losses.deep_pqr import anchor_q_term
from irl_lightning.losses.gladius import bellman_term
from irl_lightning.losses.terms import ending_term, regression_term
from irl_lightning.models.reward import RewardModel
from irl_lightning.objectives.backup import Backup, Step
from irl_lightning.recipe import RECIPE


def expectation_terms(step: Step, batch: Batch) -> dict[str, Tensor]:
    """The terms that learn EV: `value`, and `ending` if episodes end."""
    terms = {"value": regression_term(step.outlook.at_actions, step.next_value, step.rows) / step.variance}
    logits = step.outlook.logits
    return terms if logits is None else terms | {"ending": ending_term(logits, batch)}


def anchors_next_value(step: Step) -> Tensor:
    """Each row's V(s′), moved by EV(s,a*) − EV(s,a) to stand for what the anchor would have led to."""
    return step.next_value + (step.outlook.at_anchor - step.outlook.at_actions).detach()


class Gladius(nn.Module):
    """GLADIUS's min-max: the level of Q descends on `bellman`, and EV ascends on it by `value`."""

    def __init__(self, model: RewardModel, bellman_weight: float) -> None:
        super().__init__()
        self.backup, self.bellman_weight = Backup(model.values), bellman_weight

    def forward(self, model: RewardModel, batch: Batch) -> dict[str, Tensor]:
        step = self.backup(model, batch, RECIPE.live_share)
        later, outlook = anchors_next_value(step), step.outlook
        td_error, surprise = later - outlook.level, later - outlook.at_anchor.detach()
        bellman = model.discount**2 * bellman_term(td_error, surprise, step.nearness, step.rows)
        return {"bellman": self.bellman_weight * bellman / step.variance} | expectation_terms(step, batch)


class FittedIteration(nn.Module):
    """Deep PQR's steps 2 and 3: regressions of the level of Q, and of EV, on targets that stand still."""

    def __init__(self, model: RewardModel) -> None:
        super().__init__()
        self.backup = Backup(model.values)

    def forward(self, model: RewardModel, batch: Batch) -> dict[str, Tensor]:
        step = self.backup(model, batch)
        td_error = anchors_next_value(step) - step.outlook.level
        anchor_q = model.discount**2 * anchor_q_term(td_error, step.nearness, step.rows)
        return {"anchor_q": anchor_q / step.variance} | expectation_terms(step, batch)


class Expectation(nn.Module):
    """EV alone, for a policy network that has its own V."""

    def __init__(self, model: RewardModel) -> None:
        super().__init__()
        self.backup = Backup(model.values)

    def forward(self, model: RewardModel, batch: Batch) -> dict[str, Tensor]:
        return expectation_terms(self.backup(model, batch), batch)
