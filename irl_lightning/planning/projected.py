"""Soft values on sampled states, for dynamics that are linear in features.

V is a combination of the features whose Bellman errors are uncorrelated with every one of them, as in
least-squares policy iteration (Lagoudakis and Parr 2003). For a given policy that is one linear equation, and
its solution is linear in the reward. Values are in units of σ.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from irl_lightning.dynamics.linear import expected_basis
from irl_lightning.models.planned import future_terms

# It keeps the equation solvable along features that the sample hardly shows. The constant is spared.
RIDGE = 1e-5


@dataclass
class SampledChoices:
    """Weighted states with their menus of actions, as the planner and the likelihood read them."""

    states: Tensor  # [n, D]
    basis: Tensor  # [n, p]: the planner's features
    weight: Tensor  # [n], in counts of rows
    codes: Tensor  # these four are an `Offer`
    offsets: Tensor
    cloned: Tensor
    taken: Tensor

    def __len__(self) -> int:
        return len(self.weight)

    def __getitem__(self, rows: slice) -> "SampledChoices":
        return SampledChoices(*(getattr(self, each.name)[rows] for each in fields(self)))

    def pieces(self, size: int) -> Iterator["SampledChoices"]:
        return (self[start : start + size] for start in range(0, len(self), size))

    @classmethod
    def join(cls, parts: list["SampledChoices"]) -> "SampledChoices":
        return cls(*(torch.cat([getattr(part, each.name) for part in parts]) for each in fields(cls)))

    def log_policy(self, reward: Tensor, futures: Tensor) -> Tensor:
        """Return the log probabilities [n, m] under a reward [n, m] and a plan's `futures`."""
        return (reward + future_terms(self.basis, self.codes, futures) + self.offsets).log_softmax(1)

    def future_slopes(self, slopes: Tensor) -> Tensor:
        """Return the derivatives [n, m, k] of βEV, for those [K, p, k] of a plan's `futures`."""
        return self.codes @ (self.basis @ slopes).transpose(0, 1)

    def distance(self, policy: Tensor, other: Tensor) -> float:
        """Return the mean total variation between two policies [n, m]."""
        return float(self.weight @ (policy - other).abs().sum(1) / (2 * self.weight.sum()))


class PolicyValues:
    """Values one policy [n, m] on a sample of states, under `moves` [K, p, p], for any reward.

    Attributes:
        mean_codes: The code [n, K] of the action that the policy takes on average.
        shocks: What the shocks are worth [n] in each state: the policy's entropy.
        design: The features less their discounted expectation [n, p], which turns V's weights into flows.
        lever: What each state's flow adds to V's weights, [n, p].
    """

    def __init__(self, sample: SampledChoices, policy: Tensor, moves: Tensor, discount: float) -> None:
        self.sample, self.policy, self.moves, self.discount = sample, policy, moves, discount
        self.shocks = (policy * (sample.offsets - policy.log()).nan_to_num(0.0, 0.0, 0.0)).sum(1)
        self.mean_codes = (policy[..., None] * sample.codes).sum(1)
        self.design = sample.basis - discount * expected_basis(sample.basis, self.mean_codes, moves)
        weighted = sample.basis * (sample.weight / sample.weight.sum())[:, None]
        equation = weighted.T @ self.design
        equation.diagonal()[1:] += RIDGE
        self.lever = weighted @ torch.linalg.inv(equation).T

    def value(self, reward: Tensor) -> Tensor:
        """Return V's weights [p] for a reward [n, m] on the sample."""
        return ((self.policy * reward).sum(1) + self.shocks) @ self.lever

    def futures(self, value: Tensor) -> Tensor:
        """Return the weights [K, p, ...] of βEV, for those [p, ...] of V."""
        return self.discount * self.moves @ value

    def future_slopes(self, slopes: Tensor) -> Tensor:
        """Return the derivatives [K, p, k] of the `futures`, for those [n, m, k] of the reward."""
        return self.futures(self.lever.T @ (self.policy[..., None] * slopes).sum(1))

    def response(self, reward: Tensor) -> Tensor:
        """Return the policy [n, m] of agents who act best now, and follow this policy from then on."""
        return self.sample.log_policy(reward, self.futures(self.value(reward))).exp()

    def of(self, policy: Tensor, moves: Tensor | None = None) -> "PolicyValues":
        """Value another policy on the same sample, perhaps under other moves."""
        return PolicyValues(self.sample, policy, self.moves if moves is None else moves, self.discount)
