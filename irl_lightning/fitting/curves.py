"""The callback that logs each loss term, the learning rate, the gradient's norm and the speed."""

import time
from collections.abc import Mapping
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor
from torch.optim import Optimizer


class DivergenceError(RuntimeError):
    """A loss or an estimate stopped being finite."""


def check_finite(
    model: LightningModule, figures: Mapping[str, Tensor | float], limit: Tensor | float = 1e12
) -> None:
    for name, figure in figures.items():
        if not abs(float(figure)) < limit:
            raise DivergenceError(
                f"{type(model).__name__} diverged in epoch {model.current_epoch}: {name} is "
                f"{float(figure):.3g}. Look for extreme values in the state columns, the anchor reward "
                "or your own module, lower the learning rate, or go back to the default settings."
            )


def log_figures(trainer: Trainer, figures: Mapping[str, Tensor | float]) -> None:
    """Log at the step just taken. `LightningModule.log` takes longer for one tag than a small step does."""
    _show_to_callbacks(trainer, figures)
    for logger in trainer.loggers if figures else ():
        values = {name: float(each) for name, each in figures.items()}
        logger.log_metrics(values | {"epoch": trainer.current_epoch}, step=max(trainer.global_step - 1, 0))


def _show_to_callbacks(trainer: Trainer, figures: Mapping[str, Tensor | float]) -> None:
    # Tensors stay on their device, so that a step which no logger reads never waits for it.
    trainer.callback_metrics.update(
        {name: torch.as_tensor(each, dtype=torch.float32) for name, each in figures.items()}
    )


class Curves(Callback):
    """Logs the terms that `training_step` returns, as often as the Trainer's `log_every_n_steps` asks.

    A step's figures are those of the first rank's batches. At an epoch's end, `history` and any callback that
    monitors a term get its mean over the epoch and the ranks.
    """

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._figures: dict[str, Tensor | float] = {}  # of the present step, if it is to be logged
        self._notes: list[tuple[Tensor, dict[str, Tensor]]] = []  # each batch's weight and terms
        self._batches, self._since = 0, time.perf_counter()
        self._steps, self._stepped = trainer.global_step, 0  # the steps so far, and their batches in `_notes`

    def on_before_optimizer_step(self, trainer: Trainer, pl_module: Any, optimizer: Optimizer) -> None:
        every = trainer.log_every_n_steps  # type: ignore[attr-defined]
        if pl_module.uses_gradients and every > 0 and (self._steps + 1) % every == 0:
            self._figures["speed/learning_rate"] = optimizer.param_groups[0]["lr"]
            parameters = (parameter for group in optimizer.param_groups for parameter in group["params"])
            if gradients := [parameter.grad for parameter in parameters if parameter.grad is not None]:
                norms = [norm.float() for norm in torch._foreach_norm(gradients)]
                self._figures["loss/gradient_norm"] = torch.stack(norms).norm()

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Any, *_: Any) -> None:  # type: ignore[override]
        self._batches += 1
        if not outputs or "terms" not in outputs or pl_module.concluded:
            return
        self._notes.append((outputs["share"], outputs["terms"]))
        if trainer.global_step == self._steps:  # the gradients are still accumulating
            return
        start, self._stepped, self._steps = self._stepped, len(self._notes), trainer.global_step
        if self._figures:
            terms = outputs["terms"]
            if self._stepped - start > 1:
                names, (totals, masses) = self._sums(start)
                terms = dict(zip(names, totals / masses.clamp(min=1e-30), strict=True))
            self._figures["speed/rows_per_second"] = self._speed(pl_module)
            log_figures(trainer, _tagged(terms) | {"loss/total": sum(terms.values())} | self._figures)
            self._figures = {}

    def log_closed_form(self, model: Any, log_likelihood: Tensor) -> None:
        """Log the one point that a fit without gradient steps has."""
        if not model.trainer.barebones:
            figures = {"loss/choice": -float(log_likelihood), "speed/rows_per_second": self._speed(model)}
            model.log_dict(figures, on_step=False, on_epoch=True, batch_size=1, sync_dist=True)

    def close_epoch(self, model: Any) -> dict[str, float]:
        """Return the mean of each term over the epoch, and start a new one."""
        if not self._notes:
            return {}
        names, sums = self._sums(0)
        totals, masses = model.all_reduce(sums).double()
        means = _tagged(dict(zip(names, (totals / masses.clamp(min=1e-300)).tolist(), strict=True)))
        self._notes, self._stepped = [], 0
        check_finite(model, means)
        _show_to_callbacks(model.trainer, means | {"loss/total": sum(means.values())})
        return means

    def _sums(self, start: int) -> tuple[list[str], Tensor]:
        """Return the terms' names, and their weighted sums and weights [2, terms], from this batch on."""
        notes, sums = self._notes[start:], []
        names = list(dict.fromkeys(name for _, terms in notes for name in terms))  # they change by stage
        for name in names:
            present = [(share, terms[name]) for share, terms in notes if name in terms]
            shares, values = map(torch.stack, zip(*present, strict=True))
            sums.append(torch.stack([(shares * values).sum(), shares.sum()]))
        return names, torch.stack(sums, 1)

    def _speed(self, model: Any) -> float:
        """Return the user's rows a second since the last reading, over all ranks."""
        data, now = model.data, time.perf_counter()
        rows = data.counts["used"] * (1 if data.idle else self._batches / data.n_batches)
        speed, self._batches, self._since = rows / (now - self._since), 0, now
        return speed


def _tagged(terms: Mapping[str, Any]) -> dict[str, Any]:
    return {f"loss/{name}": term for name, term in terms.items()}
