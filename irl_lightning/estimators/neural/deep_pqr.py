"""Deep PQR: Geng, Nassif, Manzanares, Reppen and Sircar (2020). The policy, then Q, then the reward.

1. π̂ maximises the likelihood of the choices.
2. Q(s,a*) = r*(s) + βE[Q(s′,a*) − σ log π̂(a*|s′) | s,a*]     Q(s,a) = Q(s,a*) + σ log(π̂(a|s)/π̂(a*|s))
3. r(s,a) = Q(s,a) − βE[V(s′) | s,a]
"""

import torch
from torch import Tensor, nn

from irl_lightning.data import Rows
from irl_lightning.data.rows import at_next
from irl_lightning.dp import log_policy
from irl_lightning.estimators.common.arguments import Label
from irl_lightning.estimators.common.free_form import FreeForm
from irl_lightning.estimators.common.stages import Player, Stage


def anchor_target(
    q: Tensor, log_anchor: Tensor, anchor_reward: Tensor, rows: Rows, discount: float, scale: float
) -> Tensor:
    """Step 2's target for Q(s,a*) on each row, from Q(·,a*), log π(a*|·) and r* on the rows' states."""
    return anchor_reward[rows.index] + discount * at_next(q - scale * log_anchor, rows)


class DeepPQR(FreeForm):
    """A reward of free form, from one action whose reward is known, in three stages.

    Args:
        discount: β, at least 0 and below 1.
        anchor_action: The action whose reward is known.
        anchor_reward: Its reward: a number, or an expression in the state columns.
        scale: σ, the scale of the shocks.
        q: "neural", "linear", "tabular", or your own module from the standardised state to features.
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
        shrink: bool = True,
        screen: bool = True,
    ) -> None:
        super().__init__(locals())
        if anchor_action is None:
            raise ValueError("DeepPQR needs an anchor_action: the action whose reward you know.")

    def stages(self) -> list[Stage]:
        # Steps 2 and 3 are regressions. After every epoch `refresh` jumps to their fixed point in the last
        # layer, which fitted iteration would approach at rate β; the layers below train on its targets.
        policy = self.q_descent("policy", [Player("policy", self.q_net, self.choice_loss)])
        anchor_q = self.ev_descent("anchor_q", self.anchor_loss)
        return [policy, *anchor_q, *self.ev_descent("reward"), *self.finish(shrink=self.given["shrink"])]

    def anchor_loss(self, batch: Rows, share: Tensor) -> Tensor:
        """Step 2: regress the target on s, over the anchor rows."""
        assert self.ev_net is not None and self.anchor is not None
        batch, share = self.anchor_rows(batch, share)
        with torch.no_grad():
            q, anchor_reward = self.at_epoch_start(batch)[0], self.anchor_reward(batch.states)
            log_anchor = log_policy(q, batch.available, self.scale)[:, self.anchor]
            target = anchor_target(
                q[:, self.anchor], log_anchor, anchor_reward, batch, self.discount, self.scale
            )
            next_value = (target - anchor_reward[batch.index]) / max(self.discount, 1e-12)
        return self.ev_net.loss(next_value[:, None], batch, share)
