"""IQ-Learn's objective on the expert's rows alone. Its formulas are in `losses/iq_learn.py`."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from irl_lightning.data import Grid
from irl_lightning.data.batch import Batch
from irl_lightning.dp import soft_value
from irl_lightning.losses.iq_learn import density_iq_learn_loss, iq_learn_loss, simple_iq_learn_loss
from irl_lightning.losses.terms import next_value, regression_term
from irl_lightning.objectives.anchored import FittedIteration


class InverseSoftQ(FittedIteration):
    """The policy network is IQ-Learn's Q, and the value network turns that into a reward as deep PQR would.

    Args:
        simple: Use the paper's simple objective in place of its χ² one.
        scores_penalty: Count the χ² penalty in the held-out score.

    Attributes:
        alpha: α of the χ² penalty, in units of σ.
        shares: The shares of the training rows that have a known outcome, and that open an episode.
        grid: Known transitions, which replace the observed next states. A copy of the objective has none.
    """

    alpha, shares = 1.0, (1.0, 1.0)
    grid: Grid | None = None

    def __init__(self, model: Any, *, simple: bool = False, scores_penalty: bool = False) -> None:
        super().__init__(model)
        self.simple, self.scores_penalty = simple, scores_penalty

    def policy_terms(self, model: Any, batch: Batch) -> dict[str, Tensor]:
        outputs, shares = model.outputs(batch.both_observations()), self.shares
        q, later = outputs[: len(batch)], next_value(outputs[len(batch) :], batch)
        if (grid := self.grid) is not None:
            value = soft_value(model.outputs(grid.states), grid.available, 1.0)
            position = grid.locate(model.schema.flatten(batch.observations))
            later = grid.transitions.expect(value)[position, batch.actions] * (
                batch.continues | ~batch.has_next
            )
            batch, shares = replace(batch, has_next=torch.ones_like(batch.has_next)), (1.0, shares[1])
        if self.simple:
            return simple_iq_learn_loss(q, later, batch, discount=model.discount, shares=shares)
        return iq_learn_loss(q, later, batch, discount=model.discount, alpha=self.alpha)

    def value_terms(self, model: Any, batch: Batch) -> dict[str, Tensor]:
        if model.anchored:
            return super().value_terms(model, batch)
        return self.expectation_terms(self.backup(model, batch), batch)

    def score(self, terms: dict[str, Tensor]) -> Tensor:
        if self.simple:
            return terms["reward"] + terms["start"]
        return terms["choice"] + (terms["chi2"] if self.scores_penalty else 0)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"grid": None}


class DensityInverseSoftQ(InverseSoftQ):
    """The same for continuous actions. Q is V + log π there, so V is exact and needs no actor.

    Attributes:
        state_only: Also learn the reward's mean over the policy's actions.
    """

    state_only = False

    def policy_terms(self, model: Any, batch: Batch) -> dict[str, Tensor]:
        both, head = model.outputs(batch.both_observations()), model.actions
        outputs, next_outputs = both[: len(batch)], both[len(batch) :]
        return density_iq_learn_loss(
            head.log_policy(outputs, batch.actions),
            head.own_value(outputs),
            head.own_value(next_outputs) * batch.continues,
            batch,
            discount=model.discount,
            alpha=self.alpha,
        )

    def value_terms(self, model: Any, batch: Batch) -> dict[str, Tensor]:
        terms = super().value_terms(model, batch)
        if self.state_only:
            found = model.at_actions(batch.observations, batch.actions)
            fitted, reward = (found[name] / model.scale for name in ("state_reward", "reward"))
            terms["state_reward"] = regression_term(fitted, reward, batch)
        return terms
