"""IQ-Learn: Garg, Chakraborty, Cundy, Song and Ermon (2021). The objectives are in `losses/iq_learn.py`."""

from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from irl_lightning.data import Grid, Rows, build_grid
from irl_lightning.data.batch import Batch
from irl_lightning.data.rows import at_next
from irl_lightning.data.transitions.agreement import disagreement
from irl_lightning.dp import soft_value
from irl_lightning.dp.limits import check_dense
from irl_lightning.estimators.common.arguments import (
    NetworkArgument,
    UtilityArgument,
    check_option,
    check_positive,
)
from irl_lightning.estimators.common.optimizers import OptimizerArgument, SchedulerArgument
from irl_lightning.estimators.common.parametric import UtilityForm
from irl_lightning.estimators.neural.controls import ControlLearner
from irl_lightning.estimators.neural.critic import CriticLearner
from irl_lightning.estimators.neural.values import AnchorArgument
from irl_lightning.losses import iq_learn_loss, next_value, simple_iq_learn_loss
from irl_lightning.losses.iq_learn import density_iq_learn_loss
from irl_lightning.losses.terms import regression_term
from irl_lightning.nets.tables import QTable, UtilityQ
from irl_lightning.nets.utility import Utility
from irl_lightning.refine.last_layers import Pieces
from irl_lightning.stats.likelihood import outer, solve_information
from irl_lightning.stats.projection import check_projection, identity_like, known_rows

ALPHA_PER_ROW = 50.0  # the penalty then weighs as much as a normal prior of s.d. 10 on the reward
Q_BOUND = 30.0  # in units of σ


