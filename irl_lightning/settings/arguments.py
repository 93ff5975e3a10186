"""Constructor arguments: their checks, and their form as plain values in a checkpoint."""

import inspect
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import wraps
from numbers import Real
from typing import Any

import numpy as np
from torch import nn

from irl_lightning.compat.names import from_locals
from irl_lightning.data import (
    Factors,
    Increments,
    suggest,
    transitions_from_config,
    transitions_from_plain,
    transitions_to_plain,
)
from irl_lightning.data.labels import plain_label
from irl_lightning.nets.encoders import ENCODERS
from irl_lightning.nets.language import LanguageModel, from_outline, outline
from irl_lightning.nets.stored import module_from_plain, module_to_plain
from irl_lightning.settings.optimizers import factory_to_plain

UtilityArgument = dict[Any, str | float] | str | nn.Module
TransitionsArgument = Any  # as `build_grid` takes it; in a config, a class's name and arguments

NetworkArgument = (
    str | nn.Module | dict[str, Any]
)  # a dict is the class_path and init_args of an MLP or a CNN

STORED = "stored_as"


@dataclass(frozen=True)
class NetworkChoice:
    """An argument that is a word or a module. As an attribute, it does not make the module a submodule."""

    value: Any

    @property
    def is_users(self) -> bool:
        """Whether it is a module whose code is the user's own."""
        return isinstance(self.value, nn.Module) and type(self.value) not in ENCODERS.values()

    def warn_if_opaque(self, name: str) -> None:
        if self.is_users and not outline(self.value) and "opaque" in module_to_plain(self.value):
            warnings.warn(
                f"The code of `{name}` ({type(self.value).__name__}) cannot be stored in a checkpoint, only "
                "its weights. To load this run, build the module again: irl.load(path, module=...).",
                stacklevel=2,
            )


def forget_sizes(arguments: Mapping[str, Any]) -> None:
    """Let any `MLP` or `CNN` among the arguments drop its weights, and size itself again."""
    for argument in arguments.values():
        if type(argument) in ENCODERS.values():
            argument.forget()


def recording(init: Callable[..., None]) -> Callable[..., None]:
    """Wrap a constructor so that it records its `arguments`, and accepts their stored form too.

    The outermost constructor's are kept. If it passes `**settings` on, the next one's defaults join them.
    """
    signature = inspect.signature(init)
    rest = next((name for name, each in signature.parameters.items() if each.kind is each.VAR_KEYWORD), None)
    starred = [name for name, each in signature.parameters.items() if each.kind is each.VAR_POSITIONAL]

    @wraps(init)
    def construct(self: Any, *args: Any, **kwargs: Any) -> None:
        args, kwargs = from_locals(signature, args, kwargs)
        kwargs = {name: recall(name, item) for name, item in kwargs.items()}
        state = vars(self)
        if "arguments" not in state or state.pop("_passes_settings_on", False):
            try:
                bound = signature.bind(self, *args, **kwargs)
            except TypeError:
                return init(self, *args, **kwargs)  # for Python's own message
            known = set(bound.arguments) if "arguments" in state else set()
            bound.apply_defaults()
            named = {
                name: item
                for name, item in list(bound.arguments.items())[1:]
                if name not in known and name not in starred
            }
            others = named.pop(rest, {}) if rest else {}
            state["arguments"] = named | others | state.get("arguments", {})
            if rest:
                state["_passes_settings_on"] = True
        return init(self, *args, **kwargs)

    # Lightning's loader does not look through a wrapper for the names that a constructor takes.
    construct.__signature__ = signature  # type: ignore[attr-defined]
    return construct


def check_discount(discount: Any, *, allow_one: bool = False) -> float:
    if not isinstance(discount, Real) or not (0 <= float(discount) < 1 or (allow_one and discount == 1)):
        raise ValueError(
            f"discount must be at least 0 and below 1, not {discount!r}. 1 takes a finite horizon on a "
            "grid; or NFXP, CCP or NPL, and a process that ends."
        )
    return float(discount)


def check_positive(name: str, number: Any) -> float:
    if not isinstance(number, Real) or not 0 < float(number) < math.inf:
        raise ValueError(f"{name} must be a positive number, not {number!r}.")
    return float(number)


def check_option(name: str, option: Any, options: Sequence[str], *, module: bool = False) -> None:
    if (module and isinstance(option, nn.Module)) or (isinstance(option, str) and option in options):
        return
    listed = ", ".join(map(repr, options)) + (", or a torch.nn.Module" if module else "")
    raise ValueError(f"{name} must be one of {listed}; got {option!r}.{suggest(str(option), options)}")


def store(name: str, argument: Any) -> Any:
    """Turn an argument into tensors and plain values, from which `recall` makes it again."""
    if content := outline(argument):
        return {STORED: "language model", "content": content}
    if NetworkChoice(argument).is_users:
        return {STORED: "module", "content": module_to_plain(argument)}
    if name == "transitions" and not isinstance(argument, str | None):
        return {STORED: "transitions", "content": transitions_to_plain(argument)}
    return plain(argument)


def is_stored(argument: Any, kind: str) -> bool:
    return isinstance(argument, dict) and argument.get(STORED) == kind


def recall(name: str, argument: Any) -> Any:
    if isinstance(argument, dict) and name == "transitions" and STORED not in argument:
        return transitions_from_config(argument)
    if (
        isinstance(argument, dict)
        and name in ("q", "network", "first_stage", "reward")
        and "class_path" in argument
    ):
        if (encoder := ENCODERS.get(str(argument["class_path"]).rpartition(".")[2])) is None:
            raise ValueError(
                f"{name} can name only MLP, CNN or Recurrent by class_path. Pass any other module itself."
            )
        return encoder(**argument.get("init_args", {}))
    if is_stored(argument, "module"):
        return module_from_plain(argument["content"])
    if is_stored(argument, "language model"):
        return from_outline(argument["content"])
    if is_stored(argument, "transitions"):
        return transitions_from_plain(argument["content"])
    return argument


def plain(argument: Any) -> Any:
    """Turn an argument into values that YAML can hold. Any other object becomes its class's name."""
    if isinstance(argument, np.generic):
        return argument.item()
    if isinstance(argument, str | int | float | None):
        return argument
    if type(argument) in (*ENCODERS.values(), LanguageModel):
        return {
            "class_path": f"irl_lightning.nets.{type(argument).__name__}",
            "init_args": argument.settings(),
        }
    if named := factory_to_plain(argument):
        return plain(named)
    if isinstance(argument, Mapping) or hasattr(argument, "to_dict"):
        return {
            plain_label(key) if isinstance(key, tuple) else plain(key): plain(item)
            for key, item in argument.items()
        }
    if isinstance(argument, Increments | Factors):
        return {type(argument).__name__: plain(asdict(argument))}
    if isinstance(argument, list | tuple):
        return [plain(item) for item in argument]
    return f"<{type(argument).__name__}>"
