import json
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest
from safetensors import safe_open
from torch import nn

import irl_lightning as irl
from tests.estimators.problems import ANCHOR, bus_data, fit

STATES = pd.DataFrame({"depot": ["süd", "north"] * 2, "mileage": [1, 2.5, 4, 6], "make": [30, 10, 20, 20]})


def test_csv_defaults_to_the_states_seen(tabular, panel, tmp_path):
    tabular.export(tmp_path / "reward.csv")
    table = pd.read_csv(tmp_path / "reward.csv")
    assert list(table.columns) == ["mileage", "reward_keep", "reward_replace"]
    assert list(table["mileage"]) == sorted(panel["mileage"].unique())
    np.testing.assert_allclose(table.iloc[:, 1:], tabular.reward(table))


def test_safetensors_holds_weights_table_and_schema(neural, tmp_path):
    neural.export(tmp_path / "reward.safetensors", states=STATES)
    with safe_open(tmp_path / "reward.safetensors", "np") as file:
        np.testing.assert_array_equal(file.get_tensor("reward"), neural.reward(STATES))
        assert file.get_tensor("states")[0].tolist() == [1, 1, 2]
        assert json.loads(file.metadata()["categories"]) == {"depot": ["north", "süd"], "make": [10, 20, 30]}
        assert {f"model.{name}" for name in neural.model.state_dict()} <= set(file.keys())


def test_onnx_takes_raw_columns(neural, tmp_path):
    neural.export(tmp_path / "reward.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "reward.onnx", providers=["CPUExecutionProvider"])

    def run(states):
        feed = {name: states[name].to_numpy(object if name == "depot" else float) for name in states}
        return session.run(["reward"], feed)[0]

    for states in (STATES, STATES.head(1)):
        np.testing.assert_allclose(run(states), neural.reward(states), atol=1e-4)
    spoilt = STATES.copy()
    spoilt.loc[0, "depot"], spoilt.loc[1, "make"], spoilt.loc[2, "mileage"] = "east", 15, np.inf
    assert np.isnan(run(spoilt)).tolist() == [[True, True]] * 3 + [[False, False]]
    assert str(Path(irl.__file__).parent).encode() not in (tmp_path / "reward.onnx").read_bytes()


def test_onnx_gives_nan_where_a_table_has_no_entry(tabular, tmp_path):
    tabular.export(tmp_path / "reward.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "reward.onnx", providers=["CPUExecutionProvider"])
    reward = session.run(None, {"mileage": np.array([2.0, 99.0])})[0]
    np.testing.assert_allclose(reward[:1], tabular.reward(pd.DataFrame({"mileage": [2]})), atol=1e-5)
    assert np.isnan(reward[1]).all()


def test_onnx_puts_a_state_in_the_same_bin(panel, tmp_path):
    data = irl.PanelDataModule(panel, id="id", time="t", state=["mileage"], action="action")
    model = irl.MaxCausalEntropy(discount=0.9, bins={"mileage": [0, 2, 4, 6, 30]})
    result = irl.fit(model, data, logger=False, enable_checkpointing=False)
    result.export(tmp_path / "reward.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "reward.onnx", providers=["CPUExecutionProvider"])
    mileage = np.array([0.5, 1.999, 2, 2.001, 4, 5.5, 6, 7])
    expected = result.reward(pd.DataFrame({"mileage": mileage}))
    assert len(np.unique(np.asarray(expected), axis=0)) == 4
    np.testing.assert_allclose(session.run(["reward"], {"mileage": mileage})[0], expected, atol=1e-5)


def test_export_refuses_to_guess_or_to_overwrite(tabular, tmp_path):
    with pytest.raises(ValueError, match="does not tell the format"):
        tabular.export(tmp_path / "reward.bin")
    (tmp_path / "reward.csv").write_text("mine")
    with pytest.raises(ValueError, match="already exists"):
        tabular.export(tmp_path / "reward.csv")
    assert (tmp_path / "reward.csv").read_text() == "mine"
    tabular.export(tmp_path / "reward.csv", overwrite=True)
    assert (tmp_path / "reward.csv").read_text().startswith("mileage,")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:This GLADIUS has not converged")
def test_a_float64_network_runs_in_onnx_runtime_whatever_its_activations(tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    kinds = nn.Softplus, nn.GELU, nn.ELU, nn.SELU, nn.CELU, nn.Mish, nn.Softsign, nn.Hardswish, nn.PReLU
    network = nn.Sequential(nn.Linear(1, 4), *(kind() for kind in kinds)).double()
    result = fit(irl.GLADIUS(**ANCHOR, q=network, shrink=False), bus_data(), max_steps=20)
    result.export(tmp_path / "reward.onnx")
    states = pd.DataFrame({"mileage": [1.0, 4.0, 9.0]})
    [reward] = runtime.InferenceSession(tmp_path / "reward.onnx").run(
        None, {"mileage": states["mileage"].values}
    )
    assert reward == pytest.approx(result.reward(states).to_numpy(), abs=1e-5)
