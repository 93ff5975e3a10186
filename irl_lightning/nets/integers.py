"""Finds out which parts of an observation a user's module should get as integers.

A module that multiplies its input by weights needs floats, and one that looks its input up needs the exact
ids. Nothing but a trial tells the two apart.
"""

from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from irl_lightning.data import Schema
from irl_lightning.nets.foreign import features_of
from irl_lightning.nets.modes import evaluating

TRIAL_ERRORS = (RuntimeError, TypeError, AttributeError, LookupError, AssertionError, ValueError)
BRIGHT = 254 / 255  # a scaled pixel that a cast to integers turns into 0, though 16 times it stays above 0


class _Casts(TorchFunctionMode):
    """Notes whether a cast to integers wipes out a tensor of scaled pixels."""

    wiped = False

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        if func in (Tensor.long, Tensor.int, Tensor.to, Tensor.type) and isinstance(result, Tensor):
            is_cast = args[0].is_floating_point() and result.dtype in (torch.int32, torch.int64)
            self.wiped |= is_cast and bool(args[0].any()) and not result.any()
        return result


def integer_parts(module: nn.Module, schema: Schema) -> list[int]:
    """Return the positions of the parts that reach the module as int64.

    A part of integers does so if the module can run on it. But uint8 is taken for pixels, and divided by
    255, unless the module cannot run on those or casts them to integers.
    """
    whole = [position for position, largest in enumerate(schema.integers) if largest is not None]
    if not whole:
        return []
    pixels = [position for position in whole if schema.parts[position].uint8]
    choices = ([], [each for each in whole if each not in pixels], whole, *([each] for each in whole))
    chosen = next((list(choice) for choice in choices if _runs(module, schema, choice)), [])
    for position in (each for each in whole if each not in chosen):
        if position in pixels:
            with _Casts() as casts:
                _runs(module, schema, chosen, bright=position)
        if (position not in pixels or casts.wiped) and _runs(module, schema, [*chosen, position]):
            chosen.append(position)
    return sorted(chosen)


def _runs(module: nn.Module, schema: Schema, integers: Collection[int], bright: int | None = None) -> bool:
    weight = next((each for each in module.parameters() if each.is_floating_point()), torch.zeros(()))
    inputs = {
        part.name: torch.full(
            (2, *part.shape),
            BRIGHT * (position == bright),
            dtype=torch.int64 if position in integers else weight.dtype,
            device=weight.device,
        )
        for position, part in enumerate(schema.parts)
    }
    with suppress(*TRIAL_ERRORS), evaluating(module):
        return features_of(module, inputs.get(None, inputs)).is_floating_point()  # type: ignore[arg-type]
    return False
