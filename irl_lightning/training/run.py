"""One fit, from the choice of a folder to the Result."""

import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from copy import deepcopy
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ProgressBar

from irl_lightning.callbacks import ExactDP
from irl_lightning.callbacks.figures import Figures
from irl_lightning.callbacks.progress import Progress
from irl_lightning.data.base import DecisionData
from irl_lightning.estimators.base import Estimator
from irl_lightning.fitting.devices import check_devices, has_workers
from irl_lightning.fitting.quiet import quiet
from irl_lightning.places import children, locate
from irl_lightning.results import Result, load
from irl_lightning.results.files import is_writer
from irl_lightning.results.folder import check_folder, model_config, new_version
from irl_lightning.training import slurm
from irl_lightning.training.faults import silenced
from irl_lightning.training.identity import identity
from irl_lightning.training.launch import (
    SeedDevice,
    ThinLogging,
    is_awaited,
    with_defaults,
    without_global_seed,
)
from irl_lightning.training.logger import RunLogger
from irl_lightning.training.ranks import preparing, together
from irl_lightning.training.recorder import Recorder, SaveEarly, final_metrics
from irl_lightning.training.resume import Resumption, find_requeued, find_resumption
from irl_lightning.training.signals import Signals, Stopped, replace_lightnings_handling


def fit(
    model: Estimator,
    data: DecisionData,
    *,
    seed: int = 0,
    out: str | PathLike[str] | None = None,
    overwrite: bool = False,
    resume: bool = False,
    **trainer_kwargs: Any,
) -> Result:
    """Train `model` on `data` until it converges.

    Args:
        seed: Seeds the networks and the batches. The caller's own random state is left as it was.
        out: The run folder or its URL; by default the next `lightning_logs/version_n`. With `logger=False`,
            `enable_checkpointing=False` and no `out`, nothing is written.
        overwrite: Replace the run in a non-empty `out`. Other files there are kept.
        resume: Continue the run in `out`, or start it if it has no checkpoint yet. A finished run is
            returned as it is, unless it takes gradient steps and `max_epochs` or `max_steps` asks for more.
        trainer_kwargs: Passed to `lightning.Trainer`. Under torchrun or srun, `devices` and `num_nodes`
            default to the launcher's. A requeued SLURM job resumes its run by itself.

    Raises:
        KeyboardInterrupt, SystemExit: On Ctrl-C and SIGTERM, once the run is saved.
    """
    given, model = model, getattr(model, "_orig_mod", model)  # where torch.compile keeps what it wraps
    _check_arguments(model, data, seed, trainer_kwargs)
    if resume:
        _check_resumable(out, overwrite, trainer_kwargs)
    config: dict[str, Any] = {
        "seed": int(seed),
        "model": model_config(model),
        "data": data.settings(),
        "trainer": {key: value for key, value in trainer_kwargs.items() if _is_plain(value)},
        "exact_dp": any(isinstance(callback, ExactDP) for callback in _given_callbacks(trainer_kwargs)),
    }
    data = model.own_data(data)
    options = with_defaults(trainer_kwargs)
    signals = Signals(slurm.requeue_signal(trainer_kwargs))
    recorder = position = None
    with quiet(), torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        try:
            with preparing(options):
                requeued = find_requeued(_earlier_folders(out, trainer_kwargs), config, data)
                resume = resume or requeued is not None
                folder = requeued or _choose_folder(out, overwrite or resume, trainer_kwargs)
                if folder and not options.get("barebones"):
                    position = find_resumption(folder, config, data, options) if resume else None
                    checkpoints = options.get("enable_checkpointing") is not False
                    recorder = Recorder(
                        folder, config, signals, checkpoints=checkpoints, resume=resume, position=position
                    )
                thin = "log_every_n_steps" not in trainer_kwargs
                trainer = _build_trainer(options, recorder, seed, thin=thin)
                check_devices(model, trainer)
            _train(trainer, given, data, config, position, signals)
        except BaseException as error:
            if recorder and is_writer():
                recorder.abandon()
            if isinstance(error, Stopped):
                if error.signum == signals.requeue and is_writer():
                    print(slurm.requeue(), file=sys.stderr, flush=True)
                raise _as_usual(error.signum) from None
            raise

    if recorder and position and position.finished:
        result = load(recorder.folder, module=_own_module(model))
        result._training.keep(data)
    else:
        folder = recorder.folder if recorder else None
        result = Result(
            model.frozen(), config=config, metrics=final_metrics(trainer), folder=folder, data=data
        )
        if out is not None and not recorder and trainer.is_global_zero:
            result.save(out, overwrite=overwrite)
    if trainer.is_global_zero:
        for message in result.model.findings.get("warnings", []):
            warnings.warn(message, stacklevel=2)
    return result


