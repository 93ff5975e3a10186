"""The reward model of a causal language model, whose logits are Q.

A token leads to one next state for sure, so the reward of a chosen token is Q(s,a) − βV(s′) with no
expectation to learn. If stopping has a known reward r*, then V(s) = r* − log π(stop|s), and that pins every
other token's reward down. Without such an anchor, V(s) is the log-sum-exp of the logits.
"""

from typing import NamedTuple

from torch import Tensor, nn

from irl_lightning.data.tokens.sequences import TokenBatch
from irl_lightning.nets.language import logits_of


class TokenScores(NamedTuple):
    """What the model says of the N scored tokens of a batch."""

    log_policy: Tensor
    value: Tensor
    next_value: Tensor  # zero after an episode's end


class TokenModel(nn.Module):
    """Called on a batch, it scores all the tokens from one pass of the network.

    Args:
        anchor: The token that ends an episode and pays `anchor_reward`, if there is one.
    """

    def __init__(self, network: nn.Module, anchor: int | None = None, anchor_reward: float = 0.0) -> None:
        super().__init__()
        self.network, self.anchor, self.anchor_reward = network, anchor, anchor_reward

    def level(self, logits: Tensor) -> Tensor | float:
        """Return Q less the logits [..., vocabulary], which is the same for all the tokens of a state."""
        return 0.0 if self.anchor is None else self.anchor_reward - logits[..., self.anchor]

    def forward(self, batch: TokenBatch) -> TokenScores:
        logits = logits_of(self.network, batch.observations).flatten(0, 1)
        logits = logits if logits.element_size() > 2 else logits.float()
        total = logits.logsumexp(1)
        value, goes_on = total + self.level(logits), batch.continues
        if self.anchor is not None:
            goes_on = goes_on & (batch.actions != self.anchor)
        log_policy = logits[batch.states, batch.actions] - total[batch.states]
        return TokenScores(log_policy, value[batch.states], value[batch.next_states] * goes_on)
