"""Metropolis-Hastings for a density whose Laplace approximation is the standard normal."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

LogDensity = Callable[[np.ndarray], float]

DISPERSION = 3.0  # of the chains' starts, in standard deviations
ROUNDS = 3  # of adaptation, within the warm-up
JUMP_SHARE = 0.9


@dataclass
class Proposal:
    """Either a jump to an independent draw from a Student's t, or a step of a random walk.

    A jump that is accepted forgets the past at once. The walk gets a chain out of a tail that the t misses.
    """

    centre: np.ndarray  # [K]
    root: np.ndarray  # [K, K]: the Cholesky factor of the covariance
    jump_share: float = JUMP_SHARE

    def __call__(self, point: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """A candidate, and log q(point | candidate) − log q(candidate | point)."""
        size, freedom = len(point), len(point) + 3
        noise = rng.standard_normal(size)
        if rng.random() >= self.jump_share:
            return point + 2.38 / np.sqrt(size) * self.root @ noise, 0.0
        there = noise * np.sqrt(freedom / rng.chisquare(freedom))
        here = np.linalg.solve(self.root, point - self.centre)
        ratio = (freedom + there @ there) / (freedom + here @ here)
        return self.centre + self.root @ there, (freedom + size) / 2 * np.log(ratio)

    def adapted(self, chains: np.ndarray) -> "Proposal":
        """Moved towards the moments of draws [chains, n, K], the further the more of them are distinct."""
        points, accepted = chains.reshape(-1, chains.shape[2]), acceptance(chains)
        trust = accepted * len(points) / (accepted * len(points) + 10 * points.shape[1])
        covariance = trust * np.cov(points.T) + (1 - trust) * self.root @ self.root.T
        centre = trust * points.mean(0) + (1 - trust) * self.centre
        return Proposal(centre, np.linalg.cholesky(covariance), JUMP_SHARE if accepted > 0.25 else 0.5)


def acceptance(chains: np.ndarray) -> float:
    """The share of steps on which chains [chains, n, K] moved."""
    return float(np.diff(chains, axis=1).any(2).mean())


def walk(
    log_density: LogDensity, point: np.ndarray, propose: Proposal, steps: int, rng: np.random.Generator
) -> np.ndarray:
    height, chain = log_density(point), np.empty((steps, len(point)))
    for step in range(steps):
        candidate, correction = propose(point, rng)
        trial = log_density(candidate)
        if trial - height + correction > -rng.exponential():
            point, height = candidate, trial
        chain[step] = point
    return chain


def sample(
    log_density: LogDensity, size: int, *, chains: int, draws: int, warmup: int, rng: np.random.Generator
) -> np.ndarray:
    """Draws [chains, draws, size]. The proposal adapts in the warm-up only, so that they are exact MCMC."""
    points, propose = DISPERSION * rng.standard_normal((chains, size)), Proposal(np.zeros(size), np.eye(size))
    for _ in range(ROUNDS):
        trial = np.stack([walk(log_density, point, propose, -(-warmup // ROUNDS), rng) for point in points])
        points, propose = trial[:, -1], propose.adapted(trial[:, trial.shape[1] // 5 :])
    return np.stack([walk(log_density, point, propose, draws, rng) for point in points])
