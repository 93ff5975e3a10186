"""Time and memory as an action's parts, a report's columns and a game's firms grow."""

import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from benchmarks.shared import fit, header, peak_gigabytes, row, timed

import irl_lightning as irl

PARTS, COLUMNS, FIRMS = (6, 18, 56), (200, 1000, 2000), (5, 6, 7)
ROWS, REPORTED_ROWS, MARKETS = 5000, 2000, 1600


def panel(n_rows: int, n_columns: int) -> tuple[pd.DataFrame, dict]:
    names, position = [f"x{k}" for k in range(n_columns)], np.arange(n_rows)
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(n_rows, n_columns)), columns=names)
    return frame.assign(id=position // 10, t=position % 10), {"id": "id", "time": "t", "state": names}


def predict(parts: int) -> float:
    """The likeliest action of every row, after a few steps of cloning."""
    (frame, roles), rng, names = panel(ROWS, 8), np.random.default_rng(1), [f"u{k}" for k in range(parts)]
    frame[names] = frame[roles["state"]].to_numpy() @ rng.normal(size=(8, parts)) + rng.normal(
        size=(ROWS, parts)
    )
    result = fit(irl.BehaviorCloning(), irl.PanelDataModule(frame, **roles, action=names), max_steps=5)
    return timed(lambda: result.predict(frame))[1]


def report(columns: int) -> float:
    """Nothing is screened, so the network reads every column."""
    frame, roles = panel(REPORTED_ROWS, columns)
    frame["action"] = (frame.x0 + np.random.default_rng(1).logistic(size=len(frame)) > 0).astype(int)
    model = irl.GLADIUS(discount=0.9, anchor_action=0, screen=False, shrink=False)
    result = fit(model, irl.PanelDataModule(frame, **roles, action="action"), max_steps=5)
    with tempfile.TemporaryDirectory() as folder:
        return timed(lambda: result.report(Path(folder) / "report.html"))[1]


def epl(firms: int) -> float:
    env = irl.envs.EntryGame(firms)
    data = irl.PanelDataModule(env.simulate(MARKETS, 2), **env.columns)
    model = irl.DynamicGame(
        discount=env.discount, utility=env.utility, parameters=dict.fromkeys(env.parameters, 0)
    )
    result, seconds = timed(lambda: fit(model, data))
    assert result.converged
    return seconds


JOBS = {
    f"`predict` on {ROWS:,} rows, by parts": (predict, PARTS),
    f"`report` on {REPORTED_ROWS:,} rows, by columns": (report, COLUMNS),
    f"EPL on {MARKETS:,} markets, by firms": (epl, FIRMS),
}


def measure(name: str) -> None:
    """The sizes rise, so the process's peak so far is that of the last one."""
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    job, sizes = JOBS[name]
    job(2)  # for the imports on first use
    for size in sizes:
        row(name, f"{size:,}", f"{job(size):.1f}", f"{peak_gigabytes():.2f}")


def run(seeds: int = 1) -> None:
    print("One thread. Peak memory includes the imports and the fit.\n")
    header("job", "size", "seconds", "peak GB")
    sys.stdout.flush()
    with ProcessPoolExecutor(1, mp_context=get_context("spawn"), max_tasks_per_child=1) as pool:
        list(pool.map(measure, JOBS))
