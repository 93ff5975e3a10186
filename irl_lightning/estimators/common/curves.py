"""The curves of a fit: each loss term, the learning rate, the gradient's norm and the speed."""

import time
from collections.abc import Mapping

import torch
from torch import Tensor
from torch.optim import Optimizer

from irl_lightning.estimators.common.model import Model


class DivergenceError(RuntimeError):
    """A loss or an estimate stopped being finite."""


def check_finite(model: Model, figures: Mapping[str, Tensor | float], limit: Tensor | float = 1e12) -> None:
    for name, figure in figures.items():
        if not abs(float(figure)) < limit:
            raise DivergenceError(
                f"{type(model).__name__} diverged in epoch {model.current_epoch}: {name} is "
                f"{float(figure):.3g}. Look for extreme values in the state columns, the anchor reward "
                "or your own module, lower the learning rate, or go back to the default settings."
            )


class Curves:
    """Logs by step, as often as the Trainer's `log_every_n_steps` asks.

    A step's figures are those of the first rank's batches. At an epoch's end, `history` and any callback that
    monitors a term get its mean over the epoch and the ranks.

    Attributes:
        ends_epoch: Whether the present batch is the last of its epoch, or of the fit.
        due: Whether the present step is logged.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.ends_epoch = self.due = False
        self._figures: dict[str, Tensor] = {}
        self._notes: list[tuple[Tensor, dict[str, Tensor]]] = []  # the terms may change with the stage
        self._batches, self._since = 0, time.perf_counter()
        self._noted = self._stepped = 0  # the batches of this epoch before the present batch, and step

    def start_batch(self) -> None:
        trainer, step = self.model.trainer, self.model.trainer.global_step + 1
        self.ends_epoch = (
            self.model.data.cursor.batch >= trainer.num_training_batches or step == trainer.max_steps
        )
        every = trainer.log_every_n_steps  # type: ignore[attr-defined]
        self.due = every > 0 and step % every == 0
        self._batches += 1
        self._noted = len(self._notes)

    def note(self, terms: dict[str, Tensor], share: Tensor) -> None:
        """A batch's terms, and its weight beside an average batch's. Of L-BFGS's trials, the last stands."""
        self._notes[self._noted :] = [
            (share, {f"loss/{name}": term.detach() for name, term in terms.items()})
        ]

    def note_gradient(self, optimizer: Optimizer) -> None:
        parameters = (parameter for group in optimizer.param_groups for parameter in group["params"])
        norms = [parameter.grad.norm().float() for parameter in parameters if parameter.grad is not None]
        if norms:
            self._figures["loss/gradient_norm"] = torch.stack(norms).norm()

    def log_step(self, optimizer: Optimizer) -> None:
        start, self._stepped = self._stepped, len(self._notes)
        if self.due:
            terms = self._notes[-1][1]
            if self._stepped - start > 1:
                names, (totals, masses) = self._sums(start)
                terms = dict(zip(names, totals / masses.clamp(min=1e-30), strict=True))
            rate = {
                "speed/learning_rate": optimizer.param_groups[0]["lr"],
                "speed/rows_per_second": self._speed(),
            }
            self.log(terms | {"loss/total": sum(terms.values())} | self._figures | rate)

    def log_closed_form(self, log_likelihood: Tensor) -> dict[str, float]:
        figures = {"loss/choice": -float(log_likelihood)}
        if not self.model.trainer.barebones:
            logged = figures | {"speed/rows_per_second": self._speed()}
            self.model.log_dict(logged, on_step=False, on_epoch=True, batch_size=1, sync_dist=True)
        return figures

    def log(self, figures: Mapping[str, Tensor | float]) -> None:
        """To the loggers directly: `LightningModule.log` takes longer for one tag than a small step does."""
        trainer = self.model.trainer
        self._show_to_callbacks(figures)
        for logger in trainer.loggers if figures else ():
            values = {name: float(each) for name, each in figures.items()}
            logger.log_metrics(values | {"epoch": trainer.current_epoch}, step=trainer.global_step)

    def _show_to_callbacks(self, figures: Mapping[str, Tensor | float]) -> None:
        """Tensors stay on their device, so that a step which no logger reads never waits for it."""
        self.model.trainer.callback_metrics.update(
            {name: torch.as_tensor(each, dtype=torch.float32) for name, each in figures.items()}
        )

    def close_epoch(self) -> dict[str, float]:
        """The mean of each term over the epoch."""
        if not self._notes:
            return {}
        names, sums = self._sums(0)
        totals, masses = self.model.all_reduce(sums).double()
        means = dict(zip(names, (totals / masses.clamp(min=1e-300)).tolist(), strict=True))
        self._notes, self._stepped = [], 0
        check_finite(self.model, means)
        self._show_to_callbacks(means | {"loss/total": sum(means.values())})
        return means

    def _sums(self, start: int) -> tuple[list[str], Tensor]:
        """The terms of the batches from `start` on, and their weighted sums and weights [2, terms]."""
        notes, sums = self._notes[start:], []
        names = list(dict.fromkeys(name for _, terms in notes for name in terms))
        for name in names:
            present = [(share, terms[name]) for share, terms in notes if name in terms]
            shares, values = map(torch.stack, zip(*present, strict=True))
            sums.append(torch.stack([(shares * values).sum(), shares.sum()]))
        return names, torch.stack(sums, 1)

    def _speed(self) -> float:
        """The user's rows a second since the last reading, over all ranks."""
        data, now = self.model.data, time.perf_counter()
        rows = data.counts["used"] * (1 if data.idle else self._batches / data.n_batches)
        speed, self._batches, self._since = rows / (now - self._since), 0, now
        return speed
