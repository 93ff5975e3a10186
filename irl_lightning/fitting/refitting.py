"""Runs a fit within another job, on one device. It writes nothing, and leaves the random state alone."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch import Trainer

from irl_lightning.data.base import DecisionData
from irl_lightning.fitting.quiet import quiet

SILENT: dict[str, Any] = dict.fromkeys(
    ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
)


@contextmanager
def seeded_quietly(seed: int) -> Iterator[None]:
    with quiet(), torch.random.fork_rng(devices=[]), torch.enable_grad():
        warnings.simplefilter("ignore")  # the job gives its own, from the findings
        torch.default_generator.manual_seed(seed % 2**63)
        yield


def fit_within(model: Any, data: DecisionData, seed: int) -> Any:
    with seeded_quietly(seed):
        Trainer(accelerator="cpu", devices=1, **SILENT).fit(model, datamodule=data)
    return model
