"""Types that differ in named parameters.

The starts are tried on the tangent of the pooled fit, which is only a mixture of logits, and so cheap. From
the best, each type's model is linearised anew at its own parameters, until those stand still. For
full-likelihood methods that is the maximum of the mixture's likelihood. For two-step methods the posterior
also weighs the first stage, as in Arcidiacono and Miller (2011).
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from irl_lightning.checkpoints.journal import Journal
from irl_lightning.estimators.mixture.population import (
    SAME_NATS,
    Found,
    Population,
    by_share,
    climb_from_guesses,
)
from irl_lightning.fitting.conclusion import fair_sample
from irl_lightning.stats.covariance import (
    NOT_PINNED,
    PINNED,
    Diagnosis,
    confounding,
    diagnose_from,
    separation,
)
from irl_lightning.stats.mixtures import LogitMixture

MOST_ROUNDS, STILL_NATS = 100, 1e-5
RIVAL_NATS, MOST_RIVALS = 5.0, 3  # other maxima of the tangent that are near enough to the best to follow up
# What the pooled fit found of itself, which is not true of a type.
POOLED = ("markov", "profile", "val_loglik", "warnings", "details", "rationality")


class NamedTypes:
    """A search for types, from an estimator that is fitted on all the ids and still has its data.

    Args:
        own: Which parameters [K] differ by type.
    """

    def __init__(self, pooled: Any, own: Tensor, population: Population) -> None:
        self.pooled, self.own, self.population = pooled, own, population
        self.two_step = getattr(pooled, "first_stage", None) is not None

    def _linearised(self, thetas: Tensor, posterior: Tensor) -> LogitMixture:
        pooled, group = self.pooled, self.population.panel.group
        counted = (self.population.weights > 0)[:, None] * posterior
        tangents = [
            pooled.tangent(theta, times[group]) for theta, times in zip(thetas, counted.T, strict=True)
        ]
        offsets = [each.logits - each.slopes @ theta for each, theta in zip(tangents, thetas, strict=True)]
        return self._mixture(offsets, [each.slopes for each in tangents])

    def _mixture(self, offsets: list[Tensor], slopes: list[Tensor]) -> LogitMixture:
        mixture = self.population.mixture(self.own, offsets, slopes)
        places = mixture.sharing.places

        def project(vector: Tensor) -> Tensor:
            return vector.index_put(
                (places,),
                torch.stack(list(map(getattr(self.pooled, "within_bounds", torch.clone), vector[places]))),
            )

        return replace(mixture, project=project, payoffs=getattr(self.pooled, "payoffs", None))

    def search(self, n_types: int, starts: int, generator: torch.Generator, journal: Journal) -> Found:
        theta, ones = self.pooled.theta, torch.ones_like(self.population.weights)[:, None]
        one = self._linearised(theta[None], ones)
        rough = self._mixture(one.offsets * n_types, one.slopes * n_types)
        start = rough.sharing.join(
            theta.expand(n_types, -1), theta.new_zeros(n_types, rough.sharing.n_features)
        )
        ends = climb_from_guesses(rough, start, starts if n_types > 1 else 1, generator, journal)
        heights = [float(rough.height(end)) for end in ends]
        rivals: list[int] = []
        for k in sorted(range(len(ends)), key=heights.__getitem__, reverse=True):
            if not rivals or max(heights) - RIVAL_NATS < heights[k] < heights[rivals[-1]] - SAME_NATS:
                rivals.append(k)
        followed = [
            self._follow(ends[k], rough.joint(ends[k]).softmax(1), rough, journal.part(f"from start {k}"))
            for k in rivals[:MOST_RIVALS]
        ]
        mixture, vector, converged = max(followed, key=lambda each: float(each[0].height(each[1])))
        order = (
            (mixture.weights @ mixture.log_shares(vector).exp())
            .argsort(descending=True, stable=True)
            .tolist()
        )
        vector = by_share(mixture, vector)
        mixture = self._mixture([mixture.offsets[k] for k in order], [mixture.slopes[k] for k in order])
        return self._found(mixture, vector, heights, converged)

    def _follow(
        self, vector: Tensor, posterior: Tensor, mixture: LogitMixture, journal: Journal
    ) -> tuple[LogitMixture, Tensor, bool]:
        places = mixture.sharing.places
        first, vector, posterior, before, last = journal.entries.get(
            "round", (0, vector, posterior, vector, -torch.inf)
        )
        for number in range(first, MOST_ROUNDS):
            journal.write(round=(number, vector, posterior, before, last))
            mixture = self._linearised(vector[places], posterior)
            if (
                height := float(mixture.height(vector))
            ) < last and not self.two_step:  # the tangent led too far
                vector = (vector + before) / 2
                continue
            before, last, vector = vector, height, mixture.climb(vector).theta
            earlier, posterior = posterior, mixture.joint(vector).softmax(1)
            moved = float((posterior - earlier).abs().mean()) * self.two_step
            if mixture.height(vector) - height < STILL_NATS and moved < 1e-4:
                return mixture, vector, True
        return mixture, before, False

    def _found(self, mixture: LogitMixture, vector: Tensor, heights: list[float], converged: bool) -> Found:
        sharing, joint, names = mixture.sharing, mixture.joint(vector), self._names(mixture)
        found, weights = mixture.derivatives(vector), mixture.weights
        even = replace(mixture, offsets=[each.masked_fill(each.isfinite(), 0.0) for each in mixture.offsets])
        design = replace(even, payoffs=None).derivatives(0 * vector).complete
        design = design if mixture.payoffs is None else design + found.complete
        diagnosis = diagnose_from(torch.stack([design, found.complete]))
        hidden = diagnose_from(torch.stack([found.observed] * 2)).confounded
        diagnosis = Diagnosis(diagnosis.confounded | hidden, diagnosis.separated, diagnosis.directions)
        sampled, bread = self.pooled.schema.weight_unit is not None, diagnosis.inverse(found.observed)
        meat = found.by_id.T @ ((weights.square() if sampled else weights)[:, None] * found.by_id)
        kinds = {} if sampled else {"hessian": bread, "bhhh": diagnosis.inverse(meat)}
        covariances = {
            kind: diagnosis.blank(each) for kind, each in (kinds | {"cluster": bread @ meat @ bread}).items()
        }
        warnings = [confounding(names, diagnosis.confounded)] if diagnosis.confounded.any() else []
        warnings += [separation(names, diagnosis.separated)] if diagnosis.separated.any() else []
        common: dict[str, Any] = {
            "identification": self.pooled.findings["identification"].replace(
                PINNED, NOT_PINNED if diagnosis.confounded.any() else PINNED
            ),
            "pinned_by": "utility",
            "errors": next(iter(covariances)),
            "converged": converged and not bool(diagnosis.separated.any()),
            "warnings": warnings,
        }

        def estimates(labels: list[str], place: Tensor) -> dict[str, Any]:
            matrices = {kind: each[place[:, None], place].tolist() for kind, each in covariances.items()}
            return common | {
                "params": dict(zip(labels, vector[place].tolist(), strict=True)),
                "covariances": matrices,
            }

        members: list[Any] = [
            self._member(vector[place], times, estimates(self.pooled.utility.names, place), own)
            for place, times, own in zip(
                sharing.places, joint.softmax(1).T, (joint - mixture.log_shares(vector)).T, strict=True
            )
        ]
        findings = estimates(names, torch.arange(len(vector))) | {"fixed": dict(self.pooled.utility.fixed)}
        return Found(members, joint, sharing.share_weights(vector), heights, common["converged"], findings)

    def _names(self, mixture: LogitMixture) -> list[str]:
        sharing, names = mixture.sharing, {}
        for k, places in enumerate(sharing.places.tolist(), 1):
            for name, own, place in zip(self.pooled.utility.names, self.own.tolist(), places, strict=True):
                names[place] = f"{name}[{k}]" if own else name
        odds = [
            f"log-odds[{k}]{f' per {name}' if name else ''}"
            for k in range(2, sharing.n_types + 1)
            for name in self.population.names
        ]
        return [names[place] for place in sorted(names)] + odds

    def _member(self, theta: Tensor, chances: Tensor, findings: dict[str, Any], fits: Tensor) -> Any:
        """The pooled estimator as one type's. `fits` [ids] are the ids' log-likelihoods under it."""
        pooled, panel = self.pooled, self.population.panel
        member, times = pooled.frozen(), chances[panel.group]
        member.trainer, before = pooled.trainer, set(vars(member))
        vars(member).update({name: item for name, item in vars(pooled).items() if name not in before})
        member.settle(theta, times)
        counts = panel.as_rows().counts(panel.weight * times)
        member.seen_states, member.seen_counts = fair_sample(panel.states, counts, len(pooled.seen_states))
        kept = {name: each for name, each in pooled.findings.items() if name not in POOLED}
        own = {"loglik": float((self.population.weights * chances) @ fits), "rows": round(float(times.sum()))}
        member.findings = kept | findings | own
        return member.frozen()
