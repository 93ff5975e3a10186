"""GLADIUS with a CNN on one and two single-threaded ranks: rows a second beside bare DDP, and the error."""

import json
import os
import statistics
import subprocess
import sys
from typing import Any

import numpy as np
import torch
from benchmarks.papers.buses import ANCHOR
from benchmarks.shared import fit, header, mean_and_error, row
from benchmarks.speed.images import BATCH_SIZE, BareLoop, Steps, error_of_keeping
from simulate_images import transitions

import irl_lightning as irl

STEPS, ROUNDS = 240, 3


class BesideDDP(Steps):
    def on_train_start(self, trainer: Any, model: Any) -> None:
        if trainer.world_size > 1:
            self.bare.network = torch.nn.parallel.DistributedDataParallel(self.bare.network)
            self.bare.values = torch.nn.parallel.DistributedDataParallel(self.bare.values)


def speeds(world: int) -> list[float]:
    """Ours and the bare loop's, in turns of 20 steps. By default each rank has 256 rows a step."""
    arrays = transitions(1000)
    steps = BesideDDP(BareLoop(arrays, bellman=True))
    fit(
        irl.GLADIUS(**ANCHOR, q=irl.nets.CNN()),
        irl.TransitionDataModule(arrays),
        devices=world,
        callbacks=[steps],
        max_steps=STEPS,
    )
    return [world * BATCH_SIZE / statistics.mean(each) for each in (steps.ours, steps.theirs)]


def errors(world: int, seeds: int) -> list[float]:
    data = irl.TransitionDataModule(transitions(200))
    return [
        error_of_keeping(fit(irl.GLADIUS(**ANCHOR), data, devices=world, seed=seed)) for seed in range(seeds)
    ]


def in_ranks(job: str, *arguments: int) -> list[float]:
    environment = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-m", __name__, job, *map(str, arguments)]
    return json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)


def run(seeds: int = 4) -> None:
    rounds = np.array([[in_ranks("speeds", world) for world in (1, 2)] for _ in range(ROUNDS)])
    header("ranks", "rows/s", "bare DDP's", "÷ one rank", "bare DDP's", "RMSE")
    for world, speed, gain in zip((1, 2), *np.median([rounds, rounds / rounds[:, :1]], axis=1), strict=True):
        error = mean_and_error(in_ranks("errors", world, seeds), 3)
        row(world, *map(round, speed), *map("{:.2f}".format, gain), error)


if __name__ == "__main__":
    figures = {"speeds": speeds, "errors": errors}[sys.argv[1]](*map(int, sys.argv[2:]))
    if os.environ.get("LOCAL_RANK", "0") == "0":
        print(json.dumps(figures))
