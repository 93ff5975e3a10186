import io
import json
import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import irl_lightning as irl
from irl_lightning.cli import main
from irl_lightning.estimators.base import DivergenceError

DATA = "--data.path buses.csv --data.id id --data.time t --data.state '[mileage]' --data.action action"
FIT = f"fit --model GLADIUS --model.discount 0.95 --model.anchor_action replace --model.q tabular {DATA}"


def run(command):
    return main(shlex.split(command))


@pytest.fixture(autouse=True)
def buses(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert run("simulate bus --agents 40 --periods 30 --out buses.csv") == 0
    capsys.readouterr()


def test_from_a_file_to_an_exported_reward(capsys):
    assert run(f"{FIT} --model.anchor_reward -5 --seed 3 --trainer.max_epochs 77 --out run") == 0
    out, err = capsys.readouterr()
    assert "tensorboard --logdir run" in out and not err
    assert "dp/policy_gap" in json.loads(Path("run/summary.json").read_text())["metrics"]

    assert run("fit --config run/config.yaml --out again") == 0
    for name in ("config.yaml", "summary.json"):
        assert Path("again", name).read_text() == Path("run", name).read_text()
    assert "max_epochs: 77" in Path("again/config.yaml").read_text()

    assert run("export run/checkpoints/last.ckpt") == 0
    exported = pd.read_csv("reward.csv")
    exported[["mileage"]].to_csv("states.csv", index=False)
    capsys.readouterr()
    assert run("predict run states.csv") == 0
    predicted = pd.read_csv(io.StringIO(capsys.readouterr().out))
    pd.testing.assert_frame_equal(predicted[exported.columns], exported)
    assert exported["reward_replace"].to_numpy() == pytest.approx(-5)


def test_labels_that_look_like_numbers():
    panel = pd.read_csv("buses.csv")
    panel["action"] = (panel["action"] == "replace").astype(int)
    panel["zone"] = ["01", "02"] * (len(panel) // 2)
    panel.to_csv("buses.csv", index=False)
    options = "--model.anchor_action 1 --data.state '[mileage, zone]' --data.categorical zone"
    assert run(f"{FIT} {options} --out run") == 0
    assert run("predict run buses.csv --out all.csv") == 0
    table = pd.read_csv("all.csv", dtype={"zone": str})
    assert list(table["zone"]) == list(panel["zone"]) and table["reward_1"].abs().max() < 1e-6


def test_the_demo_recovers_the_reward_and_runs_twice(capsys):
    assert run("demo") == run("demo") == 0
    assert "tensorboard --logdir lightning_logs/version_1" in capsys.readouterr().out
    reward = pd.read_csv("lightning_logs/version_1/reward.csv").head(5)
    assert reward["reward_keep"].to_numpy() == pytest.approx(-reward["mileage"], abs=0.2)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"{FIT} --data.state '[milage]'", "Did you mean 'mileage'"),
        (f"{FIT} --data.path absent.csv", "absent.csv"),
        (f"{FIT} --model.anchor_action scrap", "'scrap'"),
        (f"{FIT} --model.discount 1", "discount must be"),
        (f"{FIT} --model.discount high", "discount: Expected a float"),
        (f"{FIT} --model.speed 1", "speed"),
        (f"{FIT} --trainer.devices 0", "devices"),
        (f"{FIT} --trainer.max_epochs 0", "max_epochs"),
        (f"{FIT} --out .", "not empty"),
        (f"fit {DATA}", "Name an estimator"),
        (f"fit --model GLADIUS {DATA}", "required: discount"),
        (f"fit --model GLADIUS --model.discount 0.9 {DATA}", "needs an anchor_action"),
        ("fit --model GLADIOS", "Did you mean 'GLADIUS'"),
        ("fit --config absent.yaml", "absent.yaml"),
        ("fit --config buses.csv", "must be a YAML mapping"),
        ("predict absent buses.csv", "absent"),
        ("export buses.csv", "cannot be read as a checkpoint"),
        ("simulate --out buses.csv", "already exists"),
        ("simulate gridworld --noise-columns 2", "does not apply"),
        ("demo --out .", "not empty"),
    ],
)
def test_bad_input_is_one_line_and_status_two(command, message, capsys):
    before = Path("buses.csv").read_bytes()
    assert run(command) == 2
    out, err = capsys.readouterr()
    assert not out and message in err and err.count("\n") == 1
    assert Path("buses.csv").read_bytes() == before


def test_divergence_is_reported_like_bad_input(capsys, monkeypatch):
    def diverge(*args):
        raise DivergenceError("it diverged")

    monkeypatch.setattr(irl.GLADIUS, "training_step", diverge)
    assert run(FIT) == 2
    assert capsys.readouterr().err == "irl-lightning fit: error: it diverged\n"


