"""The estimator that holds a reward model and an objective. GLADIUS and its kin are constructors over it."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from irl_lightning.data import Rows
from irl_lightning.data.batch import Batch
from irl_lightning.data.rows import PIECE_ROWS
from irl_lightning.estimators.base import Estimator
from irl_lightning.fitting import networks, trainer_options
from irl_lightning.fitting.anchor_column import check_anchor_column, numbers_in
from irl_lightning.fitting.anchors import Anchor, column_anchors
from irl_lightning.fitting.cautions import doubtful_controls
from irl_lightning.fitting.evaluation import Means
from irl_lightning.fitting.preparation import keep_observed
from irl_lightning.fitting.schedule import Schedule
from irl_lightning.fitting.value_training import ValueTraining
from irl_lightning.losses.terms import masked, mean
from irl_lightning.models.actions import make_head
from irl_lightning.models.policy import PolicyModel
from irl_lightning.models.reward import RewardModel, check_one_anchor
from irl_lightning.nets.anchors import Anchors
from irl_lightning.nets.design import Design, is_flat
from irl_lightning.nets.expression import StateFunction
from irl_lightning.nets.language import is_language_model
from irl_lightning.nets.modes import without_autocast
from irl_lightning.nets.network import Network
from irl_lightning.nets.tables import QTable
from irl_lightning.objectives import Objective
from irl_lightning.recipe import RECIPE
from irl_lightning.refine.fit_rows import FitRows
from irl_lightning.refine.refinement import Refinement, has_splines, refinement_obstacle
from irl_lightning.settings.arguments import NetworkArgument, NetworkChoice, check_option
from irl_lightning.settings.optimizers import OptimizerArgument, SchedulerArgument
from irl_lightning.stats.calibration import calibration_sums
from irl_lightning.stats.projection import check_projection, check_transitions
from irl_lightning.stats.rare_anchor import check_anchor

CHECKED_ROWS, CALIBRATED_ACTIONS = 20_000, 32


class NeuralEstimator(Estimator):
    """Trains a `reward_model` on an `objective`, with the optimiser, early stopping, logging and checkpoints.

    A subclass calls `set_anchor` and writes `make_objective`. Or it writes its own `loss` and `forward` on
    `self.network(observations)`, whose first outputs start near the log-odds of the choices.

    Args:
        discount: β, at least 0 and below 1.
        scale: σ, the scale of the shocks.
        q: "neural", "linear", "tabular", `nets.MLP`, `nets.CNN`, or your own module that gives features.
        screen: Leave the state columns that show no sign of mattering out of the default network.
        prior: Give an MLP on many columns the prior that favours few mixtures of them.
        lr: The learning rate. By default it is chosen from the data, and falls at the end.
        weight_decay: The optimiser's weight decay. By default it is chosen from the data.
        optimizer: Makes the optimiser from the parameters, as `torch.optim.SGD` does. By default AdamW.
        lr_scheduler: Makes a scheduler, or Lightning's config of one, from the optimiser.
    """

    transient: ClassVar[tuple[str, ...]] = ("value_training", "_refinement")
    reward_model: Any
    objective: Objective
    value_training: ValueTraining | None = None
    head = True  # false if the outputs of the user's module are already the actions' scores
    _anchor: Anchor | None = None
    _refinement: Refinement | None = None
    _prior_strengths: Tensor  # of the policy network and of the value network, at this step

    def __init__(
        self,
        *,
        discount: float,
        scale: float = 1.0,
        q: NetworkArgument = "neural",
        screen: bool = True,
        prior: bool = True,
        lr: float | None = None,
        weight_decay: float | None = None,
        optimizer: OptimizerArgument | None = None,
        lr_scheduler: SchedulerArgument | None = None,
    ) -> None:
        super().__init__(discount, scale)
        check_option("q", q, ["neural", "linear", "tabular"], module=True)
        self.q, self.screen, self.prior = NetworkChoice(q), screen, prior
        self.kind = q if isinstance(q, str) else "neural"
        self.tabular = self.kind == "tabular"
        self.set_optimization(lr, weight_decay, optimizer, lr_scheduler)

    def set_head(self, head: bool) -> None:
        """Say whether a fresh head goes on the module `q`, whose outputs are otherwise the scores."""
        if not head and not self.q.is_users:
            raise ValueError("head=False takes the outputs of your own module for the scores. Give one as q.")
        if head and is_language_model(self.q.value):
            raise ValueError("q is a language model, which has a head of its own. Give head=False.")
        self.head = bool(head)

    def set_anchor(
        self,
        action: Any,
        reward: float | str = 0.0,
        *,
        shrink: bool = True,
        proportional: bool = False,
        optional: bool = False,
        column: str | None = None,
    ) -> None:
        """Ask for a reward of free form, pinned down by an action whose reward is known.

        The first four arguments are GLADIUS's, and `column` is its `anchor_column`. If the anchor is
        `optional`, both the action and the column may be None.
        """
        check_one_anchor(action, column)
        if action is None and column is None and not optional:
            raise ValueError(
                f"{type(self).__name__} needs an anchor_action: the action whose reward you know. If that "
                "differs between states, give an anchor_column."
            )
        if np.ndim(action):  # a checkpoint holds plain values
            action = self.arguments["anchor_action"] = self.hparams["anchor_action"] = np.ravel(
                action
            ).tolist()
        if proportional and (action is None or not shrink or self.convex):
            raise ValueError(
                "proportional=True is imposed when a network's anchored reward is shrunk. It needs an "
                "anchor_action, shrink=True and a neural q."
            )
        self.anchor_action, self._anchor = action, Anchor(action, reward, shrink, proportional, column)

    # ---- What a subclass may define

    def make_objective(self, model: Any) -> Objective | None:
        """Make the objective for this reward model. A subclass that writes its own `loss` needs none."""
        return None

    def make_model(self) -> PolicyModel:
        """Make the reward model, which has only a policy unless `set_anchor` was called."""
        if self._anchor is None:
            extra = self.n_outputs - self.n_actions
            return PolicyModel(
                self.schema, make_head(self.schema), self.q.value, self.design, self.scale, extra
            )
        return RewardModel(
            self.schema,
            discount=self.discount,
            anchor_action=self._anchor.action,
            anchor_reward=self._anchor.reward,
            q=self.q.value,
            scale=self.scale,
            design=self.design,
            anchor_column=self._anchor.column,
        )

    def make_refinement(self) -> Refinement:
        """Make the closed forms of one fit."""
        return Refinement(self.reward_model, self.fit_rows(), shrinks=self.refines)

    @property
    def n_outputs(self) -> int:
        """The width of the network's output."""
        return self.n_actions

    # ---- What a subclass may use

    @property
    def network(self) -> Any:
        """The policy network."""
        return self.reward_model.policy

    @property
    def n_actions(self) -> int:
        return len(self.schema.actions)

    def both_ends(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Return the network's outputs at the observations and at the next ones, from one pass."""
        outputs = self.network(batch.both_observations())
        return outputs[: len(batch)], outputs[len(batch) :]

    def fit_rows(self) -> FitRows:
        """Return the rows of this fit, for checks and closed forms."""
        rows = self.data, self.monitor_rows, self.held_batches, self.rescale, self.mass_in_all * self.rescale
        return FitRows(*rows, self.device, self.all_reduce, self.gather)

    # ---- What kind of method it is

    @property
    def uses_gradients(self) -> bool:
        return True

    @property
    def convex(self) -> bool:
        return self.kind != "neural"

    @property
    def streams(self) -> bool:
        return not (self.tabular and self.data.sampled)

    @property
    def takes_controls(self) -> bool:
        return type(self).make_objective is not NeuralEstimator.make_objective

    @property
    def has_own_loss(self) -> bool:
        """Whether a user's subclass writes the loss."""
        return not type(self).loss.__module__.startswith("irl_lightning.")

    @property
    def refines(self) -> bool:
        """Whether the fit may end by shrinking the network's reward, which the held-out ids decide."""
        wanted = self._anchor is not None and self._anchor.shrink and not self.convex and self.head
        return wanted and refinement_obstacle(self.reward_model) is None

    # ---- Setting up

    def plan(self, rows: Rows) -> Design:
        anchor, needed, anchors, numbers = self._anchor, tuple[int, ...](), None, None
        if anchor is not None and anchor.column is not None:
            numbers = numbers_in(self.data, anchor.column)
            anchors = Anchors.in_column(self.schema, anchor.column, numbers)
            needed = (self.schema.state.index(anchor.column),)
        if self.convex:
            if self.schema.controls:
                raise ValueError(
                    f"q={self.kind!r} takes discrete actions, and these are continuous. Leave it out."
                )
            return Design(linear=self.schema.own_columns, anchors=numbers)
        if anchor is not None:
            position = make_head(self.schema, anchors or anchor.action).position
            needed += StateFunction(anchor.reward, self.schema, "anchor_reward", position).columns
        needed += (self.schema.state.index(self.schema.life.column),) if self.schema.life else ()
        varying = anchors(rows.states) if anchors is not None and anchors.vary else None
        if self.schema.controls and not self.head:
            raise ValueError("head=False takes discrete actions, and these are continuous. Leave it out.")
        design = networks.design_network(
            self.q.value,
            self.data,
            self.rescale,
            screen=self.screen,
            needed=needed,
            anchors=varying,
            head=self.head,
            shares=self.takes_candidates and not self.has_own_loss,
        )
        ends = anchor is not None and bool((rows.has_next & ~rows.continues).any())
        return replace(design, ends=ends, anchors=numbers)

    def build(self) -> None:
        self.reward_model = self.make_model()
        if (objective := self.make_objective(self.reward_model)) is not None:
            self.objective = objective
        self.register_constant("_prior_strengths", torch.zeros(2), persistent=False)
        # A subclass with its own loss names its anchor only by this argument. The audit and intervals need
        # it.
        label = self._anchor.action if self._anchor else self.arguments.get("anchor_action")
        if (label := column_anchors(self) or label) is not None:
            with suppress(ValueError, AttributeError):
                self.anchor = make_head(self.schema, label).position

    def prepare(self, rows: Rows) -> None:
        model, network = self.reward_model, self.network
        self.has_prior = self.prior and networks.suits_prior(network, self.design, self.data.n_train_rows)
        if isinstance(model, RewardModel):
            self._check_anchor(rows)
        if isinstance(network, QTable):
            network.prepare(rows, at_frequencies=True)
        elif isinstance(network, Network):
            network.inputs.check(min(len(rows.states), CHECKED_ROWS), solved=False)
            if self.schema.controls:
                self.cautions += doubtful_controls(self.schema.controls, rows)
            elif self.head and not (self.convex or self.warm):
                networks.start_at_logit(network, self.schema, rows, self.rescale)
        if self.design.ends and not self.warm:
            networks.start_survival([model.values, self.objective.backup.target.copy], rows, self.rescale)
        if self._anchor is not None:
            if self.convex or has_splines(model):
                model.closed_form.fixed.prepare(rows)
            if self.convex:
                size = model.known_basis(rows.states[:1]).shape[1]
                check_projection(model.closed_form.slots.recode(rows), size, exact=self.tabular)
            self._anchor.check_origin(model, refines=self.refines)
        if self._anchor is not None or self.schema.controls:
            keep_observed(self, rows)

    def _check_anchor(self, rows: Rows) -> None:
        check_transitions(rows)
        if (anchors := column_anchors(self)) is not None:
            self.cautions += check_anchor_column(anchors, self.data)
        elif self.anchor is not None:
            check_anchor(rows, self.schema, self.anchor, self.data.always_available[self.anchor])
        self.reward_model.anchor_reward.check(rows.states)

    def make_schedule(self) -> Schedule:
        schedule, data, trainer = super().make_schedule(), self.data, self.trainer
        schedule.holds_out |= self.refines
        # The likelihood hardly sees the log-odds of rare choices, which settle late and enter the reward.
        # Only a network that screening or the prior keeps from overfitting can wait for them.
        if self.has_prior or self.design.kept is not None:
            schedule.fewest_last_steps = schedule.steps_within(RECIPE.last_stage)
        if self.reward_model.values is not None:
            schedule.plan_backups()
        # Stages save time. But a fit that something else may stop or steer needs values at every step.
        schedule.together = (
            self.warm or schedule.manual or self.has_own_loss or trainer_options.may_stop(trainer)
        )
        if not self.convex:
            # A user's loss is promised float64.
            narrow = trainer.precision != "64-true" and self.schema.fits_float32 and not self.has_own_loss
            data.single = narrow and (data.n_batches > 1 or self.design.critic)
            for part in self.modules():
                if isinstance(part, Network):
                    part.single = data.single
        return schedule

    def default_rates(self) -> tuple[float, float]:
        if self.convex:
            return 1e-2, 0.0
        lr = super().default_rates()[0] if is_flat(self.schema) else RECIPE.tensor_rate
        return lr, RECIPE.decay * min(1.0, RECIPE.decay_rows / self.schedule.size)

    def start_training(self) -> None:
        model, self._found = self.reward_model, dict[str, Any](details={})
        self.value_training = None if model.values is None else ValueTraining(self)
        self._refinement = None if model.closed_form is None else self.make_refinement()
        if model.closed_form is not None:
            model.closed_form.clear()
        self.refresh_predictions()

    # ---- A step

    def on_train_batch_start(self, batch: Batch, batch_idx: int) -> None:
        if self.has_prior:
            schedule, position = self.schedule, self.schedule.position
            shares = (
                (1.0, 1.0) if self.warm else (schedule.warm_up(0), schedule.warm_up(position.values_start))
            )
            self._prior_strengths[0].fill_(shares[0] * position.strength)
            self._prior_strengths[1].fill_(shares[1] * RECIPE.value_strength)

    def loss(self, batch: Batch) -> dict[str, Tensor]:
        """Return named terms, each a mean over the batch. Their sum is minimised."""
        return self.objective(self.reward_model, batch, **self._networks_in_loss())

    def _networks_in_loss(self) -> dict[str, bool]:
        """Leave out the network that does not learn in this stage, unless the loss is to be reported."""
        if self.concluded or self.schedule.together or (not self.training and self.trainer.validating):
            return {}
        return dict(zip(("policy", "values"), self.schedule.learning, strict=True))

    def penalty(self) -> Tensor | None:
        (policy, values), model = self.schedule.learning, self.reward_model
        if not self.has_prior:
            return model.policy.penalty()
        costs = [self._prior_strengths[0] * model.policy.complexity()] if policy else []
        costs += [self._prior_strengths[1] * model.values.body.complexity()] if values else []
        return sum(costs[1:], costs[0])

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        model, schedule = self.reward_model, self.schedule
        if model.values is not None:
            self.drop_gradients((model.policy, model.values), schedule.learning)
            self.objective.update(model, 1 / schedule.backup_steps, self.all_reduce)

    def drop_gradients(self, parts: tuple[nn.Module, ...], learning: tuple[bool, ...]) -> None:
        """Keep the optimiser off the networks that rest. A gradient of zero would let them decay."""
        for network, learns in zip(parts, learning, strict=True):
            if not learns and (self.schedule.together or self.trainer.world_size > 1):
                network.zero_grad(set_to_none=True)

    # ---- Between steps, and at the end

    def score(self, terms: dict[str, Tensor]) -> Tensor:
        """Return the figure that training should lower on held-out rows, from the loss's terms on them."""
        if self.value_training:
            self.value_training.check_finite()
        return self.objective.score(terms) if "objective" in self._modules else super().score(terms)

    def refresh_predictions(self) -> None:
        if self.value_training:
            self.objective.finish(self.reward_model)
        elif self._refinement:
            self._refinement.solve_values()

    def on_search_end(self) -> None:
        """Note how well the held-out choices were predicted, while they are still held out."""
        position, batches = self.schedule.position, [each.to(self.device) for each in self.held_batches or ()]
        if batches and self.n_actions <= CALIBRATED_ACTIONS and not self.schema.controls:
            sums = []
            for batch in batches:
                logits = self.logits(self.schema.flatten(batch.observations)) / self.scale
                policy = masked(logits, batch.available).softmax(1)
                sums.append(calibration_sums(policy, batch.actions, batch.weights * self.rescale))
            position.calibration = self.all_reduce(torch.stack(sums).sum(0)).tolist()
        if batches and self.value_training:
            means = Means()
            for batch in batches:
                means.add({"choice": -self.batch_log_likelihood(batch)}, batch)
            position.held_choice = float(means.compute(self.all_reduce)["choice"])
        if self.refines and self._refinement:
            held = self._refinement.held_rows()
            position.held_loss = float(-self.all_reduce(held.weight.sum()) * self.mean_log_likelihood([held]))

    def solve(self) -> None:
        if self._anchor is None:
            return
        if self.value_training:
            self.value_training.settle_constant()
        self._found = {"details": self._refine(self._anchor)}
        if self.value_training and self._anchor.is_given:
            self._found |= self.value_training.findings()

    def _refine(self, anchor: Anchor) -> dict[str, Any]:
        """Solve the closed forms, which may replace the networks' answer, and return what they did."""
        if not self.convex and anchor.shrink and self._adds_to_loss():
            if anchor.proportional:
                raise ValueError(
                    "proportional=True would refit the reward without your loss term. Leave it out."
                )
            return {"Refinement": "none; it would undo the term that was added to the loss"}
        held_loss = self.schedule.position.held_loss
        details = (
            self._refinement.run(held_loss, proportional=anchor.proportional) if self._refinement else {}
        )
        if (
            not details
            and not self.convex
            and anchor.shrink
            and (why := refinement_obstacle(self.reward_model))
        ):
            return {"Refinement": f"none; {why}"}
        return details

    def _adds_to_loss(self) -> bool:
        """Say whether a user's `loss` differs from the objective's, the only one that refinement knows."""
        if not self.has_own_loss:
            return False
        batch = self.data.batch_of(self.monitor_rows).to(self.device)
        own, plain = self.loss(batch), self.objective(self.reward_model, batch)
        differs = own.keys() != plain.keys() or not all(own[name].allclose(plain[name]) for name in plain)
        return bool(self.all_reduce(torch.tensor(float(differs), device=self.device)))

    def describe(self) -> dict[str, Any]:
        """Return `identification`, which says what pins the reward down, and any `warnings` or `details`."""
        if self._anchor is None or not self._anchor.is_given:
            text = "Nothing pins the reward down: it is one of many that explain the choices equally well."
            return {"identification": text}
        return self._anchor.describe(self.reward_model, self.fit_rows()) | self._found

    def leave_device(self) -> None:
        super().leave_device()
        self._refinement = None

    # ---- Prediction

    def forward(self, states: Tensor) -> tuple[Tensor, Tensor]:
        return self.reward_model(states)

    def at_actions(self, states: Tensor, actions: Tensor) -> dict[str, Tensor]:
        return self.reward_model.at_actions(states, actions)

    def logits(self, states: Tensor) -> Tensor:
        return self.reward_model.logits(states) if "objective" in self._modules else self(states)[0]

    def basis(self, states: Tensor) -> Tensor:
        """Return the features [n, p] on which inference regresses."""
        return self.reward_model.basis(states)

    def knows(self, states: Tensor) -> Tensor:
        known = self.network.inputs(states).sum(1) > 0 if self.tabular else super().knows(states)
        return known if (anchors := column_anchors(self)) is None else known & anchors.named(states)

    def likeliest(self, states: Tensor) -> Tensor:
        if not self.schema.controls:
            return super().likeliest(states)
        return self.reward_model.actions.likeliest(self.reward_model.outputs(states))

    def log_likelihoods(self, rows: Rows) -> Tensor:
        if not self.schema.controls:
            return super().log_likelihoods(rows)
        model, pieces = (
            self.reward_model,
            zip(rows.index.split(PIECE_ROWS), rows.action.split(PIECE_ROWS), strict=True),
        )
        return torch.cat(
            [model.actions.log_policy(model.outputs(rows.states[at]), taken) for at, taken in pieces]
        )

    def batch_log_likelihood(self, batch: Batch) -> Tensor:
        if not self.schema.controls:
            return super().batch_log_likelihood(batch)
        return mean(
            self.reward_model.log_policy(
                replace(batch, observations=self.schema.flatten(batch.observations))
            ),
            batch,
        )

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        """Return the reward [N, A], or for continuous actions that of each row's own, [N]."""
        if not self.schema.controls:
            return super().predict_step(batch, batch_idx, dataloader_idx)
        if not isinstance(batch, Batch):
            raise ValueError(
                "The reward of continuous actions needs them: yield `observations` and `actions`."
            )
        with without_autocast(self.device):
            return self.at_actions(self.schema.flatten(batch.observations), batch.actions)["reward"]
