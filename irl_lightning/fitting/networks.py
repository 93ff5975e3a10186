"""Chooses a neural estimator's networks from the training rows, and gives them their first values."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from irl_lightning.data import Rows, Schema
from irl_lightning.data.base import DecisionData
from irl_lightning.nets.design import Design, design_inputs, is_flat, size_default
from irl_lightning.nets.encoders import MLP
from irl_lightning.nets.network import Network
from irl_lightning.nets.offers import has_many_alternatives
from irl_lightning.nets.values import survival_odds
from irl_lightning.recipe import RECIPE
from irl_lightning.stats.likelihood import fit_basis_logit
from irl_lightning.stats.screening import relevant_columns

SCREENED_ACTIONS, SCREENED_INPUTS = 20, 512  # screening would take too long on more


def design_network(
    encoder: str | nn.Module,
    data: DecisionData,
    rescale: float,
    *,
    screen: bool,
    needed: tuple[int, ...],
    anchors: Tensor | None = None,
    head: bool = True,
    shares: bool = False,
) -> Design:
    """Choose the inputs and, for the default MLP, screen the columns and size the layers.

    Args:
        rescale: The factor that turns weights into counts of rows.
        needed: The state columns that screening must keep.
        anchors: Each state's anchor in `data.rows`, if that differs between states.
        head: Whether the encoder's outputs are features, and not already the actions' scores.
        shares: Whether the estimator can score all the alternatives of a long table by one network.
    """
    schema = data.schema
    shared = shares and isinstance(encoder, str) and has_many_alternatives(schema)
    design = design_inputs(encoder, schema, head=head, shared=shared)
    if design.candidates:
        size_default(design, data.n_train_rows)
    elif isinstance(encoder, str) and not design.images:
        cheap = len(schema.actions) <= SCREENED_ACTIONS and design.inputs(schema).size <= SCREENED_INPUTS
        if screen and cheap and is_flat(schema) and not schema.controls:
            if anchors is not None:  # the values depend on whatever decides the anchor, if no choice does
                rows = data.rows
                rows = replace(rows, action=anchors[rows.index], available=torch.ones_like(rows.available))
                needed = (*needed, *relevant_columns(rows, schema, rescale, (), design.linear))
            design.kept = relevant_columns(
                data.rows, schema, rescale, (*needed, *design.embedded), design.linear
            )
        data.train_on(design.kept)
        size_default(design, data.n_train_rows)
    return design


def suits_prior(network: Any, design: Design, n_rows: int) -> bool:
    """Say whether the network is an `MLP` on enough columns and rows for the prior on its first layer."""
    if not isinstance(network, Network) or type(network.encoder) is not MLP or not network.as_table:
        return False
    wide = design.embedded or network.inputs.gate.sum() >= RECIPE.prior_inputs
    return bool(wide) and n_rows >= RECIPE.prior_rows


def start_at_logit(network: Network, schema: Schema, rows: Rows, rescale: float) -> None:
    """Set the network's fixed linear part to a static logit, so that a few rows have only the rest to teach.

    On many rows it only gets the constants, since the network would have to undo the slopes in the tails.
    """
    n_actions = len(schema.actions)
    many = len(rows) > RECIPE.logit_rows or len(network.start) * n_actions > RECIPE.logit_weights
    rows = rows.at_most(RECIPE.logit_rows)
    counts = rows.counts(rows.weight - rows.held) * rescale
    if many or len(network.start) == 1:
        weights = (counts.sum(0, keepdim=True) + 1).log()
        weights -= weights.mean()
    else:
        basis = torch.cat([torch.ones_like(rows.states[:, :1]), network.inputs(rows.states)], 1)
        weights = fit_basis_logit(basis, counts, rows.available, torch.ones_like(basis[0]))
    network.start[: len(weights), :n_actions] = weights


def start_survival(networks: list[Any], rows: Rows, rescale: float) -> None:
    """Start these value networks at each action's observed odds that an episode goes on."""
    outcomes = rows.continues, rows.has_next & ~rows.continues
    going, ending = (rows.counts(rows.weight * rescale * each).sum(0) for each in outcomes)
    for network in networks:
        network.start_survival(survival_odds(going, ending).log())
