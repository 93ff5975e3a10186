"""An encoder of 100 million weights: the time that checkpoints take, and the size of a stored run."""

import tempfile
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch
from benchmarks.papers.buses import ANCHOR
from benchmarks.shared import header, row, timed
from benchmarks.speed.steps import COLUMNS, table
from torch import nn

import irl_lightning as irl
from irl_lightning.results.folder import CHECKPOINT
from irl_lightning.training.recorder import Recorder

WIDTH, ROWS, SECONDS = 10_000, 2_000, 300


def run(seeds: int = 1) -> None:
    encoder = nn.Sequential(nn.Linear(COLUMNS, WIDTH), nn.SiLU(), nn.Linear(WIDTH, WIDTH), nn.SiLU())
    saves, save = list[float](), Recorder._save

    def timed_save(*arguments: Any) -> None:
        saves.append(timed(lambda: save(*arguments))[1])

    with tempfile.TemporaryDirectory() as folder, patch.object(Recorder, "_save", timed_save):
        model, data = irl.GLADIUS(**ANCHOR, q=encoder, shrink=False), table(32, ROWS)[1]
        result, seconds = timed(
            lambda: irl.fit(model, data, out=f"{folder}/run", max_time={"seconds": SECONDS})
        )
        result.save(f"{folder}/kept")
        weights = sum(each.numel() * torch.finfo(each.dtype).bits / 8 for each in model.trainable())
        sizes = [Path(folder, name, CHECKPOINT).stat().st_size / weights for name in ("run", "kept")]
    header(
        "seconds",
        "checkpoints while training",
        "their share, %",
        "the last, s",
        "size ÷ weights",
        "after `save`",
    )
    share = 100 * sum(saves[:-1]) / seconds
    row(round(seconds), len(saves) - 1, f"{share:.1f}", f"{saves[-1]:.1f}", *map("{:.2f}".format, sizes))
