import json
import logging
import os
import re
import subprocess
import sys
import warnings

import pytest
import torch
from lightning import Callback
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import irl_lightning as irl

BUS = irl.envs.Bus()
DATA = irl.PanelDataModule(BUS.simulate(n_agents=50, n_periods=30, seed=0), **BUS.columns)
NO_FILES = {"logger": False, "enable_checkpointing": False}


def model(**options):
    defaults = {"discount": 0.95, "anchor_action": "replace", "anchor_reward": -5.0, "q": "tabular"}
    return irl.GLADIUS(**defaults | options)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_run_folder(tmp_path):
    irl.fit(model(), DATA)
    result = irl.fit(model(), DATA, callbacks=[irl.ExactDP()])
    folder = tmp_path / "lightning_logs/version_1"
    assert result.folder.resolve() == folder
    names = sorted(path.name.split(".")[0] for path in files(folder))
    assert names == ["config", "events", "last", "summary"]
    summary = json.loads((folder / "summary.json").read_text())
    assert (summary["format_version"], summary["loglik"], summary["converged"]) == (1, result.loglik, True)
    assert irl.load(folder).loglik == result.loglik

    events = EventAccumulator(str(folder)).Reload()
    assert {"loss/choice", "dp/policy_kl_visited"} <= set(events.Tags()["scalars"])
    assert events.Tags()["images"] == ["fit/reward_value_policy"]
    assert b"anchor_action" in events.PluginTagToContent("hparams")["_hparams_/session_start_info"]


def test_each_output_can_be_turned_off(tmp_path):
    assert irl.fit(model(), DATA, **NO_FILES).folder is None
    assert not list(tmp_path.iterdir())
    irl.fit(model(), DATA, logger=False, default_root_dir="a")
    assert irl.load("a/lightning_logs/version_0") and not list(tmp_path.rglob("events.*"))
    irl.fit(model(), DATA, enable_checkpointing=False, out="b")
    assert list(tmp_path.glob("b/events.*")) and not (tmp_path / "b/checkpoints").exists()


def test_overwriting_takes_asking_and_good_input(tmp_path):
    folder = irl.fit(model(), DATA, out=tmp_path / "run").folder
    (folder / "notes.txt").write_text("mine")
    before = files(folder)
    with pytest.raises(ValueError, match="not empty"):
        irl.fit(model(), DATA, out=folder)
    with pytest.raises(ValueError, match="scrap"):
        irl.fit(model(anchor_action="scrap"), DATA, out=folder, overwrite=True)
    assert files(folder) == before

    irl.fit(model(discount=0.5), DATA, out=folder, overwrite=True)
    assert irl.load(folder).model.discount == 0.5
    assert len(files(folder)) == len(before) and (folder / "notes.txt").read_text() == "mine"


def test_bad_input_leaves_no_folder(tmp_path):
    with pytest.raises(ValueError, match="scrap"):
        irl.fit(model(anchor_action="scrap"), DATA, out="run")
    assert not list(tmp_path.iterdir())


def test_a_crashed_run_leaves_its_last_checkpoint(monkeypatch):
    class Crash(Callback):
        def on_train_epoch_start(self, trainer, pl_module):
            if trainer.current_epoch == 2:
                raise MemoryError

    monkeypatch.setattr("irl_lightning.training.recorder.SECONDS_BETWEEN_CHECKPOINTS", -1)
    monkeypatch.setattr("irl_lightning.training.recorder.SAVING_SHARE", float("inf"))
    with pytest.raises(MemoryError):
        irl.fit(model(), DATA, out="run", callbacks=[Crash()], min_epochs=10)
    result = irl.load("run")
    assert result.model.findings["epochs"] == 2 and not result.converged


def test_only_the_users_and_the_estimators_warnings_get_through(capfd, caplog):
    class Chatty(Callback):
        def on_train_start(self, trainer, pl_module):
            warnings.warn("my own", stacklevel=2)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        filters, level = list(warnings.filters), logging.getLogger("lightning.pytorch").level
        result = irl.fit(model(), DATA, callbacks=Chatty(), max_epochs=1)
        assert (warnings.filters, logging.getLogger("lightning.pytorch").level) == (filters, level)
    assert result.model.findings["warnings"]
    assert [str(warning.message) for warning in caught] == ["my own", *result.model.findings["warnings"]]
    assert capfd.readouterr() == ("", "") and not caplog.records


def test_the_bar_shows_on_a_terminal_after_a_delay(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    for delay, shown in ((1e6, False), (0, True)):
        monkeypatch.setattr("irl_lightning.callbacks.progress.DELAY_SECONDS", delay)
        irl.fit(model(), DATA, **NO_FILES)
        assert bool(re.search(r"GLADIUS \([\w -]+\): step \d+/\d+", capsys.readouterr().err)) == shown


@pytest.mark.filterwarnings("ignore:The fit stopped")
def test_the_seed_decides_the_fit_and_nothing_else():
    state = torch.get_rng_state()
    fits = [irl.fit(model(q="neural"), DATA, seed=s, max_epochs=1, **NO_FILES).loglik for s in (1, 1, 2)]
    assert fits[0] == fits[1] != fits[2]
    assert torch.equal(torch.get_rng_state(), state)


SCRIPT = """
import irl_lightning as irl

bus = irl.envs.Bus()
data = irl.PanelDataModule(bus.simulate(n_agents=50, n_periods=30, seed=0), **bus.columns)
model = irl.GLADIUS(discount=0.95, anchor_action="replace", anchor_reward=-5.0, q="tabular")
result = irl.fit(model, data, devices=2, callbacks=[irl.ExactDP(bus.mdp)])
assert irl.load(result.folder).loglik == result.loglik
result.export("reward.csv")
"""


@pytest.mark.slow
def test_two_processes_make_one_run(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    done = subprocess.run([sys.executable, "script.py"], env=environment, capture_output=True, timeout=300)
    assert done.returncode == 0 and b"Traceback" not in done.stderr, done.stderr.decode()
    (folder,) = (tmp_path / "lightning_logs").iterdir()
    assert len(files(folder)) == 4 and (tmp_path / "reward.csv").exists()
    assert irl.load(folder).loglik == pytest.approx(irl.fit(model(), DATA, **NO_FILES).loglik)
