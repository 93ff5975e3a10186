"""IQ-Learn: Garg, Chakraborty, Cundy, Song and Ermon (2021). One Q-function stands for policy and reward.

With the implied reward r(s,a) = Q(s,a) − βE[V(s′) | s,a], the two objectives over the expert's rows are

    chi2:    −E[Q(s,a) − V(s)] + E[r²] / (4α)
    simple:  −E[r] + (1 − β) E[V(s₀)]
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from irl_lightning.data import Grid, Rows, build_grid
from irl_lightning.data.rows import at_next
from irl_lightning.dp import soft_value
from irl_lightning.dp.limits import check_dense
from irl_lightning.estimators.common.arguments import Label, UtilityArgument, check_option, check_positive
from irl_lightning.estimators.common.free_form import FreeForm
from irl_lightning.estimators.common.stages import Player, Stage
from irl_lightning.nets.functions import Table, UtilityQ
from irl_lightning.nets.utility import Utility
from irl_lightning.stats.likelihood import outer, solve_information
from irl_lightning.stats.projection import Projection, check_projection, identity_like, known_rows

ALPHA_PER_ROW = 50.0  # the penalty then weighs as much as a normal prior of s.d. 10 on the reward
Q_BOUND = 30.0  # in units of σ


def chi2_loss(
    q: Tensor, value: Tensor, reward: Tensor, share: Tensor, has_next: Tensor, alpha: float
) -> Tensor:
    """Over rows [N]. A row without a successor has no implied reward, and counts only as a choice."""
    return share @ (value - q + has_next * reward.square() / (4 * alpha))


def simple_loss(reward: Tensor, share: Tensor, value: Tensor, start_share: Tensor, discount: float) -> Tensor:
    return -share @ reward + (1 - discount) * start_share @ value


class IQLearn(FreeForm):
    """A policy and one of the rewards that explain it; with an anchor, the anchored reward.

    Args:
        discount: β, at least 0 and below 1.
        q: "neural", "linear" (in the utility's features, or else in the state), "tabular", or your own
            module from the standardised state to features.
        objective: "chi2" or "simple".
        alpha: α of the chi2 objective. By default it grows with the rows, so that the penalty fades.
        anchor_action: An action whose reward is known. Without one the reward is the implied reward.
        anchor_reward: Its reward: a number, or an expression in the state columns.
        utility: An expression per action, linear in `parameters`, on which the reward is projected.
        parameters: The utility's parameters, by name.
        transitions: Known transitions to take expectations with; by default, the observed next states.
        screen: Leave the state columns that show no sign of mattering out of a neural fit.
        scale: σ, the scale of the shocks.
    """

    implied_weights: Tensor  # [p, A]: the implied reward is raw Q + basis @ implied_weights

    def __init__(
        self,
        *,
        discount: float,
        q: str | nn.Module = "neural",
        objective: str = "chi2",
        alpha: float | None = None,
        anchor_action: Label | None = None,
        anchor_reward: float | str = 0.0,
        utility: UtilityArgument | None = None,
        parameters: dict[str, float] | None = None,
        transitions: Any = None,
        screen: bool = True,
        scale: float = 1.0,
    ) -> None:
        super().__init__(locals())
        check_option("objective", objective, ["chi2", "simple"])
        self.screen = screen and utility is None and transitions is None  # those speak of every column
        self.simple = objective == "simple"
        self.alpha = None if alpha is None else check_positive("alpha", alpha)
        if self.simple and self.kind == "tabular":
            raise ValueError(
                "objective='simple' has no minimum over a free table: Q would grow without bound. "
                "Use objective='chi2', or q='linear' or 'neural'."
            )

    def build(self) -> None:
        super().build()
        self.register_buffer("implied_weights", self.q_weights.clone())
        self.utility = None
        if self.given["utility"] is not None:
            self.utility = Utility(self.given["utility"], self.given["parameters"], self.schema)
            if not self.utility.linear:
                raise ValueError(
                    "IQLearn needs a utility that is linear in its parameters; NFXP takes others."
                )
            if self.kind == "linear":
                self.q_net = UtilityQ(self.utility)  # type: ignore[assignment]

    def prepare(self, rows: Rows) -> None:
        self._grid: Grid | None = None
        if self.given["transitions"] is not None:
            self._grid = build_grid(self.given["transitions"], self.schema, rows)
        if self.utility is not None:
            self.utility.check(rows.states)
        super().prepare(rows)
        if self._grid is not None:
            self._known = known_rows(self._grid, rows)
            self.fixed.prepare(self._known)
            size = self.known_basis(rows.states[:1]).shape[1]
            check_projection(self._known, size, exact=self.tabular)
            moves = max(len(self._known), self._grid.available.numel())
            remedy = "Leave transitions out, to use the observed next states."
            check_dense("The basis on the known moves", {"moves": moves, "features": size}, remedy)
        if isinstance(self.q_net, Table):
            self.q_net.prepare(rows, at_frequencies=False)
        if isinstance(self.q_net, UtilityQ):
            self.q_net.prepare(rows)
        self._covered = self._coverage(self.data.train_rows)

    @property
    def streams(self) -> bool:
        return super().streams and (self.given["transitions"] is None or not self.data.sampled)

    def begin(self) -> None:
        if self._grid is not None:
            self._grid = replace(
                self._grid,
                states=self._grid.states.to(self.device),
                available=self._grid.available.to(self.device),
                transitions=self._grid.transitions.to(self.device),
            )
            self._known = self._known.shard(self.global_rank, self.trainer.world_size).to(self.device)
        super().begin()

    def stages(self) -> list[Stage]:
        descent = self.q_descent("q", [Player("q", self.q_net, self.q_loss)])
        if self.kind != "neural" or self.alpha is not None:  # the likelihood alone is not what is minimised
            descent.score = lambda rows, share: self.all_reduce(self.q_loss(rows, share))
        return [descent, *self.ev_descent("ev"), *self.finish()]

    def to_q(self, outputs: Tensor) -> Tensor:
        # The simple objective is linear in the level of Q, so a network would raise it for ever.
        bounded = self.simple and self.kind == "neural"
        return self.scale * (Q_BOUND * torch.tanh(outputs / Q_BOUND) if bounded else outputs)

    def q_loss(self, batch: Rows, share: Tensor) -> Tensor:
        q = self.raw_q(batch.states) / self.scale
        value = soft_value(q, batch.available, 1.0)
        q, has_next = q[batch.index, batch.action], batch.has_next
        if (grid := self._grid) is None:
            next_value = at_next(value, batch)
        else:
            grid_value = soft_value(self.raw_q(grid.states) / self.scale, grid.available, 1.0)
            next_value = grid.transitions.expect(grid_value)[
                grid.locate(batch.states)[batch.index], batch.action
            ]
            next_value, has_next = next_value * (batch.continues | ~has_next), torch.ones_like(has_next)
        reward, value = q - self.discount * next_value, value[batch.index]
        if not self.simple:
            alpha = self.alpha / self.scale if self.alpha else ALPHA_PER_ROW * self.mass_in_all * self.rescale
            return chi2_loss(q, value, reward, share, has_next, alpha)
        share, start_share = share * has_next, share * batch.first / batch.weight
        masses = self.all_reduce(torch.stack([share.sum(), start_share.sum()])).clamp(min=1e-300)
        return simple_loss(reward, share / masses[0], value, start_share / masses[1], self.discount)

    def model_rows(self) -> Rows:
        return super().model_rows() if self._grid is None else self._known

    def refresh(self) -> None:
        if self.anchor is None:
            projection = self.projection()
        else:
            super().refresh()
            assert self._projection is not None
            projection = self._projection
        rows = self.model_rows()
        q = self.raw_q(rows.states)
        level = self._best_level(projection, q)
        value = soft_value(q, rows.available, self.scale) + projection.basis @ level
        projection.tune(value)
        ev_weights = projection.expect(value[:, None])[..., 0].T.contiguous()
        self.implied_weights = level[:, None] - self.discount * ev_weights
        if self.anchor is None:
            self.q_weights, self.ev_weights = level[:, None].repeat(1, q.shape[1]), ev_weights
            self._remember(value)

    def _best_level(self, projection: Projection, q: Tensor) -> Tensor:
        """The function of the state that, added to Q, minimises E[r²].

        It leaves the policy alone, so only the faint penalty pulls on it, and descent would not find it.
        """
        basis, rows = projection.basis, self.model_rows()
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
        share = rows.weight * rows.has_next / self.mass
        gram = self.all_reduce(outer(share, slopes))
        ridge = (1e-12 if projection.exact else 1e-6) * identity_like(gram)
        ridge[0, 0] = 0.0
        return -torch.linalg.solve(gram + ridge, self.all_reduce(slopes.T @ (share * reward)))

    def implied_reward(self, states: Tensor) -> Tensor:
        """Q − βEV of the objective's own Q, anchor or none."""
        return self.raw_q(states) + self.basis(states) @ self.implied_weights

    def describe(self) -> dict[str, Any]:
        findings: dict[str, Any] = {
            "identification": (
                "Nothing pins the reward down: the implied reward is one of many that explain the choices "
                "equally well, and it is unreliable away from the data. An anchor_action would identify it."
            )
        }
        if self.anchor is not None:
            findings = super().describe()
        findings["details"] = findings.get("details", {}) | self._covered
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
