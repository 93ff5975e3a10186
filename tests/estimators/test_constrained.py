"""MPEC, SEES and NNES, which carry a V of their own, against NFXP."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import irl_lightning as irl
from irl_lightning.estimators.structural import mpec, nnes
from tests.estimators.problems import UTILITY, Population, bus_data, fit

METHODS = ["MPEC", "SEES", "NNES"]
NFXP = {0.95: [5.7554, 8.2772], 0.9999: [2.6178, 9.7725]}
STATES = pd.DataFrame({"mileage": [1, 2, 5]})


@pytest.fixture(scope="module")
def madison(real_data):
    path = real_data / "bus/madison_groups_1_4.csv"
    data = irl.PanelDataModule(path, id="bus", time="t", state=["mileage"], action="decision")

    def run(method, discount, start=(200, -30), cost="theta", **options):
        model = getattr(irl, method)(
            discount=discount,
            utility={"keep": f"-0.001 * {cost} * mileage", "replace": "-RC"},
            parameters=dict(zip(["theta", "RC"], start, strict=True)),
            transitions=irl.Increments("mileage", 90, "replace"),
            **options,
        )
        return fit(model, data, seed=0)

    return run


@pytest.mark.parametrize("discount", NFXP)
@pytest.mark.parametrize("start", [(200, -30), (0, 0), (0.01, 50)])
def test_mpec_agrees_with_nfxp_from_poor_starts(madison, discount, start):
    result = madison("MPEC", discount, start)
    assert result.converged and result.params.tolist() == pytest.approx(NFXP[discount], abs=1e-3)
    assert result.model.findings["details"]["Constraint violation"] < 1e-8


@pytest.mark.parametrize("discount", NFXP)
@pytest.mark.parametrize(
    ("method", "options", "tolerance"),
    [("SEES", {}, 2e-3), ("SEES", {"sieve": "table"}, 1e-3), ("NNES", {}, 1e-3)],
)
def test_an_approximate_value_comes_close_to_nfxp(madison, discount, method, options, tolerance):
    result = madison(method, discount, **options)
    assert result.converged and result.params.tolist() == pytest.approx(NFXP[discount], abs=tolerance)


@pytest.mark.parametrize("method", METHODS)
def test_a_nonlinear_utility(madison, method):
    result = madison(method, 0.9999, (5.3, -30), cost="exp(theta)")
    assert result.converged and np.exp(result.params["theta"]) == pytest.approx(NFXP[0.9999][0], abs=2e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("terminal", [False, True])
def test_the_population_gives_the_truth(method, terminal):
    truth = Population(scale=2.0, terminal=terminal)
    start = dict.fromkeys("abc", 0.0)
    result = fit(
        getattr(irl, method)(discount=0.9, scale=2.0, utility=truth.utility, parameters=start), truth.data
    )
    assert result.converged and result.params.tolist() == pytest.approx(truth.theta.tolist(), abs=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_a_saved_run_predicts_the_same(method, tmp_path):
    result = fit(getattr(irl, method)(**UTILITY), bus_data())
    result.save(tmp_path)
    pd.testing.assert_frame_equal(irl.load(tmp_path).predict(STATES), result.predict(STATES))


def test_the_default_sieve_holds_interactions_between_many_columns():
    env = irl.envs.FirmEntry(points=3, width=2.0)
    data = irl.PanelDataModule(env.simulate(2000, 2, 0), **env.columns)
    options = {
        "utility": env.utility,
        "parameters": dict.fromkeys(env.parameters, 0.0),
        "transitions": env.mdp,
    }
    ours, exact = (fit(method(discount=0.95, **options), data) for method in (irl.SEES, irl.NFXP))
    assert ours.converged and ours.params.tolist() == pytest.approx(exact.params.tolist(), abs=0.02)


def test_too_small_a_sieve_is_reported():
    result = fit(irl.SEES(**UTILITY, sieve=0), bus_data(irl.envs.Bus().simulate(2000, 50, 0)))
    assert "richer sieve" in " ".join(result.model.findings["warnings"])


@pytest.mark.parametrize(
    ("method", "module", "limit"), [("MPEC", mpec, "MAX_ITERATIONS"), ("NNES", nnes, "MAX_ROUNDS")]
)
def test_running_out_of_steps_is_reported(method, module, limit, monkeypatch):
    monkeypatch.setattr(module, limit, 1)
    assert not fit(getattr(irl, method)(**UTILITY), bus_data()).converged


def test_mpec_refuses_transitions_too_large_to_form():
    env = irl.envs.FirmEntry()
    model = irl.MPEC(discount=0.95, utility=env.utility, parameters=env.parameters, transitions=env.mdp)
    with pytest.raises(ValueError, match="Use NFXP"):
        fit(model, irl.PanelDataModule(env.simulate(50, 2, 0), **env.columns))


def test_nnes_repeats_itself_and_leaves_the_random_state_and_the_users_module_alone():
    torch.manual_seed(0)
    own = nn.Sequential(nn.Linear(1, 8), nn.Tanh())
    weights, results = own[0].weight.clone(), []
    for network in (None, None, own):
        model = irl.NNES(**UTILITY, network=network)
        results.append(fit(model, bus_data(), seed=1).params)
        before = torch.get_rng_state()
        model.estimate()
        assert torch.equal(before, torch.get_rng_state())
    assert results[0].equals(results[1]) and torch.equal(own[0].weight, weights)
    assert not results[2].equals(results[0]) and np.allclose(results[2], results[0], atol=0.01)


@pytest.mark.parametrize(
    ("method", "options"),
    [("SEES", {"sieve": "tabel"}), ("SEES", {"sieve": 2.5}), ("NNES", {"network": "wide"})],
)
def test_bad_options_are_refused(method, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        getattr(irl, method)(**UTILITY, **options)
