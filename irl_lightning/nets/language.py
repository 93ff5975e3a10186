"""Causal language models: loading one with adapters and frozen parts, calling it, and storing its outline."""

import json
import os
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any

from torch import Tensor, nn

from irl_lightning.data.labels import listing
from irl_lightning.data.tokens.reading import import_transformers
from irl_lightning.nets.foreign import is_from_hugging_face

# Entries of a configuration by which transformers would fetch or import further code.
CODE_KEYS = ("implementation", "auto_map", "quantization")


class LanguageModel(nn.Module):
    """A causal model, from token ids [B, T] to the logits [B, T, vocabulary] of the token after each.

    Args:
        model: The name or the folder of a Hugging Face model, or such a model itself. Or your own module,
            whose logits at a position must not depend on later tokens.
        lora: The rank of LoRA adapters on the linear layers, which are then all that trains; 0 for none.
        frozen: Patterns of the names of weights that do not train, such as "transformer.h.[0-3].*".
    """

    def __init__(
        self, model: str | os.PathLike | nn.Module, lora: int = 0, frozen: Sequence[str] = ()
    ) -> None:
        super().__init__()
        if isinstance(lora, bool) or not isinstance(lora, int) or lora < 0:
            raise ValueError(f"lora must be a whole number of 0 or more; got {lora!r}.")
        self.model: Any = model if isinstance(model, nn.Module) else _pretrained(os.fspath(model))
        self.name = getattr(self.model, "name_or_path", "") or f"<{type(model).__name__}>"
        self.lora, self.frozen = lora, [frozen] if isinstance(frozen, str) else list(frozen)
        if lora:
            self.model = _with_adapters(self.model, lora)
        weights = dict(
            (self.model.get_base_model() if lora else self.model).named_parameters(remove_duplicate=False)
        )
        for pattern in self.frozen:
            if not (names := [name for name in weights if fnmatchcase(name, pattern)]):
                raise ValueError(
                    f"frozen has {pattern!r}, which matches no weight. They are {listing(weights, 4)}."
                )
            for name in names:
                weights[name].requires_grad_(False)

    def settings(self) -> dict[str, Any]:
        return {"model": self.name, "lora": self.lora, "frozen": self.frozen}

    def forward(self, tokens: Tensor) -> Tensor:
        return logits_of(self.model, tokens)


def _pretrained(name: str) -> nn.Module:
    kind = import_transformers().AutoModelForCausalLM
    try:
        return kind.from_pretrained(name, trust_remote_code=False).float()
    except OSError as error:
        raise ValueError(f"Cannot load the model {name!r}. Check its name or folder: {error}") from None


def _with_adapters(model: nn.Module, rank: int) -> nn.Module:
    import_transformers()
    import peft

    if not is_from_hugging_face(model):
        raise ValueError("lora takes a Hugging Face model. Add adapters to your own module yourself.")
    transposed = any(
        type(part).__name__ == "Conv1D" for part in model.modules()
    )  # as GPT-2 stores its weights
    config = peft.LoraConfig(
        r=rank, lora_alpha=2 * rank, target_modules="all-linear", fan_in_fan_out=transposed
    )
    return peft.get_peft_model(model, config)  # type: ignore[arg-type]


def is_language_model(module: Any) -> bool:
    """Say whether this is a `LanguageModel`, or a Hugging Face model that generates without an encoder."""
    if not is_from_hugging_face(module):
        return isinstance(module, LanguageModel)
    return hasattr(module, "can_generate") and module.can_generate() and not module.config.is_encoder_decoder


def logits_of(module: nn.Module, tokens: Tensor) -> Tensor:
    """Return the logits [B, T, vocabulary]. Padding comes last, where a causal model needs no mask for it."""
    return (
        module(input_ids=tokens, use_cache=False).logits if is_from_hugging_face(module) else module(tokens)
    )


def within(module: Any) -> Any:
    """Return the model that a `LanguageModel` holds, or any other module as it is."""
    return module.model if isinstance(module, LanguageModel) else module


def outline(module: Any) -> dict[str, Any] | None:
    """Return the plain values from which `from_outline` builds the model again, or None if it cannot."""
    settings, model = module.settings() if isinstance(module, LanguageModel) else None, within(module)
    model = model.get_base_model() if settings and settings["lora"] else model
    if not (type(model).__module__.startswith("transformers.models.") and is_language_model(model)):
        return None
    return {"config": model.config.to_json_string(use_diff=False), "settings": settings}


def from_outline(plain: Mapping[str, Any]) -> nn.Module:
    """Build one of transformers' own architectures, with random weights. Nothing is downloaded."""

    def without_code(entries: dict[str, Any]) -> dict[str, Any]:
        return {key: each for key, each in entries.items() if not any(word in key for word in CODE_KEYS)}

    transformers, settings = import_transformers(), plain["settings"]
    config = transformers.AutoConfig.for_model(**json.loads(plain["config"], object_hook=without_code))
    model = transformers.AutoModelForCausalLM.from_config(config, trust_remote_code=False).eval()
    if settings is None:
        return model
    module = LanguageModel(model, settings["lora"], settings["frozen"])
    module.name = settings["model"]
    return module
