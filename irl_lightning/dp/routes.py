"""Undiscounted planning on a road network: recursive logit (Fosgerau, Frejinger and Karlström 2013).

With M[k,a] = exp r(k,a), z = exp V solves (I − M)z = b, where b marks the links that can end the trip. V
exists only if M's spectral radius is below 1. Links and turns count within a `Region`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, eye_array
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import splu

from irl_lightning.dp.errors import ConvergenceError
from irl_lightning.dp.roads import Region

SMALLEST = 1e-200  # a z below this is about to underflow, and its inverse to overflow
LEAST_COST = 1e-9
MOST_MOVES = 100_000  # of a sampled trip


class NoValueError(ConvergenceError):
    """Going round in circles pays so well that the value of a link is infinite."""

    def __init__(
        self, message: str = "These rewards have no value function: some loop costs too little."
    ) -> None:
        super().__init__(message)


@dataclass(frozen=True)
class Paths:
    """n trips. Those of a demand table have origins, and no moves."""

    origin: np.ndarray  # [n]
    column: np.ndarray  # [n]: which of the plan's destinations
    turns: np.ndarray  # [m]: the moves, trip after trip
    trip: np.ndarray  # [m]

    def total(self, by_move: np.ndarray) -> np.ndarray:
        """Each trip's sum of values [m] or [m, K]."""
        m = len(self.trip)
        return csr_array((np.ones(m), (self.trip, np.arange(m))), shape=(len(self.origin), m)) @ by_move


def on_turns(region: Region, values: np.ndarray) -> csr_array:
    """The matrix from link to link that has these values [T]."""
    starts = np.concatenate([[0], np.bincount(region.tail, minlength=len(region)).cumsum()])
    return csr_array((values, region.head, starts), shape=(len(region), len(region)))


