"""Flags and configs name networks, callbacks and loggers; a run folder's config imports none of them."""

import shlex
import sys
from pathlib import Path

import pandas as pd
import pytest
import yaml

import irl_lightning as irl
from irl_lightning.cli import main

DATA = "--data.path buses.csv --data.id id --data.time t --data.state '[mileage]' --data.action action"
FIT = f"fit --model BehaviorCloning {DATA} --exact_dp false --trainer.max_epochs 2"
OWN = """
import torch
from lightning.pytorch import Callback

class Net(torch.nn.Module):
    def __init__(self, width=3, activation=None):
        super().__init__()
        self.layer, self.activation = torch.nn.Linear(1, width), activation or torch.nn.Tanh()

    def forward(self, states):
        return self.activation(self.layer(states))

class Note(Callback):
    def __init__(self, text):
        self.text = text

    def on_fit_end(self, trainer, model):
        with open("notes.txt", "a") as file:
            file.write(repr(self.text))
"""


def run(command):
    return main(shlex.split(command))


def config_of(folder):
    return yaml.safe_load(Path(folder, "config.yaml").read_text())


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    irl.envs.Bus().simulate(10, 20, seed=0).to_csv("buses.csv", index=False)
    Path("own.py").write_text(OWN)
    yield
    sys.modules.pop("own", None)


def test_own_classes_are_used_saved_and_imported_only_when_asked_for(capsys):
    network = "--model.q own.Net --model.q.width 5 --model.q.activation '{class_path: torch.nn.ReLU}'"
    notes = "--trainer.callbacks+=own.Note --trainer.callbacks.text 1e-3 --trainer.callbacks+ own.Note"
    logger = "--trainer.logger CSVLogger --trainer.logger.init_args.save_dir logs"
    assert run(f"""{FIT} {network} {notes} --trainer.callbacks.text '"1e-3"' {logger} --out run""") == 0
    assert Path("notes.txt").read_text() == "0.001'1e-3'"
    assert len(pd.read_csv("logs/lightning_logs/version_0/metrics.csv"))
    assert "tensorboard --logdir" not in capsys.readouterr().out

    del sys.modules["own"]
    first = irl.load("run")
    assert (5, 1) in [weight.shape for weight in first.model.arguments["q"].parameters()]
    assert run("fit --out run --resume") == 2
    assert "--config" in capsys.readouterr().err and "own" not in sys.modules
    assert run("fit --config run/config.yaml --out run --resume") == 0

    assert run("fit --config run/config.yaml --out again") == 0
    assert irl.load("again").loglik == first.loglik and config_of("again") == config_of("run")
    assert Path("notes.txt").read_text() == "0.001'1e-3'" * 2


def test_lightnings_own_classes_resume_from_the_folder_alone():
    callback = "{class_path: lightning.pytorch.callbacks.Timer, init_args: {verbose: false}}"
    assert run(f"{FIT} --model.q linear --trainer.callbacks '[{callback}]' --out run") == 0
    assert config_of("run")["trainer"]["callbacks"] == [yaml.safe_load(callback)]
    assert run("fit --out run --resume") == 0


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--model.q.width 7", {"class_path": "own.Net", "init_args": {"width": 7}}),
        ("--model.q own.Net", {"class_path": "own.Net", "init_args": {"width": 5}}),
        ("--model.init_args.q.class_path own.Other", {"class_path": "own.Other", "init_args": {}}),
        ("--model.q linear", "linear"),
    ],
)
def test_later_options_win_and_print_config_shows_them(flags, expected, capsys):
    Path("job.yaml").write_text(
        "model: {class_path: irl_lightning.estimators.behavior_cloning.BehaviorCloning,"
        " init_args: {q: {class_path: own.Net, init_args: {width: 5}}}}"
    )
    with pytest.raises(SystemExit):
        run(f"fit --config job.yaml {flags} --print_config")
    assert yaml.safe_load(capsys.readouterr().out)["model"]["init_args"]["q"] == expected


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--model.q absent.Net", "cannot import 'absent.Net'"),
        ("--model.q own.Note", "subclass of Module"),
        ("--model.q own.Net --model.q.widht 3", "Did you mean 'width'"),
        ("--model.q '{class_path: own.Net, width: 3}'", "under init_args"),
        ("--model.lr_scheduler StepLR --model.lr_scheduler.step_size x", "step_size must be of type int"),
        ("--model.optimizer SGD --model.optimizer.lr fast", "lr must be of type"),
        ("--model.q.width 3", "Name the class first"),
        ("--model.network own.Net", "BehaviorCloning takes no network"),
        ("--trainer.callbacks+ EarlyStoping", "Did you mean 'EarlyStopping'"),
        ("--trainer.logger CSVLogger", "save_dir"),
        ("--data.num_workers 2", "PanelDataModule takes no --data.num_workers"),
    ],
)
def test_a_mistake_is_named(flags, message, capsys):
    assert run(f"{FIT} {flags}") == 2
    assert message in capsys.readouterr().err


def test_compare_takes_a_network_and_refuses_a_callback(capsys):
    command = f"compare --models BehaviorCloning {DATA} --trainer.max_epochs 1"
    assert run(f"{command} --model.q own.Net --model.q.width 4 --out table") == 0
    assert config_of("table/BehaviorCloning")["model"]["init_args"]["q"]["init_args"] == {"width": 4}
    assert run(f"{command} --trainer.callbacks Timer") == 2
    assert "trainer.callbacks" in capsys.readouterr().err


def test_help_lists_the_arguments_of_a_class(capsys):
    with pytest.raises(SystemExit):
        run("fit --model.optimizer.help SGD")
    shown = capsys.readouterr().out
    assert "--model.optimizer.momentum" in shown and "--model.optimizer.params" not in shown
