"""A CNN on 50,000 image transitions: steps against a bare PyTorch loop, and a whole fit against its steps."""

import statistics
import tempfile
import time
from copy import deepcopy
from itertools import pairwise
from typing import Any

import lightning
import numpy as np
import torch
from benchmarks.papers.buses import ANCHOR
from benchmarks.shared import header, row, timed
from simulate_images import pictures, transitions
from torch import nn

import irl_lightning as irl

BATCH_SIZE, EPOCHS = 256, 3
MODELS = {"GLADIUS": ANCHOR, "BehaviorCloning": {}}


class BareLoop:
    """The same networks under the same kind of loss, written with nothing of Lightning or of ours."""

    def __init__(
        self,
        arrays: dict[str, np.ndarray],
        *,
        bellman: bool,
        encoder: Any = irl.nets.CNN,
        size: int = BATCH_SIZE,
    ) -> None:
        self.images, self.after = (torch.from_numpy(arrays[k]) for k in ("observations", "next_observations"))
        self.actions, self.bellman = torch.from_numpy(arrays["actions"] == "replace").long(), bellman
        self.network, self.size = nn.Sequential(encoder(), nn.LazyLinear(2)), size
        self.values = nn.Sequential(encoder(), nn.LazyLinear(3))  # a level, and each action's EV
        self.network(self.images[:2] / 255), self.values(self.images[:2] / 255)
        self.target = deepcopy(self.values).requires_grad_(False)
        weights = [*self.network.parameters(), *self.values.parameters()]
        self.optimizer = torch.optim.AdamW(weights, 1e-3, fused=True)

    def loss(self, rows: torch.Tensor) -> torch.Tensor:
        actions, images = self.actions[rows], self.images[rows] / 255
        choice = nn.functional.cross_entropy(self.network(images), actions)
        if not self.bellman:
            return choice
        here, after = self.values(images), self.after[rows] / 255
        with torch.no_grad():
            flow, slow = -5 - self.network(after).log_softmax(1)[:, 1], self.target(after)[:, 0]
            torch._foreach_lerp_(list(self.target.parameters()), list(self.values.parameters()), 0.02)
        value = flow + 0.95 * (slow + self.values(after)[:, 0]) / 2
        expected = here[:, 1:].gather(1, actions[:, None])[:, 0]
        bellman = (actions * ((value - here[:, 0]).square() - (value - expected.detach()).square())).mean()
        return choice + 0.5 * (bellman + (expected - value.detach()).square().mean())

    def seconds(self, steps: int) -> list[float]:
        times = [time.perf_counter()]
        for rows in torch.randperm(len(self.actions)).split(self.size)[:steps]:
            self.optimizer.zero_grad()
            self.loss(rows).backward()
            self.optimizer.step()
            times.append(time.perf_counter())
        return [after - before for before, after in pairwise(times)]


class Steps(lightning.Callback):
    """The seconds from each step's start to the next one's, with fetching and logging.

    Given a bare loop, it lets that take its turn every 20 steps, so that a drift in speed falls on both.
    """

    def __init__(self, bare: BareLoop | None = None) -> None:
        self.bare, self.ours, self.theirs = bare, list[float](), list[float]()

    def on_train_batch_start(self, trainer: lightning.Trainer, model: Any, batch: Any, index: int) -> None:
        if index:  # an epoch's last step also scores the held-out rows, and the fit's last one concludes it
            self.ours.append(time.perf_counter() - self.started)
        if self.bare and index % 20 == 0:
            self.theirs += self.bare.seconds(20)
        self.started = time.perf_counter()


def measure(name: str, arrays: dict[str, np.ndarray], bare: BareLoop | None, **options: Any) -> tuple:
    model, steps = getattr(irl, name)(**MODELS[name], q=irl.nets.CNN()), Steps(bare)
    data = irl.TransitionDataModule(arrays, batch_size=BATCH_SIZE)
    with tempfile.TemporaryDirectory() as out:
        result, seconds = timed(lambda: irl.fit(model, data, out=out, callbacks=[steps], **options))
    return result, steps, seconds / (statistics.mean(steps.ours) * model.trainer.global_step), seconds


def error_of_keeping(result: Any) -> float:
    """The RMSE on new pictures of mileages 1 to 6."""
    mileage = np.arange(1, 7).repeat(200)
    keep = result.reward(pictures(mileage, np.random.default_rng(1)))[:, result.actions.index("keep")]
    return float(np.sqrt(np.mean((keep + mileage) ** 2)))


def run(seeds: int = 1) -> None:
    torch.set_num_threads(1)
    arrays = transitions(1000)
    measure("GLADIUS", transitions(20), None, max_steps=2)  # for the imports on first use
    header("estimator", "rows/s", "bare loop", "ratio", "short fit / steps", "full fit / steps", "s")
    for name in MODELS:
        steps = measure(name, arrays, BareLoop(arrays, bellman=name == "GLADIUS"), max_epochs=EPOCHS)[1]
        ours, theirs = (BATCH_SIZE / statistics.mean(each) for each in (steps.ours, steps.theirs))
        short = measure(name, arrays, None, max_epochs=EPOCHS)[2]
        result, _, whole, seconds = measure(name, arrays, None)
        ratios = (f"{ratio:.2f}" for ratio in (ours / theirs, short, whole))
        row(name, round(ours), round(theirs), *ratios, round(seconds))
        if name == "GLADIUS":
            error = error_of_keeping(result)
    print(f"\nGLADIUS's RMSE for keeping, on new pictures of mileages 1 to 6: {error:.3f}")
