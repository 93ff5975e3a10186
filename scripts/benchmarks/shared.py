"""Timing, scoring and printing, for all benchmarks."""

import os
import resource
import sys
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

import irl_lightning as irl

DATA = Path(os.environ.get("IRL_LIGHTNING_DATA", Path(__file__).parents[3] / "shared/data"))
CONFIGS = Path(__file__).parents[2] / "configs"


def timed(job: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return job(), time.perf_counter() - start


def fit(model: Any, data: Any, **options: Any) -> Any:
    return irl.fit(
        model, data, logger=False, enable_checkpointing=False, enable_progress_bar=False, **options
    )


def peak_gigabytes() -> float:
    """Of this process so far, imports included."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def _start_worker() -> None:
    import warnings

    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    irl.fit, irl.GLADIUS  # noqa: B018 (these names load on first use, which is not to be timed)


def in_parallel(job: Callable[..., Any], cases: Iterable[tuple]) -> list[Any]:
    """One single-threaded process per core."""
    os.environ["OMP_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(mp_context=get_context("spawn"), initializer=_start_worker) as pool:
        return list(pool.map(job, *zip(*cases, strict=True)))


def split_ids(panel: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The first 80% of the simulated agents train, and the rest test."""
    trains = panel["id"] < 0.8 * panel["id"].nunique()
    return panel[trains], panel[~trains]


def chosen(table: pd.DataFrame, actions: pd.Series) -> np.ndarray:
    return table.to_numpy()[np.arange(len(table)), table.columns.get_indexer(actions)]


def percentage_error(estimate: pd.DataFrame, truth: pd.DataFrame, actions: pd.Series) -> float:
    return 100 * float(np.mean(np.abs(chosen(estimate, actions) / chosen(truth, actions) - 1)))


def mean_and_error(values: Iterable[float], digits: int = 2) -> str:
    array = np.array(list(values), dtype=float)
    return f"{array.mean():.{digits}f} ± {array.std(ddof=1) / np.sqrt(len(array)):.{digits}f}"


def header(*names: str) -> None:
    row(*names)
    print("|" + "---|" * len(names))


def row(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def by_case(job: Callable[..., Any], cases: list[tuple], seeds: int) -> list[tuple[tuple, np.ndarray]]:
    """Each case with its figures: one row per figure that `job(*case, seed)` returns, one column per seed."""
    figures = in_parallel(job, [(*case, seed) for case in cases for seed in range(seeds)])
    return [(case, np.array(figures[i * seeds : (i + 1) * seeds]).T) for i, case in enumerate(cases)]


def tabular_error(
    train: pd.DataFrame, test: pd.DataFrame, truth: pd.DataFrame, state: list[str], anchor: dict
) -> float:
    """Of the Hotz-Miller inversion, over the test rows whose state it has seen."""
    data = irl.PanelDataModule(train, id="id", time="t", state=state, action="action")
    seen = pd.MultiIndex.from_frame(test[state]).isin(pd.MultiIndex.from_frame(train[state]))
    estimate = fit(irl.DeepPQR(q="tabular", **anchor), data).reward(test[seen])
    return percentage_error(estimate, truth[seen], test.action[seen])
