"""The run folder: config.yaml, summary.json, checkpoints/last.ckpt and TensorBoard events."""

import io
import json
import math
import re
import time
import warnings
from pathlib import Path
from typing import Any
from uuid import uuid4

import torch
import yaml

from irl_lightning.checkpoints.file_format import CHECKPOINT_KEY, own_entry, require
from irl_lightning.estimators.base import Estimator
from irl_lightning.inference.audit import audit
from irl_lightning.nets.design import is_flat
from irl_lightning.places import children, is_remote, refresh, remove_file, replacing
from irl_lightning.results.files import OVERWRITE_HINT
from irl_lightning.version import __version__

FORMAT_VERSION = 1
CONFIG = "config.yaml"
SUMMARY = "summary.json"
CHECKPOINT = "checkpoints/last.ckpt"
EVENTS = "events.out.tfevents.*"
# The checkpoint's entry for the config and the final metrics, so that a lone file is a whole run.
RUN_KEY = "irl_lightning_run"
# The attribute under which an object that was made from a config keeps its class_path and init_args.
SPECIFICATION = "config_specification"
_CLAIM = ".claim-"  # begins the name of a file that holds a remote folder until its run writes there
_WHOLE_FILES = (CONFIG, SUMMARY, CHECKPOINT)


def check_folder(folder: Path, overwrite: bool) -> None:
    if refresh(folder).exists() and not folder.is_dir():
        raise ValueError(f"'{folder}' is a file, and a run needs a folder. Choose another name.")
    if folder.exists() and not overwrite and any(folder.iterdir()):
        raise ValueError(f"The folder '{folder}' is not empty. {OVERWRITE_HINT}")


def new_version(root: Path) -> Path:
    """Claim the next root/version_n. Simultaneous runs never share one."""
    root.mkdir(parents=True, exist_ok=True)
    while True:
        taken = [path.name.removeprefix("version_") for path in children(root, "version_*")]
        number = max((int(name) for name in taken if name.isdecimal()), default=-1) + 1
        if _claim(folder := root / f"version_{number}"):
            return folder


def _claim(folder: Path) -> bool:
    """Try to become the only run in a new folder.

    An object store has no folders to create, and not every one can refuse to overwrite a file. So a run puts
    in a file of its own, and has won if it then sees no other. Of two runs, the later one sees both.
    """
    if not is_remote(folder):
        try:
            folder.mkdir()
        except FileExistsError:
            return False
        return True
    token = uuid4()
    with replacing(own := folder / f"{_CLAIM}{token.hex}") as scratch:
        scratch.write_text("A run is starting in this folder.\n")
    if all(path.name == own.name for path in children(folder, "*")):
        return True
    remove_file(own)
    time.sleep(token.int % 500 / 1000)  # runs that both gave way must not try again together
    return False


def release_claim(folder: Path) -> None:
    """Remove the file by which `new_version` held a remote folder."""
    for path in children(folder, f"{_CLAIM}*"):
        remove_file(path)


def run_files(folder: Path) -> set[Path]:
    """The files in `folder` that a run wrote. Overwriting removes these and nothing else."""
    candidates = [
        *(folder / name for name in _WHOLE_FILES),
        *children(folder, EVENTS),
        *partial_files(folder),
    ]
    return {path for path in candidates if path.is_file()}


def partial_files(folder: Path) -> set[Path]:
    """What a run that was killed in the middle of a write left behind."""
    paths = (folder / name for name in _WHOLE_FILES)
    return {partial for path in paths for partial in children(path.parent, f".{path.name}.*.partial")}


def model_config(model: Estimator) -> dict[str, Any]:
    """The estimator's entry in a config, in which a user's own class stands as their config named it."""
    named = {name: getattr(argument, SPECIFICATION, None) for name, argument in model.arguments.items()}
    arguments = {name: named.get(name) or setting for name, setting in model.settings().items()}
    return {"class_path": type(model).__name__, "init_args": arguments}


