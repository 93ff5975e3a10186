"""What users have stored, and what the README tells them to type, keeps working."""

import re
import shlex
from pathlib import Path

import pandas as pd
import pytest
import torch

import irl_lightning as irl
from irl_lightning import estimators
from irl_lightning.cli import main
from irl_lightning.estimators.base import CHECKPOINT_KEY, FORMAT

ROOT = Path(__file__).parents[1]
RUNS = sorted(ROOT.glob("tests/fixtures/format_*/*"))


def test_every_estimator_has_a_stored_run():
    assert {run.name for run in RUNS if run.parent.name == f"format_{FORMAT}"} == set(estimators.__all__)


@pytest.mark.parametrize("run", RUNS, ids=lambda run: f"{run.parent.name}/{run.name}")
def test_a_stored_run_predicts_as_it_did(run):
    expected = pd.read_csv(run / "expected.csv")
    for path in (run, run / "checkpoints/last.ckpt"):
        pd.testing.assert_frame_equal(
            irl.load(path).predict(expected[["mileage"]]), expected, atol=1e-3, rtol=0
        )


def test_a_newer_format_is_refused(tmp_path):
    checkpoint = torch.load(RUNS[0] / "checkpoints/last.ckpt", weights_only=True)
    checkpoint[CHECKPOINT_KEY]["format"] = FORMAT + 1
    torch.save(checkpoint, tmp_path / "newer.ckpt")
    with pytest.raises(ValueError, match="Upgrade irl-lightning"):
        irl.load(tmp_path / "newer.ckpt")


def test_the_readme_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    readme = (ROOT / "README.md").read_text().replace("\\\n", "")
    for command in re.findall(r"^irl-lightning (.*)$", readme, re.M):
        assert main(shlex.split(command, comments=True)) == 0
    assert pd.read_csv("reward.csv").reward_keep[0] == pytest.approx(-1, abs=0.05)
    names = {}
    exec(re.search(r"```python\n(.*?)```", readme, re.S)[1], names)
    assert names["result"].converged
