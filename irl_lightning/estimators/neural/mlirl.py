"""Maximum likelihood inverse RL, which is also deep maximum entropy IRL. It needs no anchor and no grid.

First a policy network clones the choices, and gives the planner its features (`fitting/planner.py`). Then a
reward network learns by the likelihood through that planner (`objectives/planned.py`), or a utility's
parameters are solved for (`fitting/planned_utility.py`).
"""

from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim import Optimizer

from irl_lightning.checkpoints.file_format import CHECKPOINT_KEY
from irl_lightning.data import Rows, Schema
from irl_lightning.data.base import DecisionData
from irl_lightning.data.batch import Batch
from irl_lightning.data.environments import Collector
from irl_lightning.dp.limits import check_unknowns
from irl_lightning.estimators.neural.base import NeuralEstimator
from irl_lightning.fitting import networks
from irl_lightning.fitting.lifetimes import check_lifetime
from irl_lightning.fitting.other_moves import other_moves
from irl_lightning.fitting.planned_checks import compare_with_cloning, unmoved_columns
from irl_lightning.fitting.planned_utility import PlannedUtility
from irl_lightning.fitting.planner import FEWEST_FEATURES, FeaturePlanner
from irl_lightning.fitting.preparation import keep_observed
from irl_lightning.fitting.restriction import Restriction
from irl_lightning.fitting.reward_training import RewardTraining
from irl_lightning.fitting.schedule import Schedule
from irl_lightning.models.planned import PlannedModel, future_terms
from irl_lightning.nets.planned_rewards import NamedReward
from irl_lightning.objectives.planned import PlannedLikelihood
from irl_lightning.parametric.estimation import Estimation, UtilityForm
from irl_lightning.settings.arguments import NetworkArgument, UtilityArgument, check_option
from irl_lightning.settings.optimizers import OptimizerArgument, SchedulerArgument
from irl_lightning.stats.projection import check_transitions

ENV_STEPS, BACKUP_STEPS = 30_000, 40


