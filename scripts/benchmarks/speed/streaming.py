"""Time and memory of one GLADIUS epoch over 10 and 100 million streamed transitions, on two ranks."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from benchmarks.shared import fit, header, peak_gigabytes, row, timed

import irl_lightning as irl

SIZES, PERIODS = (10_000_000, 100_000_000), 100
COLUMNS = {"id": "id", "time": "t", "state": ["mileage", "price"], "action": "action"}


def write(folder: Path, n_rows: int) -> None:
    """Buses with a continuous mileage and price. A file is one period, so every id spans all the files."""
    rng, n = np.random.default_rng(0), n_rows // PERIODS
    mileage, price = rng.uniform(0, 4, n), rng.normal(size=n)
    for t in range(PERIODS):
        replace = rng.logistic(size=n) < mileage - 5 - 0.5 * price
        frame = pd.DataFrame({"id": np.arange(n), "t": t, "mileage": mileage, "price": price})
        frame["action"] = pd.Categorical.from_codes(replace.astype(np.int8), ["keep", "replace"])
        frame.to_parquet(folder / f"{t:03}.parquet")
        mileage = np.where(replace, 0.0, mileage) + rng.exponential(0.5, n)
        price = 0.8 * price + 0.6 * rng.normal(size=n)


def make_model(**settings: Any) -> irl.GLADIUS:
    return irl.GLADIUS(discount=0.95, anchor_action="replace", anchor_reward=-5.0, **settings)


def measure(folder: Path) -> None:
    data, preparing = timed(
        lambda: irl.PanelDataModule(folder / "rows", **COLUMNS, cache_dir=folder / "cache")
    )
    # A small network and no refinement, so that it is the stream that is timed.
    model, started = make_model(q=irl.nets.MLP([32, 32]), shrink=False), time.perf_counter()
    result = fit(model, data, devices=2, max_epochs=1)
    figures = {
        "prepare": preparing,
        "fit": time.perf_counter() - started,
        "peak": peak_gigabytes(),
        "rows": result.model.findings["rows"],
    }
    (folder / f"{torch.distributed.get_rank()}.json").write_text(json.dumps(figures))


def run(seeds: int = 1) -> None:
    header("rows", "preparing, s", "the fit, s", "peak GB of each rank", "GB of the sorted copy")
    environment = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": os.pathsep.join(sys.path)}
    for n_rows in SIZES:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            (folder / "rows").mkdir()
            write(folder / "rows", n_rows)
            subprocess.run([sys.executable, "-m", __name__, folder], env=environment, check=True)
            first, second = (json.loads((folder / f"{rank}.json").read_text()) for rank in range(2))
            disk = sum(file.stat().st_size for file in (folder / "cache").rglob("*")) / 1e9
        seconds = [f"{s:.1f}" for s in (first["prepare"], first["fit"])]
        row(f"{first['rows']:,}", *seconds, f"{first['peak']:.2f}, {second['peak']:.2f}", f"{disk:.1f}")


if __name__ == "__main__":
    measure(Path(sys.argv[1]))
