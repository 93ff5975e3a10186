"""The estimators that learn a reward against a generator, which acts in a Gymnasium environment.

They share everything but the objective, which is in `objectives/adversarial.py`.
"""

from dataclasses import replace
from typing import Any, ClassVar

from torch import Tensor
from torch.optim import Optimizer

from irl_lightning.checkpoints.file_format import CHECKPOINT_KEY
from irl_lightning.data import Rows, Schema
from irl_lightning.data.base import DecisionData
from irl_lightning.data.batch import Batch
from irl_lightning.estimators.neural.base import NeuralEstimator
from irl_lightning.fitting.drift import Drift
from irl_lightning.fitting.exploration import Exploration
from irl_lightning.fitting.preparation import keep_observed
from irl_lightning.fitting.schedule import Schedule
from irl_lightning.models.adversarial import AdversarialModel
from irl_lightning.nets.design import Design, design_inputs
from irl_lightning.objectives.adversarial import FreeDiscriminator, SampledPartition, ShapedDiscriminator
from irl_lightning.settings.arguments import NetworkArgument, NetworkChoice, check_option
from irl_lightning.settings.optimizers import OptimizerArgument, SchedulerArgument
from irl_lightning.stats.projection import check_transitions

STEPS, BATCH_ROWS, RATE, DECAY, HIDDEN = 3_000, 128, 2e-3, 0.01, [64, 64]
RANDOM_ROWS = 2_000  # in the buffer before the first step
# In the last 50 of every 200 steps it acts at random. Otherwise its rows would soon be just like the
# expert's, and the reward would forget what is bad.
RANDOM_STEPS, CYCLE = 50, 200

NOT_TO_REUSE = "This reward is not one to reuse"
INSTEAD = "For a reward that transfers, use AIRL(env=..., state_only=True) or MLIRL."