def best_paths(region: Region, reward: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each link's least cost to an end, and the link to take next, or a negative number. No turn is free."""
    costs = on_turns(region, np.maximum(-reward, LEAST_COST)).T
    return dijkstra(costs, indices=ends, min_only=True, return_predecessors=True)[:2]


class Factor:
    """The factors of I − M, which every destination can share.

    With a `potential` φ, they are those for exp(V − φ). That stays in range on a long trip if φ is near V.
    """

    def __init__(self, region: Region, reward: np.ndarray, potential: np.ndarray | None = None) -> None:
        self.region, self.reward = region, reward
        self.potential = np.zeros(len(region)) if potential is None else potential
        with np.errstate(over="ignore", invalid="ignore"):
            self.weights = np.exp(reward + self.potential[region.head] - self.potential[region.tail])
        if not np.isfinite(self.weights).all():
            raise NoValueError
        # Without pivoting, elimination in an M-matrix never subtracts, so even the least z keeps its digits.
        matrix = (eye_array(len(region), format="csr") - on_turns(region, self.weights)).tocsc()
        try:
            self.lu = splu(matrix, "MMD_AT_PLUS_A", 0.0, 1, 1, {"SymmetricMode": True})
        except RuntimeError:
            raise NoValueError from None
        # The sum over all walks from each link is at least 1 everywhere exactly if the series converges.
        if not (self.lu.solve(np.ones(len(region))) > 0.5).all():
            raise NoValueError


class Plan(ABC):
    """How travellers choose on the way to one or more destinations, each a column."""

    region: Region
    reward: np.ndarray  # [T]

    @abstractmethod
    def log_likelihood(self, paths: Paths) -> np.ndarray:
        """Of each trip, [n]."""

    @abstractmethod
    def gradient(self, paths: Paths, weights: np.ndarray) -> np.ndarray:
        """Of the weighted log-likelihood, in each turn's reward [T]."""

    @abstractmethod
    def derivatives(
        self, paths: Paths, weights: np.ndarray, slopes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each trip's score [n, K] and the information [K, K], for rewards with these slopes [T, K] in θ."""

    @abstractmethod
    def policy(self, column: int) -> np.ndarray:
        """Each turn's probability [T]. What a link's turns lack of 1 is the chance of ending there."""

    @abstractmethod
    def ends(self, column: int) -> np.ndarray:
        """The links on which a trip can end."""

    @abstractmethod
    def flows(self, paths: Paths, weights: np.ndarray) -> np.ndarray:
        """How often each turn [T] is expected to be taken by so many trips from those origins."""

    def taken(self, paths: Paths, weights: np.ndarray) -> np.ndarray:
        """How often these trips took each turn [T]."""
        return np.bincount(paths.turns, weights[paths.trip], len(self.reward))

    def likeliest(self, origin: int, column: int) -> np.ndarray:
        """The links of the most likely route."""
        region, policy, ends = self.region, self.policy(column), self.ends(column)
        with np.errstate(divide="ignore"):
            costs, before = dijkstra(
                on_turns(region, np.maximum(-np.log(policy), LEAST_COST)),
                indices=origin,
                return_predecessors=True,
            )
            stops = np.log((1 - np.bincount(region.tail, policy, len(region))[ends]).clip(min=0))
        route = [ends[np.argmin(costs[ends] - stops)]]
        while route[-1] != origin:
            route.append(before[route[-1]])
        return np.array(route[::-1])

    def sample(
        self, origins: np.ndarray, column: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """A route from each origin: the trip's number and the link, for each link driven, trip after trip."""
        region, sums = self.region, np.concatenate([[0], self.policy(column).cumsum()])
        starts, can_end = (
            region.tail.searchsorted(np.arange(len(region) + 1)),
            np.zeros(len(region), dtype=bool),
        )
        trips, links, can_end[self.ends(column)] = [np.arange(len(origins))], [origins], True
        while len(here := links[-1]):
            if len(links) > MOST_MOVES:
                raise NoValueError(
                    f"A sampled trip has not arrived after {MOST_MOVES:,} links: a loop costs too little."
                )
            turn = sums.searchsorted(sums[starts[here]] + rng.random(len(here)), "right") - 1
            goes = (turn < starts[here + 1]) | ~can_end[here]
            trips.append(trips[-1][goes])
            links.append(region.head[np.minimum(turn, starts[here + 1] - 1)[goes]])
        order = np.concatenate(trips).argsort(kind="stable")
        return np.concatenate(trips)[order], np.concatenate(links)[order]


class SoftPlan(Plan):
    """Recursive logit.

    Args:
        ends: For each destination, the links from which it can be entered.
        absorbing: Each has one such link d, on first reaching which a trip stops. V is then log z − log z[d].
    """

    def __init__(self, factor: Factor, ends: list[np.ndarray], *, absorbing: bool = False) -> None:
        self.factor, self.region, self.reward, self._ends = factor, factor.region, factor.reward, ends
        marks = np.zeros((len(self.region), len(ends)), order="F")
        marks[np.concatenate(ends), np.repeat(np.arange(len(ends)), list(map(len, ends)))] = 1.0
        self.z = np.ascontiguousarray(factor.lu.solve(marks))
        self._last = np.concatenate(ends) if absorbing else None

    @classmethod
    def of_one(cls, region: Region, reward: np.ndarray, ends: np.ndarray, paths: Paths) -> "SoftPlan":
        """For one destination, which all the links can reach. If z would underflow, best paths scale it."""
        plan = cls(Factor(region, reward), [ends])
        if not plan.in_range(paths):
            plan = cls(Factor(region, reward, -best_paths(region, reward, ends)[0]), [ends])
        if not plan.in_range(paths):
            raise NoValueError("The value of an origin is beyond the range of floating-point numbers.")
        return plan

    def in_range(self, paths: Paths) -> bool:
        z = self.z[paths.origin, paths.column]
        return bool(((z > SMALLEST) & (z < 1 / SMALLEST)).all())

    def ends(self, column: int) -> np.ndarray:
        return self._ends[column]

    def _terms(self, paths: Paths) -> list[tuple[float, np.ndarray]]:
        """V(origin) is the sum of log z at these links, with these signs."""
        return [(1.0, paths.origin)] + ([] if self._last is None else [(-1.0, self._last[paths.column])])

    def log_likelihood(self, paths: Paths) -> np.ndarray:
        values = (
            sign * (np.log(self.z[links, paths.column]) + self.factor.potential[links])
            for sign, links in self._terms(paths)
        )
        return paths.total(self.reward[paths.turns]) - sum(values)

    def _adjoint(self, paths: Paths, weights: np.ndarray) -> np.ndarray:
        """y [L, columns], for which y[k] M[k,a] z[a] is a turn's flow."""
        sources = np.zeros(self.z.shape, order="F")
        for sign, links in self._terms(paths):
            np.add.at(sources, (links, paths.column), sign * weights / self.z[links, paths.column])
        return np.ascontiguousarray(self.factor.lu.solve(sources, "T"))

    def _flows(self, adjoint: np.ndarray) -> np.ndarray:
        return self.factor.weights * np.einsum(
            "tc,tc->t", adjoint[self.region.tail], self.z[self.region.head]
        )

    def flows(self, paths: Paths, weights: np.ndarray) -> np.ndarray:
        return self._flows(self._adjoint(paths, weights))

    def gradient(self, paths: Paths, weights: np.ndarray) -> np.ndarray:
        return self.taken(paths, weights) - self.flows(paths, weights)

    def derivatives(
        self, paths: Paths, weights: np.ndarray, slopes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        # The information is the covariance of a trip's summed slopes: E[xxᵀ] less E[x]E[x]ᵀ.
        adjoint, scores = self._adjoint(paths, weights), paths.total(slopes[paths.turns])
        moves = [on_turns(self.region, self.factor.weights * slope) for slope in slopes.T]
        later = np.stack([self.factor.lu.solve(move @ self.z) for move in moves])  # ∂z/∂θ [K, L, columns]
        flat = later.reshape(len(later), -1)
        cross = np.stack([flat @ (move.T @ adjoint).ravel() for move in moves])
        information = slopes.T @ (self._flows(adjoint)[:, None] * slopes) + cross + cross.T
        for sign, links in self._terms(paths):
            means = (later[:, links, paths.column] / self.z[links, paths.column]).T
            scores, information = (
                scores - sign * means,
                information - sign * means.T @ (weights[:, None] * means),
            )
        return scores, information

    def policy(self, column: int) -> np.ndarray:
        z, tail = self.z[:, column], self.region.tail
        leaves = (z[tail] > 0) & (True if self._last is None else tail != self._last[column])
        return np.divide(
            self.factor.weights * z[self.region.head], z[tail], np.zeros(len(tail)), where=leaves
        )
