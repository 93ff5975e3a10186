"""Behaviour cloning: maximum likelihood of the policy alone, max Σ log π(a|s). It recovers no reward."""

from typing import Any

from irl_lightning.estimators.neural.base import NeuralEstimator
from irl_lightning.models.policy import PolicyModel
from irl_lightning.objectives import Objective
from irl_lightning.settings.arguments import NetworkArgument
from irl_lightning.settings.optimizers import OptimizerArgument, SchedulerArgument


class BehaviorCloning(NeuralEstimator):
    """The baseline that copies the choices. Its Q and its "reward" are both log π.

    Args:
        q: "neural", "linear", "tabular", `nets.MLP`, `nets.CNN`, or your own module that gives features.
        screen: Leave the state columns that show no sign of mattering out of the default network.
        discount: Not used in the fit; `ExactDP` solves the model with it.
        scale: σ, the scale of the shocks.
        prior: Give an MLP on many columns the prior that favours few mixtures of them.
        lr: The learning rate. By default it is chosen from the data, and falls at the end.
        weight_decay: The optimiser's weight decay. By default it is chosen from the data.
        optimizer: Makes the optimiser from the parameters, as `torch.optim.SGD` does. By default AdamW.
        lr_scheduler: Makes a scheduler, or Lightning's config of one, from the optimiser.
        head: False if the outputs of your module are the actions' scores, and need no layer on top.
    """

    has_reward, takes_candidates = False, True

    def __init__(
        self,
        *,
        q: NetworkArgument = "neural",
        screen: bool = True,
        discount: float = 0.0,
        scale: float = 1.0,
        prior: bool = True,
        lr: float | None = None,
        weight_decay: float | None = None,
        optimizer: OptimizerArgument | None = None,
        lr_scheduler: SchedulerArgument | None = None,
        head: bool = True,
    ) -> None:
        super().__init__(discount=discount, scale=scale, q=q, screen=screen, prior=prior)
        self.set_optimization(lr, weight_decay, optimizer, lr_scheduler)
        self.set_head(head)

    def make_objective(self, model: PolicyModel) -> Objective:
        return Objective(model)

    def describe(self) -> dict[str, Any]:
        return {
            "identification": (
                "Nothing pins a reward down: behaviour cloning fits the policy alone. Its log π "
                "stands in for the reward, and holds only while the transitions stay as they are."
            )
        }
