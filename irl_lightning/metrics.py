"""How far an estimate is from the solution of an MDP, as torchmetrics.

Every metric is a weighted mean. An entry of weight zero is ignored whatever it holds, NaN and infinity too.
Tables are [S, A], and values and state weights [S].
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import LinearOperator, lsmr, splu
from torch import Tensor
from torchmetrics import Metric

from irl_lightning.dp import FiniteMDP, Transitions, policy_value, solve

# Up to this many states the shaping comes from a factorisation; beyond it, from an iterative method.
_DIRECT_STATES = 1000


class _WeightedMean(Metric):
    higher_is_better = False
    full_state_update = False
    total: Tensor
    mass: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_state("total", torch.zeros((), dtype=torch.float64), dist_reduce_fx="sum")
        self.add_state("mass", torch.zeros((), dtype=torch.float64), dist_reduce_fx="sum")

    def _add(self, values: Tensor, weight: Tensor) -> None:
        self.total = self.total + torch.where(weight > 0, weight * values, 0.0).sum()
        self.mass = self.mass + weight.sum()

    def compute(self) -> Tensor:
        return self.total / self.mass


class _RootMeanSquare(_WeightedMean):
    def compute(self) -> Tensor:
        return (self.total / self.mass).sqrt()


class TableError(_RootMeanSquare):
    """Root mean square error of Q or of the reward."""

    def update(self, estimate: Tensor, truth: Tensor, weight: Tensor) -> None:
        self._add((estimate - truth).square(), weight)


class ShapedRewardError(_RootMeanSquare):
    """Root mean square error of the reward that no shaping Φ(s) − βE[Φ(s′)|s,a] can remove."""

    def update(self, estimate: Tensor, mdp: FiniteMDP, weight: Tensor) -> None:
        error = estimate - mdp.reward
        self._add((error - best_shaping(error, mdp.continuation, mdp.discount, weight)).square(), weight)


class PolicyKL(_WeightedMean):
    """KL(reference ‖ estimate), in nats per decision."""

    def update(self, log_policy: Tensor, reference: Tensor, weight: Tensor) -> None:
        terms = torch.where(reference > 0, reference * (reference.log() - log_policy), 0.0)
        self._add(terms.sum(1).clamp(min=0), weight)


class PolicyGap(_WeightedMean):
    """The share of decisions on which two policies must differ: their total variation distance."""

    def update(self, policy: Tensor, other: Tensor, weight: Tensor) -> None:
        self._add((policy - other).abs().sum(1) / 2, weight)


class BellmanResidual(_RootMeanSquare):
    """Root mean square of r + βE[V(s′)|s,a] − Q, with the expectation taken exactly."""

    def update(
        self,
        q: Tensor,
        reward: Tensor,
        value: Tensor,
        transitions: Transitions,
        discount: float,
        weight: Tensor,
    ) -> None:
        self._add((reward + discount * transitions.expect(value) - q).square(), weight)


class Regret(_WeightedMean):
    """The value lost by following a policy in place of the optimal one, entropy included."""

    def update(self, policy: Tensor, mdp: FiniteMDP, weight: Tensor, optimal: Tensor | None = None) -> None:
        """`optimal` is the value of the solved `mdp`, if it is at hand."""
        optimal = solve(mdp).value if optimal is None else optimal
        self._add((optimal - policy_value(mdp, policy)).clamp(min=0), weight)


def best_shaping(error: Tensor, transitions: Transitions, discount: float, weight: Tensor) -> Tensor:
    """The Φ(s) − βE[Φ(s′)|s,a] nearest to `error` in weighted least squares."""
    if not (weight > 0).any():
        return torch.zeros_like(error)
    root = (weight / weight.sum()).sqrt()
    target = torch.where(weight > 0, root * error, 0.0)
    method = _factorised if len(error) <= _DIRECT_STATES else _iterated
    potential = torch.from_numpy(method(transitions, discount, root, target))
    return potential[:, None] - discount * transitions.expect(potential)


def _factorised(transitions: Transitions, discount: float, root: Tensor, target: Tensor) -> np.ndarray:
    identity = sp.eye_array(transitions.n_states)
    shaping = sp.vstack([identity - discount * matrix for matrix in transitions.matrices()], format="csr")
    design = sp.diags_array(root.T.flatten().numpy()) @ shaping  # [A·S, S]
    normal = design.T @ design
    # The ridge settles Φ where no weight reaches; the later rounds take its bias out again.
    factor = splu(sp.csc_array(normal + 1e-13 * max(normal.diagonal().max(), 1e-12) * identity))
    potential = np.zeros(transitions.n_states)
    for _ in range(3):
        potential += factor.solve(design.T @ (target.T.flatten().numpy() - design @ potential))
    return potential


def _iterated(transitions: Transitions, discount: float, root: Tensor, target: Tensor) -> np.ndarray:
    # Visits differ by orders of magnitude between states; equal column norms keep the iterations few.
    norm = (root.square().sum(1) + transitions.push(root.square())).sqrt()
    unit = torch.where(norm > 0, 1 / norm, 0.0)

    def forward(x: np.ndarray) -> np.ndarray:
        potential = unit * torch.from_numpy(x).flatten()
        return (root * (potential[:, None] - discount * transitions.expect(potential))).flatten().numpy()

    def backward(y: np.ndarray) -> np.ndarray:
        mass = root * torch.from_numpy(y).view(root.shape)
        return (unit * (mass.sum(1) - discount * transitions.push(mass))).numpy()

    operator = LinearOperator((root.numel(), len(root)), forward, backward, dtype=np.float64)
    scaled = lsmr(operator, target.flatten().numpy(), atol=1e-7, btol=1e-7, maxiter=500)[0]
    return unit.numpy() * scaled
