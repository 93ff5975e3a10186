"""Match the names and labels that users type to those in their data."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from difflib import get_close_matches
from typing import Any

import numpy as np

Label = str | int | float | bool
JOINER = "|"  # between the parts of an action that is in several columns
# The soft hyphen, spaces and joiners of no width, marks of direction, and the byte-order mark.
_INVISIBLE = re.compile("[\u00ad\u180e\u200b-\u200f\u202a-\u202e\u2060-\u2069\ufe0e\ufe0f\ufeff]")


def suggest(name: object, choices: Iterable[object]) -> str:
    """A " Did you mean ...?" suffix for an error message, or "" if nothing is close."""
    folded = {str(choice).casefold(): choice for choice in choices}
    close = get_close_matches(str(name).casefold(), folded, n=1)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""


def listing(values: Iterable[object], limit: int = 12) -> str:
    shown = [repr(value) for value in values]
    return ", ".join(shown[:limit]) + (f" and {len(shown) - limit} more" if len(shown) > limit else "")


def plain_label(value: Any) -> Label:
    """A label that a checkpoint can hold. 1.0 becomes 1, as files disagree on which they store."""
    if isinstance(value, tuple):
        return JOINER.join(str(plain_label(part)) for part in value)
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, Decimal) and value.is_finite():  # as Spark and databases write any number
        exact = Decimal(repr(float(value))) == value
        value = int(value) if value == value.to_integral_value() else float(value) if exact else value
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value if type(value) in (str, int, float, bool) else str(value)


def as_seen(text: str) -> str:
    """The text as a reader sees it: with plain single spaces, and without characters that show nothing."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", _INVISIBLE.sub("", text))
    return " ".join(text.split())


def find_label(label: object, labels: Sequence[Label]) -> int:
    """The position of `label`, or -1. An exact match wins; failing that "1", 1 and 1.0 are alike."""
    plain = plain_label(label)
    if plain in labels:
        return labels.index(plain)
    loose = _loose(plain)
    matches = [i for i, other in enumerate(labels) if _loose(other) == loose]
    return matches[0] if len(matches) == 1 else -1


def advise_fewer_labels(categories: Mapping[str, Sequence[Label]]) -> str:
    """The way out when categorical columns have too many labels between them."""
    widest = max(categories, key=lambda name: len(categories[name]))
    return f"Group the labels of {widest!r}, or leave it out of `state` if it is an id."


def _loose(label: Label) -> Label:
    if not isinstance(label, str):
        return label
    text = as_seen(label)
    for parse in (int, float):
        try:
            return parse(text)
        except ValueError:
            continue
    # YAML reads an unquoted yes or no as a boolean.
    return {"true": 1, "yes": 1, "false": 0, "no": 0}.get(text.casefold(), text)


def declared_actions(actions: Any) -> tuple[Label, ...] | None:
    """Return the labels of a choice set that was given as a list, or as the number of actions from 0 on."""
    if actions is None:
        return None
    if isinstance(actions, int | np.integer) and not isinstance(actions, bool):
        actions = range(actions)
    labels = tuple(map(plain_label, actions)) if np.ndim(actions) == 1 else ()
    if len(labels) < 2 or len(set(labels)) < len(labels):
        raise ValueError("`actions` must be the number of actions, 2 or more, or a list of distinct labels.")
    return labels
