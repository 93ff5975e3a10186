"""IQ-Learn on the expert's rows together with others: non-expert transitions, or the learner's own rollouts.

The other rows show where actions lead, and the objective pushes the reward down on them. Q is now a critic
with a target network. For continuous actions an actor follows it, as in soft actor-critic (Haarnoja et al.
2018), and V(s) = E[Q − log π] under that actor. A head learns the implied reward, which is too small beside Q
to be taken as a difference of two networks.

The expert's likelihood is added to the paper's objective. The policy then starts from the cloned one, which a
critic of a few demonstrations takes long to reach by itself.
"""

import warnings
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from irl_lightning.data import Rows, Schema
from irl_lightning.data.base import DecisionData
from irl_lightning.data.batch import Batch
from irl_lightning.data.environments import COPIES, Collector
from irl_lightning.data.replay import Replay
from irl_lightning.estimators.neural.free_form import FreeForm
from irl_lightning.losses.iq_learn import mixed_iq_learn_loss
from irl_lightning.losses.terms import masked, mean, next_value, regression_term, taken
from irl_lightning.nets.control import PolicyNetwork
from irl_lightning.nets.critic import ActionCritic, RewardHead
from irl_lightning.nets.design import Design, design_inputs
from irl_lightning.nets.modes import evaluating
from irl_lightning.nets.network import Network
from irl_lightning.nets.target import Target
from irl_lightning.stats.projection import check_transitions

# For discrete actions, then for continuous ones, whose log densities are larger and have far steeper slopes.
ALPHA = 1.0, 10.0  # in units of σ
CLONING = 10.0, 0.1  # times α: the weight of the expert's likelihood
STEPS, BATCH_ROWS, RATE, DECAY = 5_000, 128, 1e-3, 0.01
HIDDEN, TARGET_RATE = [128, 128], 0.01
WARM_UP_ROWS = 500  # of the learner's own, before its first step
Q_UNIT = 0.1  # of the largest Q that the penalty allows, halved: what an output of 1 stands for
ACTOR_STRIDE = 4  # the actor trains on every fourth row, since each takes a draw from every component

# Q(s,a), V(s), V(s′) and the reward head's answer, each [N]; and further terms of the loss.
Step = tuple[Tensor, Tensor, Tensor, Tensor, dict[str, Tensor]]


