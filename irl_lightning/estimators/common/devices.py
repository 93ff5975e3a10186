"""Where an estimator may run, and how its processes share their sums."""

import warnings
from contextlib import AbstractContextManager
from typing import Any, ClassVar, Self

import torch
from lightning import LightningModule, Trainer
from torch import Tensor

from irl_lightning.nets.modes import without_autocast

SHARDING = {"fsdp": "FSDP", "deepspeed": "DeepSpeed", "modelparallel": "ModelParallelStrategy"}


def check_strategy(strategy: Any) -> None:
    """Refuse one that divides the weights among the devices, whether given by name or as an object."""
    names = [strategy] if isinstance(strategy, str) else [kind.__name__ for kind in type(strategy).__mro__]
    for key, title in SHARDING.items():
        if any(key in name.lower() for name in names):
            raise ValueError(
                f"{title} is not supported: averaging the weights and solving the last layers need the whole "
                "network on every device. Use strategy='ddp'."
            )


def has_workers(trainer: Trainer) -> bool:
    """Whether copies of the model train in other processes, as under ddp_spawn or in a notebook."""
    return "MultiProcessing" in type(trainer.strategy.launcher).__name__


class DeviceAware(LightningModule):
    distributes: ClassVar[bool] = True  # whether it trains on several processes, or off the CPU

    def check_devices(self, trainer: Trainer) -> None:
        check_strategy(trainer.strategy)
        if trainer.world_size != (wanted := trainer.num_devices * trainer.num_nodes):
            raise ValueError(
                f"The Trainer asks for {wanted} devices, but its launcher runs {trainer.world_size} "
                "process(es). Start one for each device, as with srun --ntasks-per-node; or, on one node, "
                "pass plugins=[LightningEnvironment()]."
            )
        if not self.distributes and (trainer.world_size > 1 or trainer.strategy.root_device.type != "cpu"):
            raise ValueError(
                f"{type(self).__name__} solves one small problem exactly, in one CPU process. Use "
                "devices=1 and accelerator='cpu', or an estimator that distributes, such as GLADIUS or TDCCP."
            )
        if trainer.precision not in ("32-true", "bf16-mixed", "64-true"):
            raise ValueError(
                f"precision={trainer.precision!r} is too coarse for the last layers, which are solved in "
                "float64. Use 'bf16-mixed', or leave precision out."
            )

    def to(self, *args: Any, **kwargs: Any) -> Self:
        places = (each for each in (*args, kwargs.get("device")) if isinstance(each, str | torch.device))
        if any(torch.device(place).type == "mps" for place in places):
            warnings.warn("Apple's GPU has no float64, so the estimator stays on the CPU.", stacklevel=2)
            return self
        return super().to(*args, **kwargs)

    def all_reduce(self, tensor: Tensor) -> Tensor:
        """The sum of a tensor over the ranks."""
        if self.trainer.world_size == 1:
            return tensor
        summed = tensor.detach().contiguous().clone()
        torch.distributed.all_reduce(summed)  # the strategy's `reduce` would add a barrier to every step
        return summed

    def gather(self, tensor: Tensor) -> Tensor:
        """The ranks' tensors end to end; they may differ in length."""
        if self.trainer.world_size == 1:
            return tensor
        lengths = torch.zeros(self.trainer.world_size, dtype=torch.long, device=tensor.device)
        lengths[self.global_rank] = len(tensor)
        lengths = self.all_reduce(lengths)
        whole = tensor.new_zeros(int(lengths.sum()), *tensor.shape[1:])
        whole[int(lengths[: self.global_rank].sum()) :][: len(tensor)] = tensor
        return self.all_reduce(whole)

    def share_buffers(self) -> None:
        """Give every rank the first one's buffers, such as BatchNorm's statistics."""
        if self.trainer.world_size > 1:
            for buffer in self.buffers():
                torch.distributed.broadcast(buffer, 0)

    def full_precision(self) -> AbstractContextManager[Any]:
        """Suspend mixed precision."""
        return without_autocast(self.device)
