"""The ids of a panel, as a mixture sees them, and what a search for their types finds."""

from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from irl_lightning.checkpoints.journal import Journal
from irl_lightning.data import Panel, suggest
from irl_lightning.estimators.base import Estimator
from irl_lightning.nets.inputs import Standardise
from irl_lightning.stats.mixtures import LogitMixture, Sharing

SAME_NATS = 0.05  # starts that end so near one another have found the same maximum
SHARE_PRIOR_STD = 100.0  # keeps the weights finite if a feature decides the type outright
NEGLIGIBLE = 0.01  # an id with less of a chance, beside the likeliest id's, is left out of a type's rows
CHOOSING_FOLDS = 5  # one id in so many is held out, where that chooses the number of types


@dataclass
class Population:
    """A panel, with each id's weight and the features [ids, F] on which its chances of each type depend."""

    panel: Panel
    weights: Tensor
    features: Tensor
    names: list[str]  # of the features

    @classmethod
    def of(cls, panel: Panel, shares_by: list[str]) -> "Population":
        schema, firsts = panel.schema, torch.searchsorted(panel.group, torch.arange(panel.n_groups))
        weights = panel.weight.new_zeros(panel.n_groups).scatter_reduce(0, panel.group, panel.weight, "amax")
        if not torch.isclose(panel.weight, weights[panel.group]).all():
            raise ValueError(
                "A Mixture weighs whole ids, and `weight` differs within one. Give an id one weight."
            )
        for name in (name for name in shares_by if name not in schema.state):
            raise ValueError(
                f"shares_by names {name!r}, which is not a state column.{suggest(name, schema.state)}"
            )
        raw = replace(schema, mean=(0.0,) * len(schema.state), std=(1.0,) * len(schema.state))
        inputs = Standardise(raw, [schema.state.index(name) for name in shares_by])
        values, kept = inputs(panel.states[panel.index[firsts]]), inputs.code != 0  # less each first category
        pairs = zip(inputs.source[kept].tolist(), inputs.code[kept].long().tolist(), strict=True)
        names = [
            schema.state[d] + (f"={schema.categories[schema.state[d]][code]}" if code > 0 else "")
            for d, code in pairs
        ]
        return cls(
            panel, weights, torch.cat([torch.ones_like(weights)[:, None], values[:, kept]], 1), ["", *names]
        )

    def mixture(
        self, own: Tensor, offsets: list[Tensor], slopes: list[Tensor], precision: Tensor | None = None
    ) -> LogitMixture:
        """With a type for each offset. `precision` [K] is that of a prior on each type's parameters."""
        sharing = Sharing(own, len(offsets), self.features.shape[1])
        thetas = (0 * own.double() if precision is None else precision).expand(len(offsets), -1)
        shares = (
            self.features.square().mean(0) / SHARE_PRIOR_STD**2 * (torch.arange(len(offsets)) > 0)[:, None]
        )
        parts = self.panel.action, self.panel.group, self.weights, self.features
        return LogitMixture(sharing, offsets, slopes, *parts, sharing.join(thetas, shares))

    @torch.no_grad()
    def fits(self, members: list[Estimator]) -> Tensor:
        """Each id's log-likelihood under each type."""
        panel = self.panel
        by_row = torch.stack([member.log_likelihoods(panel.as_rows()) for member in members], 1)
        return by_row.new_zeros(panel.n_groups, len(members)).index_add_(0, panel.group, by_row)

    def held_out(self) -> Tensor:
        """Which ids [ids] score the choice of the number of types."""
        return (
            torch.randperm(len(self.weights), generator=torch.Generator().manual_seed(0)) % CHOOSING_FOLDS
            == 0
        )


@dataclass
class Found:
    """Types, largest first."""

    members: list[Estimator]
    joint: Tensor  # [ids, types]: the log of each type's share times the id's likelihood under it
    share_weights: Tensor  # [types, F]
    heights: list[float]  # where each start ended
    converged: bool
    findings: dict[str, Any] = field(default_factory=dict)  # any parameters and their covariances

    @property
    def agreeing(self) -> int:
        return sum(height > max(self.heights) - SAME_NATS for height in self.heights)


def by_share(mixture: LogitMixture, vector: Tensor) -> Tensor:
    """The same mixture with its types in the order of their shares."""
    order = (mixture.weights @ mixture.log_shares(vector).exp()).argsort(descending=True, stable=True)
    sharing = mixture.sharing
    return sharing.join(vector[sharing.places][order], sharing.share_weights(vector)[order])


def climb_from_guesses(
    mixture: LogitMixture, start: Tensor, count: int, generator: torch.Generator, journal: Journal
) -> list[Tensor]:
    """Return the maximum that each of so many guesses of the ids' types leads to."""
    climb = journal.remembering("ends", lambda guess: by_share(mixture, mixture.from_posterior(start, guess)))
    return [climb(guess) for guess in mixture.guesses(start, count, generator)]


def without_negligible(chances: Tensor) -> Tensor:
    """Zero the small chances [ids] of one type. A type that all but vanishes keeps its likeliest ids."""
    return chances * (chances > NEGLIGIBLE * chances.max())
