"""Reads a checkpoint of any earlier format as one of today's, by upgrading it one format at a time."""

from typing import Any

from torch import Tensor

from irl_lightning.compat import format_1, format_2, format_3


def design(checkpoint: dict[str, Any], saved: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of the `Design` that the stored networks had."""
    return format_1.design(checkpoint) if saved["format"] == 1 else saved["design"]


def upgrade(
    checkpoint: dict[str, Any], saved: dict[str, Any], fresh: dict[str, Tensor], evaluated: list[str]
) -> None:
    """Rewrite the checkpoint and its entry `saved` in place.

    Args:
        fresh: The `state_dict` of a model that was just built.
        evaluated: The names of that model's parts that were left in evaluation mode, which are rewritten too.
    """
    if saved["format"] > 3:
        return
    if saved["format"] < 3:
        older = format_1 if saved["format"] == 1 else format_2
        older.upgrade(checkpoint, saved, {format_3.former_key(key): each for key, each in fresh.items()})
    format_3.upgrade(checkpoint, fresh, evaluated)