class CriticLearner(FreeForm):
    """What `IQLearn` does in place of its own steps if it has other rows than the expert's."""

    transient: ClassVar[tuple[str, ...]] = ("_collector", "_replay")
    takes_non_expert = True
    env: Any
    alpha: float | None
    state_only: bool
    _collector: Collector | None = None

    @property
    def mixed(self) -> bool:
        return self.design.critic

    @property
    def _alpha(self) -> float:
        return self.alpha / self.scale if self.alpha else ALPHA[bool(self.schema.controls)]

    @property
    def _bound(self) -> float:
        """Of Q, less any entropy."""
        return 2 * self._alpha / (1 - self.discount)

    def check_mixing(self, argument: str) -> None:
        """Refuse the settings that do not go with other rows, which `argument` gives."""

    # ---- Building

    def meet(self, data: DecisionData, seed: int) -> None:
        if self._has_others(data):
            self.check_mixing("`non_expert`" if data.has_non_expert else "`env`")
        self._collector = None if self.env is None else Collector(self.env)
        super().meet(data, seed)

    def _has_others(self, data: DecisionData) -> bool:
        return self.env is not None or data.has_non_expert

    def _goes_on(self, schema: Schema) -> bool:
        if self.findings and self.mixed != self._has_others(self.data):
            warnings.warn(
                "IQLearn has other networks with `env` or `non_expert`, so it starts anew.", stacklevel=2
            )
            return False
        return super()._goes_on(schema)

    def own_schema(self, schema: Schema) -> Schema:
        return self._collector.bound(schema) if self._collector else schema

    def plan(self, rows: Rows) -> Design:
        if not self._has_others(self.data):
            return super().plan(rows)
        # Nothing is screened: a column that the expert keeps still may be what tells others from it.
        return replace(
            design_inputs(self.q.value, self.schema), critic=True, hidden=HIDDEN, activation="silu"
        )

    def build_critic(self) -> None:
        for name in ("value_network", "value_objective"):  # of an earlier fit without other rows
            self._modules.pop(name, None)
        schema, encoder, parts = self.schema, self.q.value, len(self.schema.controls or ())
        if parts:
            self.network = PolicyNetwork(schema, encoder, self.design)
            self.critic = ActionCritic(schema, encoder, self.design)
            width = self.critic.states.width
            self.state_head = RewardHead(width, 0, 1)
        else:
            self.network = Network(schema, self.n_actions, encoder, self.design)
            width = self.network.width
        self.target = Target(self.critic if parts else self.network)
        self.reward_head = RewardHead(width, parts, 1 if parts else self.n_actions)

    def prepare_critic(self, rows: Rows) -> None:
        check_transitions(rows)
        self.has_prior = False
        if self._collector and self.warm:
            self._collector.bound(self.schema)
        if self.schema.controls:
            self.schema.controls.check(rows.action.numpy(), lambda _: "one of the expert's rows")
        self.keep_observed(rows)

    @property
    def fixed_steps(self) -> int | None:
        return STEPS if self.mixed else None

    def default_rates(self) -> tuple[float, float]:
        return (RATE, DECAY) if self.mixed else super().default_rates()

    def default_batch_rows(self, data: DecisionData, line_search: bool) -> int | None:
        return BATCH_ROWS if self.mixed else super().default_batch_rows(data, line_search)

    # ---- The other rows

    def begin_critic(self) -> None:
        data = self.data
        self._replay = Replay(self.schema, data.non_expert_batches() if data.has_non_expert else ())
        if data.has_non_expert and not self.all_reduce(torch.tensor(len(self._replay), device=self.device)):
            raise ValueError("`non_expert` has no transitions: no row is followed by another of the same id.")
        if self._collector:
            self._collector.reset(self.schema, int(self._rng().integers(2**31)))
            self._collect(WARM_UP_ROWS)

    def _rng(self) -> np.random.Generator:
        """For this batch on this rank, and the same in a resumed run."""
        data = self.data
        return np.random.default_rng(
            [data.shuffle_seed, data.cursor.epoch, data.cursor.batch, self.global_rank]
        )

    def _collect(self, n_rows: int) -> None:
        assert self._collector is not None

        def act(states: Tensor) -> Tensor:
            outputs = self.network(states.to(self.device))
            if isinstance(self.network, PolicyNetwork):
                return self.network.density.sample(outputs)
            return self.to_logits(outputs).softmax(1).multinomial(1)[:, 0]

        with evaluating(self.network), self.full_precision():
            for _ in range(-(-n_rows // self._collector.size)):
                self._replay.add(self._collector.step(act))

    def on_train_batch_start(self, batch: Batch, batch_idx: int) -> None:
        super().on_train_batch_start(batch, batch_idx)
        if self._collector:
            self._collect(COPIES)

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        super().on_before_optimizer_step(optimizer)
        if self.mixed:
            self.target.follow(self.critic if self.schema.controls else self.network, TARGET_RATE)

    def teardown(self, stage: str) -> None:
        if self._collector:
            self._collector.close()
        self._collector = None
        vars(self).pop("_replay", None)
        super().teardown(stage)

    # ---- The loss

    def to_logits(self, outputs: Tensor) -> Tensor:
        return Q_UNIT * self._bound / 2 * outputs if self.mixed else super().to_logits(outputs)

    def critic_loss(self, expert: Batch) -> dict[str, Tensor]:
        """In evaluation, over the expert's rows alone."""
        batch = self._replay.mix(expert, self._rng()) if self.training else expert
        step = self._continuous_step if self.schema.controls else self._discrete_step
        q, value, later, fitted, terms = step(batch, expert)
        terms["choice"] = CLONING[bool(self.schema.controls)] * self._alpha * terms["choice"]
        later = later.detach().clamp(-2 * self._bound, 2 * self._bound)
        is_expert = torch.arange(len(batch), device=q.device) < len(expert)
        objective = mixed_iq_learn_loss(
            q, value, later, batch, expert=is_expert, discount=self.discount, alpha=self._alpha
        )
        implied = regression_term(fitted, (q - self.discount * later) / self._alpha, batch)
        return objective | terms | {"implied": implied}

    def _discrete_step(self, batch: Batch, expert: Batch) -> Step:
        assert isinstance(self.network, Network)
        outputs, features = self.network.with_hidden(batch.observations)
        q, next_q = self.to_logits(outputs), self.to_logits(self.target.copy(batch.next_observations))
        value, fitted = masked(q, batch.available).logsumexp(1), taken(self.reward_head(features), batch)
        terms = {"choice": -mean((taken(q, batch) - value)[: len(expert)], expert)}
        return taken(q, batch), value, next_value(next_q, batch), fitted, terms

    def _continuous_step(self, batch: Batch, expert: Batch) -> Step:
        assert isinstance(self.network, PolicyNetwork)
        density, target, n, both = (
            self.network.density,
            self.target.copy,
            len(batch),
            batch.both_observations(),
        )
        outputs = self.network(batch.observations)
        with torch.no_grad():
            slow = target.read(both)
            drawn, log_drawn = density.draw(torch.cat([outputs, self.network(batch.next_observations)]))
            later = self.to_logits(target((slow[0][n:], slow[1][n:]), drawn[n:])) - log_drawn[n:]
        read, own = self.critic.read(batch.observations), density.standardise(batch.actions)
        q, value = (self.to_logits(self.critic(read, each)) for each in (own, drawn[:n]))

        few = batch.map(lambda tensor: tensor[::ACTOR_STRIDE])
        points, log_points, weights = density.draw_each(outputs[::ACTOR_STRIDE])
        repeated = tuple(each[:n:ACTOR_STRIDE].repeat_interleave(points.shape[1], 0) for each in slow)
        gains = self.to_logits(target(repeated, points.flatten(0, 1))).view_as(weights) - log_points
        # The state's own value would only add to the noise in the weights' gradient.
        terms = {"actor": -mean((weights * (gains - gains.detach().mean(1, keepdim=True))).sum(1), few)}
        terms["choice"] = -mean(density.log_prob(outputs[: len(expert)], expert.actions), expert)
        if self.state_only:
            usual = self.reward_head(read[1], drawn[:n])[:, 0]
            terms["state_reward"] = regression_term(self.state_head(read[1])[:, 0], usual, batch)
        fitted = self.reward_head(read[1], own)[:, 0]
        return q, value - log_drawn[:n], later * batch.continues, fitted, terms

    # ---- Prediction, in the user's units

    def critic_tables(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """Q and the implied reward [n, A] of discrete actions."""
        outputs, features = self.network.with_hidden(states)
        return self.scale * self.to_logits(outputs), self.scale * self._alpha * self.reward_head(
            features
        ).double()

    def critic_at(self, states: Tensor, actions: Tensor) -> dict[str, Tensor]:
        """As `at_actions`, with a "state_reward". V is Q − log π at the peaks of the actor's components."""
        assert isinstance(self.network, PolicyNetwork)
        density, outputs, read = self.network.density, self.network(states), self.critic.read(states)
        peaks, log_peaks, weights = density.draw_each(outputs, at_peaks=True)
        gains = [self.to_logits(self.critic(read, peak)) for peak in peaks.unbind(1)]
        points = density.standardise(actions)
        return self.in_units(
            density.log_prob(outputs, actions),
            q=self.to_logits(self.critic(read, points)),
            value=(weights * (torch.stack(gains, 1) - log_peaks)).sum(1),
            reward=self._alpha * self.reward_head(read[1], points)[:, 0].double(),
            state_reward=self._alpha * self.state_head(read[1])[:, 0].double(),
        )

    def describe_critic(self) -> dict[str, Any]:
        own = self.all_reduce(torch.tensor(self._replay.added, device=self.device))
        return {"Steps in the environment": int(own)} if self._collector else {}
