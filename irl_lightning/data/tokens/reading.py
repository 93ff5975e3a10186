"""Reads texts or token ids, in the layouts that Hugging Face's tools use, as `TokenSequence`s."""

import json
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from irl_lightning.data.frames import to_pandas
from irl_lightning.data.labels import listing
from irl_lightning.data.tensors.observations import as_tensor
from irl_lightning.data.tensors.source import blamed_on
from irl_lightning.data.tokens.sequences import TokenSequence
from irl_lightning.places import is_place, locate

NOT_SCORED = -100  # Hugging Face's label for a token that is not to be predicted
FORMS = {
    "input_ids": ("input_ids", "attention_mask", "labels"),
    "completion": ("prompt", "completion"),
    "text": ("text",),
}


def import_transformers() -> Any:
    try:
        import transformers
    except ImportError:
        raise ModuleNotFoundError(
            'Hugging Face models and tokenizers need an extra: pip install "irl-lightning[language]"'
        ) from None
    return transformers


def open_tokenizer(given: Any) -> Any:
    """Return the tokenizer of this name or folder. One that is already an object stays as it is."""
    if not is_place(given):
        return given
    try:
        return import_transformers().AutoTokenizer.from_pretrained(str(given), trust_remote_code=False)
    except OSError as error:
        raise ValueError(
            f"Cannot load the tokenizer {str(given)!r}. Check its name or folder: {error}"
        ) from None


def read_sequences(given: Any, tokenizer: Any = None, max_length: int | None = None) -> list[TokenSequence]:
    """Read every sequence, and name in a warning the entries that are not read."""
    sequences, unused = [], dict[Any, None]()
    for place, record in _records(given):
        with blamed_on(place):
            form = next((keys for key, keys in FORMS.items() if record.get(key) is not None), None)
            if form is None:
                raise ValueError(
                    f"It has {listing(record) or 'nothing'}, and needs `input_ids`, or `prompt` and "
                    "`completion`, or `text`."
                )
            tokens, scored = _from_ids(record) if "input_ids" in form else _from_parts(record, tokenizer)
            if (cut := record.get("truncated") or False) not in (True, False):
                raise ValueError(f"`truncated` must be true or false; got {cut!r}.")
        unused |= dict.fromkeys(key for key in record if key not in (*form, "truncated"))
        scored[:1] = False
        cut = bool(cut) or (max_length is not None and bool(scored[max_length:].any()))
        sequences.append(TokenSequence(tokens[:max_length], scored[:max_length], cut))
    if unused:
        warnings.warn(
            f"The sequences have entries that are not read: {listing(unused)}. Leave them out.", stacklevel=3
        )
    if not any(each.scored.any() for each in sequences):
        raise ValueError(
            "No token is left to score. A sequence needs one after its first and after its prompt, within "
            "`max_length`."
        )
    return sequences


def _records(given: Any) -> Iterator[tuple[str, Mapping[str, Any]]]:
    """Yield each sequence as a mapping, with its place in words."""
    if is_place(given):
        yield from _lines(given)
        return
    if isinstance(given := to_pandas(given), pd.DataFrame):
        given = given.to_dict("records")
    if isinstance(given, Mapping):
        columns = given
        if len({len(each) if hasattr(each, "__len__") else -1 for each in columns.values()}) != 1:
            raise ValueError(f"Each of {listing(columns)} must have one entry for each sequence.")
        given = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
    if not isinstance(given, Iterable) and not hasattr(given, "__getitem__"):
        raise ValueError(
            f"The sequences must be a list, a dict of lists or a .jsonl file; got {type(given).__name__}."
        )
    for number, each in enumerate(given):
        record = (
            each if isinstance(each, Mapping) else {"text" if isinstance(each, str) else "input_ids": each}
        )
        yield f"Sequence {number}", record


