"""The checks behind `scripts/check-gpu`. Each runs in its own processes, so a failure ends no other."""

import argparse
import contextlib
import gc
import os
import signal
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch
from simulate_images import SIDE, transitions
from torch import nn

import irl_lightning as irl

ANCHOR = {"discount": 0.95, "anchor_action": "replace", "anchor_reward": -5.0}
SECONDS = 600  # after which a check counts as hung
SAID = "outcome: "
options: Any = None


class SkippedError(Exception):
    pass


def fit(model: Any, data: Any, **trainer: Any) -> Any:
    quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": "out" in trainer}
    return irl.fit(model, data, **quiet | {"accelerator": options.accelerator, "devices": 1} | trainer)


def needs(gpu: bool = False, devices: int = 1) -> None:
    if gpu and options.accelerator == "cpu":
        raise SkippedError("needs a GPU")
    if options.devices < devices:
        raise SkippedError(f"needs {devices} devices")


def table_error(wrap: Callable[[Any], Any] = lambda model: model, **trainer: Any) -> str:
    """Of a whole default fit on ten columns, in units of the true reward's spread."""
    env = irl.envs.large_problem("dense", 214)
    data, states = irl.PanelDataModule(env.simulate(200, 50), **env.columns), env.simulate(100, 10, seed=1)
    started = time.perf_counter()
    result = fit(wrap(irl.GLADIUS(discount=env.discount, anchor_action=0)), data, **trainer)
    truth = env.reward(states).to_numpy()[:, 1:]
    error = np.sqrt(np.mean((result.reward(states).to_numpy()[:, 1:] - truth) ** 2) / truth.var(0).mean())
    assert error < 0.5, f"the error is {error:.3f}"
    return f"error {error:.3f} in {time.perf_counter() - started:.0f} s"


def images(network: Any = "neural", batch_size: int | None = None, n_buses: int = 100, **trainer: Any) -> Any:
    data = irl.TransitionDataModule(transitions(n_buses), batch_size=batch_size)
    return fit(irl.GLADIUS(**ANCHOR, q=network), data, **{"max_steps": 60} | trainer)


class Each(lightning.Callback):
    def __init__(self, act: Callable[[lightning.Trainer], Any]) -> None:
        self.act = act

    def on_train_batch_start(self, trainer: lightning.Trainer, *_: Any) -> None:
        self.act(trainer)


def speed(devices: int) -> str:
    times: list[float] = []

    def note(trainer: lightning.Trainer) -> None:
        if options.accelerator != "cpu":
            torch.cuda.synchronize()
        times.append(time.perf_counter())

    images(batch_size=256 * devices, n_buses=400, devices=devices, callbacks=[Each(note)])
    return f"{256 * devices / statistics.median(b - a for a, b in pairwise(times)):,.0f} rows/s"


def on_all(check: Callable[..., str], **trainer: Any) -> Callable[[], str]:
    return lambda: needs(devices=2) or check(devices=options.devices, **trainer)


def tf32() -> str:
    torch.set_float32_matmul_precision("high")
    return table_error()


def no_sync() -> str:
    needs(gpu=True)
    watch = Each(
        lambda trainer: torch.cuda.set_sync_debug_mode("error" if 3 <= trainer.global_step < 8 else 0)
    )
    return table_error(callbacks=[watch])


