"""Autograd for linear maps that run outside it, such as a SciPy product or a factorised solve."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Map = Callable[[Tensor], Tensor]  # [n, k] -> [m, k], in float64


def apply_linear(forward: Map, transposed: Map, x: Tensor) -> Tensor:
    """`forward(x)` for `x` of shape [n, ...], differentiable in `x` to any order."""
    columns = x.to(torch.float64).reshape(len(x), -1)
    image = _LinearMap.apply(columns, forward, transposed)
    return image.reshape(len(image), *x.shape[1:])


class _LinearMap(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, forward: Map, transposed: Map) -> Tensor:
        return forward(x.detach())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.map, ctx.transposed = inputs

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None, None]:
        return apply_linear(ctx.transposed, ctx.map, grads[0]), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return apply_linear(ctx.map, ctx.transposed, tangents[0])

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *args: Any) -> tuple[Tensor, int]:
        # A batch is just more right-hand sides.
        x, forward, transposed = args
        return apply_linear(forward, transposed, x.movedim(in_dims[0], -1)), 2
