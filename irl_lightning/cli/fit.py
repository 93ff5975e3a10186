"""`irl-lightning fit`"""

import warnings
from argparse import ArgumentParser
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from irl_lightning.callbacks import ExactDP
from irl_lightning.cli.configs import read_config
from irl_lightning.cli.options import Options
from irl_lightning.cli.output import tensorboard_command
from irl_lightning.cli.parser import data_maker, make_model, make_parser, parse, trainer_options
from irl_lightning.fitting.devices import check_devices
from irl_lightning.inference.states import has_images
from irl_lightning.places import locate
from irl_lightning.results.files import is_writer
from irl_lightning.results.folder import CONFIG
from irl_lightning.training import fit
from irl_lightning.training.launch import bare_trainer, launched_sizes
from irl_lightning.training.ranks import preparing
from irl_lightning.training.recorder import Recorder


class RecordClasses(Callback):
    """Puts the named callbacks and logger into the run's config, since `fit` sees only the objects."""

    def __init__(self, named: dict[str, Any]) -> None:
        self.named = named

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        for callback in trainer.checkpoint_callbacks:
            if isinstance(callback, Recorder):
                callback.config["trainer"] |= self.named


def run(args: list[str]) -> None:
    trainer: dict[str, Any] = {}
    with preparing(trainer):
        options = _saved_options(args)
        options.add_flags(args)
        parser = make_parser()
        values = parse(parser, options)
        trainer |= trainer_options(parser, values)
        make_data = data_maker(parser, values, options)
        if make_data is None:
            raise ValueError(
                "Name a table of decisions with --data.path, transitions with --data.train, or trips with "
                "--data.trips."
            )
        model = make_model(values, options, values.seed)
        trainer |= options.build("trainer")
        # Before the data, which may take minutes to read.
        check_devices(model, bare_trainer(trainer))
        data = make_data()
    callbacks = [*trainer.pop("callbacks", []), RecordClasses(options.of("trainer"))]
    # Without a true model, ExactDP builds one from the states, which it cannot do from images or quantities.
    wanted = values.exact_dp and not has_images(data.schema) and not data.schema.controls
    if wanted and model.tabulates and not any(isinstance(callback, ExactDP) for callback in callbacks):
        callbacks.insert(0, ExactDP())
    with warnings.catch_warnings():
        # The estimator's warnings are addressed to this module, and the summary below prints them.
        warnings.filterwarnings("ignore", module=__name__)
        result = fit(
            model,
            data,
            seed=values.seed,
            out=values.out,
            overwrite=values.overwrite,
            resume=values.resume,
            callbacks=callbacks,
            **trainer,
        )

    if is_writer():
        print(result.summary())
        if result.folder is not None:
            print(f"\nWrote the run to {result.folder}")
            if "logger" not in trainer:
                print(f"See the fit with: {tensorboard_command(result.folder)}")


def _saved_options(args: list[str]) -> Options:
    """The options of the run that is being resumed, to go before the user's."""
    options = Options()
    scout = ArgumentParser(add_help=False, allow_abbrev=False)
    scout.add_argument("--out", nargs="?")
    out = scout.parse_known_args(args)[0].out
    if "--resume" not in args or out is None:
        return options
    config = locate(out) / CONFIG
    if config.is_file():
        options.add_config(read_config(config), trusted=False)
        # The launcher knows better than the last run how many processes there are now.
        options.add_flags([f"--trainer.{name}=null" for name in launched_sizes()])
    elif not any(arg.startswith(("--config", "--model")) for arg in args):
        raise ValueError(f"There is no run to resume in '{out}'. To start one, give --config or --model.")
    return options
