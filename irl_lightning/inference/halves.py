"""Measures the error of a fit by two more, each on half of the ids.

A network's error comes mostly from the features that it learned, which no formula at fixed features can see.
Fits on disjoint ids show it. Half their mean squared difference is the variance of one of them, and the gap
between their mean and the whole fit grows with the bias. Neither sees a bias that more data would not lessen.
"""

import warnings
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from irl_lightning.checkpoints.start_weights import as_started
from irl_lightning.data import Rows
from irl_lightning.data.base import DecisionData
from irl_lightning.dp import log_policy
from irl_lightning.estimators.base import Estimator
from irl_lightning.fitting.anchors import anchors_of
from irl_lightning.fitting.devices import Placement, placement_of
from irl_lightning.fitting.preparation import other_layout
from irl_lightning.fitting.refitting import fit_within, seeded_quietly
from irl_lightning.inference.abilities import (
    has_splines,
    is_anchored,
)
from irl_lightning.inference.states import has_images, in_chunks, q_and_reward
from irl_lightning.settings.arguments import NetworkChoice
from irl_lightning.stats.likelihood import fit_basis_logit

HALVES = "halves"  # the key in a model's findings
FEW_COLUMNS = 2  # up to so many, the splines span the reward, and the linearised intervals hold
LARGE_ERROR = 0.5  # of the reward's spread
COMPARED_ROWS, RIVAL_WEIGHTS = 10_000, 600
# The Trainer's options that bear on what is learned.
INHERITED = (
    "accumulate_grad_batches",
    "gradient_clip_algorithm",
    "gradient_clip_val",
    "max_epochs",
    "max_steps",
    "min_epochs",
    "min_steps",
    "precision",
)


def needs_halves(model: Estimator) -> bool:
    """Say whether only fits on halves can tell how far off its reward is."""
    few = model.convex or len(model.findings.get("columns", model.schema.state)) <= FEW_COLUMNS
    return is_anchored(model) and not (few and has_splines(model))


def disagree(found: dict[str, Any]) -> bool:
    """Whether the halves' findings put the reward's error so high that a single state's says little."""
    return bool(found["reward_error"] > LARGE_ERROR * found["spread"])


def others_than_anchor(model: Estimator, states: Tensor) -> Tensor:
    """Mark the actions [n, A] whose reward is estimated in each state."""
    actions, anchors = torch.arange(len(model.schema.actions)), anchors_of(model, states)
    return actions != (torch.full((len(states),), -1) if anchors is None else anchors)[:, None]


def squared_error(whole: Tensor, one: Tensor, other: Tensor) -> Tensor:
    """Estimate the whole fit's squared error, as a half's variance plus the squared gap from their mean."""
    return (one - other).square() / 2 + ((one + other) / 2 - whole).square()


