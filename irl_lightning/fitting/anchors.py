"""An anchor is an action whose reward is known. This file checks one against the data, and describes it."""

from dataclasses import dataclass
from typing import Any

import torch

from irl_lightning.data import Rows
from irl_lightning.data.batches import batch_of
from irl_lightning.data.labels import Label
from irl_lightning.dp import log_policy
from irl_lightning.models.reward import RewardModel
from irl_lightning.nets.modes import evaluating
from irl_lightning.refine.fit_rows import FitRows
from irl_lightning.refine.last_layers import SHRUNK_WEIGHTS
from irl_lightning.stats.rare_anchor import anchor_among_controls, rare_anchor_warnings

AnchorArgument = Label | list[float]
DESCRIBED_ROWS = 20_000


@dataclass(frozen=True)
class Anchor:
    """The settings of a reward of free form, as the estimators' constructors describe them."""

    action: Any
    reward: float | str
    shrink: bool
    proportional: bool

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
        text = f"An anchor pins the reward down: {label!r} is taken to pay {self.reward}."
        if self.proportional:
            text += (
                " The other actions are assumed to pay 0 where every state column is 0 (proportional=True)."
            )
        if position is None:
            return {"identification": text} | self._mass_nearby(
                model, rows.monitor.at_most(DESCRIBED_ROWS), rows
            )
        log_anchor = rows.monitor.at(
            rows.monitor.index,
            lambda states, available: log_policy(model.logits(states), available, model.scale)[:, position],
        )
        warnings = rare_anchor_warnings(rows.monitor, log_anchor, position, label, rows.size, rows.all_reduce)
        return {"identification": text, "warnings": warnings}

    def _mass_nearby(self, model: Any, sample: Rows, rows: FitRows) -> dict[str, Any]:
        """Return the findings on how many continuous actions lie near the anchor."""
        batch, head = batch_of(sample), model.actions
        outputs = model.outputs(batch.observations)
        taken, anchor = (head.log_policy(outputs, each) for each in (batch.actions, head.anchor))
        distance = head.code(batch.actions).square().mean(1).sqrt()
        table = rows.gather(torch.stack([batch.weights, distance, taken, anchor], 1))
        return anchor_among_controls(table, self.action, rows.size)
