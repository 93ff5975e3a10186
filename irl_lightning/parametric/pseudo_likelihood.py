"""Maximum likelihood of a utility's parameters through the projected planner.

It alternates two steps, as Aguirregabiria and Mira's (2002) nested pseudo-likelihood does. It maximises the
likelihood with the values of a fixed policy, which are linear in the reward. Then it moves that policy to the
best response. When the policy stands still, V meets the soft Bellman equation, and the parameters maximise
the likelihood itself.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from irl_lightning.nets.planned_rewards import NamedReward
from irl_lightning.planning.projected import PolicyValues, SampledChoices
from irl_lightning.stats.covariance import curvatures
from irl_lightning.stats.likelihood import Maximum, contrasts, maximise, outer, scores, solve_information
from irl_lightning.stats.reduce import AllReduce

MOST_ROUNDS, MOST_STEPS = 30, 40
STILL = 2e-4  # the mean change in the policy, as a total variation, at which the rounds end
ENOUGH, NEAR = 1e-3, 50.0  # in nats: the gain at which the steps end, and below which they are not damped
DAMPINGS = (0.3, 0.1, 0.03, 0.01, 0.003, 0.001)
PIECE_CELLS = 2_000_000


@dataclass
class PseudoLikelihood:
    """The likelihood of this rank's `choices`, when the future is valued under one policy."""

    reward: NamedReward
    choices: SampledChoices
    values: PolicyValues
    all_reduce: AllReduce

    def sample_reward(self, theta: Tensor) -> Tensor:
        return self.reward.at(self.values.sample.states, theta)

    def plan(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Return the plan's futures [K, p], and their derivatives [K, p, k] in the parameters."""
        values, slopes = self.values, self.reward.slopes(self.values.sample.states, theta)
        return values.futures(values.value(self.sample_reward(theta))), values.future_slopes(slopes)

    def tangent(
        self, at: SampledChoices, theta: Tensor, plan: tuple[Tensor, Tensor]
    ) -> tuple[Tensor, Tensor]:
        """Return the policy [n, A] at some states, and the derivatives [n, A, k] of Q's differences."""
        slopes = self.reward.slopes(at.states, theta) + at.future_slopes(plan[1])
        return at.log_policy(self.reward.at(at.states, theta), plan[0]).exp(), contrasts(slopes)

    def __call__(self, theta: Tensor) -> Tensor:
        choices, futures = self.choices, self.values.futures(self.values.value(self.sample_reward(theta)))
        log_policy = choices.log_policy(self.reward.at(choices.states, theta), futures)
        fit = choices.weight @ log_policy.gather(1, choices.taken[:, None])[:, 0]
        return self.all_reduce(fit).nan_to_num(-torch.inf)

    def derivatives(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Return the gradient and the Fisher information."""
        plan = self.plan(theta)
        gradient, information = torch.zeros_like(theta), theta.new_zeros(len(theta), len(theta))
        for part in self._pieces(theta):
            policy, slopes = self.tangent(part, theta, plan)
            score = scores(policy, slopes)
            gradient += part.weight @ score[torch.arange(len(part), device=theta.device), part.taken]
            information += outer(part.weight[:, None] * (policy + 1e-10), score)
        return self.all_reduce(gradient), self.all_reduce(information)

    def sensitivity(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `curvatures`, and how far the gradient [k] falls with each weight of EV, as [k, K·p].

        An error in EV enters today's Q, and also V itself through the planner.
        """
        values, plan = self.values, self.plan(theta)
        curved, today = (
            theta.new_zeros(2, len(theta), len(theta)),
            theta.new_zeros(len(theta), *plan[0].shape),
        )
        for part in self._pieces(theta):
            policy, slopes = self.tangent(part, theta, plan)
            curved += curvatures(slopes, policy, part.weight[:, None], part.offsets.isfinite())
            weighted = (part.weight[:, None] * policy)[..., None] * scores(policy, slopes)
            today += (weighted.mT @ part.codes).permute(1, 2, 0) @ part.basis
        today = self.all_reduce(today)
        on_flows = values.discount * today.flatten(1) @ values.moves.flatten(0, 1) @ values.lever.T
        later = (on_flows[:, None] * values.mean_codes.T) @ values.sample.basis
        return self.all_reduce(curved), values.discount * (today + later).flatten(1)

    def _pieces(self, theta: Tensor) -> Iterator[SampledChoices]:
        return self.choices.pieces(max(PIECE_CELLS // (len(theta) * self.choices.offsets.shape[1]), 1))

    def maximum(self, start: Tensor) -> Maximum:
        """Return the likeliest parameters.

        The first steps of a nonlinear utility are damped, as Levenberg and Marquardt's are. A full one can
        land in a valley along which two parameters run off together.
        """
        dampings = iter(() if self.reward.utility.linear else DAMPINGS)

        def damped(theta: Tensor) -> tuple[Tensor, Tensor]:
            gradient, information = self.derivatives(theta)
            far = gradient @ solve_information(information, gradient) > NEAR
            return gradient, information + far * next(dampings, 0.0) * information.diagonal().diag()

        return maximise(self, damped, start, MOST_STEPS, ENOUGH)


def alternate(likelihood: PseudoLikelihood, theta: Tensor) -> tuple[Maximum, PseudoLikelihood]:
    """Return the estimate and the last round's likelihood, beginning with the policy that this one values.

    If the policy never stands still, the answer is that of the round in which it moved least.
    """
    (least, best), last, pace = (math.inf, (theta, likelihood)), math.inf, 1.0
    for count in range(1, MOST_ROUNDS + 1):
        found, values = likelihood.maximum(theta), likelihood.values
        theta, response = found.theta, values.response(likelihood.sample_reward(found.theta))
        change = values.sample.distance(response, values.policy)
        if change < STILL or not (found.converged and math.isfinite(change)):
            return Maximum(theta, found.converged and change < STILL, count), likelihood
        if change < least:
            least, best = change, (theta, likelihood)
        pace, last = pace / 2 if change > last and pace > 0.2 else pace, change
        likelihood = replace(likelihood, values=values.of(torch.lerp(values.policy, response, pace)))
    return Maximum(best[0], False, MOST_ROUNDS), best[1]
