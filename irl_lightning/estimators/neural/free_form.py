"""A reward of free form, from networks of choices and of values, and the closed forms that may refine it.

Choices identify only the differences of Q between actions. With an anchor a*, whose reward r* is known,

    Q(s,a) = r*(s) + β EV(s,a*) + σ log(π(a|s) / π(a*|s))        r(s,a) = Q(s,a) − β EV(s,a)

One network gives the logits of π, and another gives EV. Once refined, EV is instead linear in a basis:
splines in the state, and the policy network's features. A table or a linear Q has only that form.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from irl_lightning.data import Rows
from irl_lightning.data.batch import Batch
from irl_lightning.dp import log_policy
from irl_lightning.estimators.neural.controls import ControlLearner
from irl_lightning.estimators.neural.value_checks import CHAIN_ROWS, Predictions, anchor_support
from irl_lightning.losses import cloning_loss
from irl_lightning.losses.terms import masked, taken
from irl_lightning.models.actions import Actions, DiscreteActions
from irl_lightning.nets.basis import Splines
from irl_lightning.nets.expression import StateFunction
from irl_lightning.nets.modes import evaluating
from irl_lightning.nets.tables import QTable
from irl_lightning.nets.values import PerAction
from irl_lightning.recipe import RECIPE
from irl_lightning.refine.last_layers import SHRUNK_WEIGHTS, LastLayers, Pieces
from irl_lightning.stats.likelihood import log_likelihood, outer
from irl_lightning.stats.projection import check_projection, check_transitions
from irl_lightning.stats.rare_anchor import check_anchor, rare_anchor_warnings

SPLINE_INPUTS = 512  # a wider state has no splines in its basis, and is not refined
REFINED_ACTIONS = 32
PROJECTED_ROWS, CLEAR_LEAD = 20_000, 5.0  # with such a lead in nats, the network's reward is not shrunk
REFINED_ROWS = 100_000  # beyond these, a sample makes the choices and a pass over all rows supplies the sums
PIECE_CELLS = 10_000_000  # rows × features × actions, of that sample and of each piece of the pass


class FreeForm(ControlLearner):
    """The network's own answer; or Q = gain · logits + basis @ q_weights, and EV = basis @ ev_weights."""

    transient: ClassVar[tuple[str, ...]] = ("_layers",)
    gain: Tensor
    q_weights: Tensor  # [p, A]; empty while the network's own answer stands
    ev_weights: Tensor  # [p, A]

    def set_anchor(self, action: Any, reward: float | str, shrink: bool, proportional: bool) -> None:
        """Store the anchor's action and reward, and check them against the other settings."""
        if np.ndim(action):  # a checkpoint holds plain values
            action = self.arguments["anchor_action"] = self.hparams["anchor_action"] = np.ravel(
                action
            ).tolist()
        self.anchor_action, self.anchor_formula = action, reward
        self.shrink, self.proportional = shrink, proportional
        if proportional and (action is None or not shrink or self.convex):
            raise ValueError(
                "proportional=True is imposed when a network's anchored reward is shrunk. It needs an "
                "anchor_action, shrink=True and a neural q."
            )

    # ---- Building

    def needed_columns(self) -> tuple[int, ...]:
        return self._anchor()[1].columns

    def _anchor(self) -> tuple[int | None, StateFunction]:
        label = self.anchor_action
        anchor = None if label is None else self.schema.action_index(label, "anchor_action")
        return anchor, StateFunction(self.anchor_formula, self.schema, "anchor_reward", anchor)

    def build(self) -> None:
        self.anchor = None
        self._use_own_answer()
        if self.schema.controls:
            self.build_controls()
            return
        super().build()
        self.anchor, self.anchor_reward = self._anchor()
        self.fixed = self.network.inputs if isinstance(self.network, QTable) else Splines(self.network.inputs)
        if not self.convex:
            self.build_values(PerAction(self.n_actions, self.anchor or 0))

    def action_space(self) -> Actions:
        return self.controls if self.schema.controls else DiscreteActions(self.anchor or 0)

    def policy_terms(self, batch: Batch) -> dict[str, Tensor]:
        # The closed form brings the other terms of a table or a linear Q to their minimum.
        if self.convex:
            return cloning_loss(self.network(batch.observations), batch)
        return super().policy_terms(batch)

    def _use_own_answer(self) -> None:
        self.register_empty("q_weights", "ev_weights")
        self.register_constant("gain", torch.ones((), dtype=torch.float64, device=self.device))

    def prepare(self, rows: Rows) -> None:
        check_transitions(rows)
        if self.schema.controls:
            if self.proportional:
                raise ValueError(
                    "proportional=True takes discrete actions, and these are continuous. Leave it out."
                )
            self.anchor_reward.check(rows.states)
            super().prepare(rows)
            return
        if self.anchor is not None:
            check_anchor(rows, self.schema, self.anchor, self.data.always_available[self.anchor])
            self.anchor_reward.check(rows.states)
        super().prepare(rows)
        if self.convex or self._has_splines:
            self.fixed.prepare(rows)
        if self.convex:
            check_projection(rows, self.known_basis(rows.states[:1]).shape[1], exact=self.tabular)
        if self.proportional:
            self._check_origin()
        self.keep_observed(rows)

    def _check_origin(self) -> None:
        with evaluating(self):
            origin = self.basis(torch.zeros(1, len(self.schema.state), dtype=torch.float64))
        if self.schema.categories or not origin.isfinite().all():
            raise ValueError(
                "proportional=True needs a state where every column is 0, and a category, or an "
                "anchor_reward that is not finite there, rules that out. Leave proportional out."
            )
        if not self.refines or origin.numel() * self.n_actions > SHRUNK_WEIGHTS:
            raise ValueError(
                "proportional=True is imposed when the reward is shrunk, which takes a table of few columns "
                "and actions, and no known transitions. Leave proportional out."
            )

    @property
    def _has_splines(self) -> bool:
        if self.schema.controls:
            return False
        return isinstance(self.fixed, Splines) and 0 < self.fixed.inputs.size <= SPLINE_INPUTS

    @property
    def refines(self) -> bool:
        return self.shrink and not self.convex and self._has_splines and self.n_actions <= REFINED_ACTIONS

    def begin(self) -> None:
        self._use_own_answer()
        self._details: dict[str, Any] = {}
        self._layers: LastLayers | None = None
        self._checked: dict[str, Any] = {}
        super().begin()
        self.refresh()

    # ---- Closed forms

    def flow(self, rows: Rows) -> Tensor:
        """V(s) − βEV(s,a*), on the rows' states."""
        log_anchor = log_policy(self.raw_q(rows.states), rows.available, self.scale)[:, self.anchor]
        return self.anchor_reward(rows.states) - self.scale * log_anchor

    def model_rows(self) -> Rows:
        """This rank's part of the transitions over which expectations are taken."""
        shard = self.data.shard
        size = REFINED_ROWS if shard.rows_in_all <= REFINED_ROWS or self.tabular else self._piece_rows()
        return shard.at_most(size).to(self.device)

    def _piece_rows(self) -> int:
        if not self.refines:
            return PROJECTED_ROWS
        weights = self.basis(self.seen_states[:1]).shape[1] * self.n_actions
        return min(PIECE_CELLS // min(weights, SHRUNK_WEIGHTS), REFINED_ROWS)

    def last_layers(self) -> LastLayers:
        """The regressions on the basis. A network's basis moves, so it asks only once training has ended."""
        if self._layers is None:
            rows = self.model_rows()
            rows = replace(rows, weight=rows.weight * self.rescale, held=rows.held * self.rescale)
            self._layers = LastLayers(rows, self.basis(rows.states), self.all_reduce, exact=self.tabular)
        return self._layers

    def leave_device(self) -> None:
        super().leave_device()
        self._layers = None

    def _pieces(self) -> Pieces | None:
        """All of this rank's rows, if `model_rows` are only a sample of them."""
        data = self.data
        if not data.sampled and data.n_train_rows <= REFINED_ROWS:
            return None

        def pieces() -> Iterator[tuple[Rows, Tensor]]:
            size = min(self._piece_rows(), PROJECTED_ROWS)
            for whole in (panel.as_rows() for panel in data.panels()) if data.sampled else [self.rows]:
                for start in range(0, len(whole), size):
                    rows = whole.take(slice(start, start + size)).to(self.device)
                    yield replace(rows, weight=rows.weight * self.rescale), self.basis(rows.states)

        return pieces

    def refresh(self) -> None:
        super().refresh()
        if self.convex:
            self.solve_expectations(None)

    def release(self) -> None:
        super().release()
        if self.has_values and self._held:
            self.schedule.position.held_choice = self.check_values().choice
        if self.refines:
            held = self._held_part()
            mass = self.all_reduce(held.weight.sum())
            self.schedule.position.held_loss = float(-mass * self.mean_log_likelihood([held]))

    def _held_part(self) -> Rows:
        rows = self.model_rows()
        return replace(rows, weight=rows.held * self.rescale).take(rows.held > 0).to(self.device)

    def _lead_over_splines(self) -> float:
        """The nats that the held-out choices lose when the reward gives way to its nearest sum of splines.

        The network's side is its score from before it trained on them.
        """
        held = self._held_part()
        rows = self.data.shard.at_most(PROJECTED_ROWS).to(self.device)
        basis, visits = self.known_basis(rows.states), rows.counts().sum(1)
        moments = self.all_reduce(basis.T @ (visits[:, None] * self._own(rows.states)[1]))
        weights = (
            torch.linalg.pinv(self.all_reduce(outer(visits, basis)), hermitian=True, rtol=1e-10) @ moments
        )
        q, reward = self._own(held.states)
        simple = q - reward + self.known_basis(held.states) @ weights
        fit = self.all_reduce(log_likelihood(simple, held.counts(), held.available, self.scale))
        return float(-fit) - self.schedule.position.held_loss if self._held else 0.0

    def solve(self) -> None:
        if self.has_values:
            self.refresh()
            self.settle_constant()
        self.refine()
        if self.has_values and self.anchor_action is not None:
            self._checked = self._value_findings()

    def refine(self) -> None:
        """The closed forms, which may replace the networks' own answer."""
        if self.convex:
            self.solve_expectations(self._pieces())
        elif self.refines:
            self._details = self._try_shrinking()
        elif self.shrink:
            limits = f"a table of at most {SPLINE_INPUTS} columns and {REFINED_ACTIONS} actions"
            needs = "discrete actions" if self.schema.controls else limits
            self._details = {"Refinement": f"none; it takes {needs}"}

    def _try_shrinking(self) -> dict[str, Any]:
        """Shrink the reward, unless the networks do better on the held-out ids, in choices or in values."""
        if self.proportional:
            return self._shrink() or {}
        if self._lead_over_splines() < CLEAR_LEAD:
            own = self.check_values()
            if own.share_of_ends > 0.5:  # the closed form regresses V(s′) itself, with all that noise in it
                return {"Refinement": "none; the network copes better with episodes that end by chance"}
            if details := self._shrink():
                if not self.check_values().is_worse_than(own):
                    return details
                self._use_own_answer()
                return {"Refinement": "none; it would raise the held-out Bellman error"}
        return {"Refinement": "none; the network alone does better"}

    def _value_findings(self) -> dict[str, Any]:
        """What the audit needs to know of the final values, and whether they count as converged."""
        check, schedule = self.check_values(), self.schedule
        found = check.to_plain() | {"held_out": bool(self._held)}
        refined = bool(self.q_weights.numel())
        if schedule.has_value_stages:
            settled = schedule.position.values_settled or (refined and self.finished)
        else:
            settled = refined or schedule.position.steps >= RECIPE.backups[0] * self.backup_steps
        if self._held:
            found["selection"] = self.selection_loss(check)
        if self.anchor is not None:
            found |= self._anchor_support()
        self.log_values(check)
        return {"values": found | {"settled": settled}, "converged": settled and not check.fails}

    def _anchor_support(self) -> dict[str, float]:
        share = float(self.seen_counts[:, self.anchor].sum() / self.seen_counts.sum())
        rows = self.data.shard.at_most(min(round(CHAIN_ROWS / max(share, 1e-3)), REFINED_ROWS))
        rows = rows.take(rows.has_next & (rows.action == self.anchor)).to(self.device)
        rows = replace(rows, weight=rows.weight * self.rescale)
        features = self.value_network.body.hidden(rows.states)
        return anchor_support(self, rows, features, share * self.mass_in_all * self.rescale)

    def solve_expectations(self, pieces: Pieces | None) -> None:
        """Solve Q(s,a*) = r* + βE[Q(s′,a*) − σ log π(a*|s′)] on the basis, then regress V(s′) on (s,a)."""
        assert self.anchor is not None
        self.ev_weights = self.last_layers().anchored(self.flow, self.anchor, self.discount, pieces)
        level = self._anchor_weights() + self.discount * self.ev_weights[:, self.anchor]
        self.q_weights = level[:, None].repeat(1, self.n_actions)

    def _anchor_weights(self) -> Tensor:
        """r* as weights on the basis."""
        weights = torch.zeros_like(self.last_layers().basis.sum(0))
        if self.anchor_reward.constant:
            weights[0] = self.anchor_reward(self.seen_states[:1])[0]
        else:
            weights[1] = self.scale
        return weights

    def _shrink(self) -> dict[str, Any] | None:
        """Refit the reward as a linear part plus those nonlinear parts that the evidence supports."""
        assert self.anchor is not None and isinstance(self.fixed, Splines)
        origin = self.basis(torch.zeros_like(self.seen_states[:1]))[0]
        groups, n_linear = [slice(1, 2), *self.fixed.groups(start=2)], 1 + len(self.fixed.linear)
        fit = self.last_layers().shrink(
            lambda rows: self._own(rows.states)[0] / self.scale,
            self._pieces(),
            anchor=self.anchor,
            anchor_weights=self._anchor_weights() / self.scale,
            origin=origin if self.proportional else None,
            linear=groups[:n_linear],
            nonlinear=groups[n_linear:],
            learned=[slice(groups[-1].stop, len(origin))],
            network_held=self.schedule.position.held_loss,
            discount=self.discount,
        )
        if fit is None and self.proportional:
            raise ValueError(
                "No reward that is 0 where every state column is 0 could be fitted to these choices. Leave "
                "proportional out."
            )
        if fit is None:
            return None
        q_weights, reward_weights, freedom = fit
        self.q_weights, self.gain = self.scale * q_weights.contiguous(), torch.zeros_like(self.gain)
        self.ev_weights = self.scale * (q_weights - reward_weights).contiguous() / max(self.discount, 1e-300)
        return {
            "Refinement": "shrunk toward a simple reward",
            "Effective parameters of the reward": round(freedom, 1),
        }

    # ---- Prediction, in the user's units

    def raw_q(self, states: Tensor) -> Tensor:
        """The network's logits, which are Q up to a function of the state."""
        return self.scale * self.to_logits(self.network(states))

    def known_basis(self, states: Tensor, *learned: Tensor) -> Tensor:
        """The constant, the anchor's reward and the fixed features, then any learned ones."""
        one = torch.ones_like(states[:, :1])
        varying = one * 0 if self.anchor_reward.constant else self.anchor_reward(states)[:, None] / self.scale
        return torch.cat([one, varying, self.fixed(states), *learned], 1)

    def basis(self, states: Tensor) -> Tensor:
        if self.convex:
            return self.known_basis(states)
        return self.known_basis(states, self.network.with_hidden(states)[1].double())

    def _own(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """Q and the reward as the networks have them."""
        q, expected = self.raw_q(states), self.scale * self.value_network.expected(self.value_network(states))
        if self.anchor is not None:
            anchor_q = self.anchor_reward(states) + self.discount * expected[:, self.anchor]
            q = q + (anchor_q - q[:, self.anchor])[:, None]
        return q, q - self.discount * expected

    def forward(self, states: Tensor) -> tuple[Tensor, Tensor]:
        if not self.q_weights.numel():
            return self._own(states)
        outputs, hidden = self.network.with_hidden(states)
        q, basis = self.scale * self.to_logits(outputs), self.known_basis(states, hidden.double())
        if self.anchor is not None:
            q = q - q[:, self.anchor : self.anchor + 1]
        q = self.gain * q + basis @ self.q_weights
        return q, q - self.discount * (basis @ self.ev_weights)

    def logits(self, states: Tensor) -> Tensor:
        return self.raw_q(states) if self.gain else self(states)[0]

    def answers(self, batch: Batch) -> Predictions:
        if self.schema.controls:
            return self.control_answers(batch)
        states, later = (self.schema.flatten(each) for each in (batch.observations, batch.next_observations))
        q, reward = (each / self.scale for each in FreeForm.forward(self, states))
        next_q, future = FreeForm.forward(self, later)[0] / self.scale, q - reward
        log_p = masked(q, batch.available).log_softmax(1)
        surprises = torch.nn.functional.one_hot(batch.actions, self.n_actions) - log_p.exp()
        logits = self.value_network(states, batch.actions).logits if self.design.ends else None
        return Predictions(
            reward=taken(reward, batch),
            future=taken(future, batch),
            anchor_future=future[:, self.anchor or 0],
            value=masked(q, batch.available).logsumexp(1),
            next_value=masked(next_q, batch.next_available).logsumexp(1),
            ending=0 * q[:, 0] if logits is None else (-logits).sigmoid(),
            log_policy=taken(log_p, batch),
            # The first is the future term's own contrast, which shows most plainly if that is too flat.
            contrasts=torch.cat([(surprises * future).sum(1, keepdim=True), surprises[:, 1:]], 1),
        )

    def describe(self) -> dict[str, Any]:
        if self.schema.controls:
            pinned = (
                f"An anchor pins the reward down: {self.anchor_action} is taken to pay {self.anchor_formula}."
            )
            found = {"identification": pinned, "details": self._details}
            return found | self.describe_anchor(self.watched) | self._checked
        assert self.anchor is not None
        label, rows = self.schema.actions[self.anchor], self.watched
        log_anchor = rows.at(
            rows.index,
            lambda states, available: log_policy(self.logits(states), available, self.scale)[:, self.anchor],
        )
        size, pays = self.mass_in_all * self.rescale, self.anchor_formula
        assumed = " The other actions are assumed to pay 0 where every state column is 0 (proportional=True)."
        return {
            "identification": f"An anchor pins the reward down: {label!r} is taken to pay {pays}."
            + assumed * self.proportional,
            "warnings": rare_anchor_warnings(rows, log_anchor, self.anchor, label, size, self.all_reduce),
            "details": self._details,
        } | self._checked
