"""What users have stored, and what the README tells them to type, keeps working."""

import importlib
import shutil
from pathlib import Path
from unittest import mock

import pandas as pd
import pytest
import torch
from lightning import Callback

import irl_lightning as irl
from irl_lightning import estimators
from irl_lightning.checkpoints.file_format import CHECKPOINT_KEY, FORMAT
from irl_lightning.checkpoints.snapshots import CLASSES
from tests import examples, stored_runs
from tests.estimators.problems import ANCHOR, UTILITY, bus_data, fit, shorten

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
            if file.name == "counterfactual.csv" and file.name not in found and run.parent.name < "format_4":
                continue  # these changed the policy even when nothing else changed, and have been corrected
            if file.name == "counterfactual.csv" and "Mixture" in run.name:  # it has since gained intervals
                found[file.name] = found[file.name][expected.columns]
            pd.testing.assert_frame_equal(found[file.name], expected, atol=1e-3, rtol=0, obj=file.name)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["GLADIUS", "TDCCP"])
@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_corrected_counterfactual_is_near_the_stored_one(version, name):
    run = ROOT / f"tests/fixtures/format_{version}" / name
    shares = irl.load(run).counterfactual(subsidy={"replace": 1}).action_shares
    assert shares["change"].tolist() == pytest.approx(
        pd.read_csv(run / "counterfactual.csv")["change"], abs=0.01
    )


class FirstWeights(Callback):
    weights = None

    def on_train_batch_start(self, trainer, model, *args):
        self.weights = self.weights or {
            name: each.detach().clone() for name, each in model.named_parameters()
        }


@pytest.mark.parametrize(
    "run", [run for run in RUNS if "unfinished" in run.name], ids=lambda run: f"{run.parent.name}/{run.name}"
)
def test_an_unfinished_run_resumes_from_its_weights(run, tmp_path, monkeypatch):
    shorten(monkeypatch, scores=10)
    folder, first = shutil.copytree(run, tmp_path / "run"), FirstWeights()
    stored = irl.load(folder)
    model, data = stored_runs.make_model(run.name), stored_runs.make_data(run.name)
    result = irl.fit(model, data, out=folder, resume=True, logger=False, callbacks=[first])
    torch.testing.assert_close(first.weights, dict(stored.model.named_parameters()), rtol=0, atol=0)
    assert not stored.converged and result.converged
    states = stored_runs.STATES
    pd.testing.assert_frame_equal(irl.load(folder).predict(states), result.predict(states))
    assert result.loglik > stored.loglik - 1


@pytest.mark.parametrize("name", sorted({*estimators.__all__} - {"MLIRL"}))  # that never had another
def test_an_estimator_is_found_in_its_former_module(name):
    kind = getattr(irl, name)
    former = importlib.import_module(f"irl_lightning.estimators.{kind.__module__.rpartition('.')[2]}")
    assert getattr(former, name) is kind


K_STEP = '''
# Continues the quick start.
from irl_lightning.estimators.structural import Structural


class KStep(Structural):
    """Pseudo-likelihood after a fixed number of policy iterations."""

    def __init__(
        self,
        *,
        discount,
        utility,
        steps=2,
        parameters=None,
        transitions="frequency",
        first_stage="logit",
        fixed=None,
        bins=None,
        errors="bhhh",
        draws=200,
        scale=1.0,
    ):
        super().__init__(locals())  # kept in self.given, and in every checkpoint
        if steps < 1:
            raise ValueError(f"steps must be 1 or more, not {steps}.")

    def maximise(self, problem, rows):
        log_policy = self.first_policy(problem, rows)
        for _ in range(self.given["steps"]):
            following = problem.under(log_policy)  # Q, if this policy is followed from the next period on
            maximum = following.fit(self.theta)
            log_policy = problem.log_policy(following.q(maximum.theta))
        return maximum


utility = {"keep": "-theta * mileage", "replace": "-RC"}
irl.fit(KStep(discount=0.95, utility=utility, parameters={"theta": 0.5, "RC": 1}), data, out="k_step")
result = irl.load("k_step")
print(result.summary(), result.counterfactual(subsidy={"replace": 1}))
'''


@pytest.fixture
def own_classes():
    """Forget the estimators that a test defines."""
    with mock.patch.dict(CLASSES):
        yield


def test_the_first_manuals_own_estimator_runs(tmp_path, monkeypatch, own_classes):
    monkeypatch.chdir(tmp_path)
    exec(K_STEP, names := {"irl": irl, "data": bus_data()})
    result, kind = names["result"], names["KStep"]
    assert type(result.model) is kind and result.model.given["steps"] == 2
    one_step = fit(kind(**UTILITY, steps=1), bus_data())
    one_step.save("one")
    pd.testing.assert_series_equal(irl.load("one").params, fit(irl.CCP(**UTILITY), bus_data()).params)
    assert irl.load("one").model.given["steps"] == 1 and not one_step.params.equals(result.params)


def test_a_subclass_that_passes_its_settings_on_is_saved_and_loaded(tmp_path, own_classes):
    class Counting(irl.GLADIUS):
        def __init__(self, *, unit=1.0, **settings):
            super().__init__(**settings)

        def describe(self):
            mass = self.total(self.rows.weight.sum()) / self.given["unit"]
            return super().describe() | {"details": {"Mass": float(mass)}}

    result = fit(Counting(unit=100.0, q="linear", **ANCHOR), bus_data())
    result.save(tmp_path)
    loaded = irl.load(tmp_path)
    assert type(loaded.model) is Counting and loaded.model.findings["details"] == {"Mass": 50.0}
    assert loaded.model.settings() == {"unit": 100.0} | irl.GLADIUS(q="linear", **ANCHOR).settings()
    pd.testing.assert_frame_equal(loaded.predict(stored_runs.STATES), result.predict(stored_runs.STATES))


def test_a_class_that_is_defined_again_loads_as_the_later_one(tmp_path, own_classes):
    for name in ("Mine", "Mine", "Logit"):
        kind = type(name, (irl.Logit,), {})
        fit(kind(**UTILITY | {"discount": 0.0}), bus_data()).save(tmp_path, overwrite=True)
        assert type(irl.load(tmp_path).model) is (irl.Logit if name == "Logit" else kind)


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
