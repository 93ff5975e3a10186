"""Refinement replaces the values of a trained reward model by last layers that are solved in closed form.

A table or a linear Q has no value network, and always gets its values so. A network's reward is instead
shrunk toward a simple one, and only if the held-out ids favour that in the choices and in the values.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from irl_lightning.data import Rows
from irl_lightning.dp import log_policy
from irl_lightning.models.reward import RewardModel
from irl_lightning.nets.basis import Splines
from irl_lightning.refine.fit_rows import FitRows
from irl_lightning.refine.last_layers import SHRUNK_WEIGHTS, LastLayers, Pieces
from irl_lightning.refine.value_checks import check_values
from irl_lightning.stats.likelihood import log_likelihood, outer

SPLINE_INPUTS = 512  # a wider state has no splines in its basis, and is not refined
REFINED_ACTIONS = 32
PROJECTED_ROWS, CLEAR_LEAD = 20_000, 5.0  # with such a lead in nats, the network's reward is not shrunk
REFINED_ROWS = 100_000  # beyond these, a sample makes the choices and a pass over all rows supplies the sums
PIECE_CELLS = 10_000_000  # rows × features × actions, of that sample and of each piece of the pass


def has_splines(model: RewardModel) -> bool:
    fixed = model.closed_form and model.closed_form.fixed
    return isinstance(fixed, Splines) and 0 < fixed.inputs.size <= SPLINE_INPUTS


def refinement_obstacle(model: RewardModel) -> str | None:
    """Say why a network's reward cannot be refined, or return None if it can."""
    if model.closed_form is None:
        return "it takes discrete actions"
    if not has_splines(model) or model.actions.size > REFINED_ACTIONS:
        return f"it takes a table of at most {SPLINE_INPUTS} columns and {REFINED_ACTIONS} actions"
    return None


