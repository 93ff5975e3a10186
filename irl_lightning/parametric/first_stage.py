"""First-stage policies π̂, for the methods that start from the observed choice probabilities."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from irl_lightning.data import Rows, Schema
from irl_lightning.data.rows import distinct
from irl_lightning.dp import log_policy
from irl_lightning.nets.basis import Splines
from irl_lightning.nets.design import Design
from irl_lightning.nets.inputs import Standardise
from irl_lightning.nets.modes import evaluating
from irl_lightning.nets.network import LINEAR_PRIOR_STD, Network
from irl_lightning.nets.tables import pseudo_counts
from irl_lightning.settings.arguments import NetworkArgument, check_option
from irl_lightning.stats.likelihood import check_logit, fit_basis_logit
from irl_lightning.stats.reduce import AllReduce, alone

LogPolicy = Callable[[Tensor, Tensor], Tensor]  # states [n, D] and availability [n, A] -> log π̂ [n, A]


def check_first_stage(first_stage: NetworkArgument | None) -> None:
    check_option("first_stage", first_stage, ["logit", "frequency", "network"], module=True)


class FirstStage(nn.Module):
    """Observed frequencies, or a ridge logit on splines or on the features of a trained network."""

    def __init__(self, kind: str | nn.Module, schema: Schema, design: Design) -> None:
        super().__init__()
        self.splines = Splines(Standardise(schema)) if kind == "logit" else None
        self.network = None
        if kind not in ("logit", "frequency"):
            self.network = Network(schema, len(schema.actions), kind, design)

    def prepare(self, rows: Rows) -> None:
        if self.splines is not None:
            self.splines.prepare(rows)
        elif self.network is not None:
            self.network.inputs.check(len(rows.states))
        else:
            return
        with evaluating(self):
            check_logit(rows.available.shape[1], self._basis(rows.states[:1])[0].shape[1])

    def _basis(self, states: Tensor) -> tuple[Tensor, int]:
        """Return the features, and how many of them are the constant and the linear terms."""
        one = torch.ones_like(states[:, :1])
        if self.splines is not None:
            return torch.cat([one, self.splines(states)], 1), 1 + len(self.splines.linear)
        assert self.network is not None
        inputs = self.network.inputs(states)
        return torch.cat([one, inputs, self.network.hidden(states)], 1), 1 + inputs.shape[1]

    def fit(self, rows: Rows, all_reduce: AllReduce = alone, gather: AllReduce = alone) -> LogPolicy:
        """Fit the policy π̂ on all the ranks' rows. Of a network, only the last layer is fitted afresh."""
        if self.splines is None and self.network is None:
            seen, counts = gather(rows.states), gather(_counts(rows, all_reduce))
            return lambda states, available: _frequencies(seen, counts, states, available)
        weights = self.weights(rows, all_reduce)
        return lambda states, available: log_policy(self.logits(states, weights), available, 1.0)

    def weights(self, rows: Rows, all_reduce: AllReduce = alone) -> Tensor:
        """Return the weights of the ridge logit."""
        counts = _counts(rows, all_reduce)
        visited = counts.any(1)
        basis, n_linear = self._basis(rows.states[visited])
        precision = basis.new_ones(basis.shape[1])
        precision[:n_linear] = LINEAR_PRIOR_STD**-2
        return fit_basis_logit(basis, counts[visited], rows.available[visited], precision, all_reduce)

    def logits(self, states: Tensor, weights: Tensor) -> Tensor:
        return self._basis(states)[0] @ weights


def _counts(rows: Rows, all_reduce: AllReduce) -> Tensor:
    """Return the weights as counts. Weights that are shares still stand for a row each."""
    size, mass = all_reduce(torch.stack([(rows.weight > 0).sum(), rows.weight.sum()])).tolist()
    return rows.counts() * max(1.0, size / mass)


def _frequencies(seen: Tensor, counts: Tensor, states: Tensor, available: Tensor) -> Tensor:
    """Estimate the policy by frequencies. A state with no observation gets the overall shares."""
    representative, position = distinct(torch.cat([seen, states]).cpu().numpy())
    position = position.to(counts.device)
    table = counts.new_zeros(len(representative), counts.shape[1]).index_add(0, position[: len(seen)], counts)
    table = table + pseudo_counts(table, torch.ones_like(table, dtype=torch.bool))
    return log_policy(table[position[len(seen) :]].log(), available, 1.0)
