"""Rows per second in training, against a bare loop and a per-row DataLoader."""

import statistics
import time
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import lightning
import numpy as np
import torch
from benchmarks.shared import fit, header, row
from torch.utils.data import DataLoader, TensorDataset

import irl_lightning as irl
from irl_lightning.data import Batch, Rows
from irl_lightning.data.batches import batch_of

BATCH_SIZE, EPOCHS = 8192, 3
MODELS = {
    "GLADIUS": {"discount": 0.95, "anchor_action": "overhaul", "anchor_reward": -9.0, "shrink": False},
    "BehaviorCloning": {},
}


def machines(batch_size: int = BATCH_SIZE) -> irl.PanelDataModule:
    """A million rows, with the wear blurred so that no two of them collapse."""
    env = irl.envs.Machine(levels=5)
    frame = env.simulate(20_000, 50)
    frame[env.state] += np.random.default_rng(0).uniform(-0.5, 0.5, (len(frame), len(env.state)))
    return irl.PanelDataModule(frame, **env.columns, batch_size=batch_size)


class Enough(Exception):
    """Ends a fit without the closed forms that would follow its last epoch."""


class Stopwatch(lightning.Callback):
    """Whole epochs: fetching, steps, scoring the held-out rows, and logging."""

    def __init__(self, between: Any = None) -> None:
        self.seconds: list[float] = []
        self.between = between

    def on_train_epoch_start(self, trainer: lightning.Trainer, model: Any) -> None:
        self.started = time.perf_counter()

    def on_train_epoch_end(self, trainer: lightning.Trainer, model: Any) -> None:
        self.seconds.append(time.perf_counter() - self.started)
        if self.between:
            self.between(model)
        if len(self.seconds) == EPOCHS:
            raise Enough


def train(name: str, data: irl.PanelDataModule, between: Any = None, **options: Any) -> tuple[Any, float]:
    model, watch = getattr(irl, name)(**MODELS[name]), Stopwatch(between)
    try:
        fit(model, data, callbacks=[watch], min_epochs=EPOCHS + 1, **options)
    except Enough:
        return model, data.counts["used"] / statistics.median(watch.seconds)
    raise RuntimeError("The fit ended early.")


def bare_loop(model: Any, batches: Iterable[Batch]) -> float:
    """Rows per second of the model's own network and loss, with nothing of Lightning or of ours around."""
    optimizer, n_rows = torch.optim.AdamW(model.trainable(), lr=1e-5, fused=True), 0
    started = time.perf_counter()
    for batch in batches:
        optimizer.zero_grad()
        sum(model.loss(batch).values()).backward()
        optimizer.step()
        n_rows += len(batch)
    return n_rows / (time.perf_counter() - started)


def row_by_row(rows: Rows, n_batches: int) -> Iterator[Batch]:
    """The usual way: a Dataset of transitions, shuffled and collated by a DataLoader."""
    tensors = [each for each in vars(batch_of(rows, all_open=True)).values() if each is not None]
    loader = DataLoader(TensorDataset(*tensors), batch_size=BATCH_SIZE, shuffle=True)
    return (Batch(*parts) for parts in islice(loader, n_batches))


def run(seeds: int = 1) -> None:
    torch.set_num_threads(1)
    data, notes = machines(), []
    print(
        f"Thousands of rows a second on one thread, in batches of {BATCH_SIZE}: medians of {EPOCHS} epochs.\n"
    )
    header("estimator", "irl.fit", "bare loop", "per-row DataLoader", "bf16")
    for name in MODELS:
        bare: list[float] = []
        # Epoch by epoch in turn, so that a drift in the machine's speed falls on both.
        model, ours = train(
            name, data, lambda model, bare=bare: bare.append(bare_loop(model, data.train_dataloader()))
        )
        loader = bare_loop(model, row_by_row(data.train_rows, 40))
        half = train(name, data, precision="bf16-mixed")[1]
        speeds = [ours, statistics.median(bare), loader, half]
        notes.append(f"{name}: a step sums {sum(each.numel() for each in model.trainable())} gradients.")
        row(name, *(f"{speed / 1e3:.0f}" for speed in speeds))
    print("", *notes, sep="\n")