def _lines(source: Any) -> Iterator[tuple[str, Mapping[str, Any]]]:
    try:
        with locate(source).open("rb") as file:
            content = file.read()
        text = content.decode(json.detect_encoding(content))
    except OSError as error:
        raise ValueError(
            f"Cannot read {source}: {error.strerror or error}. Give a .jsonl file, or a list."
        ) from None
    except UnicodeDecodeError as error:
        raise ValueError(
            f"{source} is not UTF-8 at byte {error.start:,}. Save it as UTF-8 JSON Lines."
        ) from None
    # Not `splitlines`, which would also split at separators that JSON allows within a text.
    for number, line in enumerate(text.replace("\r\n", "\n").replace("\r", "\n").split("\n"), 1):
        if not line.strip():
            continue
        try:
            record = json.loads(line)
        except (ValueError, RecursionError):
            record = None
        if not isinstance(record, dict):
            raise ValueError(
                f"Line {number} of {source} is not a JSON object. Write one on each line, as in "
                '{"prompt": "...", "completion": "..."}.'
            )
        yield f"Line {number} of {source}", record


def token_ids(value: Any, name: str) -> Tensor:
    """Return one sequence of ids [T], exactly."""
    ids = as_tensor(value, f"`{name}`")
    if ids.ndim != 1 or (ids.numel() and (ids.is_floating_point() or ids.dtype == torch.bool)):
        raise ValueError(
            f"`{name}` must be a list of whole numbers for a sequence; got {np.shape(value)} of {ids.dtype}."
        )
    return ids.long()


def _from_ids(record: Mapping[str, Any]) -> tuple[Tensor, Tensor]:
    tokens = token_ids(record["input_ids"], "input_ids")
    mask, labels = record.get("attention_mask"), record.get("labels")
    real = torch.ones_like(tokens).bool() if mask is None else as_tensor(mask, "`attention_mask`") != 0
    labels = tokens if labels is None else token_ids(labels, "labels")
    if not tokens.shape == real.shape == labels.shape:
        raise ValueError("`input_ids`, `attention_mask` and `labels` differ in length. Make them alike.")
    tokens, labels = tokens[real], labels[real]
    if ((labels != tokens) & (labels != NOT_SCORED)).any():
        raise ValueError(
            f"Each of `labels` must be its own token, or {NOT_SCORED} if not scored. Do not shift them."
        )
    return _checked(tokens), labels != NOT_SCORED


def _from_parts(record: Mapping[str, Any], tokenizer: Any) -> tuple[Tensor, Tensor]:
    """Join the prompt and the completion. A completion that is text gets the tokenizer's end token."""
    name = "text" if record.get("completion") is None else "completion"
    prompt = record.get("prompt") if name == "completion" else None
    given = as_ids([] if prompt is None else prompt, "prompt", tokenizer, opens=True)
    chosen = as_ids(record[name], name, tokenizer, opens=not len(given))
    if isinstance(record[name], str) and (end := getattr(tokenizer, "eos_token_id", None)) is not None:
        chosen = chosen if chosen[-1:].tolist() == [end] else torch.cat([chosen, torch.tensor([end])])
    tokens = torch.cat([given, chosen])
    return _checked(tokens), torch.arange(len(tokens)) >= len(given)


def as_ids(value: Any, name: str, tokenizer: Any, *, opens: bool = True) -> Tensor:
    """Return ids as they are, or those of a text, with special tokens if it `opens` a sequence."""
    if not isinstance(value, str):
        return token_ids(value, name)
    if tokenizer is None:
        raise ValueError(f"`{name}` is text, and there is no `tokenizer`. Name one, or give token ids.")
    try:
        value.encode()
    except UnicodeEncodeError:
        raise ValueError(
            f"`{name}` holds half of a surrogate pair, which is no character. Remove it."
        ) from None
    return torch.tensor(tokenizer(value, add_special_tokens=opens)["input_ids"], dtype=torch.long)


def _checked(tokens: Tensor) -> Tensor:
    if (tokens < 0).any():
        raise ValueError(
            f"Token ids count from 0; got {int(tokens.min())}. Mark padding in `attention_mask`."
        )
    return tokens
