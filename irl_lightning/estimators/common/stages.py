"""The stages of a fit, and the rules that end them."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from irl_lightning.data import Rows
from irl_lightning.stats.reduce import AllReduce

# (batch, each row's share of the mean) -> this rank's part of the mean loss
Loss = Callable[[Rows, Tensor], Tensor]

LEARNING_RATE = 8e-3
OVERFIT_NATS = 3.0
DECAYS = 3  # of the learning rate, before minibatches stop
FINAL_EPOCHS = 2  # on all rows, while the learning rate falls again
STEPS_PER_VERDICT = 60
MAX_EPOCHS = 250  # of one descent, so that a fit stays within a plain Trainer's 1000


class DivergenceError(RuntimeError):
    """A loss or an estimate stopped being finite."""


@dataclass
class Player:
    """A function with its own loss and optimiser."""

    name: str
    network: nn.Module
    loss: Loss
    iterations: int = 20  # of L-BFGS, in a step
    optimizer: Any = None

    def trainable(self) -> list[nn.Parameter]:
        return [
            parameter
            for parameter in self.network.parameters()
            if parameter.requires_grad and parameter.numel()
        ]

    def make_optimizer(self, full_batch: bool) -> torch.optim.Optimizer:
        if not full_batch:
            return torch.optim.Adam(self.trainable(), lr=LEARNING_RATE, fused=True)
        return torch.optim.LBFGS(
            self.trainable(),
            max_iter=self.iterations,
            history_size=30,
            line_search_fn="strong_wolfe",
            tolerance_grad=1e-12,
            tolerance_change=1e-15 if self.trainable()[0].dtype == torch.float64 else 1e-10,
        )

    def gradient(self, batch: Rows, share: Tensor, prior_weight: float) -> Tensor:
        """This rank's part of the loss, followed by its gradients."""
        loss = self.loss(batch, share) + prior_weight * self.network.penalty()  # type: ignore[operator]
        gradients = torch.autograd.grad(loss, self.trainable(), materialize_grads=True)
        return torch.cat([loss.detach()[None], *(g.flatten() for g in gradients)])

    def accept(self, summed: Tensor) -> Tensor:
        """Take the gradients from the ranks' sum, and return the loss."""
        parameters = self.trainable()
        for parameter, gradient in zip(
            parameters, summed[1:].split([p.numel() for p in parameters]), strict=True
        ):
            parameter.grad = gradient.view_as(parameter).to(parameter.dtype)
        return summed[0]

    def search(self, batch: Rows, share: Tensor, prior_weight: float, all_reduce: AllReduce) -> Tensor:
        """A step of L-BFGS. Summing the loss with the gradients gives every rank the same line search."""
        losses = []

        def closure() -> Tensor:
            losses.append(self.accept(all_reduce(self.gradient(batch, share, prior_weight))))
            return losses[-1]

        self.optimizer.step(closure=closure)
        return losses[-1]


def step_together(
    players: list[Player], batch: Rows, share: Tensor, prior_weight: float, all_reduce: AllReduce
) -> list[Tensor]:
    """A step of Adam for each player, with a single exchange between the ranks. Returns the losses."""
    parts = [player.gradient(batch, share, prior_weight) for player in players]
    sums = all_reduce(torch.cat(parts)).split([len(part) for part in parts])
    losses = [player.accept(summed).clone() for player, summed in zip(players, sums, strict=True)]
    for player in players:
        player.optimizer.step()
    return losses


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
    held: float = math.inf  # nats on the hold-out, at the weights that it chose
    since_best: int = 0
    decays: int = 0
    settled: bool = False
    weights: list[Tensor] = field(default_factory=list)


