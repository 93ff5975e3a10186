"""What every estimator must do. A new one joins by a line in CASES."""

from functools import cache

import lightning
import numpy as np
import pandas as pd
import pytest
import torch

import irl_lightning as irl
from irl_lightning import estimators
from tests.estimators.problems import ANCHOR, UTILITY, bus_data, fit

CASES = {
    "GLADIUS": ANCHOR,
    "GLADIUS tabular": ANCHOR | {"q": "tabular"},
    "DeepPQR": ANCHOR | {"shrink": False},
    "IQLearn": {"discount": 0.95},
    "IQLearn linear": UTILITY | {"q": "linear"},
    "IQLearn tabular": ANCHOR | {"q": "tabular", "transitions": "frequency"},
    "TDCCP": UTILITY,
    "TDCCP robust": UTILITY | {"robust": True},
    "BehaviorCloning": {},
    "Logit": UTILITY | {"discount": 0.0},
    "NFXP": UTILITY,
    "NFXP horizon": UTILITY | {"horizon": 50, "bins": {"mileage": [0.5, 1.5, 2.5, 3.5, 5.5, 9.5]}},
    "MPEC": UTILITY,
    "CCP": UTILITY | {"first_stage": "network"},
    "NPL": UTILITY | {"transitions": irl.Factors()},
    "UFXP": UTILITY | {"projections": 5},
    "SEES": UTILITY,
    "NNES": UTILITY,
    "SAmQ": UTILITY | ANCHOR,
    "TDCCP avi": UTILITY | {"method": "avi", "first_stage": "network"},
    "MaxCausalEntropy": {"discount": 0.95},
    "MaxCausalEntropy neural": {"discount": 0.95, "reward": "neural"},
    "AIRL": {"discount": 0.95},
    "AIRL utility": UTILITY,
    "BayesianIRL": UTILITY | {"draws": 400, "warmup": 60},
    "MaxMargin": UTILITY,
    "MLIRL": UTILITY,
}
QUICK = {"GLADIUS", "GLADIUS tabular", "TDCCP robust", "NFXP", "UFXP", "AIRL utility"}
STATES = pd.DataFrame({"mileage": [3, 1, 5, 2]}, index=list("wxyz"))


def make(case):
    return getattr(irl, case.split()[0])(**CASES[case])


@cache
def fitted(case):
    return fit(make(case), bus_data(), seed=3)


@pytest.fixture(scope="module", params=CASES)
def run(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    fitted(request.param).save(folder)
    return fitted(request.param), folder


def test_every_estimator_has_a_case():
    assert {case.split()[0] for case in CASES} == set(estimators.__all__)


def test_predictions_are_labelled_and_consistent(run):
    result, _ = run
    q, policy, value = result.q(STATES), result.policy(STATES), result.value(STATES)
    for table in (q, policy, result.reward(STATES)):
        assert list(table.columns) == ["keep", "replace"] and table.index.equals(STATES.index)
    np.testing.assert_allclose(policy, np.exp(q.sub(value, axis=0)), atol=1e-9)
    assert policy["replace"]["x"] < policy["replace"]["w"] < policy["replace"]["y"]
    assert result.converged
    assert result.model.findings["identification"] in " ".join(str(result.summary()).split())


@pytest.mark.parametrize("name", ["", "checkpoints/last.ckpt"])
def test_a_saved_run_and_a_lone_checkpoint_predict_the_same(run, name):
    result, folder = run
    loaded = irl.load(folder / name)
    pd.testing.assert_frame_equal(loaded.predict(STATES), result.predict(STATES))
    assert loaded.loglik == result.loglik and loaded.params.equals(result.params)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "case", [pytest.param(case, marks=() if case in QUICK else pytest.mark.slow) for case in CASES]
)
def test_a_plain_trainer_with_the_same_seed_gives_the_same_answer(case, tmp_path):
    result = fitted(case)
    torch.manual_seed(3)
    trainer = lightning.Trainer(
        default_root_dir=tmp_path, accelerator="cpu", logger=False, enable_progress_bar=False
    )
    trainer.fit(make(case), datamodule=bus_data())
    loaded = irl.load(trainer.checkpoint_callback.best_model_path)
    pd.testing.assert_frame_equal(loaded.predict(STATES), result.predict(STATES), rtol=1e-10)
