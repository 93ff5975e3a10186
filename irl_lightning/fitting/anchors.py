"""An anchor is an action whose reward is known. This file checks one against the data, and describes it."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from irl_lightning.data import Rows
from irl_lightning.data.base import DecisionData
from irl_lightning.data.batches import batch_of
from irl_lightning.data.columns import MissingColumnError
from irl_lightning.data.labels import Label
from irl_lightning.dp import log_policy
from irl_lightning.models.reward import RewardModel
from irl_lightning.nets.anchors import Anchors
from irl_lightning.nets.modes import evaluating
from irl_lightning.refine.fit_rows import FitRows
from irl_lightning.refine.last_layers import SHRUNK_WEIGHTS
from irl_lightning.stats.rare_anchor import anchor_among_controls, rare_anchor_warnings

AnchorArgument = Label | list[float]
DESCRIBED_ROWS = 20_000


def has_anchor(model: Any) -> bool:
    """Say whether an estimator was given an anchor, in any form."""
    named = any(model.arguments.get(name) is not None for name in ("anchor_action", "anchor_column"))
    return named or model.anchor is not None


def column_anchors(model: Any) -> Anchors | None:
    """Return what gives a built estimator's anchor in each state, if a column names that."""
    anchors = getattr(getattr(getattr(model, "reward_model", None), "actions", None), "anchors", None)
    return None if anchors is None or anchors.column is None else anchors


def anchors_vary(model: Any) -> bool:
    return (anchors := column_anchors(model)) is not None and anchors.vary


def anchors_of(model: Any, states: Tensor) -> Tensor | None:
    """Return the position [n] of each state's anchor, or None if the estimator has no discrete one."""
    if (anchors := column_anchors(model)) is not None:
        return anchors(states.to(anchors.keys.device)).to(states.device)
    return None if model.anchor is None else torch.full((len(states),), model.anchor, device=states.device)


def with_anchors(model: Any, data: DecisionData, *, optional: bool = False) -> DecisionData:
    """Return the data as the estimator reads them, which is with any column that names its anchors.

    If that is `optional`, data that lack it are returned as they are. They are then for a fitted model, and
    get its horizon too.
    """
    if optional and model.schema.life is not None:
        data = data.with_horizon(model.schema.life)
    if (column := model.arguments.get("anchor_column")) is None:
        return data
    try:
        return data.with_labels(column, "anchor_column")
    except MissingColumnError:
        if optional:
            return data
        raise


@dataclass(frozen=True)
class Anchor:
    """The settings of a reward of free form, as the estimators' constructors describe them."""

    action: Any
    reward: float | str
    shrink: bool
    proportional: bool
    column: str | None = None

    @property
    def is_given(self) -> bool:
        return self.action is not None or self.column is not None

    def check_origin(self, model: RewardModel, *, refines: bool) -> None:
        """Refuse `proportional` where it cannot be imposed."""
        if not self.proportional:
            return
        if model.closed_form is None:
            raise ValueError(
                "proportional=True takes discrete actions, and these are continuous. Leave it out."
            )
        with evaluating(model):
            origin = model.basis(torch.zeros(1, len(model.schema.state), dtype=torch.float64))
        if model.schema.categories or not origin.isfinite().all():
            raise ValueError(
                "proportional=True needs a state where every column is 0, and a category, or an "
                "anchor_reward that is not finite there, rules that out. Leave proportional out."
            )
        if not refines or origin.numel() * model.actions.size > SHRUNK_WEIGHTS:
            raise ValueError(
                "proportional=True is imposed when the reward is shrunk, which takes a table of few columns "
                "and actions, and no known transitions. Leave proportional out."
            )

    def describe(self, model: Any, rows: FitRows) -> dict[str, Any]:
        """Return the findings on what pins the reward down, and on how often the anchor is taken."""
        position = model.actions.position
        label = self.action if position is None else model.schema.actions[position]
        name = repr(label) if self.column is None else f"that {self.column!r} names"
        which = name if self.column is None else f"in each state, the action {name}"
        text = f"An anchor pins the reward down: {which} is taken to pay {self.reward}."
        if self.proportional:
            text += (
                " The other actions are assumed to pay 0 where every state column is 0 (proportional=True)."
            )
        if model.schema.controls:
            return {"identification": text} | self._mass_nearby(
                model, rows.monitor.at_most(DESCRIBED_ROWS), rows
            )
        some, anchors = rows.monitor, model.actions.anchors(rows.monitor.states)[rows.monitor.index]
        log_p = some.at(
            some.index, lambda states, open_: log_policy(model.logits(states), open_, model.scale)
        )
        log_anchor = log_p.gather(1, anchors[:, None])[:, 0]
        warnings = rare_anchor_warnings(some, log_anchor, anchors, name, rows.size, rows.all_reduce)
        return {"identification": text, "warnings": warnings}

    def _mass_nearby(self, model: Any, sample: Rows, rows: FitRows) -> dict[str, Any]:
        """Return the findings on how many continuous actions lie near the anchor."""
        batch, head = batch_of(sample), model.actions
        outputs = model.outputs(batch.observations)
        taken, anchor = (head.log_policy(outputs, each) for each in (batch.actions, head.anchor))
        distance = head.code(batch.actions).square().mean(1).sqrt()
        table = rows.gather(torch.stack([batch.weights, distance, taken, anchor], 1))
        return anchor_among_controls(table, self.action, rows.size)
