"""The callback that keeps a run folder up to date."""

from contextlib import suppress
from pathlib import Path
from time import monotonic
from typing import Any, cast

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint

from irl_lightning.estimators.base import Estimator
from irl_lightning.results.files import replacing
from irl_lightning.results.folder import CHECKPOINT, RUN_KEY, run_files, write_config, write_summary

SECONDS_BETWEEN_CHECKPOINTS = 30.0


def final_metrics(trainer: Trainer) -> dict[str, float]:
    return {tag: float(value) for tag, value in trainer.callback_metrics.items() if tag.startswith("dp/")}


class Recorder(Checkpoint):
    """Write the config, the checkpoint and the summary.

    Being a `Checkpoint` makes it run after the other callbacks, and stands in for Lightning's default one.
    """

    def __init__(self, folder: Path, config: dict[str, Any], *, checkpoints: bool) -> None:
        self.folder = folder
        self.config = config
        self.checkpoints = checkpoints
        self._earlier = run_files(folder)
        self._begun = False
        self._saved_at = monotonic()

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.folder = trainer.strategy.broadcast(self.folder)

    def on_train_batch_end(self, trainer: Trainer, *args: Any, **kwargs: Any) -> None:
        self._begin(trainer)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        due = monotonic() - self._saved_at > SECONDS_BETWEEN_CHECKPOINTS
        # Saving ends in a barrier, so all ranks must agree whatever their clocks say.
        if self.checkpoints and trainer.strategy.reduce_boolean_decision(due, all=False):
            self._save(trainer)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Not on_train_end: estimators finalise in theirs, which runs after the callbacks'.
        self._begin(trainer)
        if trainer.is_global_zero:
            write_summary(self.folder, cast(Estimator, pl_module), final_metrics(trainer))
        if self.checkpoints:
            self._save(trainer)

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint[RUN_KEY] = {"config": self.config, "metrics": final_metrics(trainer)}

    def abandon(self) -> None:
        """Leave no trace of a run that failed before its first step, so the corrected one can be rerun."""
        if self._begun:
            return
        for path in run_files(self.folder) - self._earlier:
            path.unlink()
        with suppress(OSError):
            self.folder.rmdir()

    def _begin(self, trainer: Trainer) -> None:
        # An earlier run is removed only now, when the input has proved good enough to train on.
        if trainer.is_global_zero and not self._begun:
            for path in self._earlier:
                path.unlink(missing_ok=True)
            write_config(self.folder, self.config)
        self._begun = True

    def _save(self, trainer: Trainer) -> None:
        path = self.folder / CHECKPOINT
        if trainer.is_global_zero:
            with replacing(path) as scratch:
                trainer.save_checkpoint(scratch, weights_only=False)
        else:
            trainer.save_checkpoint(path, weights_only=False)  # writes nothing on this rank
        # No rank goes on to read the file before it is in place.
        trainer.strategy.barrier()
        self._saved_at = monotonic()
