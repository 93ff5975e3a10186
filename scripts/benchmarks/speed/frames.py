"""Images from a compressed HDF5 file: the memory that a fit holds as the file grows. Linux only."""

import re
import tempfile
import threading
from pathlib import Path

import h5py
import numpy as np
from benchmarks import shared

import irl_lightning as irl

SHAPE, EPISODE, SIZES = (4, 84, 84), 500, (20_000, 200_000)


def write(path: Path, n_rows: int) -> None:
    """Each next observation is written out in full, as logged transitions usually have it."""
    rng = np.random.default_rng(0)
    with h5py.File(path, "w") as file:
        layout = {"shape": (n_rows, *SHAPE), "dtype": "u1", "chunks": (50, *SHAPE), "compression": "lzf"}
        now, after = (file.create_dataset(name, **layout) for name in ("observations", "next_observations"))
        for start in range(0, n_rows, EPISODE):
            frames = rng.integers(256, size=(EPISODE + 1, 4, 4, 4), dtype="u1").repeat(21, 2).repeat(21, 3)
            now[start : start + EPISODE], after[start : start + EPISODE] = frames[:-1], frames[1:]
        file["actions"], file["terminals"] = rng.integers(3, size=n_rows), np.zeros(n_rows, bool)


def measure(path: Path) -> list[str]:
    """Pages of a mapped file are left out of the memory: the system takes them back when it needs room."""
    peak, done = 0, threading.Event()

    def watch() -> None:
        nonlocal peak
        while not done.wait(0.02):
            peak = max(peak, int(re.findall(r"RssAnon:\s+(\d+)", Path("/proc/self/status").read_text())[0]))

    threading.Thread(target=watch, daemon=True).start()
    data, opening = shared.timed(lambda: irl.TransitionDataModule(path, batch_size=64))
    shared.fit(irl.GLADIUS(discount=0.9, anchor_action=0, q=irl.nets.CNN((4,), (16,))), data, max_steps=100)
    done.set()
    return [f"{data._train._given.next_frames.nbytes / 1e9:.1f}", f"{opening:.0f}", f"{peak / 1e6:.2f}"]


def run(seeds: int = 1) -> None:
    shared.header("transitions", "GB unpacked", "GB on disk", "opening, s", "peak memory, GB")
    for n_rows in SIZES:
        with tempfile.TemporaryDirectory() as folder:
            write(path := Path(folder) / "frames.h5", n_rows)
            size = f"{2 * n_rows * np.prod(SHAPE) / 1e9:.1f}"
            shared.row(f"{n_rows:,}", size, *shared.in_parallel(measure, [(path,)])[0])
