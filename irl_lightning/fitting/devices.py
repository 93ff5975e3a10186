"""Checks where an estimator may run, and combines the sums of its processes."""

import atexit
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.accelerators import Accelerator, CPUAccelerator, CUDAAccelerator
from torch import Tensor

from irl_lightning.fitting.sharding import FullySharded
from irl_lightning.nets.modes import evaluating, without_autocast

SHARDING = {"fsdp": "FSDP", "deepspeed": "DeepSpeed", "modelparallel": "ModelParallelStrategy"}
NO_FLOAT64 = "Apple's GPU has no float64, so the estimator stays on the CPU."


class Placement(NamedTuple):
    """The device on which a process trains."""

    device: torch.device
    accelerator: Accelerator | None


CPU = Placement(torch.device("cpu"), CPUAccelerator())


def place(trainer: Trainer) -> Placement:
    """Return where this process trains, after taking a Trainer off Apple's GPU.

    To keep only the weights on the CPU is not enough: Lightning moves a resumed optimiser's state by itself.
    """
    strategy: Any = trainer.strategy
    if strategy.root_device.type == "mps":
        warnings.warn(NO_FLOAT64, stacklevel=2)
        strategy._root_device, strategy.accelerator = CPU
    return Placement(strategy.root_device, strategy.accelerator)


def placement_of(options: Mapping[str, Any]) -> Placement:
    """Return the first device that a stored run's Trainer options name; the CPU if there is no GPU here."""
    if options.get("accelerator") not in ("auto", "gpu", "cuda") or not torch.cuda.is_available():
        return CPU
    listed = options.get("devices")
    first = listed[0] if isinstance(listed, list) and listed[0] in range(torch.cuda.device_count()) else 0
    return Placement(torch.device("cuda", first), CUDAAccelerator())


def check_strategy(strategy: Any, *, shards: bool = False) -> None:
    """Refuse a strategy that divides the weights among the devices, given by its name or as an object.

    Args:
        shards: Whether the estimator can train under `FullySharded`.
    """
    if isinstance(strategy, FullySharded):
        strategy = None if shards else "fsdp"
    names = [strategy] if isinstance(strategy, str) else [kind.__name__ for kind in type(strategy).__mro__]
    for key, title in SHARDING.items():
        if any(key in name.lower() for name in names):
            raise ValueError(
                f"{title} is not supported: averaging the weights and solving the last layers need the whole "
                "network on every device. Use strategy='ddp'; or for a language model, strategy='fsdp'."
            )


def check_devices(model: Any, trainer: Trainer) -> None:
    """Refuse devices, a strategy or a precision that the estimator cannot train with."""
    check_strategy(trainer.strategy, shards=model.shards)
    if trainer.world_size != (wanted := trainer.num_devices * trainer.num_nodes):
        raise ValueError(
            f"The Trainer asks for {wanted} devices, but its launcher runs {trainer.world_size} "
            "process(es). Start one for each device, as with srun --ntasks-per-node; or, on one node, "
            "pass plugins=[LightningEnvironment()]."
        )
    if model.accelerates and not model.distributes and trainer.world_size > 1:
        raise ValueError(f"{type(model).__name__} trains on one device. Use devices=1.")
    off_cpu = trainer.strategy.root_device.type not in ("cpu", "mps")  # `place` leaves the second
    if not model.accelerates and (trainer.world_size > 1 or off_cpu):
        raise ValueError(
            f"{type(model).__name__} solves one small problem exactly, in one CPU process. Use "
            "devices=1 and accelerator='cpu', or an estimator that distributes, such as GLADIUS or TDCCP."
        )
    if trainer.precision not in ("32-true", "bf16-mixed", "64-true"):
        raise ValueError(
            f"precision={trainer.precision!r} is too coarse for the last layers, which are solved in "
            "float64. Use 'bf16-mixed', or leave precision out."
        )


def has_workers(trainer: Trainer) -> bool:
    """Say whether copies of the model train in other processes, as under ddp_spawn or in a notebook."""
    return "MultiProcessing" in type(trainer.strategy.launcher).__name__


@cache
def leave_group_at_exit() -> None:
    """Close the process group before Python shuts down, which Lightning does only for NCCL.

    A Gloo thread that is still releasing a tensor at shutdown aborts the process, after a fit that succeeded.
    """

    def leave() -> None:
        if torch.distributed.is_initialized() and torch.distributed.get_backend() == "gloo":
            torch.distributed.destroy_process_group()

    atexit.register(leave)


def all_reduce(trainer: Trainer, tensor: Tensor) -> Tensor:
    """Return the sum of a tensor over the ranks."""
    if trainer.world_size == 1:
        return tensor
    summed = tensor.detach().contiguous().clone()
    torch.distributed.all_reduce(summed)  # the strategy's `reduce` would add a barrier to every step
    return summed


def gather(trainer: Trainer, tensor: Tensor) -> Tensor:
    """Return the ranks' tensors end to end. They may differ in length."""
    if trainer.world_size == 1:
        return tensor
    lengths = torch.zeros(trainer.world_size, dtype=torch.long, device=tensor.device)
    lengths[trainer.global_rank] = len(tensor)
    lengths = all_reduce(trainer, lengths)
    whole = tensor.new_zeros(int(lengths.sum()), *tensor.shape[1:])
    whole[int(lengths[: trainer.global_rank].sum()) :][: len(tensor)] = tensor
    return all_reduce(trainer, whole)


@contextmanager
def between_steps(model: LightningModule) -> Iterator[None]:
    """Run a block in evaluation mode and full precision, with the first rank's buffers on every rank."""
    with evaluating(model), without_autocast(model.device):
        if model.trainer.world_size > 1:
            for buffer in model.buffers():
                torch.distributed.broadcast(buffer, 0)
        yield