class Refinement:
    """The closed forms of one fit. They write their answer into the model's `closed_form`.

    Args:
        shrinks: Whether a network's reward is to be shrunk, which limits the size of the sample.
    """

    def __init__(self, model: RewardModel, rows: FitRows, *, shrinks: bool) -> None:
        self.model, self.rows, self.shrinks = model, rows, shrinks
        self.slots = model.closed_form.slots
        self.tabular = not isinstance(model.closed_form.fixed, Splines)
        self._origin = torch.zeros(1, len(model.schema.state), dtype=torch.float64, device=rows.device)

    def run(self, held_loss: float, *, proportional: bool = False) -> dict[str, Any]:
        """Refine the model at the end of a fit, and return what the summary should say of that.

        Args:
            held_loss: The nats that the held-out choices cost the policy network before it trained on them.
            proportional: Assume that every action but the anchor pays 0 where every state column is 0.
        """
        if self.model.values is None:
            self.solve_values(self._pieces())
            return {}
        if not self.shrinks:
            return {}
        if proportional:
            if details := self._shrink(held_loss, proportional=True):
                return details
            raise ValueError(
                "No reward that is 0 where every state column is 0 could be fitted to these choices. Leave "
                "proportional out."
            )
        if self._lead_over_splines(held_loss) < CLEAR_LEAD:
            own = check_values(self.model, self.rows)
            if own.share_of_ends > 0.5:  # the closed form regresses V(s′) itself, with all that noise in it
                return {"Refinement": "none; the network copes better with episodes that end by chance"}
            if details := self._shrink(held_loss, proportional=False):
                if not check_values(self.model, self.rows).is_worse_than(own):
                    return details
                self.model.closed_form.clear()
                return {"Refinement": "none; it would raise the held-out Bellman error"}
        return {"Refinement": "none; the network alone does better"}

    # ---- The rows

    def sample(self) -> Rows:
        """Return this rank's part of the transitions over which expectations are taken."""
        whole = self.rows.data.shard.rows_in_all <= REFINED_ROWS or self.tabular
        return self.rows.sample(REFINED_ROWS if whole else self._piece_rows())

    def held_rows(self) -> Rows:
        """Return the held-out part of `sample`, weighted in counts."""
        rows = self.sample()
        return replace(rows, weight=rows.held * self.rows.rescale).take(rows.held > 0)

    def _piece_rows(self) -> int:
        if not self.shrinks:
            return PROJECTED_ROWS
        weights = self.model.basis(self._origin).shape[1] * self.slots.size
        return min(PIECE_CELLS // min(weights, SHRUNK_WEIGHTS), REFINED_ROWS)

    def _pieces(self) -> Pieces | None:
        """Return a pass over all of this rank's rows, if `sample` does not hold them all."""
        data = self.rows.data
        if not data.sampled and data.n_train_rows <= REFINED_ROWS:
            return None

        def pieces() -> Iterator[tuple[Rows, Tensor]]:
            size = min(self._piece_rows(), PROJECTED_ROWS)
            for whole in (panel.as_rows() for panel in data.panels()) if data.sampled else [data.shard.rows]:
                for start in range(0, len(whole), size):
                    rows = whole.take(slice(start, start + size)).to(self.rows.device)
                    yield self.slots.recode(self.rows.in_counts(rows)), self.model.basis(rows.states)

        return pieces

    @cached_property
    def layers(self) -> LastLayers:
        """The regressions on the basis. A network's basis moves, so it needs them only once training ends."""
        rows = self.slots.recode(self.rows.in_counts(self.sample()))
        return LastLayers(rows, self.model.basis(rows.states), self.rows.all_reduce, exact=self.tabular)

    # ---- The values of a given policy

    def solve_values(self, pieces: Pieces | None = None) -> None:
        """Solve Q(s,a*) = r* + βE[Q(s′,a*) − σ log π(a*|s′)] on the basis, then regress V(s′) on (s,a)."""
        model, solved = self.model, self.model.closed_form
        anchors = self.slots.anchored
        solved.ev_weights = self.layers.anchored(self._flow, anchors, model.discount, pieces)
        levels = self._anchor_weights()[:, None] + model.discount * solved.ev_weights[:, anchors]
        solved.q_weights = levels[:, :1].repeat(1, self.slots.size)
        solved.q_weights[:, anchors] = levels

    def _flow(self, rows: Rows) -> Tensor:
        """Return V(s) − βEV(s,a*) in the user's units, on the states of rows that are coded by slots."""
        model = self.model
        logits = self.slots.spread(model.own_logits(rows.states), rows.states)
        log_anchor = log_policy(logits, rows.available, model.scale)[:, self.slots.anchored].amax(1)
        return model.anchor_reward(rows.states) - model.scale * log_anchor

    def _anchor_weights(self) -> Tensor:
        """Return the anchor's reward as weights on the basis."""
        weights, number = torch.zeros_like(self.layers.basis.sum(0)), self.model.anchor_reward.number
        if number is None:
            weights[1] = self.model.scale
        else:
            weights[0] = self.model.anchor_reward(self._origin)[0]
        return weights

    # ---- Shrinkage

    def _lead_over_splines(self, held_loss: float) -> float:
        """Return the nats that the held-out choices lose when the reward gives way to a sum of splines."""
        if not self.rows.held:
            return 0.0
        model, held, rows = self.model, self.held_rows(), self.rows.sample(PROJECTED_ROWS)
        basis, visits, all_reduce = model.known_basis(rows.states), rows.counts().sum(1), self.rows.all_reduce
        moments = all_reduce(basis.T @ (visits[:, None] * model.own_answer(rows.states)[1]))
        weights = torch.linalg.pinv(all_reduce(outer(visits, basis)), hermitian=True, rtol=1e-10) @ moments
        q, reward = model.own_answer(held.states)
        simple = q - reward + model.known_basis(held.states) @ weights
        return (
            float(-all_reduce(log_likelihood(simple, held.counts(), held.available, model.scale))) - held_loss
        )

    def _shrink(self, held_loss: float, *, proportional: bool) -> dict[str, Any] | None:
        """Refit the reward as a linear part plus those nonlinear parts that the evidence supports."""
        model, solved = self.model, self.model.closed_form
        origin = model.basis(self._origin)[0]
        groups, n_linear = [slice(1, 2), *solved.fixed.groups(start=2)], 1 + len(solved.fixed.linear)
        fit = self.layers.shrink(
            lambda rows: self.slots.spread(model.own_answer(rows.states)[0], rows.states) / model.scale,
            self._pieces(),
            anchors=self.slots.anchored,
            anchor_weights=self._anchor_weights() / model.scale,
            origin=origin if proportional else None,
            linear=groups[:n_linear],
            nonlinear=groups[n_linear:],
            learned=[slice(groups[-1].stop, len(origin))],
            network_held=held_loss,
            discount=model.discount,
        )
        if fit is None:
            return None
        q_weights, reward_weights, freedom = fit
        solved.q_weights, solved.gain = model.scale * q_weights.contiguous(), torch.zeros_like(solved.gain)
        solved.ev_weights = (
            model.scale * (q_weights - reward_weights).contiguous() / max(model.discount, 1e-300)
        )
        return {
            "Refinement": "shrunk toward a simple reward",
            "Effective parameters of the reward": round(freedom, 1),
        }
