"""The callback that moves a fit through the stages of its `Schedule`, and so decides when it stops."""

from typing import Any

from lightning.pytorch import Callback, Trainer

from irl_lightning.data.batches import Cursor
from irl_lightning.fitting.curves import check_finite, log_figures
from irl_lightning.fitting.devices import between_steps
from irl_lightning.fitting.evaluation import Means
from irl_lightning.fitting.schedule import DONE


class Stages(Callback):
    """Counts the batches and steps, scores the held-out ids when the schedule asks, and lowers the rate."""

    model: Any

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self.model, self._steps = pl_module, trainer.global_step

    def on_train_batch_start(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:  # type: ignore[override]
        pl_module.data.cursor.batch += 1

    def on_train_batch_end(self, trainer: Any, pl_module: Any, *_: Any) -> None:  # type: ignore[override]
        data, schedule = pl_module.data, pl_module.schedule
        stepped, self._steps = trainer.global_step > self._steps, trainer.global_step
        if data.cursor.batch >= trainer.num_training_batches:
            data.cursor = Cursor(data.cursor.epoch + (not trainer.overfit_batches))
        if not pl_module.uses_gradients:
            schedule.position.stage, schedule.position.settled = DONE, True
        elif stepped and not pl_module.concluded:
            schedule.step(self)
            if not schedule.manual and (ratio := schedule.rate_ratio()) != 1:
                for group in trainer.optimizers[0].param_groups:
                    group["lr"] *= ratio

    # ---- What the schedule asks for

    def score(self) -> float:
        model, means = self.model, Means()
        whole = model.convex and model.schedule.line_search
        with between_steps(model):
            for batch in model.held_batches or [
                model.data.batch_of(model.rows if whole else model.monitor_rows)
            ]:
                on_device = batch.to(model.device)
                means.add(model.loss(on_device), on_device)
            score = model.score(means.compute(model.all_reduce))
            if model.convex and (penalty := model.penalty()) is not None:
                score = score + penalty / model.schedule.size
        check_finite(model, {"the score": score})
        log_figures(model.trainer, {"loss/held_out": score} if model.held_batches else {})
        return float(score)

    def on_search_end(self) -> None:
        with between_steps(self.model):
            self.model.on_search_end()

    def on_values_start(self) -> None:
        with between_steps(self.model):
            self.model.value_training.start_stages()

    def values_have_settled(self) -> bool:
        with between_steps(self.model):
            return self.model.value_training.have_settled()
