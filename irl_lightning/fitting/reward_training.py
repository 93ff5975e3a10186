"""Follows a reward network through its stages, in which it learns through the planner."""

import math
from typing import Any

import torch
from torch import Tensor

from irl_lightning.fitting.curves import check_finite, log_figures
from irl_lightning.fitting.devices import between_steps
from irl_lightning.fitting.planned_checks import compare_with_cloning
from irl_lightning.fitting.planner import FeaturePlanner
from irl_lightning.objectives.planned import sample_rewards
from irl_lightning.recipe import RECIPE

FIRST_PLAN = 32  # the step from which the reward learns, if it does not wait for the policy
MOST_IMPROVEMENTS, STILL, SETTLED = 12, 1e-3, 0.02  # the last two are mean total variations of the policy
LARGEST_LOSS = 0.05  # in nats a held-out row; a better policy that costs more has found errors in the moves


class RewardTraining:
    """What one fit of `MLIRL` does for its reward network, beside the gradient steps.

    The planner values one policy at a time. It begins with the cloned policy, and at each check it moves to
    the best response to the present reward. Once that stands still, V meets the soft Bellman equation, and
    the objective is the likelihood itself (Aguirregabiria and Mira 2002).

    Args:
        policy: The policy on the planner's sample, if the fit resumes from a checkpoint that had one.
    """

    planner: FeaturePlanner | None = None

    def __init__(self, estimator: Any, policy: Tensor | None = None) -> None:
        self.estimator, self.model, self.objective = estimator, estimator.reward_model, estimator.objective
        self.objective.values, self._built_at = None, -1
        if self.model.has_plan:
            running = self.model.value
            self._build(follow=policy is None)
            if policy is not None and policy.shape == self.objective.values.policy.shape:
                self.objective.values = self.objective.values.of(policy.to(running))
                self.model.value = running if running.shape == self.model.value.shape else self.model.value

    def _build(self, *, follow: bool = True) -> None:
        """Build the planner, on the policy network as it now is if it is to `follow` that."""
        self.planner, self._built_at = (
            self.estimator.make_planner(follow),
            self.estimator.schedule.position.steps,
        )
        self.objective.values = self.planner.cloned_values()
        self.objective.finish(self.model)

    def before_step(self) -> None:
        """If the reward learns together with the policy, rebuild the planner whenever the steps double."""
        schedule = self.estimator.schedule
        steps = schedule.position.steps
        self.objective.turn.fill_(steps)
        if (
            all(schedule.learning)
            and steps >= FIRST_PLAN
            and steps.bit_count() == 1
            and steps != self._built_at
        ):
            with between_steps(self.estimator):
                self._build()

    def start_stages(self) -> None:
        """Start from the features that the policy has learned, if the two networks are of one design."""
        schedule, own, policy = self.estimator.schedule, self.model.reward.network, self.model.policy
        if not schedule.together:
            schedule.position.values_start = schedule.position.steps
            if own.default and policy.default and self.estimator.restriction.columns is None:
                own.copy_features(policy)
        self._build()

    def check_finite(self) -> None:
        if self.model.has_plan:
            check_finite(self.estimator, {"the largest weight of V": self.model.value.abs().max()})

    def _held_loss(self) -> float:
        self.objective.finish(self.model)
        return compare_with_cloning(self.estimator).planned

    def _improve(self, loss: float) -> tuple[float, float, bool]:
        """Value a policy nearer the best response, unless the held-out `loss` then jumps.

        Returns the loss, how far the response was from the valued policy, and whether the policy moved.
        """
        values = self.objective.values
        response = values.response(sample_rewards(self.model, values.sample))
        distance = values.sample.distance(response, values.policy)
        for pace in (1.0, 0.3) if distance > STILL else ():
            self.objective.values = values.of(torch.lerp(values.policy, response, pace))
            if (after := self._held_loss()) < loss + LARGEST_LOSS:
                return after, distance, True
        self.objective.values = values
        self.objective.finish(self.model)
        return loss, distance, False

    def have_settled(self) -> bool:
        """Improve the policy, and say whether the plan has stopped getting better at the held-out choices."""
        estimator, position = self.estimator, self.estimator.schedule.position
        loss, distance, _ = self._improve(self._held_loss())
        check_finite(estimator, {"loss/planned": loss})
        log_figures(estimator.trainer, {"val/planned": loss, "val/policy_change": distance})
        last, position.last_check = position.last_check[0], [loss, math.inf]
        return loss > last - RECIPE.gain / estimator.schedule.size

    def conclude(self) -> bool:
        """Plan for the final reward until the policy stands still, and say whether it did."""
        if self.planner is None:
            self._build()
        loss, distance, moved = self._held_loss(), math.inf, True
        for _ in range(MOST_IMPROVEMENTS):
            if moved:
                loss, distance, moved = self._improve(loss)
        return distance < SETTLED
