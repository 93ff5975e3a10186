"""What an encoder is fed: a table's columns with ramps and embeddings, or tensors in their own shape."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from irl_lightning.data import Schema
from irl_lightning.data.batch import Observations
from irl_lightning.data.tensor_layout import HISTORY
from irl_lightning.nets.constants import Constants
from irl_lightning.nets.design import Design

EMBEDDING_WIDTH, EMBEDDING_STD = 16, 0.05


class TableInputs(Constants):
    """The standardised columns, then any ramps, then an embedding of each category that has many levels."""

    source: Tensor  # [ramps]: the input of each
    middle: Tensor
    slope: Tensor

    def __init__(self, schema: Schema, design: Design) -> None:
        super().__init__()
        source, middle, slope = torch.tensor(design.ramps, dtype=torch.float32).reshape(-1, 3).T.contiguous()
        for name, tensor in {
            "source": source.long(),
            "middle": middle.clone(),
            "slope": slope.clone(),
        }.items():
            self.register_constant(name, tensor)
        self.embedded = design.embedded
        levels = [len(schema.categories[schema.state[column]]) for column in design.embedded]
        self.embeddings = nn.ParameterList(EMBEDDING_STD * torch.randn(n, EMBEDDING_WIDTH) for n in levels)

    def forward(self, states: Tensor, standardised: Tensor) -> Tensor:
        parts = [standardised]
        if self.source.numel():
            parts.append(
                ((standardised.index_select(1, self.source) - self.middle) * self.slope).clamp(-0.5, 0.5)
            )
        for column, embedding in zip(self.embedded, self.embeddings, strict=True):
            parts.append(nn.functional.embedding(states[:, column].long(), embedding))
        return parts[0] if len(parts) == 1 else torch.cat(parts, 1)


class TensorInputs(Constants):
    """Observations in their own shape, as floats, with uint8 divided by 255, but for the parts in `integers`.

    To `standardise` is instead to bring each cell of a vector, and each image as a whole, to mean 0 and
    variance 1.
    """

    def __init__(self, schema: Schema, *, standardise: bool, integers: Sequence[int] = ()) -> None:
        super().__init__()
        self.schema, self.standardise = schema, standardise
        self.integers = () if standardise else tuple(integers)
        sizes = [part.size for part in schema.parts]
        means, stds = (
            torch.tensor(each, dtype=torch.float32).split(sizes) for each in (schema.mean, schema.std)
        )
        for position, (part, mean, std) in enumerate(zip(schema.parts, means, stds, strict=True)):
            if part.role == HISTORY and part.is_vector:  # a recurrent encoder reads every period alike
                mean, std = (each.reshape(part.shape)[-1] for each in (mean, std))
            elif len(part.shape) > 1:
                # The schema gives a constant cell a deviation of 1, which is not in the pixels' units.
                variance = (std.square() * (std != 1)).mean() + mean.var(correction=0)
                mean, std = mean.mean(), torch.where(variance > 0, variance.sqrt(), 1.0)
            self.register_constant(f"mean_{position}", mean.clone())
            self.register_constant(f"std_{position}", std.clone())

    def forward(self, observations: Observations, dtype: torch.dtype) -> Observations:
        parts = self.schema.parts
        if isinstance(observations, Tensor) and parts[0].name is not None:
            observations = self.schema.unflatten(observations)
        fed = {}
        for position, part in enumerate(parts):
            tensor = observations if isinstance(observations, Tensor) else observations[str(part.name)]
            tensor = tensor.reshape(tensor.shape[0], *part.shape)
            tensor = tensor.to(torch.int64 if position in self.integers else dtype)
            if self.standardise:
                tensor = (tensor - getattr(self, f"mean_{position}")) / getattr(self, f"std_{position}")
            elif part.uint8 and position not in self.integers:
                tensor = tensor / 255
            fed[str(part.name)] = tensor
        return tensor if parts[0].name is None else fed
