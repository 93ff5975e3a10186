"""A comparison's estimators and data, made from flags, config files and stored runs."""

import inspect
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from irl_lightning import estimators
from irl_lightning.cli.configs import read_config
from irl_lightning.cli.guard import check_classes
from irl_lightning.cli.options import Options
from irl_lightning.cli.parser import data_maker, make_model, make_parser, parse, trainer_options
from irl_lightning.data import suggest, write_table
from irl_lightning.estimators.base import Estimator
from irl_lightning.results.files import check_file
from irl_lightning.results.folder import RUN_KEY, read_checkpoint
from irl_lightning.studies.compare import compare
from irl_lightning.studies.entries import Entry, name_entries, numbered


def run_comparison(options: Namespace, flags: list[str]) -> None:
    """`options` are the command's own; `flags` are those that it shares with `fit`."""
    for file in filter(None, (options.csv, options.report)):
        check_file(file, options.overwrite)
    if options.csv and options.csv.suffix.lower() != ".csv":
        raise ValueError(f"--csv must name a file that ends in .csv, not '{options.csv}'.")

    configs = [read_config(path) for path in options.config]
    names: Any = []
    shared: dict[str, Any] = {}
    for config in configs:
        names = config.pop("models", names)
        model = config.pop("model", None)
        check_classes({"model": model.get("class_path") if isinstance(model, dict) else model})
        shared |= _settings(model)
    names = options.models or names
    if not names and not options.runs:
        raise ValueError("Name run folders, or estimators with --models (NAME ... or all), or both.")

    parser = make_parser(needs_model=False)
    model_flags = [flag for flag in flags if flag.startswith("--model.")]
    other_flags = [flag for flag in flags if flag not in model_flags]
    given, stored = _options({}, configs, other_flags), {}
    if data_maker(parser, parse(parser, given), given) is None and (stored := _config_of(options.runs)):
        given = _options({"data": stored["data"]}, configs, other_flags)
    settings = parse(parser, given)
    make_data = data_maker(parser, settings, given)
    if make_data is None:
        raise ValueError("Name the decisions with --data.path or --data.train, or give --config.")
    if named := given.of("trainer"):
        raise ValueError(
            f"compare takes no class for trainer.{' or trainer.'.join(named)}, since all the fits "
            "would share one object. Fit each model with `irl-lightning fit`, and compare the run folders."
        )
    seed = settings.seed if options.seed is None else options.seed
    makers, notes = _choose(
        names, shared, _settings(stored.get("model")), model_flags, partial(_make, parser, seed)
    )
    entries: list[tuple[str, Entry]] = [
        *(name_entries(options.runs).items() if options.runs else ()),
        *makers,
    ]

    comparison = compare(
        dict(zip(numbered(name for name, _ in entries), (entry for _, entry in entries), strict=True)),
        make_data(),
        seed=seed,
        out=options.out,
        overwrite=options.overwrite,
        **trainer_options(parser, settings),
    )
    comparison.notes += notes
    print(comparison)
    if options.csv:
        write_table(comparison.table.reset_index(), options.csv)
    if not comparison.results:
        raise ValueError("Every model failed; the reasons are under the table.")
    if options.report:
        comparison.report(options.report, options.overwrite)
    if written := [str(path) for path in (options.out, options.csv, options.report) if path]:
        print(f"\nWrote {', '.join(written)}")


def _settings(model: Any) -> dict[str, Any]:
    """The arguments in a config's `model`, with or without the class that `fit` would want."""
    if not isinstance(model, dict):
        return {}
    settings = model.get("init_args", {key: value for key, value in model.items() if key != "class_path"})
    if not isinstance(settings, dict):
        raise ValueError(f"model.init_args must map arguments to values; got {settings!r}.")
    return settings


def _options(stored: dict[str, Any], configs: list[dict[str, Any]], flags: list[str]) -> Options:
    """What a run has stored, then the user's configs, then the flags."""
    options = Options()
    options.add_config(stored, trusted=False)
    for config in configs:
        options.add_config(config)
    options.add_flags(flags)
    return options


def _config_of(runs: list[Path]) -> dict[str, Any]:
    """The config of the first run that names its file."""
    for path in runs:
        try:
            config = read_checkpoint(path).get(RUN_KEY, {}).get("config", {})
        except ValueError:
            if path is runs[-1]:
                raise
            continue  # its row of the table will say so
        if any(config.get("data", {}).get(key) for key in ("path", "train")):
            return config
    return {}


def _choose(
    names: Any,
    shared: dict[str, Any],
    stored: dict[str, Any],
    flags: list[str],
    make: Callable[..., Estimator],
) -> tuple[list[tuple[str, Entry]], list[str]]:
    """A function that makes each estimator from the settings that it takes, and notes on what is left out.

    One that lacks a required setting starts from `stored`, those of the run whose data are used.
    """
    names = names if isinstance(names, list) else [names]
    takes = {name: inspect.signature(getattr(estimators, name)).parameters for name in estimators.__all__}
    keys = {flag: flag.partition("=")[0].split(".")[1] for flag in flags}
    given, every = {*shared, *keys.values()}, {key for arguments in takes.values() for key in arguments}
    for key in given - every:
        raise ValueError(f"No estimator takes the setting {key!r}.{suggest(key, every)}")
    for name in names:
        if name != "all" and name not in estimators.__all__:
            raise ValueError(f"{name!r} is not an estimator: {', '.join(takes)}.{suggest(name, takes)}")

    makers: list[tuple[str, Entry]] = []
    skipped: dict[str, list[str]] = {}
    unused = {*keys.values()}
    for name in takes if "all" in names else names:
        arguments = takes[name]
        missing = [key for key, p in arguments.items() if p.default is p.empty and key not in given]
        if missing and name not in names:
            skipped.setdefault(" and ".join(f"--model.{key}" for key in missing), []).append(name)
            continue
        # A method whose discount is 0 unless told is a static one, and stays so.
        taken = {key for key, p in arguments.items() if key != "discount" or p.default != 0}
        if "env" not in given:  # AIRL is then the method on a grid, which has no optimiser
            taken -= set(getattr(getattr(estimators, name), "online_settings", ()))
        inherited = {key: value for key, value in stored.items() if missing and key in taken - shared.keys()}
        settings = {key: value for key, value in shared.items() if key in taken}
        own_flags = [flag for flag in flags if keys[flag] in taken]
        makers.append((name, partial(make, name, inherited, settings, own_flags)))
        unused -= taken
    notes = [f"Skipped for want of {needs}: {', '.join(which)}." for needs, which in skipped.items()]
    return makers, notes + [f"--model.{key} went to none of the models." for key in sorted(unused)]


def _make(
    parser: Any, seed: int, name: str, inherited: dict[str, Any], settings: dict[str, Any], flags: list[str]
) -> Estimator:
    stored, own = ({"model": {"class_path": name, "init_args": each}} for each in (inherited, settings))
    options = _options(stored, [own], flags)
    return make_model(parse(parser, options), options, seed)
