"""Finding where a run left off, and checking that it is the run now asked for."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml
from torch import Tensor

from irl_lightning.checkpoints.file_format import CHECKPOINT_KEY, require
from irl_lightning.data.base import DecisionData
from irl_lightning.data.batches import Cursor
from irl_lightning.fitting.schedule import Position
from irl_lightning.places import refresh
from irl_lightning.results.folder import CHECKPOINT, CONFIG, RUN_KEY, read_checkpoint
from irl_lightning.training import slurm
from irl_lightning.training.identity import difference, identity


@dataclass(frozen=True)
class Resumption:
    path: Path | None  # None if training starts again, and only the journal was saved
    step: int
    finished: bool  # nothing is left to train, at least within the Trainer's limits
    journal: dict[str, Any] = field(default_factory=dict)  # its "entries", and the "step" that they follow


def find_resumption(
    folder: Path, config: dict[str, Any], data: DecisionData, options: dict[str, Any]
) -> Resumption | None:
    """None if the run has no checkpoint yet."""
    path = refresh(folder) / CHECKPOINT
    if not path.exists():
        if (folder / CONFIG).is_file():
            _check_same(folder, config, data, _read_config(folder / CONFIG), {}, {})
        return None
    checkpoint = read_checkpoint(path)
    saved, run = checkpoint.get(CHECKPOINT_KEY), checkpoint.get(RUN_KEY)
    if not saved or not run:
        raise ValueError(
            f"'{path}' was not written by irl.fit or `irl-lightning fit`, so it cannot be resumed."
        )
    _check_outline(checkpoint)
    findings = saved["findings"]
    counts, journal = findings.get("data") or run.get("counts", {}), run.get("journal", {})
    _check_same(folder, config, data, run["config"], run.get("schema", saved["schema"]), counts)
    if not findings or (journal and "loops" not in checkpoint):
        return Resumption(None, 0, False, journal)

    step = checkpoint.get("global_step", 0)
    finished = run.get("finished", findings["converged"])
    if not finished and "loops" not in checkpoint:
        raise ValueError(
            f"'{folder}' was written by Result.save, which keeps the estimate and not the state of training. "
            "Resume the run folder that the fit itself wrote."
        )
    left = _left(findings["epochs"], step, options)
    if finished:
        return Resumption(path, step, not (run.get("extends") and left), journal)
    return Resumption(path, step, run.get("ended", True) and left is False, journal)


def find_requeued(folders: Iterable[Path], config: dict[str, Any], data: DecisionData) -> Path | None:
    """The folder, if any, in which this SLURM job had begun this same fit before it was requeued."""
    for folder in folders if slurm.is_restarted() else ():
        with suppress(ValueError):
            if read_checkpoint(folder).get(RUN_KEY, {}).get("job") == slurm.job_id():
                find_resumption(folder, config, data, {})
                return folder
    return None


def _check_outline(checkpoint: dict[str, Any]) -> None:
    """Refuse a damaged state of training, which Lightning would only trip over in mid-fit."""
    require({"schema": {}} | checkpoint[RUN_KEY], {"schema": dict})
    require({"counts": {}, "journal": {}} | checkpoint[RUN_KEY], {"counts": dict, "journal": dict})
    if journal := checkpoint[RUN_KEY].get("journal"):
        require(journal, {"step": int, "entries": dict})
    if "loops" in checkpoint:
        require(checkpoint, {"loops": dict, "callbacks": dict, "global_step": int})
        require(checkpoint, {"optimizer_states": list, "lr_schedulers": list})
    if "fit" in (saved := checkpoint[CHECKPOINT_KEY]):
        require(saved, {"fit": dict})
        require(saved["fit"], {"position": dict, "cursor": dict, "shuffle_seed": int, "random_state": Tensor})
        if not isinstance(devices := saved["fit"].get("batch_devices", 1), int) or devices < 1:
            raise ValueError("The checkpoint is damaged: its batch is sized for no number of devices.")
        for name, blank in (("position", vars(Position())), ("cursor", vars(Cursor()))):
            require(blank | saved["fit"][name], {key: type(value) for key, value in blank.items()})


def _left(epochs: int, step: int, options: dict[str, Any]) -> bool | None:
    """Whether the Trainer's limits leave anything to train; None if it has none."""
    limits = (options.get("max_epochs"), epochs), (options.get("max_steps"), step)
    within = [done < limit for limit, done in limits if limit is not None and limit >= 0]
    return all(within) if within else None


def _read_config(path: Path) -> dict[str, Any]:
    try:
        config = yaml.safe_load(path.read_bytes())
        identity(config, {}, {})
    except (yaml.YAMLError, TypeError, KeyError) as error:
        raise ValueError(f"'{path}' is not the config of a run. Choose another folder.") from error
    return config


def _check_same(
    folder: Path,
    config: dict[str, Any],
    data: DecisionData,
    saved: dict[str, Any],
    schema: dict[str, Any],
    counts: dict[str, int],
) -> None:
    now = {"seed": config["seed"]} | identity(config, data.schema.to_plain(), data.counts)
    then = {"seed": saved.get("seed", config["seed"])} | identity(saved, schema, counts or data.counts)
    if found := difference(now, then):
        name, given, stored = found
        raise ValueError(
            f"Cannot resume '{folder}': {name} is {given}, but the run has {stored}. Give the run's own "
            "model settings, seed and data; or start again, in another folder or with overwrite=True "
            "(--overwrite)."
        )
