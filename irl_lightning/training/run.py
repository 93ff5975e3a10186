"""One fit, from the choice of a folder to the Result."""

import warnings
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ProgressBar

from irl_lightning.callbacks import ExactDP
from irl_lightning.callbacks.figures import Figures
from irl_lightning.callbacks.progress import Progress
from irl_lightning.data import PanelDataModule
from irl_lightning.estimators.base import Estimator
from irl_lightning.results import Result
from irl_lightning.results.files import is_writer
from irl_lightning.results.folder import check_folder, model_config, new_version
from irl_lightning.training.logger import RunLogger
from irl_lightning.training.quiet import quiet
from irl_lightning.training.recorder import Recorder, final_metrics

TRAINER_DEFAULTS: dict[str, Any] = {
    # Most of these problems are too small to gain from a GPU, and Apple's has no float64.
    "accelerator": "cpu",
    "devices": 1,
    "log_every_n_steps": 1,
    "num_sanity_val_steps": 0,
    "enable_model_summary": False,
    "enable_autolog_hparams": False,
}


def fit(
    model: Estimator,
    data: PanelDataModule,
    *,
    seed: int = 0,
    out: str | PathLike[str] | None = None,
    overwrite: bool = False,
    **trainer_kwargs: Any,
) -> Result:
    """Train `model` on `data` until it converges.

    Args:
        seed: Seeds the networks and the batches. The caller's own random state is left as it was.
        out: The run folder; by default the next `lightning_logs/version_n`. With `logger=False`,
            `enable_checkpointing=False` and no `out`, nothing is written.
        overwrite: Replace the run in a non-empty `out`. Other files there are kept.
        trainer_kwargs: Passed to `lightning.Trainer`.
    """
    _check_arguments(model, data, seed, trainer_kwargs)
    config: dict[str, Any] = {
        "seed": int(seed),
        "model": model_config(model),
        "data": data.settings(),
        "trainer": {key: value for key, value in trainer_kwargs.items() if _is_plain(value)},
        "exact_dp": any(isinstance(callback, ExactDP) for callback in _given_callbacks(trainer_kwargs)),
    }
    options = TRAINER_DEFAULTS | trainer_kwargs
    folder = _choose_folder(out, overwrite, options)
    checkpoints = options.get("enable_checkpointing") is not False
    recorder = Recorder(folder, config, checkpoints=checkpoints) if folder else None

    with quiet(), torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        try:
            trainer = _build_trainer(options, recorder)
            model.check_devices(trainer)
            for logger in trainer.loggers:
                logger.log_hyperparams(_hyperparameters(config))
            trainer.fit(model, datamodule=data)
        except BaseException:
            if recorder and is_writer():
                recorder.abandon()
            raise

    if trainer.is_global_zero:
        for message in model.findings.get("warnings", []):
            warnings.warn(message, stacklevel=2)
    return Result(
        model.frozen(),
        config=config,
        metrics=final_metrics(trainer),
        folder=recorder.folder if recorder else None,
    )


def _check_arguments(model: Any, data: Any, seed: Any, options: dict[str, Any]) -> None:
    if not isinstance(model, Estimator):
        raise TypeError(f"model must be an estimator such as irl.GLADIUS(...), not {type(model).__name__}.")
    if not isinstance(data, PanelDataModule):
        raise TypeError(f"data must be an irl.PanelDataModule(...), not {type(data).__name__}.")
    if not 0 <= seed < 2**63:
        raise ValueError(f"seed must be a whole number from 0 to 2**63 - 1, not {seed}.")
    for name in ("max_epochs", "max_steps", "limit_train_batches"):
        if options.get(name) == 0:
            raise ValueError(f"{name}=0 leaves nothing to fit. Give a positive number, or leave it out.")


def _choose_folder(out: str | PathLike[str] | None, overwrite: bool, options: dict[str, Any]) -> Path | None:
    if out is not None:
        folder = Path(out).expanduser()
        # By the time another rank gets here, the first has begun to fill the folder.
        if is_writer():
            check_folder(folder, overwrite)
        return folder
    if options.get("logger") is False and options.get("enable_checkpointing") is False:
        return None
    root = Path(options.get("default_root_dir") or ".").expanduser() / "lightning_logs"
    # Other ranks write nothing, and learn the folder's name from the first.
    return new_version(root) if is_writer() else root


def _given_callbacks(options: dict[str, Any]) -> list[Callback]:
    given = options.get("callbacks") or []
    return [given] if isinstance(given, Callback) else list(given)


def _build_trainer(options: dict[str, Any], recorder: Recorder | None) -> Trainer:
    callbacks = _given_callbacks(options)
    own_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
    if options.get("enable_progress_bar") is not False and not own_bar:
        callbacks.append(Progress())
    logger = options.get("logger")
    if recorder:
        callbacks.append(recorder)
        if logger is None or logger is True:
            logger = RunLogger(recorder.folder)
    if logger:
        callbacks.append(Figures())
    options = options | {"callbacks": callbacks, "logger": logger}
    if recorder:
        # The recorder honours the user's choice itself, and Lightning would refuse it alongside False.
        options["enable_checkpointing"] = True
    trainer = Trainer(**options)
    # Forked or spawned workers train copies, whose sizes and findings Lightning cannot bring back.
    if "MultiProcessing" in type(trainer.strategy.launcher).__name__:
        raise ValueError(
            "Several devices need strategy='ddp', which cannot start from a notebook. "
            "Run a script or `irl-lightning fit`, or use devices=1."
        )
    return trainer


def _hyperparameters(config: dict[str, Any]) -> dict[str, Any]:
    return {
        "estimator": config["model"]["class_path"],
        "seed": config["seed"],
        **config["model"]["init_args"],
        **{f"{group}.{key}": value for group in ("data", "trainer") for key, value in config[group].items()},
    }


def _is_plain(value: Any) -> bool:
    """Whether a config file can hold the value. Callbacks, loggers and the like stay out of it."""
    if type(value) is list:
        return bool(value) and all(map(_is_plain, value))
    return type(value) in (bool, int, float, str)
