"""The expected value of the next state as a function of any state, for a model that has no grid."""

import torch
from torch import Tensor

from irl_lightning.data import Rows, Schema
from irl_lightning.dp.limits import check_dense, check_unknowns
from irl_lightning.nets.basis import Splines
from irl_lightning.nets.constants import Constants
from irl_lightning.nets.inputs import Standardise
from irl_lightning.nets.smooth import SmoothFeatures

FEATURE_ROWS = 10_000  # to which the features are fitted
CURVES, MOST_CURVES = 1.5, 100  # beside the columns: so many features times the cube root of the moves
RIDGE = (
    3.0  # in rows, on the strongest feature. With less, a few outlying states can lead only to each other.
)


class Futures(Constants):
    """βE[V(s′) | s,a], linear in smooth features of the state. It follows θ to first order.

    Attributes:
        weights: The features' weights [A, p] at the parameters `centre`.
        slopes: Their derivatives [A, p, K] in the parameters.
    """

    weights: Tensor
    slopes: Tensor
    centre: Tensor

    def __init__(self, schema: Schema) -> None:
        super().__init__()
        self.splines, self.features = Splines(Standardise(schema)), SmoothFeatures()
        self.register_empty("weights", "slopes", "centre")

    def prepare(self, rows: Rows, theta: Tensor, count: float) -> None:
        """Fit the features to rows that stand for `count` moves, and start from a future worth nothing."""
        self.splines.prepare(rows)
        n_actions, columns = rows.available.shape[1], len(self.splines.linear)
        size = 1 + columns + min(int(CURVES * count ** (1 / 3)), MOST_CURVES)
        remedy = "Use fewer state columns, actions or rows, or MLIRL."
        check_unknowns("The learned moves", {"actions": n_actions, "features": size}, remedy)
        check_dense("The learned moves", {"states": len(rows.states), "features": size}, remedy)
        few = rows.at_most(FEATURE_ROWS)
        raw, codes = self._raw(few.states), torch.eye(n_actions, dtype=torch.float64)[few.action]
        ends = raw[few.index], raw[few.next_index]
        self.features.fit(*ends, codes, few.weight, few.continues, size=size, exact=columns)
        self.weights = theta.new_zeros(n_actions, len(self.features.variances))
        self.slopes, self.centre = theta.new_zeros(*self.weights.shape, len(theta)), theta.clone()

    def _raw(self, states: Tensor) -> Tensor:
        """Return the splines with the columns themselves last, where the features keep them whole."""
        return self.splines(states).roll(-len(self.splines.linear), 1)

    def basis(self, states: Tensor) -> Tensor:
        """Return the features [n, p], of which the first is constant."""
        return torch.cat([self.features(self._raw(part)) for part in states.split(FEATURE_ROWS)])

    @property
    def ridge(self) -> Tensor:
        """The penalty [p] for regressions on the features. It spares the constant, so chances sum to 1."""
        return torch.nn.functional.pad(RIDGE / self.features.variances[1:].sqrt(), (1, 0))

    def forward(self, states: Tensor, theta: Tensor) -> Tensor:
        return self.basis(states) @ (self.weights + self.slopes @ (theta - self.centre)).T
