"""IQ-Learn's closed forms, which also give the implied reward and can use known transitions."""

from typing import Any

import torch
from torch import Tensor

from irl_lightning.data import Rows
from irl_lightning.data.rows import at_next
from irl_lightning.dp import soft_value
from irl_lightning.models.reward import RewardModel
from irl_lightning.refine.fit_rows import FitRows
from irl_lightning.refine.last_layers import Pieces
from irl_lightning.refine.refinement import Refinement
from irl_lightning.stats.likelihood import outer
from irl_lightning.stats.projection import identity_like


class ImpliedRefinement(Refinement):
    """A refinement that also solves for the implied reward Q − βEV of the objective's own Q.

    Args:
        known: Every known move, weighted by its chance, to take expectations with in place of the rows.
        replaces_values: Solve the values in closed form even if the model has a value network.
        free_level: Whether the objective lets Q have any level in each state, and prefers one.
    """

    def __init__(
        self,
        model: RewardModel,
        rows: FitRows,
        *,
        shrinks: bool,
        known: Rows | None,
        replaces_values: bool,
        free_level: bool,
    ) -> None:
        super().__init__(model, rows, shrinks=shrinks)
        self.known, self.replaces_values, self.free_level = known, replaces_values, free_level

    def run(self, held_loss: float, *, proportional: bool = False) -> dict[str, Any]:
        networks = self.model.values is not None
        if self.replaces_values:
            self.solve_values()
            return {"Refinement": "the expected value's last layer, in closed form"} if networks else {}
        details = super().run(held_loss, proportional=proportional)
        if networks and self.model.anchored:
            self._solve_implied()
        return details

    def sample(self) -> Rows:
        if self.known is None:
            return super().sample()
        return self.known.shard(*self.rows.data.place).to(self.rows.device)

    def solve_values(self, pieces: Pieces | None = None) -> None:
        if self.model.anchored:
            super().solve_values(pieces)
        level, ev_weights = self._solve_implied()
        if not self.model.anchored:
            solved = self.model.closed_form
            solved.q_weights, solved.ev_weights = (
                level[:, None].repeat(1, self.model.actions.size),
                ev_weights,
            )

    def _solve_implied(self) -> tuple[Tensor, Tensor]:
        """Return the weights of the level [p] that the objective would give Q, and of that Q's EV [p, A]."""
        model, layers = self.model, self.layers
        q = self.slots.spread(model.own_logits(layers.rows.states), layers.rows.states)
        level = self._best_level(q) if self.free_level else layers.basis.new_zeros(layers.basis.shape[1])
        value = soft_value(q, layers.rows.available, model.scale) + layers.basis @ level
        layers.projection.tune(value)
        ev_weights = layers.expect(value)
        model.closed_form.implied_weights = level[:, None] - model.discount * ev_weights
        return level, ev_weights

    def _best_level(self, q: Tensor) -> Tensor:
        """Return the weights of the function of the state that, added to Q, minimises E[r²].

        It leaves the policy alone, so only the faint penalty pulls on it, and descent would not find it.
        """
        basis, rows, projection = self.layers.basis, self.layers.rows, self.layers.projection
        discount, all_reduce = self.model.discount, self.rows.all_reduce
        value = soft_value(q, rows.available, self.model.scale)
        if self.known is None:
            reward = q[rows.index, rows.action] - discount * at_next(value, rows)
            slopes = basis[rows.index] - discount * at_next(basis, rows)
        else:  # the square is of the expectation, not of each successor's term
            expected = projection.expect(torch.cat([value[:, None], basis], 1))
            expected = (basis @ expected)[rows.action, rows.index]
            reward = q[rows.index, rows.action] - discount * expected[:, 0]
            slopes = basis[rows.index] - discount * expected[:, 1:]
        share = rows.weight * rows.has_next / all_reduce(rows.weight.sum())
        gram = all_reduce(outer(share, slopes))
        ridge = (1e-12 if projection.exact else 1e-6) * identity_like(gram)
        ridge[0, 0] = 0.0
        return -torch.linalg.solve(gram + ridge, all_reduce(slopes.T @ (share * reward)))