def _train(
    trainer: Trainer,
    model: Estimator,
    data: DecisionData,
    config: dict[str, Any],
    position: Resumption | None,
    signals: Signals,
) -> None:
    finished = position is not None and position.finished
    if finished and not is_awaited(trainer):
        return
    facts = identity(config, data.schema.to_plain(), data.counts)
    facts["checkpoint"] = {"step": position and position.step}
    # Lightning itself ends the other workers when one fails, and raises that one's error here.
    with ExitStack() as stack:
        if not has_workers(trainer):
            stack.enter_context(together(trainer, facts))
            stack.enter_context(signals)
        if finished:
            return
        for logger in trainer.loggers:
            logger.log_hyperparams(_hyperparameters(config))
        path = str(position.path) if position and position.path else None
        with without_global_seed():
            trainer.fit(model, datamodule=data, ckpt_path=path, weights_only=True)


def _as_usual(signum: int) -> BaseException:
    """What the caller expects of a signal, now that the run is saved."""
    if signum == signal.SIGINT:
        return silenced(KeyboardInterrupt())
    if callable(handler := signal.getsignal(signum)):
        handler(signum, None)
    return SystemExit(128 + signum)


def _own_module(model: Estimator) -> torch.nn.Module | None:
    """A copy of the user's network, for a checkpoint that could not store it."""
    modules = [given for given in model.arguments.values() if isinstance(given, torch.nn.Module)]
    return deepcopy(modules[0]) if len(modules) == 1 else None


def _check_arguments(model: Any, data: Any, seed: Any, options: dict[str, Any]) -> None:
    if not isinstance(model, Estimator):
        raise TypeError(f"model must be an estimator such as irl.GLADIUS(...), not {type(model).__name__}.")
    if not isinstance(data, DecisionData):
        raise TypeError(
            f"data must be an irl.PanelDataModule(...), TransitionDataModule or RouteDataModule, not "
            f"{type(data).__name__}."
        )
    if not 0 <= seed < 2**63:
        raise ValueError(f"seed must be a whole number from 0 to 2**63 - 1, not {seed}.")
    for name in ("max_epochs", "max_steps", "limit_train_batches"):
        if options.get(name) == 0:
            raise ValueError(f"{name}=0 leaves nothing to fit. Give a positive number, or leave it out.")


def _check_resumable(out: Any, overwrite: bool, options: dict[str, Any]) -> None:
    if out is None:
        raise ValueError("To resume, name the run folder with out= (--out).")
    if overwrite:
        raise ValueError("resume continues a run and overwrite replaces it. Give only one of them.")
    if options.get("enable_checkpointing") is False:
        raise ValueError("resume needs checkpoints. Leave out enable_checkpointing=False.")
    if options.get("barebones"):
        raise ValueError("resume needs checkpoints, which barebones=True turns off. Leave it out.")


def _root(options: dict[str, Any]) -> Path:
    return locate(options.get("default_root_dir") or ".") / "lightning_logs"


def _earlier_folders(out: str | PathLike[str] | None, options: dict[str, Any]) -> Iterator[Path]:
    """Where this fit may have been before."""
    if options.get("enable_checkpointing") is not False and not options.get("barebones"):
        yield from children(_root(options), "version_*") if out is None else [locate(out)]


def _choose_folder(out: str | PathLike[str] | None, overwrite: bool, options: dict[str, Any]) -> Path | None:
    if out is not None:
        folder = locate(out)
        # By the time another rank gets here, the first has begun to fill the folder.
        if is_writer():
            check_folder(folder, overwrite)
        return folder
    silent = options.get("logger") is False and options.get("enable_checkpointing") is False
    if silent or options.get("barebones"):
        return None
    root = _root(options)
    # Other ranks write nothing, and learn the folder's name from the first.
    return new_version(root) if is_writer() else root


def _given_callbacks(options: dict[str, Any]) -> list[Callback]:
    given = options.get("callbacks") or []
    return [given] if isinstance(given, Callback) else list(given)


def _build_trainer(options: dict[str, Any], recorder: Recorder | None, seed: int, *, thin: bool) -> Trainer:
    callbacks = [*_given_callbacks(options), SeedDevice(seed)]
    own_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
    if options.get("enable_progress_bar") is not False and not own_bar:
        callbacks.append(Progress())
    if thin and not options.get("barebones"):
        callbacks.append(ThinLogging())
    logger = options.get("logger")
    if recorder:
        if risky := [at for at, each in enumerate(_given_callbacks(options)) if _works_at_end(each)]:
            callbacks.insert(risky[0], SaveEarly(recorder))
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
    if not has_workers(trainer):
        replace_lightnings_handling(trainer)
    elif recorder:
        recorder.has_workers = True
    return trainer


def _works_at_end(callback: Callback) -> bool:
    """Say whether it runs after training, and adds nothing that the saved run should wait for."""
    return type(callback).on_fit_end is not Callback.on_fit_end and not isinstance(callback, ExactDP)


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
