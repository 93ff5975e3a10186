"""A mixture, a bootstrap and a chain are saved in mid-search, and resume to the same answer."""

import signal

import pandas as pd
import pytest
import torch

import irl_lightning as irl
from irl_lightning.estimators.mixture import free_form
from irl_lightning.estimators.structural import bayesian_irl
from irl_lightning.fitting import refitting
from irl_lightning.fitting.stages import Stages
from irl_lightning.stats.mixtures import LogitMixture
from irl_lightning.training import recorder
from tests.training.problem import BUS, TABLE, checkpoint, data, model

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DEAR = irl.envs.Bus()
DEAR.mdp = BUS.mdp.replace(reward=BUS.mdp.reward - BUS.mdp.reward.new_tensor([0, 5]))
MIXED = pd.concat([TABLE, DEAR.simulate(30, 30, 1).eval("id = id + 1000")], ignore_index=True)
NAMED = {"utility": BUS.utility, "parameters": dict.fromkeys(BUS.parameters, 0.5)}
slow = pytest.mark.slow


class Calls:
    """Counts the calls of a method, and calls `act` before the `at`th."""

    def __init__(self, monkeypatch, owner, name):
        self.count, self.at, self.act = 0, None, None
        original = getattr(owner, name)

        def counted(*args, **kwargs):
            self.count += 1
            if self.count == self.at:
                self.act()
            return original(*args, **kwargs)

        monkeypatch.setattr(owner, name, counted)


def terminate():
    signal.raise_signal(signal.SIGTERM)


def crash():
    raise MemoryError


def assert_resumes(make, calls, share, *, act=terminate, again=1, table=MIXED, batch_size=None, **options):
    """Stop a fit after this share of the calls. Resuming may repeat `again` of them."""

    def fit(out):
        calls.count = 0
        settings = {"logger": False, "enable_progress_bar": False} | options
        return irl.fit(make(), data(table, batch_size=batch_size), out=out, resume=True, **settings)

    expected, whole = fit("whole"), calls.count
    for number, each in enumerate(share):
        calls.at, calls.act = (at := int(each * whole)), act
        with pytest.raises(SystemExit if act is terminate else MemoryError):
            fit(out := f"run{number}")
        assert not checkpoint(out)["irl_lightning_run"]["ended"]
        calls.at = None
        result = fit(out)
        assert at > again and calls.count <= whole - at + again
        torch.testing.assert_close(result.model.state_dict(), expected.model.state_dict(), rtol=0, atol=0)
        assert result.loglik == expected.loglik and result.params.equals(expected.params)
        assert result.model.findings.get("covariances") == expected.model.findings.get("covariances")
        assert not checkpoint(out)["irl_lightning_run"]["journal"]


def test_a_mixture_is_saved_at_sigterm_and_says_how_to_go_on(monkeypatch, capsys):
    calls = Calls(monkeypatch, LogitMixture, "from_posterior")
    calls.at, calls.act = 2, terminate
    options = {"out": "run", "logger": False, "enable_progress_bar": False, "resume": True}
    with pytest.raises(SystemExit, match="143"):
        irl.fit(irl.Mixture(irl.Logit(**NAMED), starts=3), data(MIXED), **options)
    assert "--resume" in capsys.readouterr().err
    with pytest.raises(ValueError, match=r"no estimate yet.*resume"):
        irl.load("run")
    with pytest.raises(ValueError, match="Cannot resume"):
        irl.fit(irl.Mixture(irl.Logit(**NAMED), starts=3), data(MIXED[:-1]), **options)
    result = irl.fit(irl.Mixture(irl.Logit(**NAMED), starts=3), data(MIXED), **options)
    assert calls.count == 3 and irl.load("run").params.equals(result.params)


@slow
def test_named_types_resume_within_their_rounds(monkeypatch):
    monkeypatch.setattr(recorder, "SECONDS_BETWEEN_CHECKPOINTS", 0.0)
    monkeypatch.setattr(recorder, "SAVING_SHARE", float("inf"))
    calls = Calls(monkeypatch, irl.NFXP, "tangent")
    nfxp = irl.NFXP(discount=0.95, transitions=BUS.mdp, **NAMED)
    assert_resumes(lambda: irl.Mixture(nfxp, 2, ["RC"], starts=2), calls, [0.9], act=crash, again=3)


@slow
def test_free_types_resume_within_the_fits_of_their_rounds(monkeypatch):
    calls = Calls(monkeypatch, Stages, "on_train_batch_start")
    monkeypatch.setattr(free_form, "MOST_ROUNDS", 2)
    monkeypatch.setattr(free_form, "STILL", 0.0)
    monkeypatch.setitem(refitting.SILENT, "max_steps", 12)
    inner = model(q=irl.nets.MLP((4,), dropout=0.1), shrink=False)
    assert_resumes(lambda: irl.Mixture(inner, 2, starts=2), calls, [0.1, 0.9], batch_size=8)


@slow
@pytest.mark.parametrize("network", [False, True])
def test_a_bootstrap_resumes(monkeypatch, network):
    calls = Calls(monkeypatch, irl.CCP, "estimate")
    settings = {"discount": 0.95, "errors": "bootstrap", "draws": 8, **NAMED}
    settings |= {"first_stage": "network"} if network else {}
    assert_resumes(lambda: irl.CCP(**settings), calls, [0.6], table=TABLE, max_steps=3)


@slow
def test_a_chain_resumes(monkeypatch):
    calls = Calls(monkeypatch, bayesian_irl, "log_posterior")
    settings = {"discount": 0.95, "chains": 2, "draws": 30, "warmup": 10, **NAMED}
    assert_resumes(lambda: irl.BayesianIRL(**settings), calls, [0.8], again=40, table=TABLE)
