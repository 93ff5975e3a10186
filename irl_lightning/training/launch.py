"""How many processes a fit has, and starting them through Lightning's strategy."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.plugins.environments import TorchElasticEnvironment

from irl_lightning.fitting.devices import check_strategy, leave_group_at_exit
from irl_lightning.fitting.quiet import quiet
from irl_lightning.fitting.sharding import FullySharded
from irl_lightning.training import slurm, watchdog

TRAINER_DEFAULTS: dict[str, Any] = {
    # Most of these problems are too small to gain from a GPU, and Apple's has no float64.
    "accelerator": "cpu",
    "devices": 1,
    "log_every_n_steps": 1,
    "num_sanity_val_steps": 0,
    "enable_model_summary": False,
    "enable_autolog_hparams": False,
}
_BAREBONES = {
    "log_every_n_steps": 0,
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
}
_PLACEMENT = ("accelerator", "devices", "num_nodes", "strategy", "plugins")


class ThinLogging(Callback):
    """Log each of the first hundred steps, and every tenth after them."""

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:  # type: ignore[override]
        trainer.log_every_n_steps = 1 if trainer.global_step < 100 and trainer.loggers else 10  # type: ignore[attr-defined]


def launched_sizes() -> dict[str, int]:
    """`devices` and `num_nodes` as torchrun or srun has set them; empty under neither."""
    if TorchElasticEnvironment.detect():
        devices = int(os.environ["LOCAL_WORLD_SIZE"])
        return {"devices": devices, "num_nodes": int(os.environ["WORLD_SIZE"]) // devices}
    if slurm.in_step():
        nodes = int(os.environ.get("SLURM_NNODES", 1))
        return {"devices": int(os.environ["SLURM_NTASKS"]) // nodes, "num_nodes": nodes}
    return {}


def with_defaults(options: dict[str, Any]) -> dict[str, Any]:
    options = options | ({"strategy": FullySharded()} if options.get("strategy") == "fsdp" else {})
    check_strategy(options.get("strategy"), shards=True)  # the estimator has its say later
    defaults = TRAINER_DEFAULTS | (_BAREBONES if options.get("barebones") else {}) | launched_sizes()
    return slurm.for_this_job(defaults | options)


@contextmanager
def without_global_seed() -> Iterator[None]:
    """DDP seeds everything again from this variable, which `seed_everything` leaves behind."""
    seed = os.environ.pop("PL_GLOBAL_SEED", None)
    try:
        yield
    finally:
        if seed is not None:
            os.environ["PL_GLOBAL_SEED"] = seed


def bare_trainer(options: dict[str, Any]) -> Trainer:
    """A Trainer that knows its devices and its rank, and has started nothing."""
    placement = {key: value for key, value in with_defaults(options).items() if key in _PLACEMENT}
    with quiet():
        return Trainer(**placement, logger=False, enable_checkpointing=False, enable_progress_bar=False)


class SeedDevice(Callback):
    """Seed the accelerator's own generator, which dropout draws from there, and put it back afterwards."""

    def __init__(self, seed: int) -> None:
        self.seed = seed

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if (device := trainer.strategy.root_device).type == "cuda":
            self._before = torch.cuda.get_rng_state(device)
            torch.cuda.default_generators[device.index].manual_seed((self.seed + trainer.global_rank) % 2**63)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if (device := trainer.strategy.root_device).type == "cuda":
            torch.cuda.set_rng_state(self._before, device)


def is_awaited(trainer: Trainer) -> bool:
    """Whether other ranks are already running, and will wait for this one."""
    cluster = getattr(trainer.strategy, "cluster_environment", None)
    if trainer.world_size == 1 or cluster is None:
        return False
    return cluster.creates_processes_externally or trainer.num_nodes > 1


def start(trainer: Trainer) -> None:
    """Start this node's other ranks, unless a launcher has, and join the process group.

    `Trainer.fit` would do both, and skips them once they are done. Lightning's launcher also shares the
    cores out among the ranks, unless OMP_NUM_THREADS is set.
    """
    if dist.is_initialized() and dist.get_world_size() != trainer.world_size:
        raise ValueError(
            f"This script already runs as {dist.get_world_size()} processes, so it cannot fit on "
            f"{trainer.world_size}. Give every fit the same devices, or run them from separate scripts."
        )
    launcher: Any = trainer.strategy.launcher

    def join() -> None:
        watchdog.adopt(getattr(launcher, "procs", []))
        with without_global_seed():
            trainer.strategy.setup_environment()
        leave_group_at_exit()

    if launcher is None:
        join()
    else:
        with watchdog.as_parent():
            launcher.launch(join, trainer=trainer)
