"""Checks the outline of an estimator's entry in a checkpoint, and reports a file that is damaged."""

from collections.abc import Iterator
from contextlib import contextmanager
from pickle import UnpicklingError
from typing import Any

from torch import Tensor

FORMAT = 4
CHECKPOINT_KEY = "irl_lightning"
_ENTRIES = {"estimator": str, "schema": dict, "findings": dict, "observed": dict | None}


def own_entry(checkpoint: Any) -> dict[str, Any]:
    """Return the estimator's part of a checkpoint, once its format and outline are checked."""
    saved = checkpoint.get(CHECKPOINT_KEY) if isinstance(checkpoint, dict) else None
    if not isinstance(saved, dict):
        raise ValueError("This checkpoint was not written by an irl-lightning estimator.")
    require(saved, {"format": int})
    if saved["format"] > FORMAT:
        raise ValueError(
            f"This checkpoint has format {saved['format']}, and this version of irl-lightning reads formats "
            f"up to {FORMAT}. Upgrade irl-lightning."
        )
    require({"history": []} | saved, _ENTRIES | {"history": list})
    require(checkpoint, {"state_dict": dict, "hyper_parameters": dict})
    require(checkpoint["state_dict"], dict.fromkeys(checkpoint["state_dict"], Tensor))
    return saved


def require(entries: dict[str, Any], kinds: dict[str, Any]) -> None:
    for name, kind in kinds.items():
        if name not in entries or not isinstance(entries[name], kind):
            raise _damaged(f"{name!r} is missing or of the wrong type")


@contextmanager
def reading_checkpoint() -> Iterator[None]:
    """Report a failure to rebuild a model from a file's values as a fault of the file."""
    try:
        yield
    except UnpicklingError as error:
        raise _damaged("it holds something other than tensors and plain values") from error
    except (LookupError, TypeError, AttributeError, RuntimeError, ArithmeticError, EOFError) as error:
        raise _damaged(f"{type(error).__name__}: {' '.join(str(error).split())[:300]}") from error


def _damaged(cause: str) -> ValueError:
    return ValueError(
        f"This checkpoint is damaged or does not fit the model ({cause}). Copy it again from its source, or "
        "fit again."
    )