@pytest.mark.parametrize(
    "config",
    [
        "model: stranger.Net",
        "model: {class_path: stranger.GLADIUS}",
        "model: {class_path: NFXP, init_args: {transitions: {class_path: stranger.Net}}}",
        "data: {class_path: stranger.PanelDataModule}",
        "trainer: {strategy: {class_path: stranger.Net}}",
    ],
)
def test_a_class_is_not_imported_for_an_option_that_takes_none(config, tmp_path, monkeypatch):
    Path("stranger.py").write_text("open('imported', 'w').close()")
    monkeypatch.syspath_prepend(tmp_path)
    Path("config.yaml").write_text(config)
    assert run(f"fit --config=config.yaml {DATA}") == 2
    assert not Path("imported").exists()


def test_help_and_version_do_not_wait_for_torch():
    for flag, expected in (("--help", "simulate"), ("--version", irl.__version__)):
        command = [sys.executable, "-X", "importtime", "-m", "irl_lightning", flag]
        done = subprocess.run(command, capture_output=True, text=True, check=True)
        assert expected in done.stdout and "torch" not in done.stderr and "pandas" not in done.stderr


NFXP = (
    f"fit --model NFXP --model.discount 0.9 --model.parameters '{{theta: 1, RC: 1}}' {DATA} "
    "--model.utility '{keep: -theta * mileage, replace: -RC}' --trainer.logger false"
)
INCREMENTS = "{Increments: {column: mileage, n_states: 21, reset_on: replace%s}}"


@pytest.mark.filterwarnings("ignore:.*never observed")
@pytest.mark.parametrize(
    ("option", "n_states"),
    [
        (f"--model.transitions '{INCREMENTS % ''}'", 21),
        ("--model.bins '{mileage: 3}'", 3),
        ("--model.bins '{mileage: [0, 2.5, 4, 6, 20]}'", 4),
        ("--model.horizon 30 --model.bins '{mileage: 3}'", 3),
    ],
)
def test_structural_options_survive_the_saved_config(option, n_states):
    assert run(f"{NFXP} {option} --out run") == 0
    assert run("fit --config run/config.yaml --out again") == 0
    assert Path("again/summary.json").read_text() == Path("run/summary.json").read_text()
    assert len(irl.load("again").model.grid) == n_states
    assert run("predict run buses.csv --period 29 --out last.csv") == (0 if "horizon" in option else 2)


def test_a_namesake_subclass_does_not_confuse_the_parser():
    namesake = type("GLADIUS", (irl.GLADIUS,), {"__module__": irl.GLADIUS.__module__})
    assert run(f"{FIT} --trainer.logger false --out run") == 0
    assert run("fit --config=run/config.yaml --out again") == 0
    assert type(irl.load("again").model) is not namesake


def test_counterfactual_and_summary(capsys):
    assert run(f"{NFXP} --model.transitions '{INCREMENTS % ''}' --out run") == 0
    result, moves = irl.load("run"), INCREMENTS % ", probabilities: [0.5, 0.5]"
    change = f"counterfactual run --parameters '{{RC: 5e0}}' --subsidy '{{keep: -1}}' --transitions '{moves}'"
    assert run(f"{change} --out table.csv") == 0
    assert "long-run share of replace" in capsys.readouterr().out
    moves = irl.Increments("mileage", 21, "replace", [0.5, 0.5])
    wanted = result.counterfactual(parameters={"RC": 5}, subsidy={"keep": -1}, transitions=moves).policy
    table = pd.read_csv("table.csv").query("quantity == 'policy' and action == 'keep'")
    assert table.set_index("mileage")["counterfactual"].to_dict() == pytest.approx(wanted["keep"].to_dict())

    sweep = "counterfactual run --sweep RC --range 2 6 3 --plot demand.png --out"
    assert run(f"{sweep} table.csv") == 2 and not Path("demand.png").exists()
    assert run(f"{sweep} demand.csv") == 0 and Path("demand.png").read_bytes().startswith(b"\x89PNG")
    assert list(pd.read_csv("demand.csv")["RC"]) == [2, 4, 6]
    for bad in ("", "--ban fly", "--parameters '{RC'", "--subsidy 2", "--sweep RC", "--transitions 3"):
        assert run(f"counterfactual run {bad}") == 2

    assert run("summary run --errors cluster --out table.tex") == 0
    assert Path("table.tex").read_text() == result.summary("cluster").as_latex()
    assert run("summary run --out table.tex") == run("summary run --errors bootstrap") == 2
