"""Gets an estimator ready for its data: it builds new networks, or keeps those that can read the data."""

import warnings
from dataclasses import replace
from typing import Any
from weakref import WeakSet

import torch
from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm

from irl_lightning.checkpoints.start_weights import bringing_weights
from irl_lightning.data import Rows, Schema
from irl_lightning.data.base import DecisionData
from irl_lightning.data.transitions.agreement import are_given
from irl_lightning.dynamics.laws import Laws, find_laws
from irl_lightning.fitting.anchors import has_anchor
from irl_lightning.fitting.cautions import stray_actions
from irl_lightning.fitting.lifetimes import beyond_the_data, running_off
from irl_lightning.nets.design import is_flat
from irl_lightning.nets.utility import Utility
from irl_lightning.settings.arguments import NetworkChoice, forget_sizes

MOST_ACTION_PARTS = 128
OBSERVED_ROWS, OBSERVED_CELLS = 20_000, 1_000_000
MOST_CHECKED_MOVES = 200_000
KINDS = {
    "decisions": "single agents' decisions (a PanelDataModule or a TransitionDataModule)",
    "routes": "trips (a RouteDataModule, for RouteChoice)",
    "game": "a game's decisions (a PanelDataModule with a `player` column, for DynamicGame)",
    "tokens": "sequences of tokens (a TokenDataModule, for IQLearn with a language model and head=False)",
    "preferences": "comparisons (a PreferenceDataModule, for BradleyTerry)",
}

# The parts that the end of a fit, and not their user, put in evaluation mode. Another estimator may get them.
_RESTING: WeakSet[nn.Module] = WeakSet()


def other_layout(one: Schema, other: Schema) -> str | None:
    """Name the way in which two schemas differ, if a model of the one cannot read the other's rows."""
    aspects = {
        "state columns": (one.state, one.parts) != (other.state, other.parts),
        "categories": one.categories != other.categories,
        "actions": (one.actions, not one.controls) != (other.actions, not other.controls),
    }
    return next((name for name, differs in aspects.items() if differs), None)


def count_factor(data: DecisionData) -> float:
    """Return what turns the rows' weights into counts: shares that sum to one still stand for a row each."""
    mass = float(data.rows.weight.sum())
    return 1.0 if data.schema.weight_unit else max(mass, len(data.rows)) / mass


def prepare_estimator(model: Any, data: DecisionData, seed: int) -> None:
    """Check the data, and leave the estimator with networks that are ready to train on them."""
    _check_kind(model, data)
    model.check_data(data)
    if not model.streams:
        data.load(type(model).__name__)
    data.start_fit(seed % 2**31)
    model.mass, model.mass_in_all, model.cautions = float(data.rows.weight.sum()), data.mass, []
    model.rescale = count_factor(data)
    model.warm = _can_continue(model, data.schema)
    model.cpu()
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        if model.warm:
            kept = {name: getattr(model.schema, name) for name in ("mean", "std", "controls")}
            model.schema = replace(data.schema, **kept)
            data.train_on(model.design.kept)
        else:
            if "schema" in vars(model):
                forget_sizes(model.arguments)
            model.schema = model.own_schema(data.schema)
            model.design = model.plan(data.rows)
            given = bringing_weights(model.arguments)
            model.build()
            # They double the modules' size, and only an anchored reward is ever cross-fitted.
            anchored = has_anchor(model)
            model.start_weights = {name: {} for name in given if anchored}
        model.prepare(data.train_rows)
    if isinstance(utility := getattr(model, "utility", None), Utility) and not data.settings().get("actions"):
        model.cautions += stray_actions(utility, data.rows)
    model.findings, model.history, model.dynamics, model.laws = {}, [], None, _laws_of(model, data)
    if model.looks_ahead and model.horizon is None and not model.extrapolates:
        model.cautions += running_off(data.schema, model.laws or {}, data.rows)
        model.cautions += filter(None, [beyond_the_data(data.schema)])
    start_training_mode(model)
    for name, argument in model.arguments.items():
        NetworkChoice(argument).warn_if_opaque(name)


