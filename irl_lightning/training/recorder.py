"""The callback that keeps a run folder up to date."""

import shlex
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from time import monotonic
from typing import Any, cast

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint

from irl_lightning.checkpoints.journal import Journal
from irl_lightning.checkpoints.snapshots import snapshot
from irl_lightning.estimators.base import Estimator
from irl_lightning.fitting.pauses import Pausing, dump_checkpoint
from irl_lightning.places import locate, remove_file, remove_if_empty
from irl_lightning.results.folder import (
    CHECKPOINT,
    CONFIG,
    RUN_KEY,
    partial_files,
    read_checkpoint,
    release_claim,
    run_files,
    write_checkpoint,
    write_config,
    write_summary,
)
from irl_lightning.training import slurm
from irl_lightning.training.pace import Pace
from irl_lightning.training.resume import Resumption
from irl_lightning.training.signals import Signals, Stopped

SECONDS_BETWEEN_CHECKPOINTS = 30.0
SAVING_SHARE = 0.04  # of the time: a checkpoint that is slow to write is written less often
OTHERS_LAST = "last-callback"


def final_metrics(trainer: Trainer) -> dict[str, float]:
    return {tag: float(value) for tag, value in trainer.callback_metrics.items() if tag.startswith("dp/")}


class Recorder(Pausing):
    """Write the config, the checkpoint and the summary, and save before a signal stops the fit.

    It stands in for Lightning's default `Checkpoint`.
    """

    def __init__(
        self,
        folder: Path,
        config: dict[str, Any],
        signals: Signals,
        *,
        checkpoints: bool,
        resume: bool,
        position: Resumption | None = None,
    ) -> None:
        self.folder = folder
        self.config = config
        self.checkpoints = checkpoints
        self.has_workers = False  # copies of it do the recording, and it never hears how far they came
        self._signals = signals
        self._earlier = run_files(folder)
        self._obsolete = partial_files(folder) if resume else self._earlier
        self._begun = self._ended = False
        self._saved_at, self._wait = monotonic(), SECONDS_BETWEEN_CHECKPOINTS
        self._pace = Pace()
        self._stage = ""
        self._journal = position.journal if position else {}
        self._training_saved = bool(position and position.path)  # the file holds a state of training

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        # A user's ModelCheckpoint writes to the same folder by default, and is called before this one.
        ours = (self.folder / CHECKPOINT).parent.resolve()
        for other in trainer.checkpoint_callbacks:
            if isinstance(other, ModelCheckpoint) and locate(other.dirpath or ".").resolve() == ours:
                for name in ("CHECKPOINT_NAME_LAST", "filename"):
                    if getattr(other, name) == "last":
                        setattr(other, name, OTHERS_LAST)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.folder = trainer.strategy.broadcast(self.folder)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # With nothing to save, a signal has no reason to wait.
        self._signals.deferred = self.checkpoints
        cast(Estimator, pl_module).open_journal = partial(self._open_journal, trainer)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, *args: Any, **kwargs: Any
    ) -> None:
        self._begin(trainer)
        super().on_train_batch_end(trainer, pl_module)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        stage = cast(Estimator, pl_module).stage_name
        if stage != self._stage:
            self._stage = stage
            self._pace.restart()
        super().on_train_epoch_end(trainer, pl_module)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Not on_train_end: estimators finalise in theirs, which runs after the callbacks'.
        self.finish(trainer)
        if self.checkpoints:
            self._pace.restart()
            if signum := self._pace.step(trainer, False, self._signals.received)[1]:
                self._stop(trainer, signum, f"The fit had just ended, and is saved in '{self.folder}'.")

    def finish(self, trainer: Trainer) -> None:
        """Write the run as one that has ended."""
        self._begin(trainer)
        self._ended, self._journal, model = True, {}, cast(Estimator, trainer.lightning_module)
        # The checkpoint comes last: once it says that the run has ended, nothing else is missing.
        _write(trainer, lambda: write_summary(self.folder, model, final_metrics(trainer)))
        if self.checkpoints:
            self._save_training(trainer)

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        model = cast(Estimator, pl_module)
        checkpoint[RUN_KEY] = {
            "config": self.config,
            "schema": model.data.schema.to_plain(),  # a model that was fitted before keeps its own scaling
            "counts": dict(model.data.counts),
            "journal": self._journal,
            "metrics": final_metrics(trainer),
            "job": slurm.job_id(),
            "ended": self._ended,
            # Ended by the estimator, and not by one of the Trainer's limits.
            "finished": self._ended and model.finished,
            # A gradient fit lasts as long as a limit says, so a higher one gives it more to do.
            "extends": model.uses_gradients and not model.schedule.line_search,
        }

    def abandon(self) -> None:
        """Leave no trace of a run that failed before its first step, so the corrected one can be rerun."""
        if self._begun or (self.has_workers and (self.folder / CONFIG).exists()):
            return
        for path in run_files(self.folder) - self._earlier:
            remove_file(path)
        release_claim(self.folder)
        remove_if_empty(self.folder)

    def _begin(self, trainer: Trainer) -> None:
        def replace_earlier() -> None:
            for path in self._obsolete:
                remove_file(path)
            write_config(self.folder, self.config)
            release_claim(self.folder)

        # An earlier run is removed only now, when the input has proved good enough to train on.
        if not self._begun:
            _write(trainer, replace_earlier)
        self._begun = True

    def _open_journal(self, trainer: Trainer) -> Journal:
        # After more training, the same search would find something else.
        if self._journal.get("step") != trainer.global_step:
            self._journal = {"step": trainer.global_step, "entries": {}}
        self._pace.restart()

        def pause(prepare: Callable[[], None] | None = None) -> None:
            self._save_if_due(trainer, partial(self._save_journal, trainer, prepare), "in mid-search")

        return Journal(self._journal["entries"], pause)

    def pause(self, trainer: Trainer) -> None:
        self._save_if_due(trainer, partial(self._save_training, trainer), f"at step {trainer.global_step}")

    def _save_if_due(self, trainer: Trainer, save: Callable[[], None], where: str) -> None:
        if not self.checkpoints:
            return
        due = monotonic() - self._saved_at > self._wait
        due, signum = self._pace.step(trainer, due, self._signals.received)
        if due or signum:
            save()
        if signum:
            command = f"irl-lightning fit --out {shlex.quote(str(self.folder))} --resume"
            advice = (
                f"Continue with `{command}`, or with irl.fit(..., out={str(self.folder)!r}, resume=True)."
            )
            if signum == self._signals.requeue:
                advice = "The job goes on from there once it is requeued."
            self._stop(trainer, signum, f"Stopped {where} and saved. {advice}")

    def _stop(self, trainer: Trainer, signum: int, message: str) -> None:
        if trainer.is_global_zero:
            print(f"\n{message}", file=sys.stderr, flush=True)
        raise Stopped(signum, agreed=True)

    def _save_training(self, trainer: Trainer) -> None:
        started, checkpoint = monotonic(), dump_checkpoint(trainer)
        self._save(trainer, lambda: checkpoint, started)
        self._training_saved = True

    def _save_journal(self, trainer: Trainer, prepare: Callable[[], None] | None) -> None:
        """Add the journal to the last state of training. The present one is in the middle of a step."""

        def with_journal() -> dict[str, Any]:
            if prepare:
                prepare()
            if self._training_saved:
                checkpoint = read_checkpoint(self.folder)
                checkpoint[RUN_KEY]["journal"] = self._journal
            else:
                checkpoint = snapshot(trainer.lightning_module)
                self.on_save_checkpoint(trainer, trainer.lightning_module, checkpoint)
            return checkpoint

        self._begin(trainer)
        self._save(trainer, with_journal, monotonic())

    def _save(self, trainer: Trainer, make: Callable[[], dict[str, Any]], started: float) -> None:
        _write(trainer, lambda: write_checkpoint(self.folder / CHECKPOINT, make()))
        self._saved_at = monotonic()
        self._wait = max(SECONDS_BETWEEN_CHECKPOINTS, (self._saved_at - started) / SAVING_SHARE)


class SaveEarly(Callback):
    """Saves the finished fit ahead of the user's `on_fit_end` hooks, which may fail or outlast the job."""

    def __init__(self, recorder: Recorder) -> None:
        self.recorder = recorder

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.recorder.finish(trainer)


def _write(trainer: Trainer, write: Callable[[], None]) -> None:
    """Write on rank 0. The others wait until the file is in place, and fail with it."""
    failure = None
    if trainer.is_global_zero:
        try:
            write()
        except OSError as error:
            failure = error
    # Pickling keeps only an error's arguments.
    shared, number = trainer.strategy.broadcast((failure, failure.errno if failure else None))
    if shared is not None:
        shared.errno = number
        raise failure or shared
