"""The objectives of GAIL, AIRL and guided cost learning. They differ only in how the reward learns.

One step trains both sides on the expert's rows and as many from the replay buffer. The generator learns off
policy by soft Q-learning, and starts from the cloned policy: the expert's likelihood is a term that fades.
"""

from copy import deepcopy
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import huber_loss

from irl_lightning.data.batch import Batch
from irl_lightning.losses.adversarial import size_term, with_absorbing
from irl_lightning.losses.airl import airl_loss
from irl_lightning.losses.gail import gail_loss
from irl_lightning.losses.guided_cost import guided_cost_loss
from irl_lightning.losses.terms import mean
from irl_lightning.nets.target import Target
from irl_lightning.objectives.base import Objective
from irl_lightning.stats.reduce import AllReduce, alone

TARGET_RATE = 0.05
SIZE_WEIGHT = 1.0
# Without it the reward is a narrow ridge along the expert's paths, which a new agent may never find.
ROUGHNESS_WEIGHT = 0.003
ABSORBING_SIZE = (
    0.1  # the absorbing state's score counts for so much in that penalty: it must be free to lead
)
CLONING = (10.0, 3.0, 0.5)  # the likelihood's first and last weight, and the share of the fit between them
MOST_SURPRISE = 3.0  # in nats from the usual log π: the buffer's rare actions would swamp the reward's loss
ENTROPY_STRIDE = 4  # every fourth row draws an action for the policy's mean entropy


class Judged(NamedTuple):
    """What a reward learns from: rows of which the first `n_expert` are the expert's, and answers [N]."""

    rows: Batch
    n_expert: int
    scores: Tensor
    log_policy: Tensor


class Adversarial(Objective):
    """The terms that all three share, for an `AdversarialModel`. A subclass writes `reward_terms`.

    log π is measured from its mean under the policy. Otherwise entropy would pay the generator for staying
    alive, the reward would learn to offset that, and an agent without such a bonus would want to end.
    """

    cloning: Tensor  # the present weight of the expert's likelihood

    def __init__(self, model: Any, discount: float) -> None:
        super().__init__(model)
        self.discount, self.target = discount, Target(model.soft_value)
        self.register_buffer("cloning", torch.tensor(CLONING[0]), persistent=False)

    def reward_terms(self, model: Any, judged: Judged) -> dict[str, Tensor]:
        """Return the terms that train the reward."""
        raise NotImplementedError

    def forward(
        self,
        model: Any,
        batch: Batch,
        mixed: Batch | None = None,
        *,
        policy: bool = True,
        values: bool = True,
    ) -> dict[str, Tensor]:
        rows, n, head = batch if mixed is None else mixed, len(batch), model.actions
        outputs, scores = model.outputs(rows.observations), model.scores(rows.observations, rows.actions)
        log_policy = head.log_policy(outputs, rows.actions)
        with torch.no_grad():
            few = outputs[::ENTROPY_STRIDE]
            usual = head.log_policy(few, head.sample(few).to(rows.actions.dtype)).mean()
            later = model.value_unit * self.target.copy(rows.next_observations)[:, 0]
            target = model.reward_unit * scores + self.discount * later.where(
                rows.continues, model.absorbing_value
            )
        errors = huber_loss(model.value(rows.observations) + log_policy - usual, target, reduction="none")
        judged = Judged(rows, n, scores, (log_policy - usual).clamp(-MOST_SURPRISE, MOST_SURPRISE))
        sizes = with_absorbing(scores, ABSORBING_SIZE * model.absorbing, rows, n)
        return self.reward_terms(model, judged) | {
            "size": SIZE_WEIGHT * size_term(sizes),
            "roughness": ROUGHNESS_WEIGHT * model.roughness(),
            "bellman": mean(errors * rows.has_next, rows),
            "cloning": -self.cloning * mean(log_policy[:n], batch),
        }

    def fade(self, progress: float) -> None:
        """Set the weight of the expert's likelihood for this share of the fit."""
        first, last, end = CLONING
        self.cloning.fill_(first * (last / first) ** min(progress / end, 1.0))

    def update(self, model: Any, rate: float = TARGET_RATE, all_reduce: AllReduce = alone) -> None:
        self.target.follow(model.soft_value, rate)


class FreeDiscriminator(Adversarial):
    """GAIL's objective."""

    def reward_terms(self, model: Any, judged: Judged) -> dict[str, Tensor]:
        return gail_loss(judged.scores, model.absorbing, judged.rows, n_expert=judged.n_expert)


class ShapedDiscriminator(Adversarial):
    """AIRL's objective. It owns the potential h, a network like the reward's."""

    def __init__(self, model: Any, discount: float) -> None:
        super().__init__(model, discount)
        self.potential = deepcopy(model.scorer)

    def reward_terms(self, model: Any, judged: Judged) -> dict[str, Tensor]:
        rows, n, scores, log_policy = judged
        here, there = self.potential(rows.both_observations())[:, 0].chunk(2)
        return airl_loss(
            scores, model.absorbing, here, there, log_policy, rows, n_expert=n, discount=self.discount
        )


class SampledPartition(Adversarial):
    """The objective of guided cost learning."""

    def reward_terms(self, model: Any, judged: Judged) -> dict[str, Tensor]:
        rows, n, scores, log_policy = judged
        return guided_cost_loss(scores, model.absorbing, log_policy, rows, n_expert=n)
