"""The options that `fit` and `compare` share, and the estimator, data and Trainer settings that they give."""

import inspect
import re
from argparse import ArgumentError
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import yaml
from lightning.pytorch import Trainer
from lightning.pytorch.cli import LightningArgumentParser

from irl_lightning import estimators
from irl_lightning.cli.classes import PACKAGE, estimator_class, takes
from irl_lightning.cli.configs import parse_option
from irl_lightning.cli.guard import check_classes, function_arguments, refuse_objects
from irl_lightning.cli.options import Options
from irl_lightning.data import PanelDataModule, TransitionDataModule
from irl_lightning.data.preferences import PreferenceDataModule
from irl_lightning.data.routes.module import ROLES, RouteDataModule
from irl_lightning.data.tokens import TokenDataModule
from irl_lightning.estimators.base import Estimator
from irl_lightning.training.launch import TRAINER_DEFAULTS

# These have other defaults than Lightning's, or in Python take objects that the parser must not make.
_PLAIN_TRAINER_OPTIONS: dict[str, tuple[Any, Any, str]] = {
    "accelerator": (str, "cpu", "cpu, gpu or auto"),
    "devices": (int | list[int] | str | None, None, "per node; if null, torchrun's or srun's, or else 1"),
    "num_nodes": (int | None, None, "if null, torchrun's or srun's, or else 1"),
    "strategy": (str, "auto", "the name of a Lightning strategy"),
    "logger": (bool, True, "write TensorBoard events; or a logger's class, such as CSVLogger"),
    "log_every_n_steps": (int | None, None, "if null, each of the first hundred steps, then every tenth"),
    "profiler": (str | None, None, "simple, advanced or pytorch"),
}
_OTHER_DATA_OPTIONS: dict[str, tuple[Any, Any, str]] = {
    "train": (str | None, None, "instead of a table: transitions as .npz or HDF5, or a Minari data set"),
    "val": (str | None, None, "validation data, with --data.train or --data.sequences"),
    "test": (str | None, None, "test transitions, with --data.train"),
    "num_workers": (int, 0, "processes that load batches, with --data.train"),
    "whole_episodes": (bool, False, "with --data.train: fill each batch with whole episodes"),
    "sequences": (str | None, None, "instead of a table: a .jsonl file of texts, for a language model"),
    "tokenizer": (str | None, None, "with --data.sequences: a Hugging Face tokenizer's name or folder"),
    "max_length": (int | None, None, "with --data.sequences: cut them to so many tokens"),
    "episodes": (str | None, None, "instead of a table: transitions as for --data.train, for BradleyTerry"),
    "comparisons": (str | None, None, "with --data.episodes: a table of first, second and preference"),
    "demonstrations": (str | None, None, "with --data.episodes: an expert's transitions"),
    "trips": (str | None, None, "instead of a table: trips on a road network, for RouteChoice"),
    "network": (str | None, None, "with --data.trips: a table of turns or links, GMNS or TNTP"),
    "destinations": (str | None, None, "with --data.trips: the links from which each can be entered"),
    "nodes": (str | None, None, "with a table of links: the nodes' coordinates"),
    "context": (str | list[str] | None, None, "with --data.trips: their columns that a reward may read"),
    "invalid": (str, "error", "what a trip that jumps or cannot arrive does: error, drop or bridge"),
    "zones": (list[int | str] | str | None, None, "the nodes that no trip may pass through, or unpassed"),
    **{role: (str, role, "with --data.trips: that column's name") for role in ROLES},
}
# The argument that names its file, and the class.
_DATA_CLASSES = {
    "train": TransitionDataModule,
    "trips": RouteDataModule,
    "sequences": TokenDataModule,
    "episodes": PreferenceDataModule,
    "path": PanelDataModule,
}
_CLASSES = (
    "Networks, optimisers, schedulers, callbacks and loggers are named by class, each before its arguments: "
    "--model.q MLP --model.q.hidden '[256, 256]' --model.optimizer SGD --model.optimizer.momentum 0.9 "
    "--trainer.callbacks+ EarlyStopping --trainer.callbacks.monitor val/loss."
)
_BOILERPLATE = re.compile(
    r"Does not validate|Subtypes:|Errors:|Given value( type:|: Namespace|: NestedArg)|Expected a <class 'None"
)


def parse(parser: LightningArgumentParser, options: Options) -> Any:
    """The plain values of the options, checked against the signatures."""
    args = options.args
    if asked := [arg for arg in args if arg.startswith("--model.help=")]:
        make_parser(for_help=True).parse_args(asked[:1])
    check_classes([arg.partition("=")[2] if arg.startswith("--") else arg for arg in args])
    # The parser would print a config without the classes, which it has not seen.
    printing = [arg for arg in args if arg.startswith("--print_config") and any(options.named.values())]
    try:
        values = parser.parse_args([arg for arg in args if arg not in printing])
    except ArgumentError as error:
        raise ValueError(_one_line(str(error))) from error
    check_classes(values.as_dict())
    if printing:
        _print_config(parser, values, options, printing[-1].partition("=")[2])
    return values


def _print_config(parser: LightningArgumentParser, values: Any, options: Options, style: str) -> None:
    if style:
        raise ValueError(f"--print_config={style} cannot show named classes. Give --print_config.")
    config = parse_option(parser.dump(values, skip_none=False), "The config")
    config["model"]["init_args"] |= options.of("model")
    config["trainer"] |= options.of("trainer")
    print(yaml.safe_dump(config, sort_keys=False, allow_unicode=True), end="")
    parser.exit()


