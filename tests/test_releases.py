"""What users have stored, and what the README tells them to type, keeps working."""

from pathlib import Path

import pandas as pd
import pytest
import torch

import irl_lightning as irl
from irl_lightning.estimators.common.file_format import CHECKPOINT_KEY, FORMAT
from tests import examples, stored_runs

ROOT = Path(__file__).parents[1]
RUNS = sorted(ROOT.glob("tests/fixtures/format_*/*"))


def test_every_setting_has_a_stored_run():
    assert {run.name for run in RUNS if run.parent.name == f"format_{FORMAT}"} == set(stored_runs.SETTINGS)


@pytest.mark.parametrize("run", RUNS, ids=lambda run: f"{run.parent.name}/{run.name}")
def test_a_stored_run_answers_as_it_did(run, tmp_path):
    stored_runs.load(run, run.name).save(tmp_path)
    for path in (run, tmp_path / "checkpoints/last.ckpt"):
        found = stored_runs.answers(stored_runs.load(path, run.name), run.name)
        for file in run.glob("*.csv"):
            expected = pd.read_csv(file)
            pd.testing.assert_frame_equal(found[file.name], expected, atol=1e-3, rtol=0, obj=file.name)


def test_a_newer_format_is_refused(tmp_path):
    checkpoint = torch.load(RUNS[0] / "checkpoints/last.ckpt", weights_only=True)
    checkpoint[CHECKPOINT_KEY]["format"] = FORMAT + 1
    torch.save(checkpoint, tmp_path / "newer.ckpt")
    with pytest.raises(ValueError, match="Upgrade irl-lightning"):
        irl.load(tmp_path / "newer.ckpt")


def test_the_readme_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # test_manual.py runs the later sections too.
    own_data = [block for block in examples.blocks(ROOT / "README.md") if block.section == "On your own data"]
    names = examples.run(own_data, {})
    assert pd.read_csv("reward.csv").reward_keep[0] == pytest.approx(-1, abs=0.05)
    assert names["result"].converged
