"""The export formats, and the safetensors writer."""

import json
from pathlib import Path
from typing import Any

from safetensors.torch import save
from torch import Tensor

from irl_lightning.data.io.files import is_parquet
from irl_lightning.estimators.base import Estimator

FORMATS = ("csv", "parquet", "safetensors", "onnx")
FORMAT_VERSION = 1


def choose_format(path: Path, format: str | None) -> str:
    chosen = (format or path.suffix.removeprefix(".")).lower()
    if chosen == "csv" and path.suffix.lower() != ".csv":
        raise ValueError(f"The name of a CSV file must end in .csv, and '{path.name}' does not.")
    if chosen == "parquet" and not is_parquet(path):
        raise ValueError(f"The name of a Parquet file must end in .parquet, and '{path.name}' does not.")
    if chosen in FORMATS:
        return chosen
    problem = f"Unknown format '{format}'" if format else f"The name '{path.name}' does not tell the format"
    raise ValueError(f"{problem}. Set format (--format) to one of: {', '.join(FORMATS)}.")


def metadata(model: Estimator) -> dict[str, str]:
    """What a reader of an exported file needs to interpret it; every value is JSON."""
    schema = model.schema
    facts: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "estimator": type(model).__name__,
        "settings": model.settings(),
        "state": list(schema.state),
        "categories": {column: list(labels) for column, labels in schema.categories.items()},
        "actions": list(schema.actions),
        "identification": model.findings.get("identification"),
    }
    return {key: json.dumps(value) for key, value in facts.items()}


def write_safetensors(model: Estimator, states: Tensor, reward: Tensor, path: Path) -> None:
    weights = {f"model.{name}": v for name, v in model.state_dict().items() if isinstance(v, Tensor)}
    tensors = {"states": states, "reward": reward, **weights}
    # The format refuses tensors that share memory, as tied weights do.
    separate = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}
    path.write_bytes(save(separate, metadata(model)))
