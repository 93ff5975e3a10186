"""Types whose rewards have a free form.

The starts are tried on a mixture of logits that add a linear function to the pooled network's. From the best,
EM fits the whole estimator once for each type, on the rows weighted by the posterior, until that stands
still.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from irl_lightning.checkpoints.journal import Journal
from irl_lightning.dp import log_policy
from irl_lightning.estimators.base import Estimator
from irl_lightning.estimators.mixture.population import (
    Found,
    Population,
    climb_from_guesses,
    without_negligible,
)
from irl_lightning.nets.modes import evaluating
from irl_lightning.stats.likelihood import fit_basis_logit
from irl_lightning.stats.mixtures import LogitMixture

MOST_ROUNDS, STILL = 5, 0.01  # the mean change of an id's posterior
START_CELLS, START_WEIGHTS = 4_000_000, 120  # rows × actions × weights, and the weights of one type
PRIOR_STD = 1.0  # of those weights


class FreeTypes:
    """A search for types, from an estimator that is fitted on all the ids.

    Args:
        refit: Fits the estimator anew, with each id's weight multiplied by a figure [ids].
    """

    def __init__(
        self, pooled: Estimator, refit: Callable[[Journal, Tensor], Estimator], population: Population
    ) -> None:
        self.pooled, self.refit, self.population = pooled, refit, population

    def _rough(self, n_types: int) -> LogitMixture:
        """Its features are a constant, the pooled log-odds, and the state's leading principal components."""
        pooled, panel, n_actions = self.pooled, self.population.panel, len(self.pooled.schema.actions)
        rows, inputs = panel.as_rows(), pooled.design.inputs(pooled.schema)
        with evaluating(pooled):
            logits = rows.at(
                rows.index,
                lambda states, available: log_policy(pooled.logits(states), available, pooled.scale),
            )
        values = inputs(panel.states[panel.index])
        weights = min(START_WEIGHTS, max(START_CELLS // (len(rows) * n_actions), 4 * n_actions))
        size = max(weights // (n_actions - 1) - 1, 0)
        if values.shape[1] > size:
            values = values @ torch.linalg.eigh(values.T @ values)[1].flip(1)[:, :size]
        basis, others = (
            torch.cat([torch.ones_like(logits[:, :1]), values], 1),
            torch.eye(n_actions).double()[:, 1:],
        )
        linear = (others[:, :, None] * basis[:, None, None]).flatten(2)
        slopes = torch.cat([logits.nan_to_num(neginf=0.0)[..., None], linear], 2)
        every = torch.ones(slopes.shape[2], dtype=torch.bool)
        return self.population.mixture(
            every, [logits] * n_types, [slopes] * n_types, every.double() / PRIOR_STD**2
        )

    def _share_weights(self, posterior: Tensor) -> Tensor:
        features, counts = self.population.features, self.population.weights[:, None] * posterior
        faint = 1e-4 * features.square().mean(0)
        return fit_basis_logit(features, counts, torch.ones_like(counts, dtype=torch.bool), faint).T

    def search(self, n_types: int, starts: int, generator: torch.Generator, journal: Journal) -> Found:
        features, weights = self.population.features, self.population.weights
        if n_types == 1:
            members = [self.pooled.frozen() if weights.all() else self.refit(journal, (weights > 0).double())]
            return Found(
                members,
                self.population.fits(members),
                0 * features[:1],
                [0.0],
                bool(members[0].findings["converged"]),
            )
        if "round" not in journal.entries:
            rough = self._rough(n_types)
            ends = climb_from_guesses(
                rough, features.new_zeros(rough.sharing.size), starts, generator, journal
            )
            heights = [float(rough.height(end)) for end in ends]
            posterior = rough.joint(ends[heights.index(max(heights))]).softmax(1)
            journal.write(round=1, heights=heights, posterior=posterior)
        while True:
            number, heights, posterior = (journal.entries[name] for name in ("round", "heights", "posterior"))
            members = [
                self.refit(journal.part(f"type {k}"), without_negligible(each * (weights > 0)))
                for k, each in enumerate(posterior.T, 1)
            ]
            share_weights = self._share_weights(posterior)
            joint = (features @ share_weights.T).log_softmax(1) + self.population.fits(members)
            moved, posterior = weights @ (joint.softmax(1) - posterior).abs().sum(1) / 2, joint.softmax(1)
            if (still := bool(moved < STILL * weights.sum())) or number >= MOST_ROUNDS:
                break
            journal.write(round=number + 1, heights=heights, posterior=posterior)
        order = (weights @ (features @ share_weights.T).softmax(1)).argsort(descending=True, stable=True)
        converged = still and all(member.findings["converged"] for member in members)
        return Found([members[k] for k in order], joint[:, order], share_weights[order], heights, converged)
