"""The curves of a fit: each loss term, the learning rate, the gradient's norm and the speed."""

import time
from collections import defaultdict
from collections.abc import Mapping

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from irl_lightning.estimators.common.model import Model


class DivergenceError(RuntimeError):
    """A loss or an estimate stopped being finite."""


def check_finite(model: Model, figures: Mapping[str, Tensor | float]) -> None:
    for name, figure in figures.items():
        if not abs(figure) < 1e12:
            raise DivergenceError(
                f"{type(model).__name__} diverged in epoch {model.current_epoch}: {name} is "
                f"{float(figure):.3g}. Look for extreme values in the state columns, the anchor reward "
                "or your own module, lower the learning rate, or go back to the default settings."
            )


class Curves:
    """Logs by step, as often as the Trainer's `log_every_n_steps` asks and at the end of each epoch.

    A step's figures are those of the first rank's batch. An epoch's means, for `history`, are of all ranks'.

    Attributes:
        ends_epoch: Whether the present batch is the last of its epoch, or of the fit.
        due: Whether the present step is logged.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.ends_epoch = self.due = False
        self._figures: dict[str, Tensor] = {}
        self._shares: list[Tensor] = []
        self._terms: dict[str, list[Tensor]] = defaultdict(list)
        self._batches, self._since = 0, time.perf_counter()

    def start_batch(self) -> None:
        trainer, step = self.model.trainer, self.model.trainer.global_step + 1
        self.ends_epoch = (
            self.model.data.cursor.batch >= trainer.num_training_batches or step == trainer.max_steps
        )
        every = trainer.log_every_n_steps  # type: ignore[attr-defined]
        self.due = not trainer.barebones and (self.ends_epoch or (every > 0 and step % every == 0))
        self._batches += 1

    def note(self, terms: dict[str, Tensor], share: Tensor) -> None:
        """A batch's terms, and its weight beside an average batch's."""
        self._shares.append(share)
        for name, term in terms.items():
            self._terms[f"loss/{name}"].append(term.detach())

    def note_gradient(self, parameters: list[nn.Parameter]) -> None:
        norms = [parameter.grad.norm().float() for parameter in parameters if parameter.grad is not None]
        if norms:
            self._figures["loss/gradient_norm"] = torch.stack(norms).norm()

    def log_step(self, optimizer: Optimizer) -> None:
        if self.due:
            terms = {name: values[-1] for name, values in self._terms.items()}
            rate = {
                "speed/learning_rate": optimizer.param_groups[0]["lr"],
                "speed/rows_per_second": self._speed(),
            }
            self.log(terms | {"loss/total": sum(terms.values())} | self._figures | rate)

    def log_closed_form(self, log_likelihood: Tensor) -> dict[str, float]:
        figures = {"loss/choice": -float(log_likelihood)}
        self.log(figures | {"speed/rows_per_second": self._speed()}, by_epoch=True)
        return figures

    def log(self, figures: Mapping[str, Tensor | float], *, by_epoch: bool = False) -> None:
        if not self.model.trainer.barebones:
            values = {
                name: each.float() if isinstance(each, Tensor) else each for name, each in figures.items()
            }
            self.model.log_dict(
                values, on_step=not by_epoch, on_epoch=by_epoch, batch_size=1, sync_dist=by_epoch
            )

    def close_epoch(self) -> dict[str, float]:
        """The mean of each term over the epoch."""
        if not self._shares:
            return {}
        shares = torch.stack(self._shares).double()
        sums = [shares @ torch.stack(values).double() for values in self._terms.values()]
        *totals, mass = self.model.all_reduce(torch.stack([*sums, shares.sum()])).tolist()
        means = {name: total / max(mass, 1e-300) for name, total in zip(self._terms, totals, strict=True)}
        self._shares, self._terms = [], defaultdict(list)
        check_finite(self.model, means)
        return means

    def _speed(self) -> float:
        """The user's rows a second since the last reading, over all ranks."""
        data, now = self.model.data, time.perf_counter()
        rows = data.counts["used"] * (1 if data.idle else self._batches / data.n_batches)
        speed, self._batches, self._since = rows / (now - self._since), 0, now
        return speed
