"""Transitions whose observations are token ids and whose actions are the next token, as sequences."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from irl_lightning.data.batch import Batch
from irl_lightning.data.schema import Schema
from irl_lightning.data.tensors.ragged import ATTENTION_MASK, TOKENS
from irl_lightning.data.tensors.transitions import concatenate
from irl_lightning.data.tokens.sequences import TokenSequence


def sequences_of(batches: Iterable[Batch], schema: Schema) -> list[TokenSequence]:
    """Make a sequence of each row's context and action; or of each episode, if a context is one token."""
    names, shape = {part.name for part in schema.parts}, schema.parts[-1].shape
    are_ids = all(isinstance(label, int) for label in schema.actions) and not schema.controls
    whole = len(schema.integers) > 0 and schema.integers[-1] is not None and len(shape) <= 1
    if not (are_ids and whole and names in ({None}, {TOKENS}, {TOKENS, ATTENTION_MASK})):
        raise ValueError(
            "A language model needs token ids as the observations, and the next token as the action. Give "
            "those as integers, or use a TokenDataModule."
        )
    batch = concatenate(list(batches))
    if any(schema.available) or not ((batch.weights == 0) | (batch.weights == 1)).all():
        raise ValueError("A language model takes neither `available` nor `weights`. Leave them out.")
    batch = batch.map(lambda tensor: tensor[batch.weights > 0])
    actions, cut = torch.tensor(schema.actions)[batch.actions], (batch.continues | ~batch.has_next).tolist()
    given = {TOKENS: batch.observations} if isinstance(batch.observations, Tensor) else batch.observations
    contexts = given[TOKENS].long().reshape(len(batch), -1)
    if contexts.shape[1] == 1 and batch.episodes is not None:
        return list(_by_episode(contexts[:, 0], actions, batch.episodes, cut))
    real = given.get(ATTENTION_MASK, torch.ones_like(contexts)).bool()
    rows = (
        torch.cat([context[own], action])
        for context, own, action in zip(contexts, real, actions[:, None], strict=True)
    )
    return [
        TokenSequence(tokens, torch.arange(len(tokens)) == len(tokens) - 1, goes_on)
        for tokens, goes_on in zip(rows, cut, strict=True)
    ]


def _by_episode(
    tokens: Tensor, actions: Tensor, episodes: Tensor, cut: list[bool]
) -> Iterator[TokenSequence]:
    episodes, order = episodes.sort(stable=True)
    for rows in order.split(episodes.unique_consecutive(return_counts=True)[1].tolist()):
        if not tokens[rows[1:]].equal(actions[rows[:-1]]):
            raise ValueError(
                f"In the episode of row {int(rows[0])}, an observation is not the token that the row before "
                "chose. Give each row its whole context, or use a TokenDataModule."
            )
        whole = torch.cat([tokens[rows[:1]], actions[rows]])
        yield TokenSequence(whole, torch.arange(len(whole)) > 0, cut[rows[-1]])
