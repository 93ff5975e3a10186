"""A network: an encoder, and linear heads on its features."""

from copy import deepcopy

import torch
from torch import Tensor, nn

from irl_lightning.data import Schema
from irl_lightning.data.batch import Observations, working_dtype
from irl_lightning.nets.constants import Constants
from irl_lightning.nets.design import Design, is_flat
from irl_lightning.nets.encoders import CNN, MLP, Recurrent, Towers
from irl_lightning.nets.feeds import TableInputs, TensorInputs
from irl_lightning.nets.foreign import features_of
from irl_lightning.nets.modes import evaluating
from irl_lightning.nets.priors import few_directions

LINEAR_PRIOR_STD, EMBEDDING_PRIOR_STD = 10.0, 0.12


class Network(Constants):
    """Outputs [N, n_outputs]: linear in an encoder's features, and in a table's own columns.

    It takes observations as a loader gives them, or flat states, and answers in float64 unless `single`.
    `encoder` is a module, "neural" for the design's default, or None for a function that is only linear.
    """

    start: Tensor  # [1 + F, n_outputs]: a fixed linear function, toward which regularisation pulls
    single = False  # it answers in float32 where that holds the observations
    _recurrent = False

    def __init__(
        self, schema: Schema, n_outputs: int, encoder: nn.Module | str | None, design: Design | None = None
    ) -> None:
        super().__init__()
        design = design or Design()
        self.schema, self.inputs = schema, design.inputs(schema)
        self.default = isinstance(encoder, str)
        self.encoder = design.default_encoder() if isinstance(encoder, str) else encoder
        ours = self.encoder is None or isinstance(self.encoder, MLP | CNN)
        self.as_table = not schema.parts or self.encoder is None or (ours and is_flat(schema))
        self.feed: TableInputs | TensorInputs = (
            TableInputs(schema, design)
            if self.as_table
            else TensorInputs(
                schema, standardise=ours or isinstance(encoder, Recurrent), integers=design.integers
            )
        )
        if self.encoder is not None and design.towers > 1:
            self.encoder = Towers([self.encoder, *(deepcopy(self.encoder) for _ in range(design.towers - 1))])
        self._recurrent = any(isinstance(part, nn.RNNBase) for part in self.modules())
        size = self.inputs.size if self.as_table else 0
        self.bias = nn.Parameter(torch.zeros(n_outputs))
        self.direct = nn.Parameter(torch.zeros(size, n_outputs))
        self.register_constant("start", torch.zeros(1 + size, n_outputs))
        self.width = self._measure()
        self.last = nn.Parameter(torch.randn(self.width, n_outputs) * 0.1 / max(self.width, 1) ** 0.5)
        if self.encoder is None:
            self.double()  # a line search can then find the optimum to many digits

    def _measure(self) -> int:
        """The number of features, from a trial that also sizes a lazy encoder."""
        states = torch.zeros(2, len(self.schema.state), dtype=torch.float64)
        try:
            with evaluating(self):
                features = self.encode(states)[1]
            if len(features) != len(states):
                raise TypeError(f"it gave {len(features)} rows for {len(states)}")
        except (RuntimeError, TypeError, AttributeError, LookupError, AssertionError) as error:
            given = (
                f"a float32 tensor of shape (rows, {self.inputs.size}), the standardised state with "
                "categories one-hot"
            )
            if not self.as_table:
                shapes = {part.name: ("rows", *part.shape) for part in self.schema.parts}
                given = f"float32 observations of shape {shapes.get(None, shapes)}".replace("'rows'", "rows")
            raise ValueError(
                f"The module must map {given}, to one of shape (rows, features). It failed with: {error}"
            ) from error
        return features.shape[1]

    def encode(self, observations: Observations) -> tuple[Tensor, Tensor]:
        """The inputs [N, F] of the linear part, and the encoder's features [N, width]."""
        weight = self.bias if self.encoder is None else next(self.encoder.parameters(), self.bias)
        if not self.as_table:
            features = self._features(self.feed(observations, weight.dtype))
            features = features.to(self.bias.dtype)
            return features[:, :0], features
        states = self.schema.flatten(observations, self._dtype(observations))
        inputs = self.inputs(states).to(self.bias.dtype)
        if self.encoder is None:
            return inputs, inputs[:, :0]
        return inputs, self._features(self.feed(states, inputs).to(weight.dtype)).to(inputs.dtype)

    def _features(self, inputs: Observations) -> Tensor:
        assert self.encoder is not None
        return features_of(self.encoder, inputs, recurrent=self._recurrent)

    def _dtype(self, observations: Observations) -> torch.dtype:
        return working_dtype(observations) if self.single else torch.float64

    def start_at(self, first: int, values: Tensor) -> None:
        """Give the outputs from this position on the constants that they start with."""
        self.start[0, first : first + len(values)] = values

    def copy_features(self, other: "Network") -> None:
        """Take the weights under the heads from a network of the same design."""
        assert self.encoder is not None and other.encoder is not None
        self.encoder.load_state_dict(other.encoder.state_dict())
        self.feed.load_state_dict(other.feed.state_dict())

    def hidden(self, observations: Observations) -> Tensor:
        return self.encode(observations)[1].double()

    def with_hidden(self, observations: Observations) -> tuple[Tensor, Tensor]:
        """The outputs, and the features under them."""
        inputs, features = self.encode(observations)
        outputs = self.bias + self.start[0]
        if self.direct.shape[0]:
            outputs = torch.addmm(outputs, inputs, self.direct + self.start[1:])
        if self.width:
            outputs = torch.addmm(outputs, features, self.last)
        return outputs.to(torch.promote_types(self.bias.dtype, self._dtype(observations))), features

    def forward(self, observations: Observations) -> Tensor:
        return self.with_hidden(observations)[0]

    def penalty(self) -> Tensor | None:
        """The negative log of a prior, in nats, which bounds the function where the data say nothing."""
        if self.encoder is None:
            return 0.5 * (self.direct.square().sum() + self.bias.square().sum()) / LINEAR_PRIOR_STD**2
        return None

    def complexity(self) -> Tensor:
        """For an `MLP` on a table: what its first layer costs, in nats. Few mixtures of columns cost less."""
        assert isinstance(self.encoder, MLP) and isinstance(self.feed, TableInputs)
        first, size = next(self.encoder.parameters()), self.inputs.size
        direct = nn.functional.pad(self.direct.T, (0, first.shape[1] - size))
        cost = few_directions(torch.cat([first, direct]))
        return cost + sum(0.5 * each.square().sum() / EMBEDDING_PRIOR_STD**2 for each in self.feed.embeddings)