class Halves:
    """The `models`, each fitted on its own part of `data` with the settings of `whole`.

    Args:
        run: The whole's config, for its seed and its Trainer's options.
    """

    def __init__(self, whole: Estimator, data: DecisionData, run: dict[str, Any]) -> None:
        self.whole, self.data = whole, data.halves()
        options = {name: value for name, value in run.get("trainer", {}).items() if name in INHERITED}
        placement = whole.placement or placement_of(run.get("trainer", {}))
        if whole.start_weights is None and _users_modules(whole):
            warnings.warn(
                "This run does not hold the weights that your module started from. In the halves its trained "
                "layers are drawn anew, pretrained or not, and its other parameters stay as trained, so the "
                "error may be misjudged. Fit again with the module as it first was, and cross-fit that.",
                stacklevel=4,
            )
        self.models = [
            _refit(whole, half, run.get("seed", 0) + 1 + k, placement, options)
            for k, half in enumerate(self.data)
        ]

    @property
    def all_models(self) -> list[Estimator]:
        return [self.whole, *self.models]

    @cached_property
    def found(self) -> dict[str, Any]:
        """What the halves show, as plain values in the reward's units.

        "error" is each action's estimated root mean squared error over the training rows. "spread" is the
        reward's standard deviation within an action, and "reward_error" and "choice_error" are the errors
        of the reward and of the log-odds, all three over the actions but each row's anchor. "lead" is how
        much better the halves predict each other's choices than a linear logit does, in nats a row.
        """
        parts = [half.rows.at_most(COMPARED_ROWS // 2) for half in self.data]
        states = torch.cat([rows.states[rows.index] for rows in parts])
        actions = torch.cat([rows.action for rows in parts])
        weight = torch.cat([rows.weight[:, None] * rows.available[rows.index] for rows in parts])
        for model in self.models:
            weight = weight * in_chunks(model, model.knows, states)[:, None]
        weight = weight * others_than_anchor(self.whole, states)
        weight = weight / weight.sum(0).clamp(min=1e-300)
        answers = [self._answers(model, states, actions) for model in self.all_models]
        (choice_variance, variance), reward = (weight * squared_error(*answers)).sum(1), answers[0][1]
        spread = (weight * (reward - (weight * reward).sum(0)).square()).sum(0)
        free = weight.any(0)
        figures = {"spread": spread, "reward_error": variance, "choice_error": choice_variance}
        return {
            "error": (free * variance.sqrt()).tolist(),
            **{name: float(square[free].mean().sqrt()) for name, square in figures.items()},
            **({} if self.whole.schema.controls else self._lead(parts)),
            "rows": sum(half.counts["used"] for half in self.data),
        }

    def _answers(self, model: Estimator, states: Tensor, actions: Tensor) -> Tensor:
        """Return the log-odds and the reward [2, n, A], or [2, n, 1] at the rows' continuous actions."""

        def at_actions(*part: Tensor) -> Tensor:
            found = model.at_actions(*part)
            return torch.stack([found["q"] - found["value"], found["reward"]], 1)

        if model.schema.controls:
            return in_chunks(model, at_actions, states, actions).T[..., None]
        q, reward = q_and_reward(model, states)
        return torch.stack([q - q[~others_than_anchor(self.whole, states)][:, None], reward])

    def _lead(self, parts: list[Rows]) -> dict[str, float]:
        gains = []
        for model, own, other in zip(self.models, parts, parts[::-1], strict=True):
            logits = in_chunks(model, model.logits, other.states) / model.scale, _rival(model, own, other)
            ours, theirs = (log_policy(q, other.available, 1.0)[other.index, other.action] for q in logits)
            gains.append(ours - theirs)
        gain, weight = (
            torch.cat(gains),
            torch.cat([rows.weight for rows in parts[::-1]]) * self.models[0].rescale,
        )
        lead = weight @ gain / weight.sum()
        return {
            "lead": float(lead),
            "lead_error": float((weight @ (gain - lead).square()).sqrt() / weight.sum()),
        }


def _rival(model: Estimator, own: Rows, other: Rows) -> Tensor:
    """Fit a logit on the `own` rows, linear if it has few weights, and return its logits at the `other`."""
    inputs = model.design.inputs(model.schema)
    linear = not has_images(model.schema) and (1 + inputs.size) * own.available.shape[1] <= RIVAL_WEIGHTS
    here, there = (
        torch.cat([torch.ones_like(rows.states[:, :1]), *([inputs(rows.states)] if linear else [])], 1)
        for rows in (own, other)
    )
    return there @ fit_basis_logit(
        here, own.counts() * model.rescale, own.available, torch.ones_like(here[0])
    )


def _refit(
    whole: Estimator, half: DecisionData, seed: int, placement: Placement, options: dict[str, Any]
) -> Any:
    with seeded_quietly(seed):
        model = whole.unfitted() if whole.start_weights is None else as_started(whole)
        for module in _users_modules(model) if whole.start_weights is None else ():
            _reset(module)
    try:
        if aspect := other_layout(whole.schema, half.schema):
            raise ValueError(f"It lacks some of the {aspect}.")
        fit_within(model, half, seed, placement, **options)
    except ValueError as error:
        raise ValueError(f"The data are too few to cross-fit: a half of the ids failed. {error}") from error
    half.trainer = None
    return model.frozen()


def _users_modules(model: Estimator) -> list[nn.Module]:
    return [argument for argument in model.arguments.values() if NetworkChoice(argument).is_users]


def _reset(module: nn.Module) -> None:
    """Draw anew the layers that trained, since they have seen both halves. Frozen layers stay."""
    for part in module.modules():
        reset = getattr(part, "reset_parameters", None) or getattr(part, "_reset_parameters", None)
        if reset is not None and all(parameter.requires_grad for parameter in part.parameters()):
            reset()
