"""What the export formats share, and the safetensors writer."""

import json
import warnings
from pathlib import Path
from typing import Any

from safetensors.torch import save
from torch import Tensor

from irl_lightning.data.io.files import is_parquet
from irl_lightning.estimators.base import Estimator
from irl_lightning.inference.kept_rows import has_rows, lacks_rows
from irl_lightning.inference.states import has_images, refuse_images

FORMATS = ("csv", "parquet", "safetensors", "onnx")
FORMAT_VERSION = 1


def choose_format(path: Path, format: str | None, formats: tuple[str, ...] = FORMATS) -> str:
    chosen = (format or path.suffix.removeprefix(".")).lower()
    if chosen == "csv" and path.suffix.lower() != ".csv":
        raise ValueError(f"The name of a CSV file must end in .csv, and '{path.name}' does not.")
    if chosen == "parquet" and not is_parquet(path):
        raise ValueError(f"The name of a Parquet file must end in .parquet, and '{path.name}' does not.")
    if chosen in formats:
        return chosen
    problem = f"Unknown format '{format}'" if format else f"The name '{path.name}' does not tell the format"
    raise ValueError(f"{problem}. Set format (--format) to one of: {', '.join(formats)}.")


def warn_if_unfinished(model: Estimator) -> None:
    """Warn unless the fit converged. The findings do not tell an interrupted run from one at its limit."""
    if not model.findings.get("converged"):
        warnings.warn(
            f"This {type(model).__name__} has not converged, so the exported reward may be far from the "
            "final one. To continue an unfinished run, fit with resume=True (--resume), and raise max_steps "
            "or max_epochs if one of them ended it. For other causes, see the audit.",
            stacklevel=3,
        )


def default_states(model: Estimator, format: str) -> Any:
    """The kept training states, as a table or, if they are images, as observations."""
    if not has_rows(model):
        raise ValueError(f"{lacks_rows('An export without states')} Or pass states (--states), or use onnx.")
    if format != "safetensors":
        remedy = "Pass the observations as states (--states), or export to onnx or safetensors."
        refuse_images(model, f"A {format} export of the training states", remedy)
    if has_images(model.schema):
        return model.schema.unflatten(model.seen_states.cpu())
    return model.schema.decode(model.seen_states).drop_duplicates(ignore_index=True)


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
    if schema.controls:
        facts |= {"actions": schema.action_names, "continuous": schema.controls.to_plain()}
    if schema.parts:
        facts["observations"] = [part.to_plain() for part in schema.parts]
    if has_images(schema):
        del facts["state"]
    return {key: json.dumps(value) for key, value in facts.items()}


def write_safetensors(model: Estimator, table: dict[str, Tensor], path: Path) -> None:
    """`table` holds the "states" and their "reward", and any continuous "actions"."""
    weights = {f"model.{name}": v for name, v in model.state_dict().items() if isinstance(v, Tensor)}
    tensors = table | weights
    # The format refuses tensors that share memory, as tied weights do.
    separate = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}
    path.write_bytes(save(separate, metadata(model)))
