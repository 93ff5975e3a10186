"""IQ-Learn's objective on the expert's rows together with others, such as the learner's own rollouts.

The other rows show where actions lead, and the objective pushes the reward down on them. The expert's
likelihood is added to the paper's objective. The policy then starts from the cloned one, which a critic of a
few demonstrations takes long to reach by itself.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from irl_lightning.data.batch import Batch
from irl_lightning.losses.iq_learn import mixed_iq_learn_loss
from irl_lightning.losses.terms import masked, mean, next_value, regression_term, taken
from irl_lightning.nets.target import Target
from irl_lightning.objectives.base import Objective
from irl_lightning.stats.reduce import AllReduce, alone

TARGET_RATE = 0.01
ACTOR_STRIDE = 4  # the actor trains on every fourth row, since each takes a draw from every component


class CriticStep(NamedTuple):
    """What a critic says of a batch's N rows, in units of σ."""

    q: Tensor  # Q(s,a)
    value: Tensor  # V(s)
    next_value: Tensor  # V(s′), by the target network
    fitted: Tensor  # the reward head's answer, in units of α
    terms: dict[str, Tensor]  # further terms of the loss


class OnlineInverseSoftQ(Objective):
    """The objective of a `DiscreteCritic`.

    Args:
        alpha: α of the χ² penalty, in units of σ.
    """

    default_alpha = 1.0
    cloning_weight = 10.0  # times α: the weight of the expert's likelihood

    def __init__(self, model: Any, discount: float, alpha: float) -> None:
        super().__init__(model)
        self.discount, self.alpha, self.target = discount, alpha, Target(self.critic_of(model))

    def critic_of(self, model: Any) -> Any:
        """Return the network that the target network follows."""
        return model.policy

    def forward(
        self,
        model: Any,
        batch: Batch,
        mixed: Batch | None = None,
        *,
        policy: bool = True,
        values: bool = True,
    ) -> dict[str, Tensor]:
        rows, bound = batch if mixed is None else mixed, largest_q(self.alpha, self.discount)
        q, value, later, fitted, terms = self.critic_step(model, rows, batch)
        terms["choice"] = self.cloning_weight * self.alpha * terms["choice"]
        later = later.detach().clamp(-2 * bound, 2 * bound)
        is_expert = torch.arange(len(rows), device=q.device) < len(batch)
        objective = mixed_iq_learn_loss(
            q, value, later, rows, expert=is_expert, discount=self.discount, alpha=self.alpha
        )
        implied = regression_term(fitted, (q - self.discount * later) / self.alpha, rows)
        return objective | terms | {"implied": implied}

    def critic_step(self, model: Any, batch: Batch, expert: Batch) -> CriticStep:
        """Evaluate the critic on a batch whose first rows are the expert's."""
        outputs, features = model.policy.with_hidden(batch.observations)
        q, next_q = model.squash(outputs), model.squash(self.target.copy(batch.next_observations))
        value, fitted = masked(q, batch.available).logsumexp(1), taken(model.reward_head(features), batch)
        terms = {"choice": -mean((taken(q, batch) - value)[: len(expert)], expert)}
        return CriticStep(taken(q, batch), value, next_value(next_q, batch), fitted, terms)

    def update(self, model: Any, rate: float = TARGET_RATE, all_reduce: AllReduce = alone) -> None:
        self.target.follow(self.critic_of(model), rate)


class OnlineActorCritic(OnlineInverseSoftQ):
    """The objective of an `ActorCritic`. Its defaults differ, since log densities are larger and steeper.

    Attributes:
        state_only: Also learn the reward's mean over the policy's actions.
    """

    default_alpha, cloning_weight, state_only = 10.0, 0.1, False

    def critic_of(self, model: Any) -> Any:
        return model.critic

    def critic_step(self, model: Any, batch: Batch, expert: Batch) -> CriticStep:
        density, target, unit, n = model.actions.density, self.target.copy, model.q_unit, len(batch)
        outputs = model.policy(batch.observations)
        with torch.no_grad():
            slow = target.read(batch.both_observations())
            drawn, log_drawn = density.draw(torch.cat([outputs, model.policy(batch.next_observations)]))
            later = unit * target((slow[0][n:], slow[1][n:]), drawn[n:]) - log_drawn[n:]
        read, own = model.critic.read(batch.observations), density.standardise(batch.actions)
        q, value = (unit * model.critic(read, each) for each in (own, drawn[:n]))

        few = batch.map(lambda tensor: tensor[::ACTOR_STRIDE])
        points, log_points, weights = density.draw_each(outputs[::ACTOR_STRIDE])
        repeated = tuple(each[:n:ACTOR_STRIDE].repeat_interleave(points.shape[1], 0) for each in slow)
        gains = unit * target(repeated, points.flatten(0, 1)).view_as(weights) - log_points
        # The state's own value would only add to the noise in the weights' gradient.
        terms = {"actor": -mean((weights * (gains - gains.detach().mean(1, keepdim=True))).sum(1), few)}
        terms["choice"] = -mean(density.log_prob(outputs[: len(expert)], expert.actions), expert)
        if self.state_only:
            usual = model.reward_head(read[1], drawn[:n])[:, 0]
            terms["state_reward"] = regression_term(model.state_head(read[1])[:, 0], usual, batch)
        fitted = model.reward_head(read[1], own)[:, 0]
        return CriticStep(q, value - log_drawn[:n], later * batch.continues, fitted, terms)


def largest_q(alpha: float, discount: float) -> float:
    """Return the bound that the χ² penalty puts on Q, apart from any entropy."""
    return 2 * alpha / (1 - discount)
