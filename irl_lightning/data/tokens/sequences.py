"""Sequences of token ids in memory, and a batch of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence


class TokenSequence(NamedTuple):
    """One episode. A state is the tokens so far, and an action is the next token."""

    tokens: Tensor  # [T] ids
    scored: Tensor  # [T] bool: the agent chose the token. The first token and a prompt's are only given.
    cut: bool = False  # the record stops at the last token, though the episode went on


@dataclass(eq=False)
class TokenBatch:
    """B sequences, and their N scored tokens in order. Fields shared with `Batch` mean what they do there.

    A state is named by the place of its last token in `observations.flatten()`.
    """

    observations: Tensor  # [B, T] ids, with zeros after each sequence's end
    actions: Tensor  # [N] the scored tokens
    states: Tensor  # [N] in which they were chosen
    next_states: Tensor  # [N] in which the next choice is made
    continues: Tensor  # [N]
    has_next: Tensor  # [N]
    episodes: Tensor  # [N] the number of each token's sequence
    weights: Tensor  # [N]
    held: Tensor  # [N]

    def __len__(self) -> int:
        return len(self.actions)

    @classmethod
    def of(cls, sequences: Sequence[TokenSequence], numbers: Sequence[int]) -> "TokenBatch":
        """Batch the sequences of these numbers. With none, there is a blank one for a model to run on."""
        blank = TokenSequence(torch.zeros(2, dtype=torch.long), torch.zeros(2, dtype=torch.bool))
        chosen = [sequences[number] for number in numbers] or [blank]
        tokens = pad_sequence([each.tokens.long() for each in chosen], batch_first=True)
        scored = pad_sequence([each.scored for each in chosen], batch_first=True)
        row, column = scored.nonzero().T
        states, is_last = row * tokens.shape[1] + column - 1, row != row.roll(-1)
        is_last[-1:] = True
        ones = torch.ones(len(row))
        return cls(
            observations=tokens,
            actions=tokens[row, column],
            states=states,
            next_states=torch.where(is_last, states + 1, states.roll(-1)),
            continues=~is_last | torch.tensor([each.cut for each in chosen])[row],
            has_next=ones.bool(),
            episodes=torch.tensor([*numbers, 0])[row],
            weights=ones,
            held=0 * ones,
        )

    def map(self, function: Callable[[Tensor], Tensor]) -> "TokenBatch":
        """Return the batch with a function applied to each of its tensors."""
        return TokenBatch(*(function(getattr(self, field.name)) for field in fields(self)))

    def to(self, device: torch.device | str, non_blocking: bool = False) -> "TokenBatch":
        return self.map(lambda tensor: tensor.to(device, non_blocking=non_blocking))

    def pin_memory(self) -> "TokenBatch":
        return self.map(Tensor.pin_memory)