class Recurrent(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.first, self.gru = nn.Linear(SIDE, 8), nn.GRU(8, 8, batch_first=True).requires_grad_(False).eval()

    def forward(self, pictures: torch.Tensor) -> torch.Tensor:
        return self.gru(self.first(pictures))[0][:, -1]


def convolutions() -> nn.Module:
    torch.manual_seed(0)
    layers = nn.Unflatten(1, (1, SIDE)), nn.Conv2d(1, 4, 3, 2), nn.BatchNorm2d(4), nn.Tanh()
    return nn.Sequential(*layers, nn.Conv2d(4, 4, 3, 2), nn.Flatten())


def close(one: Any, other: Any, tolerance: float) -> str:
    states = transitions(5)["observations"]
    gap = np.abs(one.reward(states) - other.reward(states)).max()
    assert gap < tolerance, f"the rewards differ by {gap:.2g}"
    return f"rewards within {gap:.1g}"


def channels_last() -> str:
    layouts = torch.contiguous_format, torch.channels_last
    return close(*(images(convolutions().to(memory_format=each)) for each in layouts), 0.1)


def synchronised() -> str:
    """With its statistics over the whole batch, BatchNorm on many devices is BatchNorm on one."""
    needs(gpu=True, devices=2)
    alone = images(convolutions(), 256)
    images(convolutions(), 256, devices=options.devices, sync_batchnorm=True, out="run")
    return close(irl.load("run"), alone, 0.1)


def freed() -> str:
    needs(gpu=True)
    images()  # cuBLAS keeps a workspace from its first use
    gc.collect()
    before, result = torch.cuda.memory_allocated(), images()
    gc.collect()
    kept = torch.cuda.memory_allocated() - before
    assert result and kept < 2**16, f"{kept:,} bytes stay on the device"
    return f"{kept:,} bytes kept"


def resumed() -> str:
    stop = Each(lambda trainer: trainer.global_step == 20 and signal.raise_signal(signal.SIGTERM))
    with contextlib.suppress(SystemExit):
        images(devices=options.devices, out="run", callbacks=[stop])
    return close(
        images(devices=options.devices, out="run", resume=True), images(devices=options.devices), 0.1
    )


CHECKS: dict[str, Callable[[], str]] = {
    "cpu": lambda: table_error(accelerator="cpu"),
    "one-device": table_error,
    "bf16": lambda: table_error(precision="bf16-mixed"),
    "tf32": tf32,
    "compile": lambda: table_error(torch.compile),
    "no-sync": no_sync,
    "ddp": on_all(table_error),
    "ddp-spawn": on_all(table_error, strategy="ddp_spawn"),
    "notebook": on_all(table_error, strategy="ddp_notebook"),
    "cnn-speed": lambda: speed(1),
    "cnn-speed-ddp": on_all(speed),
    "recurrent": lambda: f"log-likelihood {images(Recurrent()).loglik:.0f}",
    "channels-last": channels_last,
    "sync-batchnorm": synchronised,
    "memory-freed": freed,
    "sigterm-resume": resumed,
}


def run_here(name: str) -> None:
    warnings.simplefilter("ignore")
    try:
        outcome = f"ok | {CHECKS[name]()}"
    except SkippedError as reason:
        outcome = f"skipped | {reason}"
    if os.environ.get("LOCAL_RANK", "0") == "0":
        print(SAID + outcome, flush=True)


def run_apart(name: str) -> str:
    flags = ["--here", "--accelerator", options.accelerator, "--devices", str(options.devices)]
    with tempfile.TemporaryDirectory() as folder, (log := Path(folder) / "log").open("w") as file:
        command = [sys.executable, Path(__file__).resolve(), *flags, name]
        check = subprocess.Popen(command, cwd=folder, stdout=file, stderr=file, start_new_session=True)
        try:
            status = check.wait(SECONDS)
        except subprocess.TimeoutExpired:
            return f"FAILED | no end after {SECONDS} s"
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(check.pid, signal.SIGKILL)
        lines = log.read_text().strip().splitlines() or [f"status {status}"]
    said = [line.removeprefix(SAID) for line in lines if line.startswith(SAID)]
    if said and not status:
        return said[0]
    print(*lines[-30:], sep="\n", file=sys.stderr)
    return f"FAILED | {next((line for line in lines[::-1] if 'Error' in line), lines[-1])[:150]}"


def main() -> int:
    global options
    parser = argparse.ArgumentParser(prog="scripts/check-gpu", description=__doc__)
    parser.add_argument(
        "checks", nargs="*", metavar="CHECK", help=f"any of {', '.join(CHECKS)}; by default all"
    )
    parser.add_argument("--accelerator", choices=["cuda", "cpu"], default="cuda")
    parser.add_argument("--devices", type=int, help="by default every GPU, or two CPU processes")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.checks) - set(CHECKS):
        parser.error(f"unknown check {', '.join(sorted(unknown))}; choose from {', '.join(CHECKS)}")
    if options.here:
        run_here(options.checks[0])
        return 0
    on_gpu = options.accelerator == "cuda"
    if on_gpu and not torch.cuda.is_available():
        parser.error("torch sees no CUDA GPU. Install a CUDA build, or rehearse with --accelerator cpu.")
    options.devices = options.devices or (torch.cuda.device_count() if on_gpu else 2)
    versions = (f"{each.__name__} {each.__version__}" for each in (irl, torch, lightning))
    print(
        options.devices, "×", torch.cuda.get_device_name() if on_gpu else "CPU", "with", ", ".join(versions)
    )
    print("\n| check | outcome | figure |\n|---|---|---|")
    failed = False
    for name in options.checks or CHECKS:
        outcome = run_apart(name)
        failed |= outcome.startswith("FAILED")
        print(f"| {name} | {outcome} |", flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