def _laws_of(model: Any, data: DecisionData) -> dict[str, Any] | None:
    """Check the laws that the user declared, and add those that the moves show."""
    schema = data.schema
    if data.kind != "decisions" or not is_flat(schema):
        if data.laws:
            raise ValueError("`laws` applies to single agents whose states are columns. Leave it out.")
        return None
    rows = data.rows.at_most(MOST_CHECKED_MOVES)
    if data.laws:
        Laws(data.laws, schema).check(data.rows)
    return (find_laws(schema, rows) if model.looks_ahead else {}) | data.laws


def _check_kind(model: Any, data: DecisionData) -> None:
    name, transitions = type(model).__name__, getattr(model, "transitions", None)
    if data.kind != model.data_kind:
        raise ValueError(f"{name} takes {KINDS[model.data_kind]}, and these data are {KINDS[data.kind]}.")
    if model.lifetime is not None and data.schema.life is None and model.ages(data):
        raise ValueError("With a horizon, give a Trainer of your own the data as model.own_data(data).")
    if data.schema.controls and not model.takes_controls:
        raise ValueError(
            f"{name} takes discrete actions, and {data.schema.action!r} is continuous. Use "
            "BehaviorCloning, IQLearn, DeepPQR, GLADIUS or MLIRL; or group the values into a few choices."
        )
    if (parts := len(data.schema.controls or ())) > MOST_ACTION_PARTS:
        raise ValueError(
            f"The action has {parts:,} parts, and the limit is {MOST_ACTION_PARTS}: its density has a slope "
            "for every pair of them. Fit groups of parts apart, or give the action's leading principal "
            "components."
        )
    if data.schema.candidates and (not model.takes_candidates or model.convex):
        raise ValueError(
            f"{name} cannot score `candidates` with these settings. Use GLADIUS, DeepPQR, IQLearn or "
            "BehaviorCloning with a network; or, for named parameters, Logit on a long table."
        )
    if data.has_non_expert and not model.takes_non_expert:
        raise ValueError(f"{name} has no use for `non_expert` transitions. Leave them out, or use IQLearn.")
    knows_moves = transitions is not None and are_given(transitions)
    if model.looks_ahead and not data.schema.is_timed and not knows_moves:
        raise ValueError(
            f"{name} learns where choices lead, and the data have no `time`. Name that column, and `id`; or "
            "use Logit, for choices that look no further."
        )


def _can_continue(model: Any, schema: Schema) -> bool:
    """Say whether the estimator has trained weights that suit this schema, and warn if they do not."""
    # A fit that never trained, such as a search for a learning rate, leaves no findings.
    if not (model.findings or model.warm) or not model.trainable():
        return False
    if aspect := other_layout(model.schema, schema):
        own = any(NetworkChoice(argument).is_users for argument in model.arguments.values())
        warnings.warn(
            f"These data have other {aspect} than this {type(model).__name__} was fitted on, so it starts "
            f"anew{', but for the weights of your own module' if own else ''}.",
            stacklevel=2,
        )
    return aspect is None


def start_training_mode(model: Any) -> None:
    """Put the estimator in training mode, except for the parts that the user froze."""
    parts = dict(model.named_modules())
    if not model.training:
        model.train()
        for name in parts.keys() & model.design.evaluated:
            parts[name].training = False
    for part in parts.values():
        part.training |= part in _RESTING
        _RESTING.discard(part)
        if isinstance(part, _BatchNorm) and part.affine and not part.weight.requires_grad:
            part.eval()
    model.design = replace(
        model.design, evaluated=[name for name, part in parts.items() if not part.training]
    )


def end_training_mode(model: nn.Module) -> None:
    """Put the estimator in evaluation mode, and remember which of its parts were training."""
    _RESTING.update(part for part in model.modules() if part.training)
    model.eval()


def keep_observed(model: Any, rows: Rows) -> None:
    """Store the transitions on the estimator, or an even sample of them that stays within some 20 MB."""
    kept = rows.at_most(max(min(OBSERVED_ROWS, OBSERVED_CELLS // rows.states.shape[1]), 1))
    model.observed = replace(kept, weight=kept.weight * model.rescale, first=kept.first * model.rescale)
    sampled = len(kept) < len(rows) or model.data.sampled
    model.observed_share = float(kept.weight.sum()) / model.mass_in_all if sampled else 1.0
