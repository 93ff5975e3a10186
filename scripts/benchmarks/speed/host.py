"""Milliseconds of a streamed GLADIUS step that a faster device would not take off the CPU."""

import statistics
import tempfile
import time
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

import lightning
import torch
from benchmarks.shared import fit, header, row, timed
from benchmarks.speed.streaming import COLUMNS, make_model, write
from benchmarks.speed.throughput import BATCH_SIZE, Enough

import irl_lightning as irl


class Steps(lightning.Callback):
    def __init__(self) -> None:
        self.times: list[float] = []

    def on_train_batch_end(self, *_: Any) -> None:
        self.times.append(time.perf_counter())
        if len(self.times) == 200:
            raise Enough


def run(seeds: int = 1) -> None:
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as name:
        write(Path(name), 3_000_000)
        data = irl.PanelDataModule(name, **COLUMNS, batch_size=BATCH_SIZE)
        n_batches, reading = timed(lambda: sum(1 for _ in data.train_dataloader()))
        data.batch_size, steps = 64, Steps()
        with suppress(Enough):
            fit(make_model(), data, callbacks=[steps])
    step = statistics.median(after - before for before, after in pairwise(steps.times))
    header(f"reading {BATCH_SIZE} rows", "a step on 64 rows")
    row(f"{1e3 * reading / n_batches:.1f}", f"{1e3 * step:.1f}")