class GAIL(NeuralEstimator):
    """Generative adversarial imitation learning: a policy that a discriminator cannot tell from the expert.

    Its reward is the discriminator's logit, which is not one to reuse.

    Args:
        discount: β, at least 0 and below 1.
        env: A Gymnasium environment: its id, a function that makes it, or the environment itself, single or
            vectorised. Its rewards are never read.
        state_only: Whether the reward is the same for every action.
        reward: "neural", `nets.MLP`, `nets.CNN`, or your own module that gives the reward its features.
        q: The same for the generator's policy. Its value network trains a copy.
        scale: σ, the scale of the shocks.
        lr: The learning rate. By default it is 0.002, and falls at the end.
        weight_decay: The optimiser's weight decay.
        optimizer: Makes the optimiser from the parameters, as `torch.optim.SGD` does. By default AdamW.
        lr_scheduler: Makes a scheduler, or Lightning's config of one, from the optimiser.
    """

    takes_non_expert = True
    transient: ClassVar[tuple[str, ...]] = ("_exploration", "_drift")
    objective_class: ClassVar[Any] = FreeDiscriminator
    objective: Any
    _exploration: Any = None
    _drift: Any = None

    def __init__(
        self,
        *,
        discount: float,
        env: Any,
        state_only: bool = False,
        reward: NetworkArgument = "neural",
        q: NetworkArgument = "neural",
        scale: float = 1.0,
        lr: float | None = None,
        weight_decay: float | None = None,
        optimizer: OptimizerArgument | None = None,
        lr_scheduler: SchedulerArgument | None = None,
    ) -> None:
        check_option("q", q, ["neural"], module=True)
        check_option("reward", reward, ["neural"], module=True)
        super().__init__(discount=discount, scale=scale, q=q, screen=False, prior=False)
        self.set_optimization(lr, weight_decay, optimizer, lr_scheduler)
        if env is None:
            raise ValueError(
                f"{type(self).__name__} learns by acting, so it needs a Gymnasium `env`. Without one, use "
                "MLIRL or IQLearn."
            )
        if not isinstance(state_only, bool):
            raise ValueError(f"state_only must be True or False, not {state_only!r}.")
        if reward is q and not isinstance(q, str):
            raise ValueError("reward and q are one module, and each trains its own. Give one of them a copy.")
        self.env, self.state_only, self.free_form = env, state_only, NetworkChoice(reward)

    def identify(self) -> tuple[str, str]:
        """Return what pins the reward down, as a word and as a sentence."""
        return "nothing", (
            f"{NOT_TO_REUSE}: it only tells the expert's rows from this fit's generator's, and fades as they "
            f"grow alike. {INSTEAD}"
        )

    # ---- Setting up

    def check_data(self, data: DecisionData) -> None:
        if any(data.schema.available):
            raise ValueError(
                f"{type(self).__name__} acts in `env`, which does not say which actions are open, and in "
                "these data some are not. Leave `available` out."
            )
        self._exploration, self._drift = Exploration(self, self.env), Drift(from_zero=True)

    def own_schema(self, schema: Schema) -> Schema:
        return self._exploration.collector.bound(schema)

    def plan(self, rows: Rows) -> Design:
        # Nothing is screened: a column that the expert keeps still may be what tells others from it.
        design = design_inputs(self.free_form.value if self.free_form.is_users else self.q.value, self.schema)
        return replace(design, critic=True, hidden=HIDDEN, activation="silu")

    def make_model(self) -> AdversarialModel:
        settings: dict[str, Any] = {"discount": self.discount, "scale": self.scale}
        return AdversarialModel(
            self.schema,
            self.q.value,
            self.free_form.value,
            self.design,
            state_only=self.state_only,
            **settings,
        )

    def make_objective(self, model: Any) -> Any:
        return self.objective_class(model, self.discount)

    def prepare(self, rows: Rows) -> None:
        self.own_schema(self.schema)  # the environment of a fit that goes on must suit it too
        if self.schema.controls:
            self.schema.controls.check(rows.action.numpy(), lambda _: "one of the expert's rows")
        check_transitions(rows)
        keep_observed(self, rows)

    def make_schedule(self) -> Schedule:
        schedule = super().make_schedule()
        schedule.fixed_steps, schedule.holds_out = STEPS, False  # no loss says how good a fit is
        return schedule

    def default_rates(self) -> tuple[float, float]:
        return RATE, DECAY

    def default_batch_rows(self, data: DecisionData, line_search: bool) -> int | None:
        return BATCH_ROWS

    # ---- Training

    def start_training(self) -> None:
        super().start_training()
        self._exploration.start(RANDOM_ROWS)

    def on_train_batch_start(self, batch: Batch, batch_idx: int) -> None:
        steps = self.schedule.position.steps
        self.objective.fade(steps / self.schedule.least)
        self._exploration.collect(at_random=steps % CYCLE >= CYCLE - RANDOM_STEPS)
        self._drift.follow(self)

    def loss(self, batch: Batch) -> dict[str, Tensor]:
        return self.objective(
            self.reward_model, batch, self._exploration.mix(batch) if self.training else None
        )

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        self.objective.update(self.reward_model)

    def solve(self) -> None:
        self._found = self._drift.findings(self)

    def describe(self) -> dict[str, Any]:
        pinned_by, text = self.identify()
        details = self._found["details"] | self._exploration.details()
        return self._found | {"identification": text, "pinned_by": pinned_by, "details": details}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        if self._drift is not None:
            self._drift.save(checkpoint[CHECKPOINT_KEY])

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        if self._drift is not None:
            self._drift.load(checkpoint[CHECKPOINT_KEY])

    def teardown(self, stage: str) -> None:
        if self._exploration is not None:
            self._exploration.close()
        self._exploration = None
        super().teardown(stage)


class GuidedCostLearning(GAIL):
    """Guided cost learning: maximum entropy IRL, with the partition function estimated from rollouts.

    Its reward has shaping mixed into it, and is not one to reuse if the dynamics change. The arguments are
    those of `GAIL`.
    """

    objective_class = SampledPartition

    def identify(self) -> tuple[str, str]:
        return "nothing", (
            f"{NOT_TO_REUSE} if the dynamics change: it is shaped, since no part of the objective tells what "
            f"a step pays from where it leads. {INSTEAD}"
        )


class OnlineAIRL(GAIL):
    """What `AIRL(env=...)` makes. The arguments are those of `GAIL`."""

    objective_class = ShapedDiscriminator

    def identify(self) -> tuple[str, str]:
        if not (self.state_only and self.discount):
            why = "it depends on the action" if self.discount else "the discount is 0"
            return "nothing", (
                f"{NOT_TO_REUSE} if the dynamics change: {why}, so nothing keeps shaping out of it. {INSTEAD}"
            )
        return "state", (
            "The reward depends on the state alone, which keeps shaping out of it if the true reward ignores "
            "the action too, moves are deterministic and the choices link all states. Its level is set so "
            "that an episode pays 0 once it has ended. It is bounded, smoothed, and highest where the expert "
            "spends most time, so use it to train agents, and do not read its sizes as preferences."
        )


# Summaries, configs and checkpoints name it as its user did, and `AIRL` makes it again from their `env`.
OnlineAIRL.__name__ = "AIRL"
