"""A network that regresses functions of the next state on the state and action."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from irl_lightning.data import Rows
from irl_lightning.data.rows import at_next
from irl_lightning.estimators.base import Estimator
from irl_lightning.estimators.common.stages import Descent, Player
from irl_lightning.nets.functions import Network
from irl_lightning.nets.inputs import Standardise
from irl_lightning.stats.reduce import AllReduce


def regression_loss(prediction: Tensor, target: Tensor, share: Tensor) -> Tensor:
    """Half the mean squared error, over targets [N, k]."""
    return 0.5 * share @ (prediction - target).square().sum(1)


class NextValue(nn.Module):
    """EV(s,a) ≈ E[f(s′) | s,a] for k functions f. Its hidden features join the basis of the closed forms."""

    centre: Tensor  # [k]
    spread: Tensor

    def __init__(self, inputs: Standardise, n_actions: int, n_targets: int, trunk: nn.Module) -> None:
        super().__init__()
        self.network = Network(inputs, n_actions * n_targets, trunk)
        self.register_buffer("centre", torch.zeros(n_targets, dtype=torch.float64))
        self.register_buffer("spread", torch.ones(n_targets, dtype=torch.float64))

    def rescale(self, values: Tensor, rows: Rows, all_reduce: AllReduce) -> None:
        """Follow the level and the units of the targets, values [S, k], as they move during training."""
        weight, targets = rows.weight * rows.has_next, at_next(values, rows)
        weight = weight / all_reduce(weight.sum())
        self.centre = all_reduce(weight @ targets)
        self.spread = all_reduce(weight @ (targets - self.centre).square()).sqrt().clamp(min=1e-6)

    def loss(self, targets: Tensor, rows: Rows, share: Tensor) -> Tensor:
        """The regression loss for targets [N, k], in units of their spread."""
        outputs = rows.at(rows.index, lambda states, _: self.network(states))
        outputs = outputs.unflatten(1, (-1, len(self.centre)))
        taken = outputs[torch.arange(len(rows), device=outputs.device), rows.action]
        targets = (targets - self.centre) / self.spread
        return regression_loss(taken, targets, share * rows.has_next)

    def penalty(self) -> Tensor:
        # A likelihood would divide the loss by the unexplained share of the variance; a tenth is typical.
        return 0.1 * self.network.penalty()


def regression_descent(player: Player, model: Estimator, after_epoch: Callable[[], object]) -> Descent:
    """Train a `NextValue` until an epoch explains little more of its targets' variance."""

    def score(rows: Rows, share: Tensor) -> Tensor:
        # The normal log-likelihood; the floor ends the pursuit of transitions that are deterministic.
        return 0.5 * (model.all_reduce(player.loss(rows, share)) + 1e-3).log()

    return Descent(
        player.name,
        [player],
        score,
        after_epoch,
        max_epochs=15,
        max_minibatch_epochs=3,
        tolerance=5e-3 * model.size,
    )
