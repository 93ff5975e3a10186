"""IQ-Learn: Garg, Chakraborty, Cundy, Song and Ermon (2021). The objectives are in `losses/iq_learn.py`."""

import inspect
import warnings
from dataclasses import replace
from functools import update_wrapper
from typing import Any, ClassVar

from torch import Tensor
from torch.optim import Optimizer

from irl_lightning.checkpoints.file_format import CHECKPOINT_KEY
from irl_lightning.data import Rows, Schema, build_grid
from irl_lightning.data.base import DecisionData
from irl_lightning.data.batch import Batch
from irl_lightning.data.transitions.agreement import disagreement
from irl_lightning.dp.limits import check_dense
from irl_lightning.estimators.neural.base import NeuralEstimator
from irl_lightning.estimators.neural.language import LanguageIQLearn
from irl_lightning.fitting.anchor_column import check_states
from irl_lightning.fitting.anchors import AnchorArgument, column_anchors
from irl_lightning.fitting.drift import Drift
from irl_lightning.fitting.exploration import Exploration
from irl_lightning.fitting.lifetimes import check_lifetime
from irl_lightning.fitting.preparation import keep_observed
from irl_lightning.fitting.schedule import Schedule
from irl_lightning.losses.iq_learn import ALPHA_PER_ROW
from irl_lightning.models.critic import ActorCritic, DiscreteCritic
from irl_lightning.models.policy import PolicyModel
from irl_lightning.nets.design import Design, design_inputs
from irl_lightning.nets.language import is_language_model
from irl_lightning.nets.tables import UtilityQ
from irl_lightning.objectives import Objective
from irl_lightning.objectives.iq_learn import DensityInverseSoftQ, InverseSoftQ
from irl_lightning.objectives.online import OnlineActorCritic, OnlineInverseSoftQ, largest_q
from irl_lightning.parametric.estimation import UtilityForm
from irl_lightning.refine.implied import ImpliedRefinement
from irl_lightning.refine.refinement import Refinement
from irl_lightning.settings.arguments import NetworkArgument, UtilityArgument, check_option, check_positive
from irl_lightning.settings.optimizers import OptimizerArgument, SchedulerArgument
from irl_lightning.stats.likelihood import outer, solve_information
from irl_lightning.stats.projection import check_projection, check_transitions, known_rows

Q_BOUND = 30.0  # in units of σ

# The defaults of the critic, which learns from other rows too when there is no anchor.
STEPS, BATCH_ROWS, RATE, DECAY, HIDDEN = 5_000, 128, 1e-3, 0.01, [128, 128]
Q_UNIT = 0.1  # of the largest Q that the penalty allows, halved: what an output of 1 stands for


