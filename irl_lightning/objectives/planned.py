"""Maximum likelihood inverse RL (Babes and others 2011), with a reward network (Wulfmeier and others 2015).

min_r −E[log π(a|s)]        π = softmax(r + βEV)        V = the planner's values of r
"""

from typing import Any

import torch
from torch import Tensor

from irl_lightning.data.batch import Batch
from irl_lightning.data.rows import PIECE_ROWS
from irl_lightning.losses.terms import mean
from irl_lightning.models.planned import future_terms
from irl_lightning.nets.design import is_flat
from irl_lightning.objectives.base import Objective
from irl_lightning.objectives.contrastive import NextStateContrast
from irl_lightning.stats.reduce import AllReduce, alone

PLANNED_ROWS = 512  # of the planner's sample, in one step
CATCH_UP = 0.2  # the share of its error that the running V loses in a step


def sample_rewards(model: Any, sample: Any) -> Tensor:
    """Return the model's reward [n, m] on a planner's whole sample."""
    return torch.cat([model.reward(part.states, part.codes) for part in sample.pieces(PIECE_ROWS)])


def log_likelihoods(model: Any, batch: Batch, futures: Tensor) -> tuple[Tensor, Tensor]:
    """Return each row's log-likelihood [N] within its menu under a plan, and under the cloned policy."""
    states = model.schema.flatten(batch.observations)
    outputs, basis = model.read(states)
    codes, offsets, cloned, taken = model.code.offer(outputs, batch.actions, batch.available)
    q = future_terms(basis, codes, futures) + offsets
    if not model.reward.of_state:  # today's reward is otherwise the same for every action
        q = q + model.reward(states, codes)
    planned, cloned = (each.gather(1, taken[:, None])[:, 0] for each in (q.log_softmax(1), cloned))
    return planned, cloned


class PlannedLikelihood(Objective):
    """The term `choice` trains the policy network. `planned` trains the reward, once there are `values`.

    V is linear in the reward on the planner's sample. A step reads only a few of those states, and lets their
    Bellman errors correct a running V. That is right on average, and quiet, since the errors are small.

    Attributes:
        contrast: Gives the term `next_state`. Columns need none, as the planner reads them directly too.
        values: The planner's `PolicyValues`, while the reward trains.
        turn: The number of steps taken, which decides the states that the next one reads.
    """

    values: Any = None
    turn: Tensor
    _correction: Tensor | None = None  # of the running V, in the latest step

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self.contrast = (
            None if is_flat(model.schema) else NextStateContrast(model.policy.width, model.code.size)
        )
        self.register_buffer("turn", torch.zeros((), dtype=torch.long), persistent=False)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"values": None, "_correction": None}

    def forward(
        self,
        model: Any,
        batch: Batch,
        mixed: Batch | None = None,
        *,
        policy: bool = True,
        values: bool = True,
    ) -> dict[str, Tensor]:
        terms = self.policy_terms(model, batch) if policy else {}
        return terms | self.value_terms(model, batch) if values and model.has_plan else terms

    def policy_terms(self, model: Any, batch: Batch) -> dict[str, Tensor]:
        if self.contrast is None:
            return super().policy_terms(model, batch)
        outputs, hidden = model.policy.with_hidden(batch.both_observations())
        fit = model.actions.log_policy(outputs[: len(batch)], batch.actions, batch.available)
        now, later = hidden[: len(batch)], hidden[len(batch) :]
        return {
            "choice": -mean(fit, batch),
            "next_state": self.contrast(now, later, model.code(batch.actions), batch),
        }

    def value_terms(self, model: Any, batch: Batch) -> dict[str, Tensor]:
        futures = model.futures
        if self.training and self.values is not None:
            futures = self.values.futures(model.value + self._correct(model))
        return {"planned": -mean(log_likelihoods(model, batch, futures)[0], batch)}

    def _correct(self, model: Any) -> Tensor:
        """Return an estimate [p] of what the present reward's V differs by from the running one."""
        values, sample = self.values, self.values.sample
        size = min(PLANNED_ROWS, len(sample))
        drawn = (size * self.turn + torch.arange(size, device=self.turn.device)) % len(sample)
        reward = (values.policy[drawn] * model.reward(sample.states[drawn], sample.codes[drawn])).sum(1)
        errors = reward + values.shocks[drawn] - values.design[drawn] @ model.value
        correction = errors @ values.lever[drawn] * (len(sample) / size)
        self._correction = correction.detach()
        return correction

    def update(self, model: Any, rate: float = CATCH_UP, all_reduce: AllReduce = alone) -> None:
        """Move the running V by this share of the latest correction, which is the same on every rank."""
        if self._correction is not None:
            model.value, self._correction = model.value + rate * self._correction, None

    def finish(self, model: Any) -> None:
        """Value the present reward on the whole sample."""
        if self.values is not None:
            model.value = self.values.value(sample_rewards(model, self.values.sample))
            model.futures = self.values.futures(model.value)
