import numpy as np
import pandas as pd
import pytest
import torch

import irl_lightning as irl
from irl_lightning.stats.clustering import k_means
from tests.estimators.problems import ANCHOR, UTILITY, Population, bus_data, bus_frame, fit


def errors(result, kind="corrected"):
    return np.sqrt(np.diag(result.model.findings["covariances"][kind]))


def test_k_means_weights_its_points_and_forms_no_empty_cluster():
    points = torch.tensor([[0.0], [1.0], [100.0], [500.0]]).double()
    weight = torch.tensor([3.0, 1.0, 1.0, 0.0]).double()
    assert sorted(k_means(points, weight, 2, seed=0)[:, 0].tolist()) == [0.25, 100]
    assert len(k_means(points, weight, 9, seed=0)) == 3


def test_the_default_lands_on_the_truth_of_a_large_panel():
    result = fit(irl.SAmQ(**UTILITY | ANCHOR), bus_data(bus_frame(2000, 100)), seed=0)
    assert result.converged and (abs(result.params - [1, 5]) < 3 * errors(result)).all()


def test_the_population_gives_the_truth_for_a_nonlinear_utility():
    truth = Population()
    utility = truth.utility | {1: "exp(a) * sqrt(s) + c"}
    model = irl.SAmQ(**truth.anchor, utility=utility, parameters=dict.fromkeys("abc", 0.0), q="tabular")
    result = fit(model, truth.data)
    assert result.params.tolist() == pytest.approx([np.log(0.8), -0.5, 0.3], abs=1e-5)
    np.testing.assert_allclose(result.q(truth.states), truth.solution.q, atol=1e-4)


def test_a_cluster_for_each_state_is_nfxp():
    truth = Population()
    options = {"utility": truth.utility, "parameters": dict.fromkeys("abc", 0.0)}
    ours = fit(irl.SAmQ(**truth.anchor, **options, q="tabular", n_clusters=50), truth.data)
    exact = fit(irl.NFXP(discount=0.9, **options), truth.data)
    for kind in ("bhhh", "hessian", "cluster", "corrected"):
        np.testing.assert_allclose(errors(ours, kind), errors(exact, kind), rtol=1e-5, equal_nan=False)


def test_continuous_states_predict_from_a_lone_checkpoint(tmp_path):
    frame = bus_frame(100, 30).assign(noise=np.random.default_rng(0).normal(size=3000))
    model = irl.SAmQ(**UTILITY | ANCHOR, n_clusters=8, q="linear", errors="bootstrap", draws=5)
    result = fit(model, bus_data(frame, state=["mileage", "noise"]), seed=0)
    assert (abs(result.params - [1, 5]) < 4 * errors(result)).all() and (
        errors(result, "bootstrap") > 0
    ).all()
    result.save(tmp_path)
    loaded, states = irl.load(tmp_path / "checkpoints/last.ckpt"), frame[["mileage", "noise"]] + 0.25
    pd.testing.assert_frame_equal(loaded.predict(states), result.predict(states))
    assert 1 < len(loaded.q(states).drop_duplicates()) <= 8
    np.testing.assert_allclose(loaded.reward(states)["keep"], -result.params["theta"] * states["mileage"])
    assert "conditional on the clusters" in str(loaded.summary())


@pytest.mark.parametrize("options", [{"n_clusters": 1}, {"criterion": "dic"}, {"anchor_action": None}])
def test_bad_options_are_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        irl.SAmQ(**UTILITY | ANCHOR | options)