class IQLearn(NeuralEstimator):
    """A policy and one of the rewards that explain it; with an anchor, the anchored reward.

    With a causal language model as `q`, and `head=False`, the object that you get is a `LanguageIQLearn`.

    Args:
        discount: β, at least 0 and below 1.
        q: "neural", "linear" (in the utility's features, or else in the state), "tabular", `nets.MLP`,
            `nets.CNN`, or your own module that gives features.
        objective: "chi2" or "simple".
        alpha: α of the chi2 objective. By default it grows with the rows, so that the penalty fades.
            With `env` or non-expert transitions, and no anchor, it is σ, or 10σ for continuous actions.
        anchor_action: An action whose reward is known. Without one the reward is the implied reward.
        anchor_reward: Its reward: a number, or an expression in the state columns.
        utility: An expression per action, linear in `parameters`, on which the reward is projected.
        parameters: The utility's parameters, by name.
        transitions: Known transitions to take expectations with; by default, the observed next states.
        shrink: After training, refine the reward in closed form if that does better on held-out ids. False
            leaves the network's own answer, unless there are `transitions`. Without an anchor, True gives
            Q the level that the objective asks for, which leaves the policy alone.
        proportional: Assume that every action but the anchor pays 0 where every state column is 0.
        screen: Leave the state columns that show no sign of mattering out of the default network.
        scale: σ, the scale of the shocks.
        prior: Give an MLP on many columns the prior that favours few mixtures of them.
        lr: The learning rate. By default it is chosen from the data, and falls at the end.
        weight_decay: The optimiser's weight decay. By default it is chosen from the data.
        optimizer: Makes the optimiser from the parameters, as `torch.optim.SGD` does. By default AdamW.
        lr_scheduler: Makes a scheduler, or Lightning's config of one, from the optimiser.
        env: Learn online as well, in a Gymnasium environment: its id, a function that makes it, or the
            environment itself, single or vectorised. Its rewards are never read. With an anchor, its
            transitions train the value network, and the policy is fitted to the expert's choices alone.
        state_only: Give the reward of the state alone: the implied reward's mean over the policy's actions.
        anchor_column: In place of `anchor_action`, a column that names each row's anchor, so that no action
            need be open in every state. It need not be one of the state columns.
        head: False if the outputs of your module are Q, and need no layer on top. Without an anchor or other
            transitions, the discount may then be 1.
        horizon: The number of periods in a life, if finite. The time column then joins the state, and its
            earliest value is the first period.
    """

    takes_non_expert = takes_candidates = True
    transient: ClassVar[tuple[str, ...]] = ("_exploration", "_drift", "_known")
    objective: Any
    _exploration: Exploration | None = None
    _drift: Drift | None = None  # of a critic's answers
    _known: Rows | None = None  # every known move, weighted by its chance

    def __new__(cls, *args: Any, **settings: Any) -> Any:
        if cls is not IQLearn or settings.get("head", True) or not is_language_model(settings.get("q")):
            return super().__new__(cls)
        own, taken = (inspect.signature(kind.__init__).parameters for kind in (IQLearn, LanguageIQLearn))
        for name in settings.keys() - {*taken, "head"}:
            if name not in own or (
                settings[name] is not own[name].default and settings[name] != own[name].default
            ):
                raise ValueError(f"{name} does not go with a language model. Leave it out.")
        return LanguageIQLearn(*args, **{name: settings[name] for name in settings.keys() & taken})

    def __init__(
        self,
        *,
        discount: float,
        q: NetworkArgument = "neural",
        objective: str = "chi2",
        alpha: float | None = None,
        anchor_action: AnchorArgument | None = None,
        anchor_reward: float | str = 0.0,
        utility: UtilityArgument | None = None,
        parameters: dict[str, float] | None = None,
        transitions: Any = None,
        shrink: bool = True,
        proportional: bool = False,
        screen: bool = True,
        scale: float = 1.0,
        prior: bool = True,
        lr: float | None = None,
        weight_decay: float | None = None,
        optimizer: OptimizerArgument | None = None,
        lr_scheduler: SchedulerArgument | None = None,
        env: Any = None,
        state_only: bool = False,
        anchor_column: str | None = None,
        head: bool = True,
        horizon: int | None = None,
    ) -> None:
        self.undiscounted = not head or is_language_model(q)  # for which `set_head` has the better message
        super().__init__(discount=discount, scale=scale, q=q, screen=screen, prior=prior)
        self.lifetime = check_lifetime(horizon, env)
        self.set_head(head)
        self.set_optimization(lr, weight_decay, optimizer, lr_scheduler)
        self.set_anchor(
            anchor_action,
            anchor_reward,
            shrink=shrink,
            proportional=proportional,
            optional=True,
            column=anchor_column,
        )
        self.anchored = anchor_action is not None or anchor_column is not None
        self.form = None if utility is None else UtilityForm(utility, parameters)
        self.transitions = transitions
        check_option("objective", objective, ["chi2", "simple"])
        self.screen = screen and utility is None and transitions is None  # those speak of every column
        self.simple = objective == "simple"
        self.alpha = None if alpha is None else check_positive("alpha", alpha)
        if self.simple and self.kind == "tabular":
            raise ValueError(
                "objective='simple' has no minimum over a free table: Q would grow without bound. "
                "Use objective='chi2', or q='linear' or 'neural'."
            )
        self.env, self.state_only = env, state_only
        if state_only and self.anchored:
            given = "anchor_action" if anchor_column is None else "anchor_column"
            raise ValueError(f"An anchor gives each action its own reward. Leave out {given} or state_only.")
        if env is not None:
            self._refuse("`env`", **{f"q={self.kind!r}": self.convex}, proportional=proportional)
        if not head:
            self._refuse("head=False", env=env is not None)
        if discount == 1:
            self._refuse("discount=1", anchor_action=self.anchored)

    def _refuse(self, reason: str, **others: bool) -> None:
        """Refuse the settings that only the expert's own discrete choices can honour."""
        given = {"utility": self.form is not None, "transitions": self.transitions is not None}
        for name, is_set in (given | {"objective='simple'": self.simple} | others).items():
            if is_set:
                raise ValueError(f"{name} does not go with {reason}. Leave it out.")

    @property
    def streams(self) -> bool:
        return super().streams and (self.transitions is None or not self.data.sampled)

    @property
    def refines(self) -> bool:
        offline = self.transitions is None and self._exploration is None
        return offline and self.anchored and super().refines

    # ---- Setting up

    def check_data(self, data: DecisionData) -> None:
        explores = self.env is not None or data.has_non_expert
        if data.schema.added is not None and (explores or self.transitions is not None):
            raise ValueError(
                "With `env` or `transitions`, anchor_column must be a state column, which those have too. "
                f"Add {data.schema.state[-1]!r} to `state`."
            )
        if data.has_non_expert:
            proportional = self.arguments.get("proportional", False)
            self._refuse("`non_expert`", **{f"q={self.kind!r}": self.convex}, proportional=proportional)
        if data.schema.controls:
            self._refuse("continuous actions")
        if data.schema.candidates or not self.head:
            self._refuse("`candidates`" if self.head else "head=False", **{"`env` or `non_expert`": explores})
        self._exploration = Exploration(self, self.env) if explores else None
        if self.findings and self.design.critic != (explores and not self.anchored):
            warnings.warn(
                "IQLearn has other networks with `env` or `non_expert`, so it starts anew.", stacklevel=2
            )
            self.findings, self.warm = {}, False

    def own_schema(self, schema: Schema) -> Schema:
        collector = self._exploration and self._exploration.collector
        return collector.bound(schema) if collector else schema

    def plan(self, rows: Rows) -> Design:
        if self._exploration is None or self.anchored:
            return super().plan(rows)
        # Nothing is screened: a column that the expert keeps still may be what tells others from it.
        return replace(
            design_inputs(self.q.value, self.schema), critic=True, hidden=HIDDEN, activation="silu"
        )

    def _online_alpha(self) -> float:
        kind = OnlineActorCritic if self.schema.controls else OnlineInverseSoftQ
        return self.alpha / self.scale if self.alpha else kind.default_alpha

    def make_model(self) -> PolicyModel:
        self.utility = None if self.form is None else self.form.make(self.schema)
        if self.design.critic:
            kind, alpha = ActorCritic if self.schema.controls else DiscreteCritic, self._online_alpha()
            q_unit = Q_UNIT * largest_q(alpha, self.discount) / 2
            return kind(self.schema, self.q.value, self.design, self.scale, q_unit, alpha)
        model: Any = super().make_model()
        if self.simple and not self.convex:  # that objective is linear in the level of Q
            model.bound = Q_BOUND
        if self.utility is not None and not self.utility.linear:
            raise ValueError("IQLearn needs a utility that is linear in its parameters; NFXP takes others.")
        if self.utility is not None and self.kind == "linear":
            model.policy = UtilityQ(self.schema, self.utility)
        return model

    def make_objective(self, model: PolicyModel) -> Objective:
        objective: Any
        if self.design.critic:
            online = OnlineActorCritic if self.schema.controls else OnlineInverseSoftQ
            objective = online(model, self.discount, self._online_alpha())
        else:
            # The default penalty is too faint to wait for, and bears mostly on the level of Q.
            offline = DensityInverseSoftQ if self.schema.controls else InverseSoftQ
            objective = offline(model, simple=self.simple, scores_penalty=self.alpha is not None)
        objective.state_only = self.state_only
        return objective

    def prepare(self, rows: Rows) -> None:
        if self._exploration is not None:
            self.own_schema(self.schema)  # the environment of a fit that goes on must suit it too
            if self.schema.controls:
                self.schema.controls.check(rows.action.numpy(), lambda _: "one of the expert's rows")
        self._drift = Drift() if self.design.critic else None
        if self.design.critic:
            check_transitions(rows)
            self.has_prior = False
            return keep_observed(self, rows)
        if self.state_only and any(self.schema.available):
            raise ValueError(
                "state_only averages over all the actions, and some are not always open. Leave it out."
            )
        grid = None if self.transitions is None else build_grid(self.transitions, self.schema, rows)
        self._known = None if grid is None else known_rows(grid, rows)
        if self.utility is not None:
            self.utility.check(rows.states, rows.available)
        if self.tabular:
            self.network.prepare(rows, at_frequencies=False)
        elif isinstance(self.network, UtilityQ):
            self.network.prepare(rows)
        super().prepare(rows)
        if grid is not None and self._known is not None:
            self.cautions += disagreement(self.transitions, grid, rows)
            self._prepare_known(rows, self._known, grid.available.numel())
        counts, available = (
            (rows.counts(), rows.available) if grid is None else (grid.counts(rows), grid.available)
        )
        self._coverage = {
            "State coverage": float((counts.sum(1) > 0).double().mean()),
            "State-action coverage": float((counts > 0).sum() / available.sum()),
        }
        mass, objective = rows.weight.sum(), self.objective
        objective.shares = float(rows.weight @ rows.has_next.double() / mass), float(rows.first.sum() / mass)
        objective.alpha = (
            self.alpha / self.scale if self.alpha else ALPHA_PER_ROW * self.mass_in_all * self.rescale
        )
        objective.grid = grid

    def _prepare_known(self, rows: Rows, known: Rows, n_pairs: int) -> None:
        """Extend the table and the basis to every state of the known transitions."""
        if (anchors := column_anchors(self)) is not None:
            check_states(anchors, known.states, known.available)
        if self.tabular:
            self.network.prepare(rows, at_frequencies=False, cover=known)
        self.reward_model.closed_form.fixed.prepare(known)
        size = self.reward_model.known_basis(rows.states[:1]).shape[1]
        check_projection(known, size, exact=self.tabular)
        remedy = "Leave transitions out, to use the observed next states."
        check_dense(
            "The basis on the known moves", {"moves": max(len(known), n_pairs), "features": size}, remedy
        )

    def make_schedule(self) -> Schedule:
        schedule = super().make_schedule()
        if self.design.critic:  # its loss on held-out rows says nothing of how good it is
            schedule.fixed_steps, schedule.holds_out = STEPS, False
        return schedule

    def default_rates(self) -> tuple[float, float]:
        return (RATE, DECAY) if self.design.critic else super().default_rates()

    def default_batch_rows(self, data: DecisionData, line_search: bool) -> int | None:
        return BATCH_ROWS if self.design.critic else super().default_batch_rows(data, line_search)

    @property
    def _has_linear_heads(self) -> bool:
        """Whether each action has its own weights on a few features, which a closed form can solve for."""
        return self.head and not self.design.candidates

    def make_refinement(self) -> Refinement:
        if not self._has_linear_heads and self._known is None:
            return super().make_refinement()
        # Only a closed form can take expectations with known transitions, or find the level that Q should
        # have.
        unanchored = not self.anchored and (self.convex or super().refines)
        return ImpliedRefinement(
            self.reward_model,
            self.fit_rows(),
            shrinks=self.refines,
            known=self._known,
            replaces_values=self._known is not None or unanchored,
            free_level=not (self.simple or self.kind == "linear"),
        )

    # ---- Training

    def start_training(self) -> None:
        self._move_grid(self.device)
        if self.reward_model.closed_form is not None:
            self.reward_model.closed_form.register_empty("implied_weights")
        super().start_training()
        if self._exploration is not None:
            self._exploration.start()

    def _move_grid(self, device: Any) -> None:
        if (grid := getattr(self.objective, "grid", None)) is not None:
            moved = {name: getattr(grid, name).to(device) for name in ("states", "available", "transitions")}
            self.objective.grid = replace(grid, **moved)

    def on_train_batch_start(self, batch: Batch, batch_idx: int) -> None:
        super().on_train_batch_start(batch, batch_idx)
        if self._exploration is not None:
            self._exploration.collect()
        if self._drift is not None:
            self._drift.follow(self)

    def loss(self, batch: Batch) -> dict[str, Tensor]:
        mixed = self._exploration.mix(batch) if self._exploration and self.training else None
        return self.objective(self.reward_model, batch, mixed, **self._networks_in_loss())

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        if self.design.critic:
            self.objective.update(self.reward_model)
        super().on_before_optimizer_step(optimizer)

    def solve(self) -> None:
        if self._drift is None:
            super().solve()
        else:
            self._found = self._drift.findings(self)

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
        self._move_grid("cpu")
        super().teardown(stage)

    def describe(self) -> dict[str, Any]:
        findings = super().describe() | (self._found if self.design.critic else {})
        if not self.anchored:
            findings["identification"] = (
                "Nothing pins the reward down: the implied reward is one of many that explain the choices "
                "equally well, and it is unreliable away from the data. An anchor_action would identify it."
            )
        findings["details"] = self._found["details"] | (
            self._exploration.details() if self._exploration else {}
        )
        if not (self.design.critic or self.schema.controls):
            findings["details"] |= self._coverage
        if self.utility is not None:
            findings["params"] = dict(zip(self.utility.names, self._project().tolist(), strict=True))
        return findings

    def _project(self) -> Tensor:
        """Return the least squares fit of the reward on the utility's features, over the expert's rows."""
        rows = self.monitor_rows
        counts, (offset, features) = rows.counts(), self.utility.linearise(rows.states)
        moment = ((counts * (self(rows.states)[1] - offset))[..., None] * features).sum((0, 1))
        return solve_information(self.all_reduce(outer(counts, features)), self.all_reduce(moment))

    # ---- Prediction

    def forward(self, states: Tensor) -> tuple[Tensor, Tensor]:
        q, reward = self.reward_model(states)
        if self.state_only:
            reward = ((q / self.scale).softmax(1) * reward).sum(1, keepdim=True).expand_as(reward)
        return q, reward

    def at_actions(self, states: Tensor, actions: Tensor) -> dict[str, Tensor]:
        found = self.reward_model.at_actions(states, actions)
        found["implied_reward"], of_state = found["reward"], found.pop("state_reward")
        return found | {"reward": of_state} if self.state_only else found

    def implied_reward(self, states: Tensor) -> Tensor:
        """Return Q − βEV of the objective's own Q, whether or not there is an anchor."""
        model, solved = self.reward_model, self.reward_model.closed_form
        if solved is not None and solved.implied_weights.numel():
            shift = solved.slots.collect(model.basis(states) @ solved.implied_weights, states)
            return model.own_logits(states) + shift
        if self.anchored and not self._has_linear_heads:
            raise ValueError(
                "With candidates or head=False, only a fit with no anchor has the implied reward."
            )
        if self.anchored:
            raise ValueError("The implied reward is solved when a fit ends. Let this one run to its end.")
        return model(states)[1]


# The command line and `inspect` read a class's arguments from its `__new__`, if it has one.
update_wrapper(IQLearn.__new__, IQLearn.__init__, assigned=("__annotations__",))
