"""What makes two fits the same fit, for a resumed run and for the ranks of one."""

import math
import reprlib
from typing import Any

from irl_lightning.data.counts import comparable

# The other settings say where the data are, or show in the schema and the counts.
_DATA_SETTINGS = ("val_fraction", "batch_size", "stream")


def identity(config: dict[str, Any], schema: dict[str, Any], counts: dict[str, int]) -> dict[str, Any]:
    model, data = config["model"], config.get("data", {})
    return {
        "model": {"class": model["class_path"], **model["init_args"]},
        "data": {key: data[key] for key in _DATA_SETTINGS if key in data} | contents(schema, counts),
    }


def contents(schema: dict[str, Any], counts: dict[str, int]) -> dict[str, Any]:
    """What the rows come to, however the file spelled them."""
    return {"rows": comparable(counts)} | {
        key: value for key, value in schema.items() if key not in ("time", "clock")
    }


def difference(one: Any, other: Any, name: str = "") -> tuple[str, str, str] | None:
    """The dotted name of the first entry that differs, and its two values."""
    if isinstance(one, dict) and isinstance(other, dict) and (name.count(".") < 1 or set(one) == set(other)):
        # A setting that only one has comes from another version of the package.
        found = (difference(one[key], other[key], f"{name}.{key}".lstrip(".")) for key in one if key in other)
        return next(filter(None, found), None)
    return None if _same(one, other) else (name, reprlib.repr(one), reprlib.repr(other))


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, list | tuple) and isinstance(other, list | tuple):
        return len(one) == len(other) and not any(
            difference(a, b, "..") for a, b in zip(one, other, strict=True)
        )
    if isinstance(one, float) and isinstance(other, float):
        # Means and deviations depend on the order of summing, in their last digits.
        return math.isclose(one, other, rel_tol=1e-9, abs_tol=1e-12) or (one != one and other != other)
    return bool(one == other)
