"""Tensors that belong to a model, but that no gradient step changes."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn


class Constants(nn.Module):
    """A module with constants: tensors that are saved and moved as buffers are, but are not buffers.

    Weight averaging would average a buffer, and DDP would broadcast it at every step. Neither suits a table
    of states or a solved last layer, whose very shape comes from the data.
    """

    _constants: tuple[str, ...] = ()
    _unsaved: tuple[str, ...] = ()

    def register_constant(self, name: str, tensor: Tensor, *, persistent: bool = True) -> None:
        """One that is not `persistent` moves with the module, but stays out of its `state_dict`."""
        setattr(self, name, tensor)
        if persistent:
            self._constants = tuple(dict.fromkeys([*self._constants, name]))
        else:
            self._unsaved = tuple(dict.fromkeys([*self._unsaved, name]))

    def register_empty(self, *names: str) -> None:
        """Constants in float64 whose shapes are not known yet."""
        for name in names:
            self.register_constant(name, torch.empty(0, dtype=torch.float64))

    def named_constants(self) -> dict[str, Tensor]:
        """Those of this module and of all below it, under their keys in the `state_dict`."""
        return {
            f"{path}.{name}".lstrip("."): getattr(module, name)
            for path, module in self.named_modules(remove_duplicate=False)
            if isinstance(module, Constants)
            for name in module._constants
        }

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        for name in (*self._constants, *self._unsaved):
            setattr(self, name, fn(getattr(self, name)))
        return super()._apply(fn, recurse)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update({prefix + name: getattr(self, name).detach() for name in self._constants})

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *reports: Any) -> None:  # type: ignore[override]
        missing, keys = reports[2], {prefix + name: name for name in self._constants}
        for key, name in keys.items():
            if key in state:
                own = getattr(self, name)
                setattr(self, name, state[key].to(own.device, own.dtype, copy=True))
            else:
                missing.append(key)
        super()._load_from_state_dict({k: v for k, v in state.items() if k not in keys}, prefix, *reports)
