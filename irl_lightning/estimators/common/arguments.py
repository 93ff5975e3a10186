"""Constructor arguments: their checks, and their form as plain values in a checkpoint."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from numbers import Real
from typing import Any

import numpy as np
from torch import nn

from irl_lightning.data import (
    Factors,
    Increments,
    suggest,
    transitions_from_config,
    transitions_from_plain,
    transitions_to_plain,
)
from irl_lightning.nets.stored import module_from_plain, module_to_plain

Label = str | int | float | bool
UtilityArgument = dict[Any, str | float] | nn.Module
TransitionsArgument = Any  # as `build_grid` takes it; in a config, a class's name and arguments

STORED = "stored_as"


def check_discount(discount: Any, *, allow_one: bool = False) -> float:
    if not isinstance(discount, Real) or not (0 <= float(discount) < 1 or (allow_one and discount == 1)):
        raise ValueError(
            f"discount must be at least 0 and below 1, not {discount!r}. Only a finite horizon allows 1."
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
    """An argument as tensors and plain values, from which `recall` makes it again."""
    if isinstance(argument, nn.Module):
        return {STORED: "module", "content": module_to_plain(argument)}
    if name == "transitions" and not isinstance(argument, str | None):
        return {STORED: "transitions", "content": transitions_to_plain(argument)}
    return plain(argument)


def is_stored(argument: Any, kind: str) -> bool:
    return isinstance(argument, dict) and argument.get(STORED) == kind


def recall(name: str, argument: Any) -> Any:
    if isinstance(argument, dict) and name == "transitions" and STORED not in argument:
        return transitions_from_config(argument)
    if is_stored(argument, "module"):
        return module_from_plain(argument["content"])
    if is_stored(argument, "transitions"):
        return transitions_from_plain(argument["content"])
    return argument


def plain(argument: Any) -> Any:
    """An argument as YAML-safe values; an object that has none stands as its class's name."""
    if isinstance(argument, np.generic):
        return argument.item()
    if isinstance(argument, str | int | float | None):
        return argument
    if isinstance(argument, Mapping) or hasattr(argument, "to_dict"):
        return {plain(key): plain(item) for key, item in argument.items()}
    if isinstance(argument, Increments | Factors):
        return {type(argument).__name__: plain(asdict(argument))}
    if isinstance(argument, list | tuple):
        return [plain(item) for item in argument]
    return f"<{type(argument).__name__}>"
