"""Maximum likelihood of a few parameters of the turns' rewards, from any start.

Rewards near zero have no value function, so a search cannot start there. It then starts with every turn's
reward lowered by an extra parameter, which a rising penalty drives back to zero. A few destinations give a
rough estimate first, so that all of them are passed over only two or three times.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from irl_lightning.data.routes.trips import Trips
from irl_lightning.dp.routes import NoValueError
from irl_lightning.estimators.routes.planner import LEAK, LOWERINGS, Block, Planner
from irl_lightning.stats.likelihood import Maximum, maximise
from irl_lightning.stats.reduce import AllReduce

ROUGH_DESTINATIONS, ROUGH_TRIPS = 24, 2_000
PRIOR_STD = 10.0  # of a parameter's effect on a turn's reward, in the rough estimate
ROUGH_NATS, FINE_NATS = 1e-2, 1e-8  # what Newton's next step may still promise
PENALTIES = (1.0, 1e2, 1e4, 1e6, 1e8)

# At θ: the rewards [T] of some turns and their slopes [T, K], given a trip's context.
Tangent = Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass
class Sweep:
    """One pass over the trips at θ. `scores` are of this rank's trips, and the rest sums over all ranks."""

    log_likelihood: Tensor
    gradient: Tensor
    information: Tensor
    scores: np.ndarray
    sizes: Tensor  # [K]: the mean square of each slope


@dataclass
class TripLikelihood:
    planner: Planner
    tangent: Tangent
    trips: Trips
    weights: np.ndarray
    all_reduce: AllReduce

    def __post_init__(self) -> None:
        self._cached: tuple[Tensor, Sweep] | None = None

    def _blocks(self, theta: Tensor) -> Iterator[tuple[Block, np.ndarray]]:
        """With the slopes of their turns' rewards."""
        slopes = [np.empty(0)]

        def rewards(turns: np.ndarray, context: np.ndarray, destination: int) -> Tensor:
            reward, slopes[0] = self.tangent(theta.numpy(), turns, context)
            return torch.from_numpy(reward)

        return ((block, slopes[0]) for block in self.planner.blocks(self.trips, rewards))

    def sweep(self, theta: Tensor) -> Sweep:
        """Where no value function exists, the log-likelihood is −∞."""
        if self._cached is not None and self._cached[0].equal(theta):
            return self._cached[1]
        size = len(theta)
        height, scores, sums = 0.0, np.zeros((len(self.trips), size)), np.zeros((size + 2, size))
        try:
            for block, slopes in self._blocks(theta):
                weights = self.weights[block.rows]
                height += weights @ block.plan.log_likelihood(block.paths)
                scores[block.rows], information = block.plan.derivatives(block.paths, weights, slopes)
                sums += np.vstack([information, np.square(slopes).sum(0), np.full(size, len(slopes))])
        except NoValueError:
            height = -np.inf
        table = self.all_reduce(torch.tensor(np.vstack([sums, self.weights @ scores, np.full(size, height)])))
        total = table[-1, 0] if table.isfinite().all() else table.new_tensor(-torch.inf)
        self._cached = theta, Sweep(total, table[-2], table[:size], scores, table[size] / table[size + 1])
        if total.isfinite():
            self.last = self._cached[1]  # of those at which the value function exists
        return self._cached[1]

    def leak(self, theta: Tensor) -> float:
        """How often a trip is expected to touch the rim of its region."""
        touches = sum(block.leak(self.weights[block.rows]) for block, _ in self._blocks(theta))
        touches, trips = self.all_reduce(torch.tensor([touches, self.weights.sum()], dtype=torch.float64))
        return float(touches / trips)

    def climb(self, start: Tensor, precision: Tensor, centre: Tensor, enough: float) -> Maximum:
        """The maximum under a normal prior."""

        def objective(theta: Tensor) -> Tensor:
            return self.sweep(theta).log_likelihood - 0.5 * precision @ (theta - centre).square()

        def derivatives(theta: Tensor) -> tuple[Tensor, Tensor]:
            found = self.sweep(theta)
            information = found.information + precision.diag()
            if self.trips.lattices is not None:  # a sum over routes need not be concave far from its maximum
                units = information.diagonal().abs().sqrt().clamp(min=1e-150)
                values, vectors = torch.linalg.eigh(information / units / units[:, None])
                information = (vectors * values.abs()) @ vectors.T * units * units[:, None]
            return found.gradient - precision * (theta - centre), information

        return maximise(objective, derivatives, start, enough=enough)

    def exists(self, theta: Tensor) -> bool:
        return bool(self.sweep(theta).log_likelihood > -torch.inf)

    def feasible(self, start: Tensor, centre: Tensor) -> Tensor:
        """A θ at which the value function exists."""
        if self.exists(start):
            return start

        def lowered(
            theta: np.ndarray, turns: np.ndarray, context: np.ndarray
        ) -> tuple[np.ndarray, np.ndarray]:
            reward, slopes = self.tangent(theta[:-1], turns, context)
            return reward - theta[-1], np.column_stack([slopes, -np.ones(len(turns))])

        wider, padded = replace(self, tangent=lowered), torch.cat([centre, centre.new_zeros(1)])
        starts = (torch.cat([centre, centre.new_tensor([by])]) for by in LOWERINGS[6:])
        theta = next(filter(wider.exists, starts), None)
        for penalty in PENALTIES if theta is not None else ():
            assert theta is not None
            precision = torch.cat(
                [wider.sweep(theta).sizes[:-1] / PRIOR_STD**2, centre.new_tensor([penalty])]
            )
            theta = wider.climb(theta, precision, padded, ROUGH_NATS).theta
            if self.exists(theta[:-1]):
                return theta[:-1]
        raise NoValueError(
            "No values of the parameters were found for which a value function exists: some loop always "
            "costs too little. Add a constant per turn, or a term such as the length that is never zero, to "
            "the utility."
        )

    def rough(self, start: Tensor, centre: Tensor) -> tuple[Tensor, Tensor]:
        """An estimate from a few destinations, and their information where the search began.

        It also widens the planner's margin until their trips stay within their regions.
        """
        destinations = np.unique(self.trips.destination)
        few = destinations[:: max(len(destinations) // ROUGH_DESTINATIONS, 1)]
        rows = np.flatnonzero(np.isin(self.trips.destination, few))
        rows = rows[
            :: max(len(rows) // (ROUGH_TRIPS if not self.planner.context else 10 * ROUGH_DESTINATIONS), 1)
        ]
        theta, design = start, None
        while True:
            sample = replace(self, trips=self.trips.take(rows), weights=self.weights[rows])
            first = sample.sweep(theta := sample.feasible(theta, centre))
            design = first.information if design is None else design
            theta = sample.climb(theta, first.sizes / PRIOR_STD**2, centre, ROUGH_NATS).theta
            if not self.planner.regional or sample.leak(theta) < LEAK:
                return theta, design
            self.planner.margin += self.planner.margin // 2

    def refined(self, start: Tensor) -> Tensor:
        """An estimate from all the trips under the rough one's prior, which bounds what they leave open."""
        theta = self.feasible(start, 0 * start)
        return self.climb(theta, self.sweep(theta).sizes / PRIOR_STD**2, 0 * start, ROUGH_NATS).theta

    def fit(self, start: Tensor, centre: Tensor) -> Maximum:
        # A pass over many regions is slow, and a finite horizon leaves kinks, where the best path changes.
        exact = not self.planner.regional and self.planner.horizon is None
        return self.climb(self.feasible(start, centre), 0 * start, centre, FINE_NATS if exact else ROUGH_NATS)
