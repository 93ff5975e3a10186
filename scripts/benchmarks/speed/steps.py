"""GLADIUS's steps with a user's own network, in turns with a bare loop; plain, and under `torch.compile`."""

import statistics
import tempfile
from typing import Any

import numpy as np
import pandas as pd
import torch
from benchmarks.papers.buses import ANCHOR
from benchmarks.shared import header, row
from benchmarks.speed.images import BareLoop, Steps
from simulate_images import transitions
from torch import nn

import irl_lightning as irl

ROWS, COLUMNS, STEPS = 50_000, 20, 400


def mlp() -> nn.Module:
    return nn.Sequential(nn.Linear(COLUMNS, 128), nn.SiLU(), nn.Linear(128, 128), nn.SiLU())


def table(batch_size: int, rows: int = ROWS) -> tuple[dict[str, np.ndarray], Any]:
    """Random states and choices, as arrays for the bare loop and as a table for ours."""
    rng = np.random.default_rng(0)
    states, actions = (
        rng.normal(size=(rows, COLUMNS)).astype(np.float32),
        rng.choice(["keep", "replace"], rows),
    )
    frame = pd.DataFrame(states).add_prefix("x")
    roles = {"state": list(frame), "id": "id", "time": "t", "action": "action"}
    frame = frame.assign(id=np.arange(rows) // 50, t=np.arange(rows) % 50, action=actions)
    arrays = {"observations": states, "next_observations": np.roll(states, -1, 0), "actions": actions}
    return arrays, irl.PanelDataModule(frame, **roles, batch_size=batch_size)


def images(batch_size: int) -> tuple[dict[str, np.ndarray], Any]:
    arrays = transitions(1000)
    return arrays, irl.TransitionDataModule(arrays, batch_size=batch_size)


def measure(make_data: Any, encoder: Any, batch_size: int, wrap: Any) -> list[float]:
    """The milliseconds of our step and of the bare loop's. Ours logs and saves, as a default fit does.

    Each is the median over 15 runs of 20 steps, which leaves out compiling and the first figure's imports.
    """
    arrays, data = make_data(batch_size)
    steps = Steps(BareLoop(arrays, bellman=True, encoder=encoder, size=batch_size))
    with tempfile.TemporaryDirectory() as out:
        irl.fit(wrap(irl.GLADIUS(**ANCHOR, q=encoder())), data, out=out, callbacks=[steps], max_steps=STEPS)
    turns = (np.array_split(each[STEPS // 4 :], 15) for each in (steps.ours, steps.theirs))
    return [1e3 * statistics.median(turn.mean() for turn in each) for each in turns]


def run(seeds: int = 1) -> None:
    torch.set_num_threads(1)
    header("network", "batch", "compiled", "ms a step", "the bare loop's", "rate ÷ the bare loop's")
    cases = [("MLP", table, mlp, 500), ("CNN", images, irl.nets.CNN, 256)]
    for compiled, wrap in (("no", lambda model: model), ("yes", torch.compile)):
        for name, make_data, encoder, batch_size in cases:
            torch.compiler.reset()
            ours, bare = measure(make_data, encoder, batch_size, wrap)
            row(name, batch_size, compiled, f"{ours:.2f}", f"{bare:.2f}", f"{bare / ours:.2f}")
