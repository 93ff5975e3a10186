"""How the estimators of a free-form reward are fitted: an anchor, and last layers in closed form.

Choices identify only the differences of Q between actions. With an anchor a*, whose reward r* is known,

    Q(s,a) = r*(s) + β EV(s,a*) + σ log(π(a|s) / π(a*|s))        r(s,a) = Q(s,a) − β EV(s,a)

and EV is linear in a basis: splines in the state, and the hidden features of the networks.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from irl_lightning.data import Rows
from irl_lightning.dp import log_policy, soft_value
from irl_lightning.estimators.common.choices import policy_loss
from irl_lightning.estimators.common.free_q import FreeQ
from irl_lightning.estimators.common.next_value import regression_descent
from irl_lightning.estimators.common.q_function import prepare_q
from irl_lightning.estimators.common.stages import ClosedForm, Descent, Loss, Player, Stage
from irl_lightning.nets.basis import Splines
from irl_lightning.nets.functions import Network, Table
from irl_lightning.refine.shrinkage import Shrinkage
from irl_lightning.refine.whole_pass import WholeShrinkage, anchored_ev
from irl_lightning.stats.projection import Projection, check_projection, check_transitions
from irl_lightning.stats.rare_anchor import FEW, WIDE

RARE_ANCHOR = 0.001
SAMPLE_ROWS = 8_000


class FreeForm(FreeQ):
    """Fits the networks by descent, and the last layers in closed form."""

    @property
    def streams(self) -> bool:
        return not (self.tabular and self.data.sampled)

    def prepare(self, rows: Rows) -> None:
        check_transitions(rows)
        if self.anchor is not None:
            self._check_anchor(rows)
        joint = None
        if self.given.get("shrink") and self.ev_net is not None:
            joint = "Set shrink=False, or merge rare actions."
            # The networks' features may be too many by themselves, which is known before any work.
            check_projection(rows, 2 * self.ev_net.network.width, exact=False, joint=joint)
        if isinstance(self.q_net, Network | Table):
            rows = prepare_q(self, self.q_net, rows, screen=self.screen, needed=self.anchor_reward.columns)
        self.fixed.prepare(rows)
        with torch.no_grad():
            check_projection(rows, self.basis(rows.states[:1]).shape[1], exact=self.tabular, joint=joint)
        self.keep_observed(rows)
        self._projection: Projection | None = None
        self._sample: Rows | None = None
        if len(rows) > 2 * SAMPLE_ROWS:
            by_action = [(rows.has_next & (rows.action == a)).nonzero()[:, 0] for a in rows.action.unique()]
            spread = [chosen[:: 1 + len(chosen) * len(by_action) // SAMPLE_ROWS] for chosen in by_action]
            self._sample = rows.take(torch.cat(spread)).shard(self.global_rank, self.trainer.world_size)
        self._shrunk: dict[str, Any] = {}
        self._rows_sampled = len(self.data.panel) if self.data.sampled else 0

    def begin(self) -> None:
        self._sample = None if self.full_batch or self._sample is None else self._sample.to(self.device)
        self.refresh()

    def _check_anchor(self, rows: Rows) -> None:
        label = self.given["anchor_action"]
        if not (rows.has_next & (rows.action == self.anchor)).any():
            raise ValueError(
                f"anchor_action {label!r} is never taken in a training row whose outcome is observed, so it "
                "cannot pin the reward down. Choose an action that is taken."
            )
        assert self.anchor is not None
        if not self.data.always_available[self.anchor]:
            closed = rows.states[~rows.available[:, self.anchor]]
            state = self.schema.describe(closed[0]) if len(closed) else "some states"
            raise ValueError(
                f"anchor_action {label!r} is unavailable at {state}. An anchor must be available in "
                "every state; choose another action."
            )
        self.anchor_reward.check(rows.states)

    # ---- Closed forms

    def model_rows(self) -> Rows:
        """The transitions over which expectations are taken; while many rows train, a sample of them."""
        return self.rows if self._sample is None else self._sample

    def _finish(self, shrinks: bool) -> dict[str, Tensor]:
        if self._sample is not None:
            self._projection, self._sample = None, None
            self.refresh()
        self._shrunk = {"Rows behind the last layers": self._rows_sampled} if self._rows_sampled else {}
        shrunk = shrinks and self._shrink()
        if self._passes and self.anchor is not None:
            del self._shrunk["Rows behind the last layers"]
            if not shrunk:
                assert self._projection is not None
                self._anchor_to(
                    anchored_ev(
                        self._projection, self.rows, self._pieces, self._flow, self.anchor, self.discount
                    )
                )
        return {}

    @property
    def _passes(self) -> bool:
        """Whether the last layers are worth a pass over the stream: not if the networks were cut short."""
        return self.data.sampled and not isinstance(self.course.current, Descent)

    def _pieces(self) -> Iterator[tuple[Rows, Tensor]]:
        for panel in self.data.panels():
            rows = panel.as_rows().to(self.device)
            yield replace(rows, weight=rows.weight * self.rescale), self.basis(rows.states)

    def projection(self) -> Projection:
        if self._projection is None or self.ev_net is not None:
            rows = self.model_rows()
            weight = rows.weight * self.rescale
            self._projection = Projection(
                self.basis(rows.states), rows, weight, self.all_reduce, exact=self.tabular
            )
        return self._projection

    def _anchor_weights(self, basis: Tensor) -> Tensor:
        """r* as weights on the basis."""
        weights = basis.new_zeros(basis.shape[1])
        if self.anchor_reward.constant:
            weights[0] = self.anchor_reward(self.seen_states[:1])[0]
        else:
            weights[1] = self.scale
        return weights

    def refresh(self) -> None:
        """Solve Q(s,a*) = r* + βE[Q(s′,a*) − σ log π(a*|s′)], then regress V(s′) on (s,a)."""
        assert self.anchor is not None
        rows, projection = self.model_rows(), self.projection()
        value = flow = self._flow(rows)
        for _ in range(1 if projection.exact else 2):  # the ridge depends on V, and V on the ridge
            projection.tune(value)
            anchor_ev = projection.repeat(self.anchor, flow, self.discount)
            value = flow + self.discount * (projection.basis @ anchor_ev)
        ev_weights = projection.expect(value[:, None])[..., 0].T.contiguous()
        ev_weights[:, self.anchor] = anchor_ev
        self._anchor_to(ev_weights)
        self._remember(value)

    def _flow(self, rows: Rows) -> Tensor:
        """V(s) − βEV(s,a*), on the rows' states."""
        log_anchor = log_policy(self.raw_q(rows.states), rows.available, self.scale)[:, self.anchor]
        return self.anchor_reward(rows.states) - self.scale * log_anchor

    def _anchor_to(self, ev_weights: Tensor) -> None:
        level = self._anchor_weights(ev_weights.T) + self.discount * ev_weights[:, self.anchor]
        self.ev_weights, self.q_weights = ev_weights, level[:, None].repeat(1, ev_weights.shape[1])
        self.gain = torch.ones_like(self.gain)

    def _remember(self, value: Tensor) -> None:
        """Fix the target of the EV-network, whose training moves the basis under the last layers."""
        if self.ev_net is not None:
            self.ev_net.rescale(value[:, None], self.model_rows(), self.all_reduce)
        self.freeze_target()
        self._seen: tuple[Rows, Tensor, Tensor] | None = None

    def _shrink(self) -> bool:
        """Refit the reward as a linear part plus those nonlinear parts that the evidence supports."""
        assert self.anchor is not None and isinstance(self.fixed, Splines)
        rows, projection = self.rows, self._projection
        assert projection is not None
        groups = [slice(1, 2), *self.fixed.groups(start=2)]
        assert self.ev_net is not None
        size, width = projection.basis.shape[1], self.ev_net.network.width
        origin = self.basis(torch.zeros_like(self.seen_states[:1]))[0]
        kind: Any = Shrinkage
        if self._passes:

            def network_q(rows: Rows, basis: Tensor) -> Tensor:
                return self._read(basis, self.raw_q(rows.states))[0] / self.scale

            kind = partial(WholeShrinkage, rows=rows, pieces=self._pieces, network_q=network_q)
        problem = kind(
            projection,
            counts=rows.counts() * self.rescale,
            available=rows.available,
            anchor=self.anchor,
            anchor_weights=self._anchor_weights(projection.basis) / self.scale,
            origin=origin if origin.isfinite().all() and not self.schema.categories else None,
            linear=groups[: 1 + len(self.fixed.linear)],
            nonlinear=groups[1 + len(self.fixed.linear) :],
            learned=[slice(size - 2 * width, size - width), slice(size - width, size)],
            held=rows.counts(rows.held) * self.rescale,
            network_held=self._policy_descent.progress.held,
            discount=self.discount,
            all_reduce=self.all_reduce,
        )
        fit = problem.fit(self._read(projection.basis, self.raw_q(rows.states))[0] / self.scale)
        if fit is None:
            self._shrunk["Shrinkage"] = "not used; the network alone does better"
            return False
        q_weights, reward_weights, freedom = fit
        self.q_weights = self.scale * q_weights.contiguous()
        self.ev_weights = self.scale * (q_weights - reward_weights).contiguous() / max(self.discount, 1e-300)
        self.gain = torch.zeros_like(self.gain)
        self._shrunk["Effective parameters of the reward"] = round(freedom, 1)
        return True

    # ---- Stages

    def choice_loss(self, batch: Rows, share: Tensor) -> Tensor:
        return policy_loss(self.raw_q, batch, share, self.scale)

    def choice_score(self, rows: Rows, share: Tensor) -> Tensor:
        return self.all_reduce(self.choice_loss(rows, share))

    @torch.no_grad()
    def at_epoch_start(self, batch: Rows) -> tuple[Tensor, Tensor]:
        """Q and the basis on the batch's states, as they stood at the start of the epoch."""
        if self._seen is None or self._seen[0] is not batch:
            with self.full_precision():  # the last layers amplify any rounding of their basis
                basis, raw_q = self.target._basis_and_raw_q(batch.states)
                self._seen = batch, self.target._read(basis, raw_q)[0], basis
        return self._seen[1:]

    def ev_loss(self, batch: Rows, share: Tensor) -> Tensor:
        """The regression of V(s′) on (s,a), over all rows."""
        assert self.ev_net is not None
        if self.full_batch:
            value = soft_value(self.at_epoch_start(batch)[0], batch.available, self.scale)[batch.next_index]
        else:
            with torch.no_grad(), self.full_precision():
                value = batch.at(
                    batch.next_index,
                    lambda states, available: soft_value(self.target(states)[0], available, self.scale),
                )
        return self.ev_net.loss((value * batch.continues)[:, None], batch, share)

    def anchor_rows(self, batch: Rows, weight: Tensor) -> tuple[Rows, Tensor]:
        """The rows for a term that only the anchor has, and their weights. A full batch is kept whole."""
        anchored = batch.has_next & (batch.action == self.anchor)
        if self.full_batch:
            return batch, weight * anchored
        chosen = anchored.nonzero()[:, 0]
        return batch.take(chosen), weight[chosen]

    def q_descent(self, name: str, players: list[Player], **options: Any) -> Descent:
        if self.kind != "neural":  # a convex problem: nothing to overfit by training on
            options |= {"hold_out": False, "tolerance": 1e-11 * self.size, "max_epochs": 100}
        self._policy_descent = Descent(name, players, self.choice_score, self.refresh, **options)
        return self._policy_descent

    def ev_descent(self, name: str, loss: Loss | None = None) -> list[Stage]:
        if self.ev_net is None:
            return []
        player = Player(name, self.ev_net, loss or self.ev_loss)
        return [regression_descent(player, self, self.refresh)]

    def finish(self, *, shrink: bool = False) -> list[Stage]:
        return [ClosedForm("last layers", partial(self._finish, shrink and self.kind == "neural"))]

    def describe(self) -> dict[str, Any]:
        assert self.anchor is not None
        label, rows = self.schema.actions[self.anchor], self.watched
        log_anchor = log_policy(self.logits(rows.states), rows.available, self.scale)[:, self.anchor]
        rarely = (log_anchor.exp() < RARE_ANCHOR)[rows.index]
        weight = rows.weight * rarely
        sums = torch.stack([weight.sum(), weight[rows.action == self.anchor].sum(), rows.weight.sum()])
        rare, taken, mass = self.all_reduce(sums).tolist()
        # With enough rows, even so small a probability is well measured.
        rare, few = rare / mass, taken / mass * self.mass_in_all * self.rescale < FEW
        warning = (
            f"The anchor {label!r} has a probability below {RARE_ANCHOR:g} in {rare:.0%} of the rows. "
            "The reward there rests on extrapolation."
        )
        return {
            "identification": (
                f"An anchor pins the reward down: {label!r} is taken to pay {self.given['anchor_reward']}."
            ),
            "warnings": [warning] if rare > WIDE and few else [],
            "details": dict(self._shrunk),
        }
