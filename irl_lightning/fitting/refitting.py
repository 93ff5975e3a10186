"""Runs a fit within another job. Every Trainer but that of `irl.fit` is made here."""

import signal
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import SingleDeviceStrategy

from irl_lightning.checkpoints.journal import Journal
from irl_lightning.data.base import DecisionData
from irl_lightning.fitting.devices import CPU, Placement
from irl_lightning.fitting.pauses import Pausing, dump_checkpoint
from irl_lightning.fitting.quiet import quiet

SILENT: dict[str, Any] = dict.fromkeys(("logger", "enable_progress_bar", "enable_model_summary"), False)
TRAINING = "training"  # the journal's entry for the checkpoint of a fit within


@contextmanager
def seeded_quietly(seed: int, device: torch.device = CPU.device) -> Iterator[None]:
    gpus = [device.index or 0] if device.type == "cuda" else []
    with quiet(), torch.random.fork_rng(devices=gpus), torch.enable_grad():
        warnings.simplefilter("ignore")  # the job gives its own, from the findings
        for generator in (torch.default_generator, *(torch.cuda.default_generators[gpu] for gpu in gpus)):
            generator.manual_seed(seed % 2**63)
        yield


def fit_within(
    model: LightningModule,
    data: DecisionData | None,
    seed: int,
    placement: Placement = CPU,
    journal: Journal | None = None,
    **options: Any,
) -> None:
    """Train in this process alone, whatever launched the job, and leave its signals and random state alone.

    Args:
        journal: Takes an estimator's checkpoint whenever the job is saved, and gives it back to resume from.
        options: For the Trainer.
    """
    # Under SLURM, Lightning resumes from any hpc_ckpt_* in its root folder, so it gets an empty one.
    with seeded_quietly(seed, placement.device), TemporaryDirectory() as root, _interruptible():
        trainer = Trainer(
            strategy=SingleDeviceStrategy(placement.device, placement.accelerator),
            devices=1,
            plugins=[LightningEnvironment()],
            default_root_dir=root,
            callbacks=[_Journaling(journal)] if journal else [],
            enable_checkpointing=journal is not None,
            **SILENT,
            **options,
        )
        # It would answer SIGTERM by ending the process as a success, before the job could save.
        trainer._signal_connector.register_signal_handlers = lambda: None  # type: ignore[method-assign]
        path = None
        if journal and TRAINING in journal.entries:
            torch.save(journal.entries[TRAINING], path := Path(root) / "resumed.ckpt")
        trainer.fit(model, datamodule=data, ckpt_path=path, weights_only=True)


class _Journaling(Pausing):
    def __init__(self, journal: Journal) -> None:
        self.journal = journal

    def pause(self, trainer: Trainer) -> None:
        self.journal.pause(
            lambda: self.journal.entries.update({TRAINING: deepcopy(dump_checkpoint(trainer))})
        )


@contextmanager
def _interruptible() -> Iterator[None]:
    """Let Ctrl-C through. Lightning would exit instead, and ignore that signal from then on."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SystemExit as error:
        if not isinstance(error.__context__, KeyboardInterrupt):
            raise
        signal.signal(signal.SIGINT, handler)
        raise KeyboardInterrupt from None
