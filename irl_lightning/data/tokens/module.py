"""The DataModule for texts, or any other sequences of tokens."""

import os
from typing import Any, Self

import numpy as np
import torch

from irl_lightning.data.base import check_splitting
from irl_lightning.data.counts import account
from irl_lightning.data.ingest.tables import unscaled_schema
from irl_lightning.data.numbered import NumberedData, numbered_panel, numbers_of
from irl_lightning.data.rows import Rows
from irl_lightning.data.tensors.module import TransitionDataModule
from irl_lightning.data.tensors.source import blamed_on
from irl_lightning.data.tokens.reading import open_tokenizer, read_sequences
from irl_lightning.data.tokens.sequences import TokenBatch, TokenSequence
from irl_lightning.data.tokens.transitions import sequences_of
from irl_lightning.places import as_text, is_place


class TokenDataModule(NumberedData):
    """Sequences of tokens, each an episode. A causal model scores a batch of whole ones in one pass.

    Args:
        sequences: A list whose items are texts, lists of token ids, or dicts; a dict or a table of columns; a
            Hugging Face Dataset; or a .jsonl file of dicts. A dict has `text`; or `prompt` and `completion`,
            of which the prompt is not scored; or `input_ids`, perhaps with `attention_mask`, and with
            `labels` that are -100 where a token is not scored. `truncated` says that the episode went on.
        val: Validation sequences, in any of those forms.
        tokenizer: For texts: a Hugging Face tokenizer, or its name or folder. Its end token closes each text.
        max_length: Cut the sequences to so many tokens.
        batch_size: Sequences per step, over all devices. By default 8 for each.
        val_fraction: The share of the sequences to set aside for validation, in place of `val`.
    """

    kind, evaluation_items = "tokens", 8

    def __init__(
        self,
        sequences: str | os.PathLike | Any,
        val: str | os.PathLike | Any | None = None,
        *,
        tokenizer: str | os.PathLike | Any | None = None,
        max_length: int | None = None,
        batch_size: int | None = None,
        val_fraction: float = 0.0,
    ) -> None:
        super().__init__()
        self.batch_size = check_splitting(val_fraction, batch_size)
        if max_length is not None and (not isinstance(max_length, int | np.integer) or max_length < 2):
            raise ValueError(f"`max_length` must be a whole number of 2 or more; got {max_length!r}.")
        self.tokenizer, splits, described = open_tokenizer(tokenizer), [], {}
        for name, given in {"sequences": sequences, "val": val}.items():
            with blamed_on(f"`{name}`"):
                splits.append([] if given is None else read_sequences(given, self.tokenizer, max_length))
            words = f"<{len(splits[-1])} sequences>" if splits[-1] else None
            described[name] = as_text(given) if is_place(given) else words
        self._settings = described | {
            "tokenizer": as_text(tokenizer)
            if is_place(tokenizer)
            else getattr(tokenizer, "name_or_path", None),
            "max_length": max_length and int(max_length),
            "batch_size": self.batch_size,
            "val_fraction": float(val_fraction),
        }
        self._hold(splits[0], splits[1], val_fraction)

    @classmethod
    def of_transitions(cls, data: TransitionDataModule) -> Self:
        """Make the sequences of transitions whose observations are token ids."""
        self = cls.__new__(cls)
        NumberedData.__init__(self)
        self.batch_size, self.tokenizer, self._settings = data.batch_size, None, data.settings()
        validation = sequences_of(data.ordered_batches("val"), data.schema) if data.counts["held_out"] else []
        self._hold(sequences_of(data.in_order(), data.schema), validation, val_fraction=0.0)
        return self

    def _hold(
        self, training: list[TokenSequence], validation: list[TokenSequence], val_fraction: float
    ) -> None:
        self.sequences = [*training, *validation]
        scored = torch.stack([each.scored.sum() for each in self.sequences])
        own = numbered_panel(scored[len(training) :], first=len(training)) if validation else None
        self.number(numbered_panel(scored[: len(training)]), val_fraction, own)
        self.schema = unscaled_schema(["tokens"], {}, ("token",), "token", {})
        used, cut = int(self.mass), sum(self.sequences[number].cut for number in numbers_of(self.rows))
        self.counts = account(
            used=used,
            held_out=int(scored.sum()) - used,
            zero_weight=0,
            ids=len(self.rows),
            transitions=used,
            gaps=0,
            ends=(len(self.rows) - cut, cut),
        )

    def settings(self) -> dict[str, Any]:
        """The constructor's arguments as plain values. Sequences in memory are only described."""
        return dict(self._settings)

    @property
    def train_rows(self) -> Rows:
        """One batch of the sequences, for the fit's own figures. All would cost a third of an epoch."""
        return self.rows.at_most(self.batch_size or self.evaluation_items)

    def batch_of(self, rows: Rows) -> TokenBatch:
        return TokenBatch.of(self.sequences, numbers_of(rows).tolist())
