"""The function class that `q=` names: how it is made, and how it starts from the data."""

from collections.abc import Iterable

import torch
from torch import nn

from irl_lightning.data import Rows, Schema
from irl_lightning.estimators.base import FULL_BATCH_ROWS, Estimator
from irl_lightning.nets.functions import Network, Perceptron, Table
from irl_lightning.nets.inputs import OneHot, Standardise
from irl_lightning.stats.likelihood import check_logit, fit_basis_logit
from irl_lightning.stats.screening import relevant_columns

LOGIT_ROWS = 8_000


def make_q(q: str | nn.Module, schema: Schema) -> Network | Table:
    if q == "tabular":
        return Table(OneHot())
    inputs = Standardise(schema)
    trunk = q if isinstance(q, nn.Module) else Perceptron(inputs.size) if q == "neural" else None
    return Network(inputs, len(schema.actions), trunk)


def prepare_q(
    model: Estimator, q: Network | Table, rows: Rows, *, screen: bool, needed: Iterable[int] = ()
) -> Rows:
    """Screen the columns of a neural Q and start it well. Returns the rows that the model will train on."""
    if isinstance(q, Table):
        q.inputs.prepare(rows)
        q.prepare(rows, at_frequencies=True)
        return rows
    if q.trunk is None:
        q.inputs.check(min(len(rows.states), FULL_BATCH_ROWS), solved=False)
        return rows
    q.inputs.check(len(rows.states))
    check_logit(len(model.schema.actions), 1 + q.inputs.size)
    rescale = model.rescale
    # A user's own module may count on the layout of its inputs, as a convolution does.
    if screen and isinstance(q.trunk, Perceptron):
        columns = relevant_columns(rows, model.schema, rescale, needed)
        q.inputs.gate = torch.isin(q.inputs.source, torch.tensor(columns)).double()
        rows = model.train_on(columns)
    if isinstance(q.trunk, Perceptron):
        q.trunk.prepare(q.inputs(rows.states))
    _start_at_logit(q, rows.take(slice(None, None, 1 + len(rows) // LOGIT_ROWS)), rescale)
    return rows


def _start_at_logit(network: Network, rows: Rows, rescale: float) -> None:
    """Set the network's linear part to a static logit, so that training has only the rest to learn."""
    inputs = network.inputs(rows.states)
    basis = torch.cat([torch.ones_like(inputs[:, :1]), inputs], 1)
    counts = rows.counts(rows.weight - rows.held) * rescale
    weights = fit_basis_logit(basis, counts, rows.available, torch.ones_like(basis[0])).float()
    network.bias.data, network.direct.data = weights[0].clone(), weights[1:].contiguous()
