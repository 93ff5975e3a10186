"""Follows a value network through its stages, and checks it on held-out rows."""

import math
from typing import Any

import torch
from torch import Tensor

from irl_lightning.data.batches import batch_of
from irl_lightning.data.rows import PIECE_ROWS
from irl_lightning.fitting.anchors import anchors_of
from irl_lightning.fitting.curves import check_finite, log_figures
from irl_lightning.nets.design import is_flat
from irl_lightning.recipe import RECIPE
from irl_lightning.refine.value_checks import ValueCheck, anchor_support, check_values

RUNAWAY = 1e6  # times the variance of the first targets
SETTLED_ROWS, SETTLED_CELLS = 100_000, 5_000_000  # of the sample on which the values' constant is solved


class ValueTraining:
    """What one fit of a `NeuralEstimator` does for its value network, beside the gradient steps."""

    def __init__(self, estimator: Any) -> None:
        self.estimator, self.model, self.objective = estimator, estimator.reward_model, estimator.objective
        if not self.objective.backup.sums[0]:  # it has not met a batch yet
            self._restart(rescale=not (estimator.warm or estimator.findings))

    def _restart(self, *, rescale: bool) -> None:
        batch = batch_of(self.estimator.monitor_rows)
        self.objective.start(self.model, batch, self.estimator.all_reduce, rescale=rescale)

    def start_stages(self) -> None:
        """Start from the features that the policy has learned, unless the values already have their own."""
        estimator, schedule = self.estimator, self.estimator.schedule
        if not schedule.together:
            self.model.values.body.copy_features(self.model.policy)
            schedule.position.values_start = schedule.position.steps
        self._restart(rescale=not schedule.together)
        exposed = estimator.q.is_users or not is_flat(
            estimator.schema
        )  # to noise, with no screening or prior
        if exposed and estimator.weight_decay is None and not schedule.manual:
            for group in estimator.trainer.optimizers[0].param_groups:
                group["weight_decay"] *= RECIPE.value_decay / RECIPE.decay

    def check_finite(self) -> None:
        figures = {"the values' squared error": self.objective.backup.squared_error}
        check_finite(self.estimator, figures, limit=RUNAWAY * self.model.values.unit.square())

    def check(self) -> ValueCheck:
        return check_values(self.model, self.estimator.fit_rows())

    def have_settled(self) -> bool:
        """Say whether the future term is still, and its held-out errors are small or not falling."""
        self.check_finite()
        self.objective.finish(self.model)
        position, check = self.estimator.schedule.position, self.check()
        self._log(check)
        (future, square), position.last_check = position.last_check, [check.future, check.square]
        still = abs(check.future - future) < RECIPE.still * (1 + check.future)
        return still and not (check.fails and check.square < square)

    def settle_constant(self) -> None:
        """Bring the mean Bellman error of the anchor's rows to zero, for the weights as they now are."""
        model, values, fit_rows = self.model, self.model.values, self.estimator.fit_rows()
        self.objective.finish(model)
        rows = fit_rows.sample(max(min(SETTLED_ROWS, SETTLED_CELLS // len(model.schema.state)), 1))

        def next_values(states: Tensor, available: Tensor) -> Tensor:
            """Return V less its constant's part, and the constant's multiple in it."""
            _, ahead, chance = values.after_anchor(states)
            share = model.lookahead * chance * torch.ones_like(ahead)
            return torch.stack([model.flow(states, available) + share * ahead, share], 1).double()

        counted = rows.has_next if values.survival is None else rows.continues
        nearness = model.actions.nearness(rows.action, rows.states[rows.index]) if model.lookahead else 1
        weights = rows.weight * counted * nearness
        rows, weights = rows.take(weights > 0), weights[weights > 0]
        rest, share = (rows.at(rows.next_index, next_values) * rows.continues[:, None]).T
        pieces = zip(
            rows.index.split(PIECE_ROWS), model.actions.code(rows.action).split(PIECE_ROWS), strict=True
        )
        fitted = torch.cat([values(rows.states[at], taken).at_actions for at, taken in pieces])
        error, restoring = fit_rows.all_reduce(torch.stack([rest - fitted, 1 - share]) @ weights)
        values.constant = torch.where(restoring > 0, error / restoring, values.constant)

    def findings(self) -> dict[str, Any]:
        """Return what the audit needs to know of the final values, and whether they count as converged."""
        estimator, check, schedule = self.estimator, self.check(), self.estimator.schedule
        found = check.to_plain() | {"held_out": bool(estimator.held_batches)}
        refined = self.model.closed_form is not None and self.model.closed_form.solved
        if schedule.has_value_stages:
            settled = schedule.position.values_settled or (refined and estimator.finished)
        else:
            settled = refined or schedule.position.steps >= RECIPE.backups[0] * schedule.backup_steps
        if estimator.held_batches:
            found["selection"] = self._selection_loss(check)
        if (anchors := anchors_of(estimator, estimator.seen_states)) is not None:
            share = estimator.seen_counts.gather(1, anchors[:, None]).sum() / estimator.seen_counts.sum()
            found |= anchor_support(self.model, estimator.fit_rows(), float(share))
        self._log(check)
        return {"values": found | {"settled": settled}, "converged": settled and not check.fails}

    def _selection_loss(self, check: ValueCheck) -> float:
        """Return the nats per held-out row that the choices cost, plus about what the Bellman errors add."""
        choice = self.estimator.schedule.position.held_choice
        return (choice if choice < math.inf else check.choice) + 0.5 * check.square

    def _log(self, check: ValueCheck) -> None:
        figures = {"bellman_error": check.error, "future_term": check.future}
        figures |= {"terminal_gap": check.terminal_gap} if check.terminal_rows else {}
        for name, (low, high) in {"reward": check.reward_range, "value": check.value_range}.items():
            figures |= {f"{name}_min": low, f"{name}_max": high}
        figures = {f"val/{name}": self.model.scale * figure for name, figure in figures.items()}
        figures |= {"val/selection": self._selection_loss(check)} if self.estimator.held_batches else {}
        log_figures(self.estimator.trainer, figures)
