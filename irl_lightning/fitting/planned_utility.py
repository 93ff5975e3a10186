"""Estimates a utility's parameters through the planner, with errors that allow for the learned moves."""

from dataclasses import replace
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from irl_lightning.data.labels import listing
from irl_lightning.dynamics.linear import LinearMoves, regressors
from irl_lightning.fitting.planner import FeatureMove, FeaturePlanner
from irl_lightning.models.planned import future_terms
from irl_lightning.parametric.estimation import Inference
from irl_lightning.parametric.pseudo_likelihood import PseudoLikelihood, alternate
from irl_lightning.planning.projected import SampledChoices
from irl_lightning.planning.separation import mostly_noise, signal_and_noise
from irl_lightning.stats.covariance import ScoreSums, diagnose_from
from irl_lightning.stats.likelihood import Maximum, outer, scores, solve_information

SETTLING_ROUNDS = 3
TOLERATED_CORRECTION = 2.0  # in standard errors


class PlannedUtility:
    """The closed form that ends a fit of `MLIRL` with a `utility`.

    The learned moves bias the estimate twice. Their regression is shrunk, which one Newton step undoes. And
    their noise draws it toward zero, as noise in a regressor does. That bias is twice as large with the moves
    of half the rows, so a jackknife over the two halves takes it out.
    """

    planner: FeaturePlanner
    likelihood: PseudoLikelihood

    def __init__(self, estimator: Any) -> None:
        self.estimator, self.model, self.reward = (
            estimator,
            estimator.reward_model,
            estimator.reward_model.reward,
        )

    def estimate(self) -> Maximum:
        """Return the estimate, and give the model its plan."""
        reward, start = self.reward, self.reward.utility.start
        # The features span the utility's slopes. If those depend on the parameters, a first fit says where.
        for _ in range(1 if reward.utility.linear else 2):
            reward.pivot = start
            found = self._fit(torch.zeros_like(start) if reward.utility.linear else start)
            start = found.theta
        self._halves = self.planner.by_halves(self.likelihood.values)
        self._noisy, self._correction = self._find_noisy(found.theta), torch.zeros_like(start)
        if found.converged and not self._noisy.any():
            self._correction = self._debiased(found.theta) - found.theta
        theta, values = found.theta + self._correction, self.likelihood.values
        for _ in range(SETTLING_ROUNDS * found.converged):
            values = values.of(values.response(self.likelihood.sample_reward(theta)))
        self.likelihood = replace(self.likelihood, values=values)
        reward.theta, self.model.value = theta, values.value(self.likelihood.sample_reward(theta))
        self.model.futures = values.futures(self.model.value)
        return replace(found, theta=theta)

    def _fit(self, start: Tensor) -> Maximum:
        self.planner = planner = self.estimator.make_planner(follow=True)
        own = [choices for _, batch in planner.panels() for choices in planner.choices(batch)]
        choices = SampledChoices.join([planner.sample[:0], *own])
        first = PseudoLikelihood(self.reward, choices, planner.cloned_values(), self.estimator.all_reduce)
        found, self.likelihood = alternate(first, start)
        return found

    def _debiased(self, theta: Tensor) -> Tensor:
        """Return the estimate without the two biases that the learned moves give it."""

        def unshrunk(likelihood: PseudoLikelihood, moves: LinearMoves, at: Tensor) -> Tensor:
            curved, exposure = likelihood.sensitivity(at)
            error = moves.shrinkage @ likelihood.values.value(likelihood.sample_reward(at))
            return at - solve_information(curved[1], exposure @ error)

        whole, halves = unshrunk(self.likelihood, self.planner.moves, theta), []
        for values, moves in zip(self._halves, self.planner.halves, strict=True):
            likelihood = replace(self.likelihood, values=values)
            if not (found := likelihood.maximum(theta)).converged:
                return whole
            halves.append(unshrunk(likelihood, moves, found.theta))
        return 2 * whole - (halves[0] + halves[1]) / 2

    def _find_noisy(self, theta: Tensor) -> Tensor:
        slopes = self.reward.slopes(self.planner.sample.states, theta)
        futures = [half.future_slopes(slopes) for half in self._halves]
        return mostly_noise(*signal_and_noise(self.likelihood.values, futures, slopes))

    def infer(self) -> Inference:
        """Return the covariances. The "corrected" ones also count each row's part in the learned moves."""
        theta, all_reduce = self.reward.theta, self.estimator.all_reduce
        plan = self.likelihood.plan(theta)
        curved, exposure = self.likelihood.sensitivity(theta)
        diagnosis, response = diagnose_from(curved), self.planner.moves.respond(exposure.T)
        plain = corrected = ScoreSums.zero(theta)
        for panel, batch in self.planner.panels():
            own, through = [theta.new_zeros(0, len(theta))], [theta.new_zeros(0, len(theta))]
            for choices, move in zip(self.planner.choices(batch), self.planner.moves_in(batch), strict=True):
                score = scores(*self.likelihood.tangent(choices, theta, plan))
                own.append(score[torch.arange(len(choices), device=theta.device), choices.taken])
                through.append(self._through_moves(move, response))
            counted = replace(panel, weight=panel.weight * self.estimator.rescale)
            plain += ScoreSums.of(torch.cat(own), counted)
            corrected += ScoreSums.of(torch.cat(own) - torch.cat(through), counted)
        for move in self.planner.moves_in(self.planner.others) if self.planner.others else ():
            extra = outer(move.weight, self._through_moves(move, response))
            corrected += ScoreSums(extra, extra, theta.new_zeros(2))
        covariances = plain.over_ranks(all_reduce).sandwiches(diagnosis, curved[1])
        whole = corrected.over_ranks(all_reduce).clustered(covariances["hessian"])
        noisy = self._noisy & ~diagnosis.confounded
        diagnosis.confounded = diagnosis.confounded | noisy
        return Inference(diagnosis, {"corrected": whole} | covariances, self._warnings(noisy, whole))

    def _through_moves(self, move: FeatureMove, response: Tensor) -> Tensor:
        """Return how far each row lowers the summed score [n, k] through its part in the learned moves."""
        value, matrices = self.model.value, self.planner.moves.matrices
        expected = future_terms(move.basis, move.codes[:, None], matrices @ value)[:, 0]
        surprise = (move.later @ value - expected) * (move.weight > 0)
        return surprise[:, None] * (regressors(move.basis, move.codes) @ response)

    def _warnings(self, noisy: Tensor, covariance: Tensor) -> list[str]:
        names, found = self.reward.utility.names, []
        if noisy.any():
            found.append(
                f"The moves in the data cannot identify {listing(list(compress(names, noisy)))}: what the "
                "actions seem to do to those terms is mostly noise."
            )
        if (large := self._correction.abs() > TOLERATED_CORRECTION * covariance.diagonal().sqrt()).any():
            found.append(
                f"Noise in the learned moves biased {listing(list(compress(names, large)))} by over "
                f"{TOLERATED_CORRECTION:g} standard errors. That was corrected to first order, but the "
                "intervals may cover too seldom. More rows, or `non_expert` moves, would help."
            )
        return found