def trainer_options(parser: LightningArgumentParser, values: Any) -> dict[str, Any]:
    """Only what the user set, so that the run's config.yaml stays short."""
    return _changed(parser, values, "trainer")


def make_model(values: Any, options: Options, seed: int) -> Estimator:
    name = values.model.class_path.rpartition(".")[2]
    estimator, given = estimator_class(values.model.class_path), values.model.as_dict()
    arguments = given.get("init_args", {}) | given.get("dict_kwargs", {})
    for key in {*arguments, *options.of("model")} - takes(estimator):
        raise ValueError(f"{name} takes no {key}. List its options with --model.help {name}.")
    # A user's network draws its first weights as it is made.
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed % 2**63)
        return estimator(**arguments | options.build("model"))


def data_maker(parser: LightningArgumentParser, values: Any, options: Options) -> Callable[[], Any] | None:
    """A function that reads the data, or None if no file is named."""
    given = _changed(parser, values, "data")
    by_name = {each.__name__: each for each in _DATA_CLASSES.values()}
    path = options.data_class or _DATA_CLASSES[next(filter(given.get, _DATA_CLASSES), "path")].__name__
    module, _, name = path.rpartition(".")
    if name not in by_name or module.split(".")[0] not in ("", PACKAGE):
        raise ValueError(f"data must be a {' or a '.join(sorted(by_name))}, not {path!r}.")
    if not given.keys() & _DATA_CLASSES.keys():
        return None
    data_class = by_name[name]
    if foreign := [key for key in given if key not in inspect.signature(data_class).parameters]:
        raise ValueError(
            f"{name} takes no {', '.join(f'--data.{key}' for key in foreign)}. Give either a table and its "
            "columns with --data.path, or transitions with --data.train, or trips with --data.trips."
        )
    if "trips" in given and "network" not in given:
        raise ValueError("Trips need their road network. Name its file with --data.network.")
    if "episodes" in given and "comparisons" not in given:
        raise ValueError("Episodes need their comparisons. Name that table with --data.comparisons.")
    return partial(data_class, **given)


def _changed(parser: LightningArgumentParser, values: Any, group: str) -> dict[str, Any]:
    defaults = parser.get_defaults()[group]
    return {name: value for name, value in values[group].as_dict().items() if value != defaults[name]}


def _one_line(message: str) -> str:
    """The parser's complaint, without its account of every type that it tried."""
    if message.endswith("required: model") or f"class_path '{Estimator.__module__}." in message:
        names = ", ".join(estimators.NAMES)
        return f"Name an estimator ({names}) with --model, before its options, or give --config."
    message = re.sub(r"Problem with given class_path '(?:\w+\.)*(\w+)'", r"\1", message)
    message = re.sub(r'Parser key "(.*?)"', r"\1", message)
    lines = [line.strip().removeprefix("- ") for line in message.splitlines()]
    message = " ".join(line for line in lines if not _BOILERPLATE.match(line))
    return re.sub(r"<class '(.*?)'>", r"\1", message)


def make_parser(*, needs_model: bool = True, for_help: bool = False) -> LightningArgumentParser:
    refuse_objects()
    parser = LightningArgumentParser(
        prog="irl-lightning fit",
        description=(
            f"Fit an estimator ({', '.join(estimators.NAMES)}) to decisions. "
            "List an estimator's own options with --model.help NAME."
        ),
        epilog=_CLASSES,
        exit_on_error=False,
        allow_abbrev=False,
    )
    parser.add_argument("--config", action="config", help="a YAML file of these options; later flags win")
    parser.add_argument("--seed", type=int, default=0, help="seeds the networks and the batches")
    parser.add_argument("--out", type=str | None, help="the run folder; if null, lightning_logs/version_n")
    parser.add_argument("--overwrite", action="store_true", help="replace the run in --out")
    parser.add_argument("--resume", action="store_true", help="continue the run in --out, with its config")
    parser.add_argument("--exact_dp", type=bool, default=True, help="check the fit against exact DP")
    skipped = set() if for_help else set(function_arguments())
    parser.add_subclass_arguments(Estimator, "model", skip=skipped, required=needs_model, fail_untyped=False)
    parser.add_class_arguments(PanelDataModule, "data", skip={"path", "non_expert"}, instantiate=False)
    parser.add_argument(
        "--data.path",
        type=str | list[str] | None,
        help="a table's file, a folder or a list; .npz; a Minari data set",
    )
    parser.add_argument(
        "--data.non_expert",
        type=str | list[str] | None,
        help="for IQLearn: others' decisions, in the same form",
    )
    for name, (kind, default, purpose) in _OTHER_DATA_OPTIONS.items():
        parser.add_argument(f"--data.{name}", type=kind, default=default, help=purpose)
    parser.add_class_arguments(
        Trainer, "trainer", skip={"callbacks", "plugins", *_PLAIN_TRAINER_OPTIONS}, instantiate=False
    )
    for name, (kind, default, purpose) in _PLAIN_TRAINER_OPTIONS.items():
        parser.add_argument(f"--trainer.{name}", type=kind, default=default, help=purpose)
    defaults = {name: value for name, value in TRAINER_DEFAULTS.items() if name not in _PLAIN_TRAINER_OPTIONS}
    parser.set_defaults({f"trainer.{name}": value for name, value in defaults.items()})
    return parser
