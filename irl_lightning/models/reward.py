"""A reward of free form, from a network for the policy and another for the expected next value EV.

Choices identify only the differences of Q between actions. With an anchor a*, whose reward r* is known,

    V(s) = r*(s) − σ log π(a*|s) + β EV(s,a*)        r(s,a) = V(s) + σ log π(a|s) − β EV(s,a)

The part of V that does not look ahead, r* − σ log π(a*|s), is called the flow. Without an anchor, V is the
policy network's own, and all of it counts as flow.
"""

from collections.abc import Callable

from torch import Tensor, nn

from irl_lightning.data.batch import Batch, Observations
from irl_lightning.models.actions import Actions
from irl_lightning.nets.values import ValueNetwork


class RewardModel(nn.Module):
    """The two networks, and what an objective needs to know to train them. It answers in units of σ.

    Args:
        policy: Gives the outputs that `actions` reads.
        anchor_reward: Gives r*, a number or [N]. None if there is no anchor.
        squash: Applied to the policy network's outputs, for a method that bounds its Q.
    """

    def __init__(
        self,
        policy: nn.Module,
        values: ValueNetwork,
        actions: Actions,
        discount: float,
        anchor_reward: Callable[[Observations], Tensor | float] | None,
        squash: Callable[[Tensor], Tensor] = lambda outputs: outputs,
    ) -> None:
        super().__init__()
        self.policy, self.values, self.actions = policy, values, actions
        self.discount, self.anchor_reward, self.squash = discount, anchor_reward, squash

    @property
    def lookahead(self) -> float:
        """The multiple of EV(s,a*) in V(s)."""
        return 0.0 if self.anchor_reward is None else self.discount

    def log_policy(self, batch: Batch) -> Tensor:
        """The log probability or density [N] of the actions taken."""
        outputs = self.squash(self.policy(batch.observations))
        return self.actions.log_policy(outputs, batch.actions, batch.available)

    def flow(self, observations: Observations, available: Tensor | None) -> Tensor:
        """V(s) − lookahead · EV(s,a*), [N]."""
        outputs = self.squash(self.policy(observations))
        if self.anchor_reward is None:
            return self.actions.own_value(outputs, available)
        return self.anchor_reward(observations) - self.actions.log_anchor(outputs, available)
