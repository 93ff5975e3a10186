"""A model on its way back from the devices: as the user built it, in their process, and on the CPU."""

import multiprocessing
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, ClassVar

import torch
from lightning.pytorch.utilities import move_data_to_device
from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm

from irl_lightning.estimators.common.devices import has_workers
from irl_lightning.estimators.common.file_format import CHECKPOINT_KEY
from irl_lightning.estimators.common.setup import Adaptive

_NORMS_TENSORS = ("weight", "bias", "running_mean", "running_var", "num_batches_tracked")


class Returning(Adaptive):
    """Undoes what a strategy does to a model for the length of a fit."""

    transient: ClassVar[tuple[str, ...]] = ("_norms", "_hands_back")
    _norms: Mapping[str, nn.Module] = {}
    _hands_back = False

    def setup(self, stage: str) -> None:
        self._norms = {name: part for name, part in self.named_modules() if isinstance(part, _BatchNorm)}

    def settle_in_worker(self) -> None:
        if has_workers(self.trainer) and type(multiprocessing.current_process()).__name__ == "ForkProcess":
            torch.set_num_threads(1)  # a fork inherits OpenMP's pool without its threads, and would wait

    # ---- sync_batchnorm=True leaves layers of other classes in the user's module, which cannot be stored

    def _swap_norms(self, norms: Mapping[str, nn.Module]) -> dict[str, nn.Module]:
        replaced = {}
        for name, norm in norms.items():
            if (present := self.get_submodule(name)) is not norm:
                for key in _NORMS_TENSORS:
                    setattr(norm, key, getattr(present, key))
                parent, _, child = name.rpartition(".")
                setattr(self.get_submodule(parent), child, norm)
                replaced[name] = present
        return replaced

    @contextmanager
    def _own_norms(self) -> Iterator[None]:
        replaced = self._swap_norms(self._norms)
        try:
            yield
        finally:
            self._swap_norms(replaced)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        with self._own_norms():
            super().on_save_checkpoint(checkpoint)

    def on_fit_end(self) -> None:
        self._swap_norms(self._norms)
        self._norms = {}
        super().on_fit_end()

    # ---- Lightning moves back the weights alone, and a spawned worker returns nothing but its state_dict

    def teardown(self, stage: str) -> None:
        self._hands_back = stage == "fit" and has_workers(self.trainer)
        if self.trainer.strategy.root_device.type != "cpu":
            self.leave_device()

    def leave_device(self) -> None:
        """Move to the CPU, or drop, whatever else a fit put on the device."""
        for name, item in vars(self).items():
            if not name.startswith("_") and not isinstance(item, Mapping):
                vars(self)[name] = move_data_to_device(item, "cpu") if hasattr(item, "to") else item

    def state_dict(self, *args: Any, **kwargs: Any) -> dict[str, Any]:  # type: ignore[override]
        state = super().state_dict(*args, **kwargs)
        if self._hands_back:
            self._hands_back, rest = False, dict[str, Any]()
            self.on_save_checkpoint(rest)
            state[CHECKPOINT_KEY] = rest
        return state

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        if CHECKPOINT_KEY in state_dict:
            state_dict = dict(state_dict)
            self.on_load_checkpoint(state_dict.pop(CHECKPOINT_KEY) | {"state_dict": state_dict})
            self.on_fit_end()
        return super().load_state_dict(state_dict, *args, **kwargs)