class IQLearn(CriticLearner):
    """A policy and one of the rewards that explain it; with an anchor, the anchored reward.

    Args:
        discount: β, at least 0 and below 1.
        q: "neural", "linear" (in the utility's features, or else in the state), "tabular", `nets.MLP`,
            `nets.CNN`, or your own module that gives features.
        objective: "chi2" or "simple".
        alpha: α of the chi2 objective. By default it grows with the rows, so that the penalty fades.
            With `env` or non-expert transitions it is σ, or 10σ for continuous actions.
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
            environment itself, single or vectorised. Its rewards are never read.
        state_only: Give the reward of the state alone: the implied reward's mean over the policy's actions.
    """

    transient: ClassVar[tuple[str, ...]] = ("_grid", "_known")
    implied_weights: Tensor  # [p, A]: the implied reward is raw Q + basis @ implied_weights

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
    ) -> None:
        super().__init__(discount=discount, scale=scale, q=q, screen=screen, prior=prior)
        self.set_optimization(lr, weight_decay, optimizer, lr_scheduler)
        self.set_anchor(anchor_action, anchor_reward, shrink, proportional)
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
        if state_only and anchor_action is not None:
            raise ValueError(
                "An anchor gives each action its own reward. Leave out anchor_action or state_only."
            )
        if env is not None:
            self.check_mixing("`env`")

    def _refuse(self, reason: str, **others: bool) -> None:
        """The settings that only the expert's own discrete choices can honour."""
        given = {"utility": self.form is not None, "transitions": self.transitions is not None}
        for name, is_set in (given | {"objective='simple'": self.simple} | others).items():
            if is_set:
                raise ValueError(f"{name} does not go with {reason}. Leave it out.")

    def check_mixing(self, argument: str) -> None:
        self._refuse(
            argument, anchor_action=self.anchor_action is not None, **{f"q={self.kind!r}": self.convex}
        )

    @property
    def _closed_forms(self) -> bool:
        """Whether it has the expert's discrete choices alone, for which there are closed forms."""
        return not (self.mixed or self.schema.controls)

    def build(self) -> None:
        self.register_empty("implied_weights")
        self.utility: Utility | None = None
        if self.schema.controls:
            self._refuse("continuous actions")
        if self.mixed:
            self.build_critic()
            return
        super().build()
        self.utility = None if self.form is None else self.form.make(self.schema)
        if self.utility is not None and not self.utility.linear:
            raise ValueError("IQLearn needs a utility that is linear in its parameters; NFXP takes others.")
        if self.utility is not None and self.kind == "linear":
            self.network = UtilityQ(self.schema, self.utility)  # type: ignore[assignment]

    def prepare(self, rows: Rows) -> None:
        self._grid: Grid | None = None
        self._covered: dict[str, float] = {}
        if not self._closed_forms:
            return self.prepare_critic(rows) if self.mixed else super().prepare(rows)
        if self.transitions is not None:
            self._grid = build_grid(self.transitions, self.schema, rows)
            self.cautions += disagreement(self.transitions, self._grid, rows)
        if self.state_only and any(self.schema.available):
            raise ValueError(
                "state_only averages over all the actions, and some are not always open. Leave it out."
            )
        if self.utility is not None:
            self.utility.check(rows.states, rows.available)
        if isinstance(self.network, QTable):
            self.network.prepare(rows, at_frequencies=False)
        if isinstance(self.network, UtilityQ):
            self.network.prepare(rows)
        super().prepare(rows)
        if self._grid is not None:
            self._known = known_rows(self._grid, rows)
            if isinstance(self.network, QTable):  # it needs a row for each state of the grid
                self.network.prepare(rows, at_frequencies=False, cover=self._known)
            self.fixed.prepare(self._known)
            size = self.known_basis(rows.states[:1]).shape[1]
            check_projection(self._known, size, exact=self.tabular)
            moves = max(len(self._known), self._grid.available.numel())
            remedy = "Leave transitions out, to use the observed next states."
            check_dense("The basis on the known moves", {"moves": moves, "features": size}, remedy)
        self._covered = self._coverage(rows)
        mass = rows.weight.sum()
        self._shares = float(rows.weight @ rows.has_next.double() / mass), float(rows.first.sum() / mass)

    @property
    def streams(self) -> bool:
        return super().streams and (self.transitions is None or not self.data.sampled)

    def begin(self) -> None:
        if self.mixed:
            return self.begin_critic()
        if self._grid is not None:
            self._grid = replace(
                self._grid,
                states=self._grid.states.to(self.device),
                available=self._grid.available.to(self.device),
                transitions=self._grid.transitions.to(self.device),
            )
        self.register_empty("implied_weights")
        super().begin()

    # ---- Training

    def to_logits(self, outputs: Tensor) -> Tensor:
        # The simple objective is linear in the level of Q, so a network would raise it for ever.
        q = super().to_logits(outputs)
        return Q_BOUND * torch.tanh(q / Q_BOUND) if self.simple and self.kind == "neural" else q

    def policy_terms(self, batch: Batch) -> dict[str, Tensor]:
        """IQ-Learn's objective. The value network then turns its Q into a reward, as deep PQR would."""
        if not self._closed_forms:
            return self.critic_loss(batch) if self.mixed else self._density_terms(batch)
        q, next_q = map(self.to_logits, self.both_ends(batch))
        return self._objective(q, next_value(next_q, batch), batch)

    def value_terms(self, batch: Batch) -> dict[str, Tensor]:
        terms = super().value_terms(batch)
        if self.state_only and self.schema.controls:
            found = ControlLearner.at_actions(self, batch.observations, batch.actions)
            fitted, reward = (found[name] / self.scale for name in ("state_reward", "reward"))
            terms["state_reward"] = regression_term(fitted, reward, batch)
        return terms

    def _objective(self, q: Tensor, later: Tensor, batch: Batch) -> dict[str, Tensor]:
        shares = self._shares
        if (grid := self._grid) is not None:
            value = soft_value(self.raw_q(grid.states) / self.scale, grid.available, 1.0)
            position = grid.locate(self.schema.flatten(batch.observations))
            later = grid.transitions.expect(value)[position, batch.actions] * (
                batch.continues | ~batch.has_next
            )
            batch, shares = replace(batch, has_next=torch.ones_like(batch.has_next)), (1.0, shares[1])
        if self.simple:
            return simple_iq_learn_loss(q, later, batch, discount=self.discount, shares=shares)
        return iq_learn_loss(q, later, batch, discount=self.discount, alpha=self._fading_alpha)

    @property
    def _fading_alpha(self) -> float:
        return self.alpha / self.scale if self.alpha else ALPHA_PER_ROW * self.mass_in_all * self.rescale

    def _density_terms(self, batch: Batch) -> dict[str, Tensor]:
        """Q is V + log π, so V is exact, and needs no actor."""
        (outputs, next_outputs), controls = self.both_ends(batch), self.controls
        return density_iq_learn_loss(
            controls.log_policy(outputs, batch.actions, None),
            controls.own_value(outputs, None),
            controls.own_value(next_outputs, None) * batch.continues,
            batch,
            discount=self.discount,
            alpha=self._fading_alpha,
        )

    def score(self, terms: dict[str, Tensor]) -> Tensor:
        if self.simple:
            return terms["reward"] + terms["start"]
        # The default penalty is too faint to wait for, and bears mostly on the level of Q.
        return super().score(terms) + (0 if self.alpha is None else terms["chi2"])

    # ---- Closed forms

    @property
    def refines(self) -> bool:
        return self._closed_forms and super().refines and self.anchor is not None and self.transitions is None

    def flow(self, rows: Rows) -> Tensor:
        if self.anchor is None:
            return soft_value(self.raw_q(rows.states), rows.available, self.scale)
        return super().flow(rows)

    def model_rows(self) -> Rows:
        if self._grid is None:
            return super().model_rows()
        return self._known.shard(self.global_rank, self.trainer.world_size).to(self.device)

    def solve_expectations(self, pieces: Pieces | None) -> None:
        if self.anchor is not None:
            super().solve_expectations(pieces if self._grid is None else None)
        level, ev_weights = self._solve_implied()
        if self.anchor is None:
            self.q_weights, self.ev_weights = level[:, None].repeat(1, self.n_actions), ev_weights

    def refine(self) -> None:
        if not self._closed_forms:
            return None if self.mixed else super().refine()
        # Only a closed form can take expectations with known transitions.
        if self._grid is not None or (self.anchor is None and super().refines):
            self.solve_expectations(None)
            if not self.convex:
                self._details = {"Refinement": "the expected value's last layer, in closed form"}
        elif self.anchor is not None or self.convex:
            super().refine()
            if not self.implied_weights.numel():
                self._solve_implied()

    def _solve_implied(self) -> tuple[Tensor, Tensor]:
        """The weights of the level [p] that the objective would give Q, and of that Q's EV [p, A]."""
        layers = self.last_layers()
        q = self.raw_q(layers.rows.states)
        level = self._best_level(q)
        value = soft_value(q, layers.rows.available, self.scale) + layers.basis @ level
        layers.projection.tune(value)
        ev_weights = layers.expect(value)
        self.implied_weights = level[:, None] - self.discount * ev_weights
        return level, ev_weights

    def _best_level(self, q: Tensor) -> Tensor:
        """The function of the state that, added to Q, minimises E[r²].

        It leaves the policy alone, so only the faint penalty pulls on it, and descent would not find it.
        """
        layers = self.last_layers()
        basis, rows, projection = layers.basis, layers.rows, layers.projection
        if self.simple or self.kind == "linear":
            return basis.new_zeros(basis.shape[1])
        value = soft_value(q, rows.available, self.scale)
        reward = q[rows.index, rows.action] - self.discount * at_next(value, rows)
        if self._grid is None:
            slopes = basis[rows.index] - self.discount * at_next(basis, rows)
        else:  # the square is of the expectation, not of each successor's term
            expected = projection.expect(torch.cat([value[:, None], basis], 1))
            expected = (basis @ expected)[rows.action, rows.index]
            reward = q[rows.index, rows.action] - self.discount * expected[:, 0]
            slopes = basis[rows.index] - self.discount * expected[:, 1:]
        share = rows.weight * rows.has_next / self.all_reduce(rows.weight.sum())
        gram = self.all_reduce(outer(share, slopes))
        ridge = (1e-12 if projection.exact else 1e-6) * identity_like(gram)
        ridge[0, 0] = 0.0
        return -torch.linalg.solve(gram + ridge, self.all_reduce(slopes.T @ (share * reward)))

    # ---- Prediction

    def forward(self, states: Tensor) -> tuple[Tensor, Tensor]:
        q, reward = self._by_action(states)
        if self.state_only:
            reward = ((q / self.scale).softmax(1) * reward).sum(1, keepdim=True).expand_as(reward)
        return q, reward

    def _by_action(self, states: Tensor) -> tuple[Tensor, Tensor]:
        return self.critic_tables(states) if self.mixed else super().forward(states)

    def logits(self, states: Tensor) -> Tensor:
        return self.raw_q(states) if self.mixed else super().logits(states)

    def at_actions(self, states: Tensor, actions: Tensor) -> dict[str, Tensor]:
        found = self.critic_at(states, actions) if self.mixed else super().at_actions(states, actions)
        found["implied_reward"], of_state = found["reward"], found.pop("state_reward")
        return found | {"reward": of_state} if self.state_only else found

    def implied_reward(self, states: Tensor) -> Tensor:
        """Q − βEV of the objective's own Q, anchor or none."""
        if not self.implied_weights.numel():
            if self.anchor is not None:
                raise ValueError("The implied reward is solved when a fit ends. Let this one run to its end.")
            return self._by_action(states)[1]
        return self.raw_q(states) + self.basis(states) @ self.implied_weights

    def describe(self) -> dict[str, Any]:
        findings: dict[str, Any] = {
            "identification": (
                "Nothing pins the reward down: the implied reward is one of many that explain the choices "
                "equally well, and it is unreliable away from the data. An anchor_action would identify it."
            )
        }
        if self.mixed:
            return findings | {"details": self.describe_critic()}
        if self.anchor_action is not None:
            findings = super().describe()
        findings["details"] = findings.get("details", self._details) | self._covered
        if self.utility is not None:
            findings["params"] = dict(
                zip(self.utility.names, self._project(self.utility).tolist(), strict=True)
            )
        return findings

    def _project(self, utility: Utility) -> Tensor:
        """Least squares of the reward on the utility's features, over the expert's rows."""
        rows = self.watched
        counts, (offset, features) = rows.counts(), utility.linearise(rows.states)
        moment = ((counts * (self(rows.states)[1] - offset))[..., None] * features).sum((0, 1))
        return solve_information(self.all_reduce(outer(counts, features)), self.all_reduce(moment))

    def _coverage(self, rows: Rows) -> dict[str, float]:
        grid = self._grid
        counts, available = (
            (rows.counts(), rows.available) if grid is None else (grid.counts(rows), grid.available)
        )
        return {
            "State coverage": float((counts.sum(1) > 0).double().mean()),
            "State-action coverage": float((counts > 0).sum() / available.sum()),
        }