class _ConfigDumper(yaml.SafeDumper):
    """Quotes text such as 1e-3, which PyYAML takes for text and the command line for a number."""


_ConfigDumper.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"^[-+]?[\d_.]+[eE][-+]?\d+$"), list("-+.0123456789")
)


def write_config(folder: Path, config: dict[str, Any]) -> None:
    text = yaml.dump(config, Dumper=_ConfigDumper, sort_keys=False, allow_unicode=True)
    with replacing(folder / CONFIG) as scratch:
        scratch.write_text(text, encoding="utf-8")


def write_summary(folder: Path, model: Estimator, metrics: dict[str, float]) -> None:
    schema = model.schema
    summary = {
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        "estimator": type(model).__name__,
        "settings": model.settings(),
        "state": list(schema.state)
        if is_flat(schema)
        else [part.name or "observations" for part in schema.parts],
        "actions": model.schema.action_names,
        **{
            name: found for name, found in model.findings.items() if name != "calibration"
        },  # too long to read
        "audit": [finding._asdict() for finding in audit(model)],
        "metrics": metrics,
    }
    with replacing(folder / SUMMARY) as scratch:
        text = json.dumps(_finite(summary), indent=2, ensure_ascii=False)
        scratch.write_text(text + "\n", encoding="utf-8")


def write_checkpoint(path: Path, checkpoint: dict[str, Any]) -> None:
    # Through memory, because torch's own writer reports a full disk as an obscure RuntimeError.
    buffer = io.BytesIO()
    torch.save(checkpoint, buffer)
    with replacing(path) as scratch:
        scratch.write_bytes(buffer.getbuffer())


def keep_findings(folder: Path, model: Estimator, metrics: dict[str, float]) -> None:
    """Put a loaded model's new findings into its run folder, and leave the rest as it is."""
    checkpoint = read_checkpoint(folder)
    checkpoint[CHECKPOINT_KEY]["findings"] = model.findings
    write_checkpoint(folder / CHECKPOINT, checkpoint)
    write_summary(folder, model, metrics)


def read_checkpoint(path: Path) -> dict[str, Any]:
    """Read a run folder's checkpoint, or a lone one, without running any code in it."""
    if refresh(path).is_dir():
        if not (path / CHECKPOINT).is_file():
            raise ValueError(f"'{path}' is not a run folder: it has no {CHECKPOINT}.")
        path = path / CHECKPOINT
    if not path.is_file():
        raise ValueError(f"There is no run folder or checkpoint at '{path}'.")
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Detected pickle protocol")
        try:
            checkpoint = torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:  # torch raises half a dozen types, depending on where the bytes go wrong
            raise ValueError(
                f"'{path}' cannot be read as a checkpoint: it is truncated, damaged or another kind of file. "
                "Copy it again from its source, or fit again with overwrite=True (--overwrite)."
            ) from error
    if not isinstance(checkpoint, dict):
        raise ValueError(f"'{path}' is not a checkpoint of an irl-lightning estimator.")
    try:
        _check_outline(checkpoint)
    except ValueError as error:
        raise ValueError(f"Cannot load '{path}': {error}") from None
    return checkpoint


def _check_outline(checkpoint: dict[str, Any]) -> None:
    """The entries that are read before, or without, rebuilding the model."""
    findings = own_entry(checkpoint)["findings"]
    if RUN_KEY in checkpoint:
        require(checkpoint, {RUN_KEY: dict})
        require({"metrics": None} | checkpoint[RUN_KEY], {"config": dict, "metrics": dict | None})
        require({"data": {}} | checkpoint[RUN_KEY]["config"], {"data": dict})
    if findings:  # a checkpoint from before the first epoch's end has none
        require(findings, {"data": dict, "epochs": int, "converged": bool, "warnings": list, "loglik": float})


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity, and strict readers refuse Python's spelling of them."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
