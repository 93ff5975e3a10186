"""Fits on a stream use all of it, though memory holds only a sample."""

import numpy as np
import pandas as pd
import pytest
import torch

import irl_lightning as irl
from irl_lightning.data import module
from tests.estimators.problems import ANCHOR, UTILITY, bus_data, bus_frame, fit, streamed

COLUMNS = irl.envs.Bus().columns
STATES = pd.DataFrame({"mileage": [1, 2, 3, 4, 5]})
FRAME = bus_frame(600, 50)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Cut by time, so that every id spans all the files."""
    folder = tmp_path_factory.mktemp("stream")
    for k, part in FRAME.groupby(np.digitize(FRAME["t"], [3, 30])):
        part.to_parquet(folder / f"{k}.parquet")
    return folder


@pytest.fixture(scope="module")
def sampled(folder):
    data = streamed(folder, 1500, **COLUMNS, batch_size=3000)
    assert data.sampled and len(data.panel) < len(FRAME) / 10
    return data


def test_a_stream_that_collapses_gives_the_answer_in_memory(folder):
    one, other = (
        fit(irl.TDCCP(**UTILITY), irl.PanelDataModule(folder, **COLUMNS, stream=stream))
        for stream in (False, True)
    )
    np.testing.assert_allclose(other.params, one.params, rtol=1e-8)
    np.testing.assert_allclose(other.cov_params("cluster"), one.cov_params("cluster"), rtol=1e-6)


def test_td_ccp_is_as_precise_as_on_all_rows(sampled):
    whole, result = (
        fit(irl.TDCCP(**UTILITY, robust=True), bus_data(FRAME)),
        fit(irl.TDCCP(**UTILITY), sampled),
    )
    assert result.converged and result.model.findings["rows"] == len(FRAME)
    np.testing.assert_allclose(result.std_errors, whole.std_errors, rtol=0.15)
    assert ((result.params - whole.params).abs() < whole.std_errors).all()


@pytest.mark.parametrize("shrink", [True, False])
@pytest.mark.slow
def test_the_reward_is_that_of_all_rows_and_not_of_the_sample(sampled, shrink):
    whole = fit(irl.GLADIUS(**ANCHOR, shrink=shrink), bus_data(FRAME))
    result = fit(irl.GLADIUS(**ANCHOR, shrink=shrink), sampled)
    assert result.converged
    # Without a closed form, each answer has the noise of its own gradient steps.
    np.testing.assert_allclose(result.reward(STATES), whole.reward(STATES), atol=0.005 if shrink else 0.15)
    policy = result.policy(FRAME).to_numpy()[np.arange(len(FRAME)), (FRAME["action"] == "replace") * 1]
    assert result.loglik == pytest.approx(np.log(policy).sum(), rel=1e-6)


def test_a_pass_over_the_sample_itself_reproduces_its_last_layers():
    model = irl.DeepPQR(**ANCHOR, q="linear")
    fit(model, bus_data())
    halves = [model.rows.shard(half, 2) for half in range(2)]
    with torch.no_grad():
        pieces = [(half, model.basis(half.states)) for half in halves]
        weights = model._refinement.layers.anchored(model._refinement._flow, [1], 0.95, lambda: pieces)
        basis = model.basis(model.rows.states)
    torch.testing.assert_close(
        basis @ weights, basis @ model.reward_model.closed_form.ev_weights, rtol=1e-7, atol=0
    )


def test_a_fit_cut_short_still_solves_its_last_layers_on_all_rows(sampled):
    whole = fit(irl.GLADIUS(**ANCHOR), bus_data(FRAME))
    result = fit(irl.GLADIUS(**ANCHOR), sampled, max_epochs=1)
    assert not result.converged
    np.testing.assert_allclose(result.reward(STATES), whole.reward(STATES), atol=0.01)


def test_a_method_that_needs_all_rows_loads_them_unless_told_to_stream(folder, monkeypatch):
    with pytest.raises(ValueError, match="stream=False"):
        fit(irl.NFXP(**UTILITY), irl.PanelDataModule(folder, **COLUMNS, stream=True))
    monkeypatch.setattr(module, "STREAM_ROWS", 100)
    data = irl.PanelDataModule(folder, **COLUMNS)
    assert data._stream is not None
    assert fit(irl.NFXP(**UTILITY), data).loglik == fit(irl.NFXP(**UTILITY), bus_data(FRAME)).loglik


def test_only_parquet_streams():
    with pytest.raises(ValueError, match="Only Parquet"):
        bus_data(stream=True)
