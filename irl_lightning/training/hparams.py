"""A run's row in TensorBoard's HParams table.

TensorBoard takes the table's columns from whichever run it reads first, and fails on a column that holds
both numbers and text. So every run declares the same columns, each of one type, and fills in its own.
"""

from collections.abc import Mapping
from functools import cache
from typing import Any, get_args, get_type_hints

from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard.summary import hparams

from irl_lightning import estimators

# Those that mean the same for every estimator.
METRICS = (
    "val/selection",
    "val/log_likelihood",
    "loss/choice",
    "dp/reward_error_visited",
    "dp/policy_kl_visited",
    "dp/policy_gap_visited",
    "speed/rows_per_second",
)
# TensorBoard starts with the first few columns shown.
_FIRST = {"estimator": str, "seed": float, "discount": float, "q": str, "lr": float}
_LAST = {
    "data.path": str,
    "data.train": str,
    "data.batch_size": float,
    "data.val_fraction": float,
    "trainer.max_epochs": float,
    "trainer.max_steps": float,
    "trainer.accumulate_grad_batches": float,
    "trainer.gradient_clip_val": float,
    "trainer.precision": str,
    "trainer.devices": str,
    "other": str,
}


def summaries(settings: Mapping[str, Any]) -> list[Summary]:
    """The table's layout, the run's row, and the mark that the row is complete.

    A setting that has no column goes into "other", and one that is None leaves its cell empty.
    """
    row: dict[str, float | str] = {}
    other = []
    for name, value in settings.items():
        if value is None:
            continue
        if columns().get(name) is str:
            row[name] = _text(value)
        elif name in columns() and isinstance(value, int | float):
            row[name] = float(value)
        else:
            other.append(f"{name}={_text(value)}")
    layout = hparams({name: kind() for name, kind in columns().items()}, dict.fromkeys(METRICS, 0.0))[0]
    return [layout, *hparams(row | {"other": ", ".join(other)}, {})[1:]]


@cache
def columns() -> dict[str, type]:
    """Each column's type, `float` or `str`. Every argument of every built-in estimator has one."""
    found: dict[str, type] = {}
    for estimator in estimators.NAMES:
        for name, hint in get_type_hints(getattr(estimators, estimator).__init__).items():
            numeric = set(get_args(hint) or [hint]) <= {int, float, type(None)}
            found[name] = float if numeric and found.get(name, float) is float else str
    del found["return"]
    return _FIRST | dict(sorted(found.items())) | _LAST


def _text(value: Any) -> str:
    """A class's specification as a call, such as MLP(hidden=[64, 64]); anything else as it prints."""
    if not isinstance(value, dict) or "class_path" not in value:
        return str(value)
    arguments = ", ".join(f"{name}={_text(item)}" for name, item in value.get("init_args", {}).items())
    return f"{str(value['class_path']).rpartition('.')[2]}({arguments})"
