"""GLADIUS: Kang, Yoganarasimhan and Jain (2025), a min-max between a Q-function and an expected value.

    min_Q max_EV  −E[log π(a|s)] + λ E[ 1{a = a*} ( (r* + βV(s′) − Q(s,a))² − β²(V(s′) − EV(s,a))² ) ]

The subtracted term takes the variance of V(s′) out of the squared TD error. The reward is Q − βEV.
"""

import torch
from torch import Tensor, nn

from irl_lightning.data import Rows
from irl_lightning.dp import log_policy, soft_value
from irl_lightning.estimators.arguments import Label, check_positive
from irl_lightning.estimators.free_form import FreeForm, choice_loss
from irl_lightning.estimators.next_value import at_next
from irl_lightning.estimators.projection import identity_like
from irl_lightning.estimators.stages import Player, Stage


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
            False gives the paper's estimator.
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
    ) -> None:
        super().__init__(locals())
        self.bellman_weight = check_positive("bellman_weight", bellman_weight)
        if anchor_action is None:
            raise ValueError("GLADIUS needs an anchor_action: the action whose reward you know.")

    def stages(self) -> list[Stage]:
        players = [Player("q", self.q_net, self.q_loss)]
        if self.ev_net is not None:
            players.append(Player("ev", self.ev_net, self.ev_loss))
        return [self.q_descent("min-max", players, min_epochs=4), *self.shrinkage()]

    def q_loss(self, batch: Rows, share: Tensor) -> Tensor:
        """The objective, as the Q-player meets it."""
        assert self.anchor is not None
        q, features = self._unlevelled(batch.states)
        # Gradient descent would find the level of Q at a rate of (1 − β)², and against an EV that stood
        # still the objective has no minimum. So both last layers answer every full-batch move in closed
        # form, and each epoch of minibatches starts from their solution.
        if self.full_batch:
            self._solve_last_layers(q.detach(), features.detach())
        q = q + (features @ self._level)[:, None]
        anchored = batch.has_next & (batch.action == self.anchor)
        here = batch.index[anchored]
        anchor_q, anchor_reward = q[here, self.anchor], self.anchor_reward(batch.states)[here]
        next_value = at_next(soft_value(q, batch.available, self.scale), batch)[anchored]
        tests = self._tests if self.full_batch else self._test_functions(batch.states[here])
        expected_value = (anchor_q - anchor_reward + tests @ self._gap) / max(self.discount, 1e-12)
        weight = batch.weight / self.total(batch.weight.sum())
        bellman = bellman_loss(
            anchor_q, next_value, expected_value, anchor_reward, weight[anchored], self.discount
        )
        bellman = bellman + self._ridge * self._level[1:].square().sum() / self.trainer.world_size
        return choice_loss(q, batch, share, self.scale) + self.bellman_weight / self._variance * bellman

    def _unlevelled(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """Q without its level βEV(s,a*), and the features in which the Q-player's level is linear."""
        assert self.anchor is not None
        logits, hidden = self.q_net.with_hidden(states)
        q = self.anchor_reward(states)[:, None] + self.scale * (logits - logits[:, [self.anchor]])
        return q, torch.cat([self.known_basis(states), hidden], 1)

    @torch.no_grad()
    def _test_functions(self, states: Tensor) -> Tensor:
        """The EV-player's features at the start of the epoch, orthonormal over the anchor rows."""
        basis = self.target.basis(states)
        return torch.cat([basis[:, :1] * self._unit, (basis[:, 1:] - self._mean) @ self._whiten], 1)

    def _solve_last_layers(self, q: Tensor, features: Tensor) -> None:
        """The saddle point in the level of Q and in βEV − (Q − r*), the gap that the EV-player opens."""
        rows, anchored = self.rows, self._anchored
        here = rows.index[anchored]
        next_value = at_next(soft_value(q, rows.available, self.scale), rows)[anchored]
        slopes = features[here] - self.discount * at_next(features, rows)[anchored]
        system = torch.cat([self.discount * next_value[:, None], slopes], 1)
        system = self.total(self._tests.T @ (rows.weight[anchored, None] / self.mass * system))
        target, matrix = system[:, 0], system[:, 1:]
        ridge = self._ridge * identity_like(matrix.T)
        ridge[0, 0] = 0.0
        self._level = torch.linalg.solve(matrix.T @ matrix + ridge, matrix.T @ target)
        self._gap = target - matrix @ self._level

    def refresh(self) -> None:
        super().refresh()
        assert self.anchor is not None and self._projection is not None
        rows, regression = self.rows, self._projection.regressions[self.anchor]
        self._anchored = rows.has_next & (rows.action == self.anchor)
        firm = regression.variances > regression.ridge.clamp(min=1e-12 * regression.size)
        self._mean, self._unit = regression.mean, (self.size / regression.size).sqrt()
        self._whiten = regression.axes[:, firm] * (self.size / regression.variances[firm]).sqrt()
        self._tests = self._test_functions(rows.states[rows.index[self._anchored]])
        self._ridge = regression.ridge.clamp(min=1e-12 * self.size) / self.size

        q, _ = self(rows.states)
        value = q[:, self.anchor] - self.scale * log_policy(q, rows.available, self.scale)[:, self.anchor]
        td_error = (
            self.discount * at_next(value, rows)
            + (self.anchor_reward(rows.states) - q[:, self.anchor])[rows.index]
        )
        variance = self.total(regression.weight @ td_error[self._anchored].square()) / regression.size
        self._variance = variance + self.scale**2
        self._solve_last_layers(*self._unlevelled(rows.states))