class MLIRL(NeuralEstimator):
    """A reward with no anchor on a large state, pinned down by what you assume that it depends on.

    Args:
        discount: β, at least 0 and below 1.
        state_only: Assume that the reward is the same for every action.
        columns: Assume that only these state columns enter the reward. All of them may enter the moves.
        utility: An expression per action, or a module, in place of a network. Its parameters may enter
            nonlinearly, and get standard errors.
        parameters: The utility's parameters and their start values.
        fixed: Parameters to hold at given values.
        reward: The reward network's encoder: "neural", "linear", `nets.MLP`, `nets.CNN`, or your own module
            that gives features. With `columns`, it is given those alone.
        q: The encoder of the policy network, from which the planner's features come: "neural" or a module.
        env: A Gymnasium environment in which to learn more of the moves: its id, a function that makes it, or
            the environment itself, single or vectorised. Its rewards are never read.
        env_steps: The steps to take there each time the planner is built, which is once in a default fit. By
            default 30,000.
        scale: σ, the scale of the shocks.
        prior: Give an MLP on many columns the prior that favours few mixtures of them.
        lr: The learning rate. By default it is chosen from the data, and falls at the end.
        weight_decay: The optimiser's weight decay. By default it is chosen from the data.
        optimizer: Makes the optimiser from the parameters, as `torch.optim.SGD` does. By default AdamW.
        lr_scheduler: Makes a scheduler, or Lightning's config of one, from the optimiser.
        horizon: The number of periods in a life, if finite. The time column then joins the state, and its
            earliest value is the first period.
    """

    takes_non_expert = True
    transient: ClassVar[tuple[str, ...]] = ("_collector", "_resumed_policy")
    objective: Any
    value_training: Any
    future_slopes: Tensor  # [K, p, k]: of the plan in a utility's parameters
    _collector: Collector | None = None
    _resumed_policy: Tensor | None = None

    def __init__(
        self,
        *,
        discount: float,
        state_only: bool = False,
        columns: list[str] | None = None,
        utility: UtilityArgument | None = None,
        parameters: dict[str, float] | None = None,
        fixed: dict[str, float] | None = None,
        reward: NetworkArgument = "neural",
        q: NetworkArgument = "neural",
        env: Any = None,
        env_steps: int | None = None,
        scale: float = 1.0,
        prior: bool = True,
        lr: float | None = None,
        weight_decay: float | None = None,
        optimizer: OptimizerArgument | None = None,
        lr_scheduler: SchedulerArgument | None = None,
        horizon: int | None = None,
    ) -> None:
        check_option("q", q, ["neural"], module=True)
        # Nothing is screened: a column that today's choices ignore may still be what the future pays for.
        super().__init__(discount=discount, scale=scale, q=q, screen=False, prior=prior)
        self.lifetime = check_lifetime(horizon, env)
        self.set_optimization(lr, weight_decay, optimizer, lr_scheduler)
        self.restriction, self.state_only = Restriction(reward, state_only, columns), state_only
        if utility is not None:
            self.restriction.refuse_with_utility()
            self.estimation = Estimation(UtilityForm(utility, parameters, fixed), None, 2)
        elif parameters or fixed:
            raise ValueError("`parameters` and `fixed` belong to a `utility`. Give one, or leave them out.")
        if state_only and not discount:
            raise ValueError("With a discount of 0, a reward of the state alone changes no choice. Raise it.")
        if reward is q and not isinstance(q, str):
            raise ValueError(
                "`reward` and `q` train apart, so they cannot be one module. Give a copy to each."
            )
        if env_steps is not None and (env is None or not isinstance(env_steps, int) or env_steps < 1):
            raise ValueError(
                f"env_steps must be a whole number of 1 or more, and needs `env`; got {env_steps!r}."
            )
        self.env, self.env_steps = env, env_steps or ENV_STEPS

    # ---- Setting up

    def check_data(self, data: DecisionData) -> None:
        if self.estimation is not None and data.schema.controls:
            raise ValueError(
                "A `utility` takes discrete actions, and these are continuous. Use state_only or columns."
            )
        remedy = "Merge rare actions, or use an estimator with an anchor."
        check_unknowns(
            "MLIRL's moves", {"actions": len(data.schema.actions), "features": FEWEST_FEATURES}, remedy
        )
        self._collector = None if self.env is None else Collector(self.env)

    def own_schema(self, schema: Schema) -> Schema:
        return self._collector.bound(schema) if self._collector else schema

    def make_model(self) -> PlannedModel:
        if self.estimation is None:
            reward: Any = self.restriction.make_reward(self.schema, self.design)
        else:
            self.estimation.build(self)
            self.register_empty("future_slopes")
            reward = NamedReward(self.utility, self.scale)
        return PlannedModel(self.schema, reward, self.q.value, self.design, self.scale)

    def make_objective(self, model: PlannedModel) -> PlannedLikelihood:
        return PlannedLikelihood(model)

    def prepare(self, rows: Rows) -> None:
        check_transitions(rows)
        if self._collector is not None:  # a mismatch is found now, and not after the policy has trained
            self._collector.reset(self.own_schema(self.schema), 0)
        if self.estimation is not None:
            self.utility.check(rows.states, rows.available)
            self.estimation.reset(self)
        super().prepare(rows)
        self.cautions += self.restriction.cautions(self.schema, rows, self.rescale)
        keep_observed(self, rows)

    def make_schedule(self) -> Schedule:
        schedule = super().make_schedule()
        if self.estimation is None:
            schedule.plan_backups()
            # No target network has to catch up, so a few passes over the rows are enough.
            schedule.backup_steps = min(schedule.backup_steps, max(BACKUP_STEPS, schedule.n_batches // 10))
        return schedule

    def make_planner(self, follow: bool) -> FeaturePlanner:
        """Build the planner, on the policy network as it now is if it is to `follow` that."""
        model = self.reward_model
        if follow:
            model.settled.copy.load_state_dict(model.policy.state_dict())
        with torch.random.fork_rng(devices=[]):
            others = other_moves(self, self._collector, self.env_steps)
            self._steps_taken += self.env_steps * bool(self._collector)
            return FeaturePlanner(self, others)

    # ---- Training

    def start_training(self) -> None:
        self._found, self._steps_taken = {}, 0
        self.value_training = None if self.estimation else RewardTraining(self, self._resumed_policy)
        self._resumed_policy = None

    def on_train_batch_start(self, batch: Batch, batch_idx: int) -> None:
        super().on_train_batch_start(batch, batch_idx)
        if self.value_training:
            self.value_training.before_step()

    def penalty(self) -> Tensor | None:
        model, (policy, reward) = self.reward_model, self.schedule.learning
        costs = [self._prior_strengths[0] * model.policy.complexity()] if policy and self.has_prior else []
        if reward and model.has_plan and self._reward_has_prior:
            costs.append(self._prior_strengths[1] * model.reward.network.complexity())
        return sum(costs[1:], costs[0]) if costs else None

    @property
    def _reward_has_prior(self) -> bool:
        return self.has_prior and networks.suits_prior(
            self.reward_model.reward.network, self.design, self.data.n_train_rows
        )

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        model, (policy, reward) = self.reward_model, self.schedule.learning
        self.drop_gradients((model.policy, model.reward), (policy, reward and model.has_plan))
        self.objective.update(model)

    def refresh_predictions(self) -> None:
        self.objective.finish(self.reward_model)

    def on_search_end(self) -> None:
        """Take no note of the policy network's calibration, since the plan gives the policy."""

    def solve(self) -> None:
        if self.estimation is None:
            training = self.value_training
            settled, warnings = training.conclude(), unmoved_columns(training.planner, self.objective.values)
            schedule = self.schedule
            trained = schedule.position.values_settled or not schedule.has_value_stages
            self._found = {"converged": settled and trained}
        else:
            method, warnings = PlannedUtility(self), []
            self.estimation.adopt(self, method.estimate())
            self.estimation.inference, self.future_slopes = (
                method.infer(),
                method.likelihood.plan(self.theta)[1],
            )
        comparison = compare_with_cloning(self)
        details = {
            "The planner's features": len(self.reward_model.value),
            "Held-out loss beyond a free policy's": round(comparison.gap, 4),
        } | ({"Steps in the environment": self._steps_taken} if self._collector else {})
        self._found |= {"details": details, "warnings": comparison.warnings() + warnings}

    def describe(self) -> dict[str, Any]:
        if self.estimation is None:
            return self.restriction.describe(self.observed) | self._found
        own, found = self.estimation.describe(self), self._found
        details, warnings = own.get("details", {}) | found.get("details", {}), own.get("warnings", [])
        return own | {
            "pinned_by": "utility",
            "details": details,
            "warnings": warnings + found.get("warnings", []),
        }

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        if self.objective.values is not None and "fit" in checkpoint[CHECKPOINT_KEY]:
            checkpoint[CHECKPOINT_KEY]["fit"]["planned_policy"] = self.objective.values.policy

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        if self._trainer is not None and self.trainer.state.fn == "fit":
            self._resumed_policy = checkpoint[CHECKPOINT_KEY].get("fit", {}).get("planned_policy")

    def teardown(self, stage: str) -> None:
        if self._collector is not None:
            self._collector.close()
        self._collector = self.value_training = None
        if "objective" in self._modules:
            self.objective.values = None
        super().teardown(stage)

    # ---- Prediction

    def forward(self, states: Tensor) -> tuple[Tensor, Tensor]:
        model = self.reward_model
        if self.estimation is None or not model.has_plan:
            return model(states)
        # Intervals ask for Q at parameters near the estimate.
        futures = model.futures + self.future_slopes @ (self.theta - model.reward.theta)
        later = self.scale * future_terms(model.read(states)[1], model.code.every(states), futures)
        return self.reward(states) + later, self.reward(states)

    def logits(self, states: Tensor) -> Tensor:
        return self(states)[0] if self.reward_model.has_plan else super().logits(states)

    def reward(self, states: Tensor) -> Tensor:
        if self.estimation is None:
            return self.reward_model.rewards(states)
        return self.utility(states, self.theta, self.utility.defined(states))
