"""Undoes `sync_batchnorm=True`, which leaves layers in the user's module that a checkpoint cannot store."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm

_TENSORS = ("weight", "bias", "running_mean", "running_var", "num_batches_tracked")


def find_norms(model: nn.Module) -> dict[str, nn.Module]:
    return {name: part for name, part in model.named_modules() if isinstance(part, _BatchNorm)}


def swap_norms(model: nn.Module, norms: Mapping[str, nn.Module]) -> dict[str, nn.Module]:
    """Put these layers in place, with the tensors of those that they replace, and return those."""
    replaced = {}
    for name, norm in norms.items():
        if (present := model.get_submodule(name)) is not norm:
            for key in _TENSORS:
                setattr(norm, key, getattr(present, key))
            parent, _, child = name.rpartition(".")
            setattr(model.get_submodule(parent), child, norm)
            replaced[name] = present
    return replaced


@contextmanager
def with_norms(model: nn.Module, norms: Mapping[str, nn.Module]) -> Iterator[None]:
    """Keep these layers in place for the length of a block."""
    replaced = swap_norms(model, norms)
    try:
        yield
    finally:
        swap_norms(model, replaced)
