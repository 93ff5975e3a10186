"""Deep PQR: Geng, Nassif, Manzanares, Reppen and Sircar (2020). Its objective is `FittedIteration`."""

from irl_lightning.estimators.neural.base import NeuralEstimator
from irl_lightning.fitting.anchors import AnchorArgument
from irl_lightning.fitting.lifetimes import check_lifetime
from irl_lightning.models import RewardModel
from irl_lightning.objectives import FittedIteration, Objective
from irl_lightning.settings.arguments import NetworkArgument
from irl_lightning.settings.optimizers import OptimizerArgument, SchedulerArgument


class DeepPQR(NeuralEstimator):
    """A reward of free form, from one action whose reward is known: the policy, then Q, then the reward.

    Args:
        discount: β, at least 0 and below 1.
        anchor_action: The action whose reward is known: a label, or the numbers of a continuous one.
        anchor_reward: Its reward: a number, or an expression in the state columns.
        scale: σ, the scale of the shocks.
        q: "neural", "linear", "tabular", `nets.MLP`, `nets.CNN`, or your own module that gives features.
        shrink: After training, refine the reward in closed form if that does better on held-out ids. False
            leaves the network's own answer.
        proportional: Assume that every action but the anchor pays 0 where every state column is 0.
        screen: Leave the state columns that show no sign of mattering out of the default network.
        prior: Give an MLP on many columns the prior that favours few mixtures of them.
        lr: The learning rate. By default it is chosen from the data, and falls at the end.
        weight_decay: The optimiser's weight decay. By default it is chosen from the data.
        optimizer: Makes the optimiser from the parameters, as `torch.optim.SGD` does. By default AdamW.
        lr_scheduler: Makes a scheduler, or Lightning's config of one, from the optimiser.
        anchor_column: In place of `anchor_action`, a column that names each row's anchor, so that no action
            need be open in every state. It need not be one of the state columns.
        horizon: The number of periods in a life, if finite. The time column then joins the state, and its
            earliest value is the first period.
    """

    takes_candidates = True

    def __init__(
        self,
        *,
        discount: float,
        anchor_action: AnchorArgument | None = None,
        anchor_reward: float | str = 0.0,
        scale: float = 1.0,
        q: NetworkArgument = "neural",
        shrink: bool = True,
        proportional: bool = False,
        screen: bool = True,
        prior: bool = True,
        lr: float | None = None,
        weight_decay: float | None = None,
        optimizer: OptimizerArgument | None = None,
        lr_scheduler: SchedulerArgument | None = None,
        anchor_column: str | None = None,
        horizon: int | None = None,
    ) -> None:
        super().__init__(discount=discount, scale=scale, q=q, screen=screen, prior=prior)
        self.lifetime = check_lifetime(horizon)
        self.set_optimization(lr, weight_decay, optimizer, lr_scheduler)
        self.set_anchor(
            anchor_action, anchor_reward, shrink=shrink, proportional=proportional, column=anchor_column
        )

    def make_objective(self, model: RewardModel) -> Objective:
        return FittedIteration(model)
