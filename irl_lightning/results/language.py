"""A fine-tuned language model, and the rewards of its tokens."""

import math
import warnings
from collections.abc import Mapping
from copy import deepcopy
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from irl_lightning.data.base import DecisionData
from irl_lightning.data.tensors.observations import as_tensor
from irl_lightning.data.tokens import TokenDataModule
from irl_lightning.data.tokens.reading import as_ids, open_tokenizer, read_sequences
from irl_lightning.data.tokens.sequences import TokenBatch, TokenSequence
from irl_lightning.estimators.base import Estimator
from irl_lightning.estimators.neural.language import LanguageIQLearn
from irl_lightning.inference.abilities import require_one_reward
from irl_lightning.inference.offered import read_mask
from irl_lightning.nets.language import logits_of, within
from irl_lightning.nets.modes import evaluating
from irl_lightning.places import is_remote, locate
from irl_lightning.results.files import is_writer
from irl_lightning.results.folder import check_folder
from irl_lightning.results.result import Result

BATCH_SEQUENCES = 8


class LanguageResult(Result):
    """What `fit` returns for a language model.

    `policy`, `q`, `value` and `reward` take N contexts as their states: texts, lists of token ids, an array
    of those, or a dict of `input_ids` and `attention_mask`. They answer for the token that comes next.
    """

    model: LanguageIQLearn

    @staticmethod
    def _serves(model: Estimator) -> bool:
        return isinstance(model, LanguageIQLearn)

    @cached_property
    def _tokenizer(self) -> Any:
        return open_tokenizer((self._config.get("data") or {}).get("tokenizer") or None)

    @property
    def actions(self) -> list[Any]:
        """The ids of the vocabulary."""
        return list(range(self._q([torch.zeros(1, dtype=torch.long)]).shape[1]))

    def token_rewards(self, sequences: Any) -> pd.DataFrame:
        """A row for each scored token: sequence, position, token, reward, q, value and log_policy.

        Args:
            sequences: A `TokenDataModule`, or what that takes. Texts go through the tokenizer of the fit.
        """
        if isinstance(sequences, DecisionData):
            sequences = self.model.own_data(sequences)
        if isinstance(sequences, TokenDataModule):
            return self._scored(sequences.sequences)
        return self._scored(read_sequences(sequences, self._tokenizer))

    def _scored(self, sequences: list[TokenSequence]) -> pd.DataFrame:
        self.model.check_sequences(sequences)
        tables = []
        for numbers in torch.arange(len(sequences)).split(BATCH_SEQUENCES):
            batch = TokenBatch.of(sequences, numbers.tolist())
            with evaluating(self.model):
                found = self.model.score_tokens(batch.to(self.model.device))
            position = batch.states % batch.observations.shape[1] + 1
            columns = {"sequence": batch.episodes, "position": position, "token": batch.actions, **found}
            tables.append(pd.DataFrame({name: each.cpu().numpy() for name, each in columns.items()}))
        return pd.concat(tables, ignore_index=True)

    def score(self, data: DecisionData) -> pd.Series:
        """The mean `log_likelihood` of other sequences' scored tokens, its `perplexity`, and their number."""
        fits = self.token_rewards(data)["log_policy"].astype(float)
        return pd.Series(
            {"log_likelihood": fits.mean(), "perplexity": math.exp(-fits.mean()), "rows": len(fits)}
        )

    def _contexts(self, states: Any) -> list[Tensor]:
        if isinstance(states, Mapping) and "input_ids" in states:
            rows = [as_ids(each, "input_ids", None) for each in states["input_ids"]]
            masks = states.get("attention_mask", [torch.ones_like(each) for each in rows])
            rows = [
                row[as_tensor(mask, "`attention_mask`") != 0] for row, mask in zip(rows, masks, strict=True)
            ]
        elif isinstance(states, str):
            raise ValueError("The contexts must be a list. For one text, give [text].")
        else:
            rows = [
                as_ids(each if np.ndim(each) or isinstance(each, str) else [each], "states", self._tokenizer)
                for each in states
            ]
        if not rows or not all(len(each) and each.min() >= 0 for each in rows):
            raise ValueError(
                "There must be a context, and each must have one or more token ids of 0 or more."
            )
        self.model.check_sequences([TokenSequence(each, each < 0) for each in rows])
        return rows

    def _q(self, contexts: list[Tensor]) -> Tensor:
        model, pieces = self.model.reward_model, []
        for start in range(0, len(contexts), BATCH_SEQUENCES):
            some = contexts[start : start + BATCH_SEQUENCES]
            tokens = torch.nn.utils.rnn.pad_sequence(some, batch_first=True).to(self.model.device)
            with evaluating(model):
                logits = logits_of(model.network, tokens)[
                    range(len(some)), [len(each) - 1 for each in some]
                ].double()
            pieces.append((logits.T + model.level(logits)).T.cpu())
        return torch.cat(pieces)

    def _offered(
        self, states: Any, available: Any, candidates: Any, *, chooses: bool = False
    ) -> tuple[Result, Any]:
        if candidates is not None:
            raise ValueError(
                "A language model chooses among its tokens. To narrow them, give available=mask."
            )
        return self, (self._contexts(states), available)

    def _answer(self, name: str, states: Any, period: int | str | None, actions: Any = None) -> np.ndarray:
        (contexts, available), n = states, len(states[0])
        if period is not None:
            raise ValueError("period applies only to a model with a finite horizon. Leave it out.")
        q = self._q(contexts)
        is_open = (
            torch.ones_like(q).bool()
            if available is None
            else read_mask(available, n, tuple(range(q.shape[1])))
        )
        q, taken = q.masked_fill(~is_open, -torch.inf), None
        if actions is not None:
            taken = as_ids(np.ravel(np.broadcast_to(actions, (n,))), "actions", None)
            if taken.min() < 0 or taken.max() >= q.shape[1]:
                raise ValueError(f"actions must be token ids from 0 to {q.shape[1] - 1}.")
        if name == "reward":
            return self._reward(contexts, taken) * np.where(is_open[range(n), taken], 1, np.nan)
        values = {"q": q, "policy": q.softmax(1), "value": q.logsumexp(1)}[name]
        return (values if taken is None else values[range(n), taken]).numpy()

    def _reward(self, contexts: list[Tensor], taken: Tensor | None) -> np.ndarray:
        if taken is None:
            raise ValueError(
                "Each token's reward takes a pass of the model over the state that it leads to. Name the "
                "tokens as `actions`, or use token_rewards(sequences)."
            )
        ends: Any = getattr(
            getattr(within(self.model.reward_model.network), "config", None), "eos_token_id", None
        )
        sequences = [
            TokenSequence(
                torch.cat([context, token]),
                torch.arange(len(context) + 1) == len(context),
                int(token) not in np.ravel(ends),
            )
            for context, token in zip(contexts, taken[:, None], strict=True)
        ]
        return self._scored(sequences)["reward"].to_numpy(dtype=float)

    def act(self, observation: Any, *, available: Any = None, candidates: Any = None) -> int:
        """The id of the most likely token after one context."""
        return int(self.q([observation], available=available, candidates=candidates).argmax())

    def predict(self, states: Any, *_: Any, **__: Any) -> Any:
        require_one_reward(self.model, "predict")

    def export(  # type: ignore[override]
        self, path: str | PathLike[str], format: str | None = None, *, overwrite: bool = False
    ) -> None:
        """Write a folder in Hugging Face's own format, with any adapters merged in, and the tokenizer."""
        model, folder = within(self.model.reward_model.network), locate(path)
        if format not in (None, "huggingface") or not hasattr(model, "save_pretrained") or is_remote(folder):
            raise ValueError(
                "A language model exports as a local folder in Hugging Face's format, if it is one of "
                "theirs. Otherwise use save(folder), or token_rewards(sequences) for a table."
            )
        if is_writer():
            check_folder(folder, overwrite)
            with warnings.catch_warnings(action="ignore"):  # peft's, of weights that were tied before too
                whole = deepcopy(model).merge_and_unload() if hasattr(model, "merge_and_unload") else model
            whole.save_pretrained(folder)
            if self._tokenizer is not None:
                self._tokenizer.save_pretrained(folder)
