"""The documented configs, on the data that they were written for."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import yaml

import irl_lightning as irl
from irl_lightning.cli import main

CONFIGS = Path(__file__).parents[2] / "configs"
TWO_PARAMETER_LOGLIK = -303.3
MILEAGES = pd.DataFrame({"mileage": range(78)})


def fit_buses(name, real_data, out):
    path = real_data / "bus/madison_groups_1_4.csv"
    main(["fit", "--config", str(CONFIGS / f"bus_{name}.yaml"), "--data.path", str(path), "--out", str(out)])
    assert list(out.glob("events.out.tfevents.*"))
    return irl.load(out)


@pytest.mark.parametrize("name", ["gladius", "deep_pqr", "iq_learn"])
@pytest.mark.slow
def test_replacement_rises_with_mileage_and_fits_like_rusts_model(name, real_data, tmp_path):
    result = fit_buses(name, real_data, tmp_path / "run")
    assert (np.diff(result.policy(MILEAGES)["replace"]) > 0).all()
    assert result.loglik > TWO_PARAMETER_LOGLIK - 3


@pytest.mark.slow
def test_td_ccp_lands_near_nfxp_and_a_fresh_process_exports_its_reward(real_data, tmp_path):
    result = fit_buses("td_ccp", real_data, tmp_path / "run")
    assert result.params.to_dict() == pytest.approx({"theta": 5.7554, "RC": 8.2772}, abs=0.5)
    command = ["export", tmp_path / "run/checkpoints/last.ckpt", "--out", tmp_path / "reward.csv"]
    subprocess.run([sys.executable, "-m", "irl_lightning", *command], check=True)
    table = pd.read_csv(tmp_path / "reward.csv")
    np.testing.assert_allclose(table[["reward_keep", "reward_replace"]], result.reward(table))


@pytest.mark.slow
def test_the_airlines_beat_a_static_logit_on_held_out_ids(real_data):
    config = yaml.safe_load((CONFIGS / "airline_deep_pqr.yaml").read_text())
    frame = pd.concat(map(pd.read_csv, sorted((real_data / "airline").glob("*.csv"))), ignore_index=True)
    data = irl.PanelDataModule(**config["data"] | {"path": frame})
    result = irl.fit(
        irl.DeepPQR(**config["model"]["init_args"]), data, logger=False, enable_checkpointing=False
    )

    def design(panel):
        return sm.add_constant(panel.states[panel.index].numpy())

    logit = sm.Logit(data.panel.action.numpy(), design(data.panel)).fit(disp=False)
    static = sm.Logit(data.val_panel.action.numpy(), design(data.val_panel)).loglikeobs(logit.params).mean()
    assert result.model.findings["val_loglik"] > static + 0.005