@dataclass
class Descent:
    """Gradient steps until the fit stops improving or starts to overfit, then a little more on all rows.

    The hold-out is a part of the training ids. `score` is a loss in nats per row, over all ranks.
    """

    name: str
    players: list[Player]
    score: Loss
    after_epoch: Callable[[], object]
    max_epochs: int = 25
    max_minibatch_epochs: int = 25
    min_epochs: int = 1
    tolerance: float = 0.05  # nats in all, per epoch
    hold_out: bool = True
    progress: Progress = field(default_factory=Progress)
    _held: Rows | None = None

    @property
    def holds_out(self) -> bool:
        return self.hold_out and not self.progress.all_rows

    def weight(self, rows: Rows) -> Tensor:
        return rows.weight - rows.held if self.holds_out else rows.weight

    def finished(self, rows: Rows, size: float, all_reduce: AllReduce, *, steps: int, may_stop: bool) -> bool:
        """Score the epoch that has just ended; it took `steps` batches, over `size` observations."""
        progress, weight = self.progress, self.weight(rows)
        progress.epoch += 1
        mass, held_mass = all_reduce(torch.stack([weight.sum(), (rows.weight - weight).sum()])).tolist()
        if progress.all_rows:
            progress.epochs_left -= 1
            if steps > 1:
                self._set_learning_rate(DECAYS * (1 - progress.epochs_left / FINAL_EPOCHS))
            return progress.epochs_left <= 0 or (
                steps == 1 and self._gain(rows, weight / mass, size) < self.tolerance
            )

        gain = self._gain(rows, weight / mass, size) if steps == 1 or not held_mass else math.inf
        held = progress.previous
        if held_mass:
            if self._held is None:  # a full batch has its targets at hand, and is scored as it is
                self._held = rows if steps == 1 else rows.take(rows.held > 0)
            score = float(self.score(self._held, self._held.held / held_mass))
            held = progress.held = score * size * held_mass / (mass + held_mass)
        progress.since_best += 1
        if held < progress.best - self.tolerance:
            progress.best, progress.since_best = held, 0
            progress.weights = [parameter.detach().clone() for parameter in self._parameters()]
        overfit = held_mass > 0 and held > progress.best + OVERFIT_NATS

        # Minibatches are judged every so many steps, however few make an epoch.
        epochs = 1 if steps == 1 else math.ceil(STEPS_PER_VERDICT / steps)
        at_limit = progress.epoch >= (
            self.max_epochs if steps == 1 else min(self.max_minibatch_epochs * epochs, MAX_EPOCHS)
        )
        if steps == 1:
            stalled = progress.since_best >= (2 if overfit else 8)
            progress.settled = gain < self.tolerance or stalled or (at_limit and gain < 0.5)
        else:
            if progress.since_best >= epochs * (1 if progress.decays else 2):
                progress.since_best, progress.decays = 0, progress.decays + 1
                self._set_learning_rate(progress.decays)
            progress.settled = progress.decays >= DECAYS or (at_limit and gain < self.tolerance)
        if not may_stop or progress.epoch < self.min_epochs or not (progress.settled or at_limit):
            return False
        if held_mass:
            progress.settled = (
                True  # the hold-out has ended the search, whatever the training loss still does
            )
            self._release_hold_out(overfit, steps == 1)
        return not held_mass

    def _gain(self, rows: Rows, share: Tensor, size: float) -> float:
        previous, self.progress.previous = self.progress.previous, float(self.score(rows, share)) * size
        return abs(previous - self.progress.previous)

    def _release_hold_out(self, overfit: bool, full_batch: bool) -> None:
        progress = self.progress
        if overfit:
            progress.held = progress.best
            for parameter, best in zip(self._parameters(), progress.weights, strict=True):
                parameter.data.copy_(best)
        progress.all_rows, progress.previous, progress.weights = True, math.inf, []
        if full_batch:
            progress.epochs_left = 1 if overfit else 6
            for player in self.players:
                player.optimizer.state.clear()
        else:
            progress.epochs_left = FINAL_EPOCHS
            self._set_learning_rate(0)

    def _set_learning_rate(self, decays: float) -> None:
        for player in self.players:
            for group in player.optimizer.param_groups:
                group["lr"] = LEARNING_RATE * 0.25 ** min(decays, DECAYS)

    def _parameters(self) -> Iterable[nn.Parameter]:
        return [parameter for player in self.players for parameter in player.trainable()]


Stage = Descent | ClosedForm
