"""An estimator that trains a value network after its policy network, and checks it on held-out rows."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from irl_lightning.data import Rows
from irl_lightning.data.base import DecisionData
from irl_lightning.data.batch import Batch, Observations, working_dtype
from irl_lightning.data.batches import batch_of
from irl_lightning.data.labels import Label
from irl_lightning.estimators.common import requests
from irl_lightning.estimators.common.curves import check_finite
from irl_lightning.estimators.common.schedule import COOLING, VALUES
from irl_lightning.estimators.neural.base import NeuralEstimator
from irl_lightning.estimators.neural.value_checks import Predictions, ValueCheck, check_values
from irl_lightning.losses.terms import mean
from irl_lightning.models.actions import Actions
from irl_lightning.models.reward import RewardModel
from irl_lightning.nets.design import Design, is_flat
from irl_lightning.nets.expression import StateFunction
from irl_lightning.nets.network import Network
from irl_lightning.nets.values import AroundAnchor, PerAction, ValueNetwork, survival_odds
from irl_lightning.objectives.values import Expectation, FittedIteration
from irl_lightning.recipe import RECIPE

AnchorArgument = Label | list[float]
RUNAWAY = 1e6  # times the variance of the first targets
SETTLED_ROWS, SETTLED_CELLS = 100_000, 5_000_000  # of the sample on which the values' constant is solved


class ValueLearner(NeuralEstimator):
    """`network` is the policy network. A subclass that wants the other calls `build_values`."""

    transient: ClassVar[tuple[str, ...]] = ("_together", "reward_model")
    anchor_action: AnchorArgument | None
    anchor_formula: float | str
    anchor_reward: StateFunction
    value_network: ValueNetwork
    value_objective: Any
    _together = True  # both networks train from the first step

    # ---- What a method defines

    def make_objective(self, model: RewardModel) -> nn.Module:
        """What the value network minimises."""
        return Expectation(model) if self.anchor_action is None else FittedIteration(model)

    def action_space(self) -> Actions:
        """How the policy network's outputs are read."""
        raise NotImplementedError

    def answers(self, batch: Batch) -> Predictions:
        """What the fitted model says of a batch."""
        raise NotImplementedError

    def to_logits(self, outputs: Tensor) -> Tensor:
        return outputs

    def policy_terms(self, batch: Batch) -> dict[str, Tensor]:
        """What the policy network minimises."""
        return {"choice": -mean(self.reward_model.log_policy(batch), batch)}

    def value_terms(self, batch: Batch) -> dict[str, Tensor]:
        return self.value_objective(self.reward_model, batch)

    # ---- Building

    def plan(self, rows: Rows) -> Design:
        ends = not self.convex and bool((rows.has_next & ~rows.continues).any())
        return replace(super().plan(rows), ends=ends)

    def build_values(self, head: PerAction | AroundAnchor) -> None:
        self.value_network = ValueNetwork(self.schema, self.q.value, self.design, head)
        vars(self).pop("reward_model", None)
        self.value_objective = self.make_objective(self.reward_model)

    @property
    def has_values(self) -> bool:
        return "value_network" in self._modules

    @cached_property
    def reward_model(self) -> RewardModel:
        """The two networks as one module. It shares their weights, which are stored under their own names."""
        known = None if self.anchor_action is None else self.known_reward
        return RewardModel(
            self.network, self.value_network, self.action_space(), self.discount, known, self.to_logits
        )

    def known_reward(self, observations: Observations) -> Tensor | float:
        """The anchor's reward in units of σ: a number, or [N]."""
        if (number := self.anchor_reward.number) is not None:
            return number / self.scale
        states = self.schema.flatten(observations, working_dtype(observations))
        return self.anchor_reward.expression.in_own_precision(states) / self.scale

    def prepare(self, rows: Rows) -> None:
        super().prepare(rows)
        if self.has_values and self.design.ends and not self.warm:
            going, ending = (
                rows.counts(rows.weight * self.rescale * each).sum(0)
                for each in (rows.continues, rows.has_next & ~rows.continues)
            )
            for network in (self.value_network, self.value_objective.backup.target.copy):
                network.start_survival(survival_odds(going, ending).log())

    # ---- Training

    @property
    def backup_steps(self) -> int:
        if not self.has_values:
            return 0
        batches = self.data.n_batches * self.batch_growth**0.5
        return max(RECIPE.least_backup_steps, round(batches / RECIPE.backups_per_pass))

    def plan_optimization(self, data: DecisionData) -> None:
        super().plan_optimization(data)
        # Stages save time. But a fit that something else may stop or steer needs values at every step.
        self._together = self.warm or self.schedule.manual or self.has_own_loss
        self._together |= requests.may_stop(self.trainer)

    @property
    def _learning(self) -> tuple[bool, bool]:
        """Whether the policy network learns in this stage, and whether the value network does."""
        late = self.schedule.position.stage in (VALUES, COOLING)
        return not late, self.has_values and (late or self._together)

    def loss(self, batch: Batch) -> dict[str, Tensor]:
        policy, values = (True, self.has_values)
        if not (self._together or self.concluded or self.trainer.validating):
            policy, values = self._learning
        return (self.policy_terms(batch) if policy else {}) | (self.value_terms(batch) if values else {})

    def penalty(self) -> Tensor | None:
        policy, values = self._learning
        parts = [super().penalty()] if policy else []
        if values and self.has_prior:
            share = self.warm_up(self.schedule.position.values_start)
            parts.append(share * RECIPE.value_strength * self.value_network.body.complexity())
        present = [part for part in parts if part is not None]
        return sum(present[1:], present[0]) if present else None

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        if self.has_values:
            # An optimiser passes over a weight with no gradient. With one of zero, it would still decay.
            for network, learns in zip((self.network, self.value_network), self._learning, strict=True):
                if not learns and (self._together or self.trainer.world_size > 1):
                    network.zero_grad(set_to_none=True)
            self.value_objective.backup.update(self.value_network, 1 / self.backup_steps, self.all_reduce)
        super().on_before_optimizer_step(optimizer)

    def score(self, terms: dict[str, Tensor]) -> Tensor:
        """The search chooses the policy network, and so looks at the choices alone."""
        self._check_runaway()
        return terms["choice"]

    def _check_runaway(self) -> None:
        if self.has_values:
            figures = {"the values' squared error": self.value_objective.backup.squared_error}
            check_finite(self, figures, limit=RUNAWAY * self.value_network.unit.square())

    def begin(self) -> None:
        vars(self).pop("reward_model", None)  # a continuous anchor may have moved to another device
        if self.has_values and not self.value_objective.backup.sums[0]:  # it has not met a batch yet
            self._restart_values(rescale=not (self.warm or self.findings))

    def refresh(self) -> None:
        if self.has_values:
            self.value_network.constant = self.value_objective.backup.constant.double()

    def begin_values(self) -> None:
        """Start from the features that the policy has learned, unless the values already have their own."""
        if not self._together:
            assert isinstance(self.network, Network)
            self.value_network.body.copy_features(self.network)
            self.schedule.position.values_start = self.schedule.position.steps
        self._restart_values(rescale=not self._together)
        exposed = self.q.is_users or not is_flat(self.schema)  # to noise, with no screening and no prior
        if exposed and self.weight_decay is None and not self.schedule.manual:
            for group in self.trainer.optimizers[0].param_groups:
                group["weight_decay"] *= RECIPE.value_decay / RECIPE.decay

    def _restart_values(self, *, rescale: bool) -> None:
        backup = self.value_objective.backup
        backup.restart(self.reward_model, batch_of(self.watched), self.all_reduce, rescale=rescale)

    def values_have_settled(self) -> bool:
        """Whether the future term has stopped changing, and its held-out errors are small or not falling."""
        self._check_runaway()
        self.refresh()
        position, check = self.schedule.position, self.check_values()
        self.log_values(check)
        (future, square), position.last_check = position.last_check, [check.future, check.square]
        still = abs(check.future - future) < RECIPE.still * (1 + check.future)
        return still and not (check.fails and check.square < square)

    def settle_constant(self) -> None:
        """Bring the mean Bellman error of the anchor's rows to zero, for the weights as they now are."""
        model, size = self.reward_model, min(SETTLED_ROWS, SETTLED_CELLS // len(self.schema.state))
        rows, values = self.data.shard.at_most(max(size, 1)).to(self.device), model.values

        def next_values(states: Tensor, available: Tensor) -> Tensor:
            """V less its constant's part, and the constant's multiple in it."""
            _, ahead, chance = values.after_anchor(states)
            share = model.lookahead * chance * torch.ones_like(ahead)
            return torch.stack([model.flow(states, available) + share * ahead, share], 1).double()

        counted = rows.continues if self.design.ends else rows.has_next
        weights = rows.weight * counted * (model.actions.nearness(rows.action) if model.lookahead else 1)
        rows, weights = rows.take(weights > 0), weights[weights > 0]
        rest, share = (rows.at(rows.next_index, next_values) * rows.continues[:, None]).T
        pieces = zip(rows.index.split(4096), model.actions.code(rows.action).split(4096), strict=True)
        fitted = torch.cat([values(rows.states[at], taken).at_actions for at, taken in pieces])
        error, restoring = self.all_reduce(torch.stack([rest - fitted, 1 - share]) @ weights)
        values.constant = torch.where(restoring > 0, error / restoring, values.constant)

    # ---- Checking

    def check_values(self) -> ValueCheck:
        """On the held-out rows or, if there are none, on a sample of the training rows."""
        batches = (batch.to(self.device) for batch in self._held or [batch_of(self.watched)])
        return check_values(self, ((batch, self.answers(batch)) for batch in batches))

    def selection_loss(self, check: ValueCheck) -> float:
        """The nats per held-out row that the choices cost, plus about what the Bellman errors would add."""
        choice = self.schedule.position.held_choice
        return (choice if choice < math.inf else check.choice) + 0.5 * check.square

    def log_values(self, check: ValueCheck) -> None:
        figures = {"bellman_error": check.error, "future_term": check.future}
        figures |= {"terminal_gap": check.terminal_gap} if check.terminal_rows else {}
        for name, (low, high) in {"reward": check.reward_range, "value": check.value_range}.items():
            figures |= {f"{name}_min": low, f"{name}_max": high}
        figures = {f"val/{name}": self.scale * figure for name, figure in figures.items()}
        figures |= {"val/selection": self.selection_loss(check)} if self._held else {}
        self._curves.log(figures)
