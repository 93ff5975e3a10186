"""The modes that a module runs in: evaluation, full float32, and those that some layers need."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import nn


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Evaluation mode without gradients or TF32. Afterwards each part has the mode that it had before."""
    modes = [(part, part.training) for part in module.modules()]
    module.eval()
    try:
        with torch.no_grad(), exact_float32():
            yield
    finally:
        for part, training in modes:
            part.training = training


@contextmanager
def without_training_noise(module: nn.Module) -> Iterator[None]:
    """Evaluation mode by the parts' flags alone, which is cheap enough to enter at every step."""
    training = [vars(part) for part in module.modules() if part.training]
    for state in training:
        state["training"] = False
    try:
        yield
    finally:
        for state in training:
            state["training"] = True


@contextmanager
def exact_float32() -> Iterator[None]:
    """TF32 keeps three digits. A last layer solved on such features would not fit those of another device.

    Torch has an older and a newer way to ask for it, and refuses to read the older once the newer is used.
    """
    backends: Any = torch.backends
    with ExitStack() as stack:
        try:
            if (before := torch.get_float32_matmul_precision()) != "highest":
                stack.callback(torch.set_float32_matmul_precision, before)
                torch.set_float32_matmul_precision("highest")
        except RuntimeError:
            for each in (backends.cuda.matmul, backends.mkldnn.matmul):
                stack.enter_context(_set(each, "fp32_precision", "ieee"))
        try:
            stack.enter_context(_set(backends.cudnn, "allow_tf32", False))
        except RuntimeError:
            for each in (backends.cudnn.conv, backends.cudnn.rnn):
                stack.enter_context(_set(each, "fp32_precision", "ieee"))
        yield


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    """Suspend mixed precision."""
    mixed = torch.is_autocast_enabled(device.type) if device.type in ("cpu", "cuda", "xpu") else False
    return torch.autocast(device.type, enabled=False) if mixed else nullcontext()


@contextmanager
def running_statistics(module: nn.Module) -> Iterator[None]:
    """For a batch of one row, which has no variance: BatchNorm normalises as it does in evaluation."""
    with ExitStack() as stack:
        for part in module.modules():
            if isinstance(part, nn.BatchNorm1d):
                stack.enter_context(_set(part, "training", False))
        yield


def call_recurrent(module: nn.Module, inputs: Any) -> Any:
    """cuDNN has no backward pass for a recurrent layer in evaluation mode, so torch's own kernels run it."""
    resting = any(isinstance(part, nn.RNNBase) and not part.training for part in module.modules())
    if not (resting and torch.is_grad_enabled()):
        return module(inputs)
    with _set(torch.backends.cudnn, "enabled", False):
        return module(inputs)


@contextmanager
def _set(owner: Any, name: str, value: Any) -> Iterator[None]:
    before = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)
