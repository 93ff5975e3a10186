"""Constants are tensors that belong to a module, but that no gradient step changes.

They are saved and moved as buffers are, but are not buffers. Weight averaging would average a buffer, and DDP
would broadcast it at every step. Neither suits a table of states or a solved last layer, whose very shape
comes from the data.
"""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn


def register(module: nn.Module, name: str, tensor: Tensor, *, persistent: bool = True) -> None:
    """Give a module a constant. One that is not `persistent` stays out of its `state_dict`."""
    setattr(module, name, tensor)
    vars(module)["_constants"] = _registered(module) | {name: persistent}


def register_empty(module: nn.Module, *names: str) -> None:
    """Give a module constants in float64 whose shapes are not known yet."""
    for name in names:
        register(module, name, torch.empty(0, dtype=torch.float64))


def _registered(module: nn.Module) -> dict[str, bool]:
    return vars(module).get("_constants", {})


def move(module: nn.Module, function: Callable[[Tensor], Tensor]) -> None:
    """Apply a change of device or dtype to the module's own constants."""
    for name in _registered(module):
        setattr(module, name, function(getattr(module, name)))


def saved(module: nn.Module, prefix: str) -> dict[str, Tensor]:
    """Return the module's own persistent constants, under their keys in a `state_dict`."""
    return {
        prefix + name: getattr(module, name).detach() for name, kept in _registered(module).items() if kept
    }


def load(module: nn.Module, state: dict[str, Any], prefix: str, missing: list[str]) -> dict[str, Any]:
    """Take the module's own constants from a `state_dict`, in any shape, and return the other entries."""
    own = saved(module, prefix)
    for key, tensor in own.items():
        if key in state:
            setattr(module, key.removeprefix(prefix), state[key].to(tensor.device, tensor.dtype, copy=True))
        else:
            missing.append(key)
    return {key: tensor for key, tensor in state.items() if key not in own}


def named_constants(module: nn.Module) -> dict[str, Tensor]:
    """Return the persistent constants of a module and of all the modules within it."""
    parts = module.named_modules(remove_duplicate=False)
    return {key: each for path, part in parts for key, each in saved(part, path + "." * bool(path)).items()}


class Constants(nn.Module):
    """A module that may have constants."""

    register_constant, register_empty = register, register_empty

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        move(self, fn)
        return super()._apply(fn, recurse)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update(saved(self, prefix))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *reports: Any) -> None:  # type: ignore[override]
        super()._load_from_state_dict(load(self, state, prefix, missing=reports[2]), prefix, *reports)
