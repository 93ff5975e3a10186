"""Fully sharded data parallelism (FSDP): each process holds a part of every weight and optimiser state.

Lightning's own FSDP strategies need a GPU, or read checkpoints in a layout of their own. This one uses
torch's `fully_shard` on any device, and writes the checkpoints that DDP does, so a run resumes under either.
"""

from collections.abc import Mapping
from copy import copy, deepcopy
from typing import Any

import torch
from lightning.pytorch.strategies import DDPStrategy
from torch import Tensor, nn
from torch.optim import Optimizer


def gathered(state: Any) -> Any:
    """Return a state dict with whole tensors in place of sharded ones. Every process must call it."""
    if isinstance(state, dict):
        state = copy(state)
        state.update({name: gathered(each) for name, each in state.items()})
    return state.full_tensor().cpu() if hasattr(state, "full_tensor") else state


class FullySharded(DDPStrategy):
    """Trains a sharded copy of `reward_model.network`, and hands the weights back to it at the end."""

    _whole: nn.Module | None = None

    def model_to_device(self) -> None:
        from torch.distributed.device_mesh import init_device_mesh
        from torch.distributed.fsdp import fully_shard

        model: Any = self.lightning_module
        if self._whole is None:
            self._whole, network = model.reward_model.network, deepcopy(model.reward_model.network)
            mesh = init_device_mesh(self.root_device.type, (self.world_size,))
            stacks = [each for each in network.modules() if isinstance(each, nn.ModuleList)]
            # Inner blocks go first. Each is gathered only while it runs.
            for block in (*(block for stack in reversed(stacks) for block in stack), network):
                if not isinstance(block, nn.ModuleList | nn.ModuleDict):
                    fully_shard(block, mesh=mesh, reshard_after_forward=True)
            model.reward_model.network = network
        super().model_to_device()

    def configure_ddp(self) -> None:
        """The shards reduce their own gradients."""

    def optimizer_state(self, optimizer: Optimizer) -> dict[str, Tensor]:
        return gathered(optimizer.state_dict())

    def load_optimizer_state_dict(self, checkpoint: Mapping[str, Any]) -> None:
        from torch.distributed.tensor import distribute_tensor

        super().load_optimizer_state_dict(checkpoint)
        for optimizer in self.optimizers:
            for weight, state in optimizer.state.items():
                layout = weight.device_mesh, weight.placements  # type: ignore[attr-defined]
                for name, each in state.items():
                    if torch.is_tensor(each) and each.ndim and each.shape == weight.shape:
                        state[name] = distribute_tensor(each, *layout)

    def teardown(self) -> None:
        model: Any = self.lightning_module
        if self._whole is not None:
            if not model.trainer.interrupted:  # the other processes may be gone
                self._whole.load_state_dict(gathered(model.reward_model.network.state_dict()))
            model.reward_model.network, self._whole = self._whole, None
        super().teardown()
