"""Encoders: modules from N observations to features [N, width]. They size themselves on first use."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor, nn

from irl_lightning.data.batch import Observations

ACTIVATIONS = {"silu": nn.SiLU, "relu": nn.ReLU, "gelu": nn.GELU, "tanh": nn.Tanh}
SMALLEST_IMAGE, LARGE_IMAGE = 5, 48  # pixels on a side
MOST_COLOURS = 4


def _sizes(name: str, sizes: Any, *, least: int) -> tuple[int, ...]:
    listed = [sizes] if isinstance(sizes, Integral) else sizes
    whole = isinstance(listed, Sequence) and all(
        isinstance(size, Integral) and int(size) > 0 for size in listed
    )
    if whole and len(listed) >= least:
        return tuple(map(int, listed))
    raise ValueError(f"{name} must list the layers' sizes as positive whole numbers; got {sizes!r}.")


def _dropout(dropout: Any) -> float:
    if not isinstance(dropout, Real) or not 0 <= float(dropout) < 1:
        raise ValueError(f"dropout must be at least 0 and below 1, not {dropout!r}.")
    return float(dropout)


def _dense(hidden: Sequence[int], activation: str, dropout: float) -> nn.Sequential:
    layers = nn.Sequential()
    for width in hidden:
        layers.extend([nn.LazyLinear(width), ACTIVATIONS[activation]()])
        if dropout:
            layers.append(nn.Dropout(dropout))
    return layers


def _tensors(observations: Observations) -> list[Tensor]:
    return [observations] if isinstance(observations, Tensor) else list(observations.values())


def _side_by_side(tensors: list[Tensor]) -> Tensor:
    flat = [tensor.flatten(1) if tensor.dim() > 1 else tensor[:, None] for tensor in tensors]
    return flat[0] if len(flat) == 1 else torch.cat(flat, 1)


class MLP(nn.Module):
    """A multilayer perceptron. It flattens whatever it is given; its last hidden layer is the features.

    Args:
        hidden: The width of each layer.
        dropout: The chance that a unit is dropped in training, after each layer.
        activation: "silu", "relu", "gelu" or "tanh".
    """

    def __init__(
        self, hidden: Sequence[int] = (128, 128), dropout: float = 0.0, activation: str = "silu"
    ) -> None:
        super().__init__()
        if not isinstance(activation, str) or activation not in ACTIVATIONS:
            raise ValueError(f"activation must be one of {', '.join(ACTIVATIONS)}; got {activation!r}.")
        self.hidden, self.dropout = _sizes("hidden", hidden, least=1), _dropout(dropout)
        self.activation = activation
        self.forget()

    def settings(self) -> dict[str, Any]:
        return {"hidden": list(self.hidden), "dropout": self.dropout, "activation": self.activation}

    def forget(self) -> None:
        """Drop the weights, and the size of input that they were made for."""
        self.layers = _dense(self.hidden, self.activation, self.dropout)

    def forward(self, observations: Observations) -> Tensor:
        return self.layers(_side_by_side(_tensors(observations)))


def _colours_last(shape: Sequence[int]) -> bool:
    return len(shape) > 2 and shape[-1] <= MOST_COLOURS < shape[-3]


def is_image(shape: Sequence[int]) -> bool:
    """Whether one observation of this shape has a height and a width to convolve over."""
    return len(shape) > 1 and min(shape[-3:-1] if _colours_last(shape) else shape[-2:]) >= SMALLEST_IMAGE


def channels_first(images: Tensor) -> Tensor:
    """[N, C, H, W], with any stack of frames folded into the channels."""
    if images.dim() == 3:
        return images[:, None]
    return (images.movedim(-1, -3) if _colours_last(images.shape[1:]) else images).flatten(1, -3)


class CNN(nn.Module):
    """Convolutions that each halve the image, then dense layers.

    An image is [H, W], [C, H, W], [H, W, C] with up to four colours, or a stack of such. In a dict, each
    image gets its own convolutions, and the other entries join at the dense layers.

    Args:
        channels: The channels of each convolution.
        hidden: The width of each dense layer.
        dropout: The chance that a unit is dropped in training, after each dense layer.
    """

    def __init__(
        self, channels: Sequence[int] = (32, 64), hidden: Sequence[int] = (128,), dropout: float = 0.0
    ) -> None:
        super().__init__()
        self.channels, self.hidden = _sizes("channels", channels, least=1), _sizes("hidden", hidden, least=0)
        self.dropout = _dropout(dropout)
        self.forget()

    def settings(self) -> dict[str, Any]:
        return {"channels": list(self.channels), "hidden": list(self.hidden), "dropout": self.dropout}

    def forget(self) -> None:
        """Drop the weights, and the shape of input that they were made for."""
        self.convolutions, self.layers = nn.ModuleDict(), _dense(self.hidden, "silu", self.dropout)

    def forward(self, observations: Observations) -> Tensor:
        tensors = _tensors(observations)
        if not self.convolutions:
            self._build(tensors)
        for position, convolutions in self.convolutions.items():
            tensors[int(position)] = convolutions(channels_first(tensors[int(position)]))
        return self.layers(_side_by_side(tensors))

    def _build(self, tensors: list[Tensor]) -> None:
        for position, tensor in enumerate(tensors):
            if is_image(tensor.shape[1:]):
                _, before, height, width = channels_first(tensor).shape
                layers, stride = nn.Sequential(), 4 if min(height, width) > LARGE_IMAGE else 2
                for after in self.channels:
                    layers.extend([nn.Conv2d(before, after, 2 * stride - 1, stride, stride - 1), nn.SiLU()])
                    before, stride = after, 2
                self.convolutions[str(position)] = layers.to(tensor.device, tensor.dtype)
        if not self.convolutions:
            raise ValueError(
                f"CNN needs images of at least {SMALLEST_IMAGE} × {SMALLEST_IMAGE}, and an observation "
                f"has shape {tuple(tensors[0].shape[1:])}. Give images by TransitionDataModule, or use MLP."
            )


class Recurrent(nn.Module):
    """A GRU that reads a history [N, periods, ...] from the oldest period on. Its last state is the features.

    Args:
        hidden: The width of the state.
        layers: The number of GRUs on top of each other.
    """

    def __init__(self, hidden: int = 64, layers: int = 1) -> None:
        super().__init__()
        if not all(isinstance(size, Integral) and size > 0 for size in (hidden, layers)):
            raise ValueError(
                f"hidden and layers must be positive whole numbers; got {hidden!r} and {layers!r}."
            )
        self.hidden, self.depth = int(hidden), int(layers)
        self.forget()

    def settings(self) -> dict[str, Any]:
        return {"hidden": self.hidden, "layers": self.depth}

    def forget(self) -> None:
        """Drop the weights, and the size of input that they were made for."""
        self.first = nn.LazyLinear(self.hidden)
        # Cells, and not nn.GRU, which torch cannot export with a free number of rows.
        self.cells = nn.ModuleList()

    def forward(self, observations: Observations) -> Tensor:
        tensors = _tensors(observations)
        if any(tensor.dim() < 3 for tensor in tensors):
            raise ValueError(
                "Recurrent needs observations of shape (rows, periods, features). Give a "
                "TransitionDataModule a `history`; or for a table, whose lags are columns, use MLP."
            )
        steps = self.first(torch.cat([tensor.flatten(2) for tensor in tensors], 2)).unbind(1)
        if not self.cells:
            self.cells.extend(
                nn.GRUCell(self.hidden, self.hidden).to(self.first.weight) for _ in range(self.depth)
            )
        for cell in self.cells:
            states = [torch.zeros_like(steps[0])]
            for step in steps:
                states.append(cell(step, states[-1]))
            steps = tuple(states[1:])
        return steps[-1]


ENCODERS = {"MLP": MLP, "CNN": CNN, "Recurrent": Recurrent}


class Towers(nn.ModuleList):
    """Several encoders of the same input, with their features side by side."""

    def forward(self, observations: Observations) -> Tensor:
        return _side_by_side([tower(observations) for tower in self])
