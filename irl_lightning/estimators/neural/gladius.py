"""GLADIUS: Kang, Yoganarasimhan and Jain (2025), a min-max between a Q-function and an expected value.

    min_Q max_EV  −E[log π(a|s)] + λ E[ 1{a = a*} ( (r* + βV(s′) − Q(s,a))² − β²(V(s′) − EV(s,a))² ) ]

The subtracted term takes the variance of V(s′) out of the squared TD error. The reward is Q − βEV.
"""

import torch
from torch import Tensor, nn

from irl_lightning.data import Rows
from irl_lightning.data.rows import at_next
from irl_lightning.dp import soft_value
from irl_lightning.estimators.common.arguments import Label, check_positive
from irl_lightning.estimators.common.choices import choice_loss
from irl_lightning.estimators.common.free_form import FreeForm
from irl_lightning.estimators.common.saddle import Saddle
from irl_lightning.estimators.common.stages import Player, Stage


def bellman_loss(
    q: Tensor,
    next_value: Tensor,
    expected_value: Tensor,
    anchor_reward: Tensor,
    share: Tensor,
    discount: float,
) -> Tensor:
    """The Bellman term over anchor rows [N]. V(s′) keeps its gradient in both squares."""
    td_error = anchor_reward + discount * next_value - q
    variance = discount**2 * (next_value - expected_value).square()
    return share @ (td_error.square() - variance)


class GLADIUS(FreeForm):
    """A reward of free form, from one action whose reward is known.

    Args:
        discount: β, at least 0 and below 1.
        anchor_action: The action whose reward is known.
        anchor_reward: Its reward: a number, or an expression in the state columns.
        scale: σ, the scale of the shocks.
        q: "neural", "linear", "tabular", or your own module from the standardised state to features.
        bellman_weight: λ, in units of the inverse variance of the TD error.
        shrink: End a neural fit by shrinking the reward toward a linear one, as far as the data allow.
        screen: Leave the state columns that show no sign of mattering out of a neural fit.
    """

    def __init__(
        self,
        *,
        discount: float,
        anchor_action: Label,
        anchor_reward: float | str = 0.0,
        scale: float = 1.0,
        q: str | nn.Module = "neural",
        bellman_weight: float = 0.5,
        shrink: bool = True,
        screen: bool = True,
    ) -> None:
        super().__init__(locals())
        self.bellman_weight = check_positive("bellman_weight", bellman_weight)
        if anchor_action is None:
            raise ValueError("GLADIUS needs an anchor_action: the action whose reward you know.")

    def stages(self) -> list[Stage]:
        players = [Player("q", self.q_net, self.q_loss)]
        if self.ev_net is not None:
            players.append(Player("ev", self.ev_net, self.ev_loss, iterations=8))
        return [self.q_descent("min-max", players, min_epochs=4), *self.finish(shrink=self.given["shrink"])]

    def q_loss(self, batch: Rows, share: Tensor) -> Tensor:
        """The objective as the Q-player meets it. The EV-player's ascent is `ev_loss`, over all rows."""
        assert self.anchor is not None
        rows, anchor_share = self.anchor_rows(batch, batch.weight / self.batch_mass)
        basis = self.at_epoch_start(rows)[1]
        q, features = self._unlevelled(rows.states, basis)
        # Descent would find the level of Q at a rate of (1 − β)², and against an EV that stood still the
        # objective has no minimum. So both last layers answer every full-batch move in closed form, and
        # each round of minibatches starts from their solution.
        if self.full_batch:
            self.saddle.solve(soft_value(q, rows.available, self.scale).detach(), features.detach())
        anchor_reward = q[:, self.anchor]
        q = q + (features @ self.saddle.level)[:, None]
        expected_value = (q[:, self.anchor] - anchor_reward + basis @ self.saddle.gap) / max(
            self.discount, 1e-12
        )
        bellman = bellman_loss(
            q[rows.index, self.anchor],
            at_next(soft_value(q, rows.available, self.scale), rows),
            expected_value[rows.index],
            anchor_reward[rows.index],
            anchor_share,
            self.discount,
        )
        bellman = bellman + self.prior_weight * self.saddle.penalty()
        choice = choice_loss(q, rows, share, self.scale) if rows is batch else self.choice_loss(batch, share)
        return choice + self._weight * bellman

    def _unlevelled(self, states: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
        """Q without its level βEV(s,a*), and the features in which the Q-player's level is linear."""
        assert self.anchor is not None
        logits, hidden = self.q_net.with_hidden(states)
        q = self.anchor_reward(states)[:, None] + self.scale * (logits - logits[:, [self.anchor]])
        return q, torch.cat([basis[:, : basis.shape[1] - 2 * hidden.shape[1]], hidden], 1)

    def refresh(self) -> None:
        super().refresh()
        assert self.anchor is not None and self._projection is not None
        rows, basis = self.model_rows(), self._projection.basis
        regression = self._projection.regressions[self.anchor]
        q, features = self._unlevelled(rows.states, basis)
        value, ev = soft_value(q, rows.available, self.scale), basis @ self.ev_weights[:, self.anchor]
        self.saddle = Saddle(regression, self.discount)
        self.saddle.solve(value, features)
        surprise = regression.at_next((value + self.discount * ev)[:, None])[:, 0] - ev[regression.index]
        variance = self.all_reduce(regression.weight @ surprise.square()) / regression.size
        self._weight = self.bellman_weight / (self.discount**2 * variance + self.scale**2)
