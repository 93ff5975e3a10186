"""The likelihood of trips of which some links were not seen, as a sum over the routes that fit what was.

Those routes are the paths of a small graph without cycles, the trip's lattice. Each trip is stored as one of
them, and P(what was seen) = P(that route) / P(that route | what was seen). The divisor is a recursive logit
on the lattice, so the solver of the network serves for it too.
"""

from dataclasses import dataclass

import numpy as np

from irl_lightning.dp.roads import Region, spans
from irl_lightning.dp.routes import Paths, Plan, SoftPlan


@dataclass(frozen=True)
class Lattices:
    """Trip i has the edges from starts[i] up to starts[i + 1], sorted by tail. A certain trip has none."""

    starts: np.ndarray  # [N + 1]
    sizes: np.ndarray  # [N]: the number of a trip's states, of which 0 is its origin
    tail: np.ndarray  # [E]: a state of the edge's own trip
    head: np.ndarray
    turn: np.ndarray  # the network's turn that the edge stands for
    prior: np.ndarray  # the log of the chance that the link which it enters goes unseen; 0 for a seen link
    stored: np.ndarray  # whether it is on the route that stands for the trip

    def take(self, rows: np.ndarray) -> "Lattices":
        edges = spans(self.starts, rows)
        return Lattices(
            np.concatenate([[0], (self.starts[rows + 1] - self.starts[rows]).cumsum()]),
            self.sizes[rows],
            *(each[edges] for each in (self.tail, self.head, self.turn, self.prior, self.stored)),
        )


class PartlySeenPlan(Plan):
    """A plan whose likelihood is that of what was seen of some trips. It takes only those trips' paths."""

    def __init__(self, plan: Plan, lattices: Lattices) -> None:
        self.plan, self.region, self.reward = plan, plan.region, plan.reward
        self._rows, self._turn = np.flatnonzero(lattices.sizes), plan.region.turns.searchsorted(lattices.turn)
        trip = np.repeat(np.arange(len(lattices.sizes)), np.diff(lattices.starts))
        first, stored = lattices.sizes.cumsum() - lattices.sizes, np.flatnonzero(lattices.stored)
        tail, head, size = lattices.tail + first[trip], lattices.head + first[trip], lattices.sizes.sum()
        self._paths = Paths(first[self._rows], 0 * self._rows, stored, self._rows.searchsorted(trip[stored]))
        self._within = SoftPlan.of_one(
            Region(np.arange(size), np.arange(len(tail)), tail, head, tail[:0]),
            self.reward[self._turn] + lattices.prior,
            np.flatnonzero(np.bincount(tail, minlength=size) == 0),
            self._paths,
        )

    def log_likelihood(self, paths: Paths) -> np.ndarray:
        found = self.plan.log_likelihood(paths)
        found[self._rows] -= self._within.log_likelihood(self._paths)
        return found

    def _excess(self, weights: np.ndarray) -> np.ndarray:
        """How much more often the stored routes take each turn [T] than the trips are expected to have."""
        by_edge = self._within.gradient(self._paths, weights[self._rows])
        return np.bincount(self._turn, by_edge, len(self.reward))

    def gradient(self, paths: Paths, weights: np.ndarray) -> np.ndarray:
        return self.plan.gradient(paths, weights) - self._excess(weights)

    def taken(self, paths: Paths, weights: np.ndarray) -> np.ndarray:
        return self.plan.taken(paths, weights) - self._excess(weights)

    def derivatives(
        self, paths: Paths, weights: np.ndarray, slopes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        scores, information = self.plan.derivatives(paths, weights, slopes)
        within, lost = self._within.derivatives(self._paths, weights[self._rows], slopes[self._turn])
        scores[self._rows] -= within
        return scores, information - lost

    def policy(self, column: int) -> np.ndarray:
        return self.plan.policy(column)

    def ends(self, column: int) -> np.ndarray:
        return self.plan.ends(column)

    def flows(self, paths: Paths, weights: np.ndarray) -> np.ndarray:
        return self.plan.flows(paths, weights)
