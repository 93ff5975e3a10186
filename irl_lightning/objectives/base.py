"""Every objective has terms for the policy network, terms for the value network, and a target network."""

from typing import Any

from torch import Tensor, nn

from irl_lightning.data.batch import Batch
from irl_lightning.losses.terms import ending_term, mean, regression_term
from irl_lightning.objectives.backup import Backup, Step
from irl_lightning.stats.reduce import AllReduce, alone


class Objective(nn.Module):
    """The likelihood of the choices and, if the model has a value network, a regression of that on V(s′).

    Called on a model and a batch, it returns named terms whose sum is to be minimised. Call `start` before
    the first step, `update` once for each step, and `finish` before the model predicts. A subclass changes
    `policy_terms` or `value_terms`.

    Attributes:
        backup: Called on the model and a batch, it gives the targets V(s′) and the value network's answers.
    """

    def __init__(self, model: Any) -> None:
        super().__init__()
        self.backup: Any = None if model.values is None else Backup(model.values)

    def policy_terms(self, model: Any, batch: Batch) -> dict[str, Tensor]:
        """Return what the policy network minimises. By default that is the negative log-likelihood."""
        return {"choice": -mean(model.log_policy(batch), batch)}

    def value_terms(self, model: Any, batch: Batch) -> dict[str, Tensor]:
        """Return what the value network minimises."""
        return self.expectation_terms(self.backup(model, batch), batch)

    def expectation_terms(self, step: Step, batch: Batch) -> dict[str, Tensor]:
        """Return the terms that learn EV: `value`, and `ending` if episodes end."""
        terms = {
            "value": regression_term(step.outlook.at_actions, step.next_value, step.rows) / step.variance
        }
        logits = step.outlook.logits
        return terms if logits is None else terms | {"ending": ending_term(logits, batch)}

    def forward(
        self,
        model: Any,
        batch: Batch,
        mixed: Batch | None = None,
        *,
        policy: bool = True,
        values: bool = True,
    ) -> dict[str, Tensor]:
        """Return the terms of the networks that are asked for.

        Args:
            mixed: The batch followed by transitions that are not the expert's, for the value network.
        """
        terms = self.policy_terms(model, batch) if policy else {}
        if values and self.backup is not None:
            terms = terms | self.value_terms(model, batch if mixed is None else mixed)
        return terms

    def score(self, terms: dict[str, Tensor]) -> Tensor:
        """Return the held-out figure that chooses the policy network's weights."""
        return terms["choice"]

    def start(self, model: Any, batch: Batch, all_reduce: AllReduce = alone, *, rescale: bool = True) -> None:
        """Start the targets from the networks as they are, and if asked size the values to this batch."""
        if self.backup is not None:
            self.backup.restart(model, batch, all_reduce, rescale=rescale)

    def update(self, model: Any, rate: float = 0.03, all_reduce: AllReduce = alone) -> None:
        """Move the target network by this share of the way, and bring the running means up to date."""
        if self.backup is not None:
            self.backup.update(model.values, rate, all_reduce)

    def finish(self, model: Any) -> None:
        """Give the model the common level of the values, which training keeps apart."""
        if self.backup is not None:
            model.values.constant = self.backup.constant.double()
