"""The callback that records an estimator's findings after each epoch, and solves its closed forms at the end.

The findings are the plain values that the summary, the audit and the checkpoint rest on.
"""

import time
from dataclasses import asdict, replace
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor

from irl_lightning.fitting.anchors import anchors_of
from irl_lightning.fitting.curves import Curves, check_finite
from irl_lightning.fitting.devices import between_steps
from irl_lightning.fitting.schedule import DONE
from irl_lightning.fitting.survey import Survey, can_survey
from irl_lightning.fitting.trainer_options import averages_weights
from irl_lightning.nets.design import is_flat
from irl_lightning.recipe import RECIPE
from irl_lightning.settings.arguments import plain
from irl_lightning.stats.rare_anchor import thin_regions

SEEN_STATES, SEEN_TENSOR_CELLS = 10_000, 250_000


def fair_sample(states: Tensor, counts: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Return at most so many of the visited states, with counts [n, A] that keep the shares of all the rows.

    This is priority sampling (Duffield, Lund and Thorup 2007): an often visited state is sure to be kept, and
    a rare one that is drawn stands for others too. The counts sum to those of the kept states.
    """
    visits = counts.sum(1)
    if visits.count_nonzero() <= size:
        return states[visits > 0], counts[visits > 0]
    generator = torch.Generator().manual_seed(0)
    draws = 1 - torch.rand(len(visits), generator=generator, dtype=torch.float64, device="cpu")
    priorities, order = (visits / draws.to(visits.device)).topk(size + 1)
    kept = order[:-1].sort()[0]
    weighted = counts[kept] * (priorities[-1] / visits[kept, None]).clamp(min=1)
    return states[kept], weighted * visits[kept].sum() / weighted.sum()


class Conclusion(Callback):
    """Keeps `findings` and `history` up to date, and calls the estimator's `solve` after training."""

    def __init__(self, curves: Curves) -> None:
        self.curves, self._started = curves, time.perf_counter()
        self._anchor: dict[str, Any] = {}

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        """Note what takes all the rows to see, before each rank keeps only its share."""
        model, rows, schema = pl_module, pl_module.data.rows, pl_module.schema
        counts = rows.counts()
        visits = counts.sum(1)
        count = min(SEEN_STATES, 1 + SEEN_TENSOR_CELLS // len(schema.state)) if schema.parts else SEEN_STATES
        model.seen_states, model.seen_counts = fair_sample(rows.states, counts, count)
        if is_flat(schema) and (anchors := anchors_of(model, rows.states)) is not None:
            taken = counts.gather(1, anchors[:, None])[:, 0] * model.rescale
            read = model.mass / model.mass_in_all if model.data.sampled else 1.0
            self._anchor["anchor"] = thin_regions(
                schema, rows.states.numpy(), (visits * model.rescale).numpy(), taken.numpy(), read
            )

    def start(self, model: Any) -> None:
        """Record first findings, so that a checkpoint from within the first epoch can predict."""
        self._started -= model.history[-1]["seconds"] if model.history else 0.0
        if model.schedule.position.stage == DONE:
            self.conclude(model)
        elif model.uses_gradients:
            self.record(model)

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:  # type: ignore[override]
        model, done = pl_module, pl_module.finished
        ends_epoch, at_limit = not model.data.cursor.batch, trainer.global_step == trainer.max_steps
        if model.concluded or not (done or ends_epoch or at_limit):
            return
        figures = self.curves.close_epoch(model)
        with between_steps(model):
            last = done or at_limit or trainer.current_epoch + 1 == trainer.max_epochs
            # A callback that averages the weights puts them in place only when training ends.
            if last and not averages_weights(trainer):
                fit = self.conclude(model)
            else:
                model.refresh_predictions()
                fit = self.record(model)
        trainer.should_stop |= done
        check_finite(model, {"loss/choice": fit})
        if not model.uses_gradients:
            self.curves.log_closed_form(model, fit)
        seconds = time.perf_counter() - self._started
        model.history.append({"loss/choice": -float(fit)} | figures | {"seconds": seconds})

    def before_validation(self, model: Any) -> None:
        """Catch up with weights that have moved since the epoch began, or that a callback has averaged."""
        if not model.trainer.sanity_checking and model.uses_gradients and not model.concluded:
            with between_steps(model):
                model.refresh_predictions()
                self.record(model)

    def conclude(self, model: Any) -> Tensor:
        """Settle on the weights, solve the closed forms, and record the final findings."""
        position = model.schedule.position
        if position.stage != DONE:
            model.schedule.interrupt(model.on_search_end)
        model.design = replace(model.design, strength=position.chosen_strength)
        try:
            model.solve()
        except torch.linalg.LinAlgError as error:
            raise ValueError(
                f"{type(model).__name__} met a matrix that is singular or not finite. Look for columns or "
                "terms of the utility that repeat one another or are of extreme size, and for a discount "
                "too near 1."
            ) from error
        model.concluded, model.monitor_rows = True, model.rows
        model.trainer.should_stop |= position.stage == DONE
        fit = self.record(model)
        if model.uses_gradients and not model.convex:
            model.findings["recipe"] = plain(asdict(RECIPE))
        if position.calibration:
            model.findings["calibration"] = position.calibration
        return fit

    def record(self, model: Any) -> Tensor:
        """Bring the findings up to date, and return the mean log-likelihood of the training rows."""
        data, schema, own, final = model.data, model.schema, model.describe(), model.concluded
        survey = Survey(model) if final and can_survey(model) else None
        panels = survey.panels if survey else data.panels()
        fit = model.mean_log_likelihood(
            (part.as_rows() for part in panels) if final and data.sampled else [model.monitor_rows]
        )
        model.findings = findings = own | {
            "loglik": float(fit) * model.mass_in_all * (schema.weight_unit or 1.0),
            "rows": data.counts["used"],
            "data": dict(data.counts),
            "epochs": model.current_epoch + 1,
            "converged": final and model.schedule.position.settled and own.get("converged", True),
            "warnings": [*model.cautions, *own.get("warnings", [])],
        }
        if model.horizon is not None:
            findings["periods"] = list(data.panel.periods)
        if schema.weight_unit:
            findings["mean_weight"] = model.mass_in_all * schema.weight_unit / data.counts["used"]
        if model.design.kept is not None:
            findings["columns"] = [schema.state[column] for column in model.design.kept]
        if survey:
            findings |= self._anchor | survey.findings()
        if not findings["converged"]:
            findings["warnings"].append("The fit stopped before it converged; treat the result as rough.")
        if final and data.counts["held_out"]:
            findings["val_loglik"] = float(model.mean_log_likelihood(data.val_pieces()))
        return fit
