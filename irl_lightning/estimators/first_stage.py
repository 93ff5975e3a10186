"""First-stage policies π̂, for the methods that start from the observed choice probabilities."""

import torch
from torch import Tensor, nn

from irl_lightning.data import Rows, Schema
from irl_lightning.dp import log_policy
from irl_lightning.estimators.arguments import check_option
from irl_lightning.estimators.base import Estimator
from irl_lightning.estimators.free_form import choice_loss
from irl_lightning.estimators.likelihood import fit_basis_logit
from irl_lightning.estimators.stages import ClosedForm, Descent, Player, Stage
from irl_lightning.nets.basis import Splines
from irl_lightning.nets.functions import LINEAR_PRIOR_STD, Network, Table, multilayer_perceptron
from irl_lightning.nets.inputs import OneHot, Standardise

PRODUCT_PRIOR_STD = 1.0


def check_first_stage(first_stage: str | nn.Module) -> None:
    check_option("first_stage", first_stage, ["logit", "frequency", "network"], module=True)


class FirstStage(nn.Module):
    """Observed frequencies, a second-order logit, or a network; `forward` gives the logits."""

    weights: Tensor  # [p, A], of the logit

    def __init__(self, kind: str | nn.Module, schema: Schema) -> None:
        super().__init__()
        inputs = Standardise(schema)
        self.function: Splines | Table | Network
        if kind == "logit":
            self.function = Splines(inputs, hinges=False)
        elif kind == "frequency":
            self.function = Table(OneHot())
        else:
            trunk = kind if isinstance(kind, nn.Module) else multilayer_perceptron(inputs.size)
            self.function = Network(inputs, len(schema.actions), trunk)
        self.register_buffer("weights", torch.empty(0, 0, dtype=torch.float64))

    def prepare(self, rows: Rows) -> None:
        if isinstance(self.function, Table):
            self.function.inputs.prepare(rows)
            self.function.prepare(rows, at_frequencies=True)
        elif isinstance(self.function, Splines):
            self.function.prepare(rows)
            self.weights = rows.states.new_zeros(
                self._basis(rows.states[:1]).shape[1], rows.available.shape[1]
            )

    def _basis(self, states: Tensor) -> Tensor:
        return torch.cat([torch.ones_like(states[:, :1]), self.function(states)], 1)

    def forward(self, states: Tensor) -> Tensor:
        return (
            self._basis(states) @ self.weights
            if isinstance(self.function, Splines)
            else self.function(states)
        )

    def log_policy(self, states: Tensor, available: Tensor) -> Tensor:
        return log_policy(self(states), available, 1.0)

    def stages(self, model: Estimator) -> list[Stage]:
        function = self.function
        if isinstance(function, Table):
            return []
        if isinstance(function, Splines):
            return [ClosedForm("first stage", lambda: self._fit_logit(model, function))]

        def loss(batch: Rows, share: Tensor) -> Tensor:
            return choice_loss(function(batch.states), batch, share, 1.0)

        def score(share: Tensor) -> Tensor:
            return model.total(loss(model.rows, share))

        return [Descent("first stage", [Player("policy", function, loss)], score, lambda: None)]

    def _fit_logit(self, model: Estimator, terms: Splines) -> dict[str, Tensor]:
        rows = model.rows
        basis = self._basis(rows.states)
        precision = basis.new_full((basis.shape[1],), PRODUCT_PRIOR_STD**-2)
        precision[: 1 + len(terms.linear)] = LINEAR_PRIOR_STD**-2
        counts = rows.counts() * model.size / model.mass
        self.weights = fit_basis_logit(basis, counts, rows.available, precision, model.total)
        return {}
