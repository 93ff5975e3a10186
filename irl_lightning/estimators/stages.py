"""The stages of a fit, and the rules that end them."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from irl_lightning.data import Rows

Total = Callable[[Tensor], Tensor]  # sums a tensor over the ranks
# (batch, each row's share of the mean) -> this rank's part of the mean loss
Loss = Callable[[Rows, Tensor], Tensor]

LBFGS_ITERATIONS = 20
LEARNING_RATE = 5e-3
OVERFIT_NATS = 3.0
STEPS_PER_EPOCH = 30  # epochs of fewer batches are counted together


class DivergenceError(RuntimeError):
    """A loss or an estimate stopped being finite."""


@dataclass
class Player:
    """A function with its own loss and optimiser."""

    name: str
    network: nn.Module
    loss: Loss
    optimizer: Any = None

    def trainable(self) -> list[nn.Parameter]:
        return [parameter for parameter in self.network.parameters() if parameter.requires_grad]

    def make_optimizer(self, full_batch: bool) -> torch.optim.Optimizer:
        if not full_batch:
            return torch.optim.Adam(self.trainable(), lr=LEARNING_RATE)
        return torch.optim.LBFGS(
            self.trainable(),
            max_iter=LBFGS_ITERATIONS,
            history_size=30,
            line_search_fn="strong_wolfe",
            tolerance_grad=1e-12,
            tolerance_change=1e-15 if self.trainable()[0].dtype == torch.float64 else 1e-10,
        )

    def step(self, batch: Rows, share: Tensor, prior_weight: float, total: Total) -> Tensor:
        """One optimiser step; returns the loss where the optimiser last looked."""
        parameters = self.trainable()
        losses = []

        def closure() -> Tensor:
            loss = self.loss(batch, share) + prior_weight * self.network.penalty()  # type: ignore[operator]
            # Summing the loss with the gradients gives every rank the same line search, and needs no
            # care for the parameters that another player owns.
            gradients = torch.autograd.grad(loss, parameters, materialize_grads=True)
            summed = total(torch.cat([loss.detach()[None], *(g.flatten() for g in gradients)]))
            for parameter, gradient in zip(
                parameters, summed[1:].split([p.numel() for p in parameters]), strict=True
            ):
                parameter.grad = gradient.view_as(parameter).to(parameter.dtype)
            losses.append(summed[0])
            return summed[0]

        self.optimizer.step(closure=closure)
        return losses[-1]


@dataclass
class ClosedForm:
    """A stage that is solved at once; `solve` returns the figures to log."""

    name: str
    solve: Callable[[], dict[str, Tensor]]


@dataclass
class Progress:
    """Where a descent stands; plain values and tensors, so that it rides in the checkpoint."""

    epoch: int = 0
    all_rows: bool = False  # the hold-out has chosen the weights, and now trains too
    epochs_left: int = 0
    previous: float = math.inf
    best: float = math.inf
    since_best: int = 0
    decays: int = 0
    settled: bool = False
    weights: list[Tensor] = field(default_factory=list)


@dataclass
class Descent:
    """Gradient steps until the fit stops improving or starts to overfit, then a little more on all rows.

    The hold-out is a part of the training ids. `score` is a loss in nats per row, given each row's share.
    """

    name: str
    players: list[Player]
    score: Callable[[Tensor], Tensor]
    after_epoch: Callable[[], object]
    max_epochs: int = 40
    min_epochs: int = 1
    tolerance: float = 0.02  # nats in all, per epoch
    hold_out: bool = True
    patience: int = 3  # epochs of minibatches without gain, before the learning rate falls
    progress: Progress = field(default_factory=Progress)

    def weight(self, rows: Rows) -> Tensor:
        return rows.weight if self.progress.all_rows or not self.hold_out else rows.weight - rows.held

    def finished(self, rows: Rows, size: float, total: Total, *, steps: int, may_stop: bool) -> bool:
        """Score the epoch that has just ended; it took `steps` batches, over `size` observations."""
        progress = self.progress
        progress.epoch += 1
        full_batch = steps == 1
        patience = self.patience * math.ceil(STEPS_PER_EPOCH / steps)
        weight = self.weight(rows)
        mass, held_mass, whole = total(
            torch.stack([weight.sum(), (rows.weight - weight).sum(), rows.weight.sum()])
        )
        fit = float(self.score(weight / mass)) * size
        change, progress.previous = abs(progress.previous - fit), fit
        flat = change < self.tolerance
        if progress.all_rows:
            progress.epochs_left -= 1
            return flat or progress.epochs_left <= 0

        held = float(self.score(rows.held / held_mass) * held_mass / whole) * size if held_mass > 0 else fit
        progress.since_best += 1
        if held < progress.best - self.tolerance:
            progress.best, progress.since_best = held, 0
            progress.weights = [parameter.detach().clone() for parameter in self._parameters()]
        overfit = bool(held_mass > 0) and held > progress.best + OVERFIT_NATS
        if full_batch:
            stalled = progress.since_best >= (2 if overfit else 8)
            progress.settled = flat or stalled or (progress.epoch >= self.max_epochs and change < 0.02)
        else:
            if progress.since_best >= patience:
                progress.since_best, progress.decays = 0, progress.decays + 1
                self._set_learning_rate(LEARNING_RATE * 0.3 ** min(progress.decays, 3))
            progress.settled = progress.decays >= 3
        limit = self.max_epochs * (1 if full_batch else 3 if steps >= STEPS_PER_EPOCH else 6)
        if not may_stop or progress.epoch < self.min_epochs:
            return False
        if not progress.settled and progress.epoch < limit:
            return False
        if not held_mass > 0:
            return True
        # A hold-out that no longer gains has ended the search, whatever the training loss still does.
        progress.settled |= held > progress.best - OVERFIT_NATS and progress.epoch >= limit
        self._release_hold_out(overfit, full_batch)
        return False

    def _release_hold_out(self, overfit: bool, full_batch: bool) -> None:
        progress = self.progress
        if overfit:
            for parameter, best in zip(self._parameters(), progress.weights, strict=True):
                parameter.data.copy_(best)
        if full_batch:
            for player in self.players:
                player.optimizer.state.clear()
        progress.all_rows, progress.previous, progress.weights = True, math.inf, []
        progress.epochs_left = self.patience if not full_batch else 1 if overfit else 6

    def _set_learning_rate(self, rate: float) -> None:
        for player in self.players:
            for group in player.optimizer.param_groups:
                group["lr"] = rate

    def _parameters(self) -> Iterable[nn.Parameter]:
        return [parameter for player in self.players for parameter in player.trainable()]


Stage = Descent | ClosedForm
