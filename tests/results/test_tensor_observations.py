import json

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch
from safetensors import safe_open

from irl_lightning.data.batch import apply
from irl_lightning.inference import states as reading
from tests.tensor_models import DICT, IMAGE, VECTOR, cells_of, expected_reward, observations_of, result_of


def close(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("parts", [IMAGE, VECTOR, DICT])
def test_arrays_in_give_arrays_out(parts):
    result, observations = result_of(parts), observations_of(parts, 4)
    expected = expected_reward(result, observations)
    for given in (observations, apply(torch.from_numpy, observations)):
        reward = result.reward(given)
        assert isinstance(reward, np.ndarray)
        close(reward, expected)
    actions, taken = ["stay", "left", "right", "left"], (np.arange(4), [2, 0, 1, 0])
    close(result.reward(observations, actions), expected[taken])
    close(result.reward(observations, "right"), expected[:, 1])
    close(result.q(observations, actions=actions), 2 * expected[taken])
    value = np.log(np.exp(2 * expected).sum(1))
    close(result.value(observations), value)
    close(result.policy(observations, actions=actions), np.exp(2 * expected[taken] - value))
    close(result.predict(observations)["reward_stay"], expected[:, 2])
    assert result.act(apply(lambda each: each[3], observations)) == result.actions[expected[3].argmax()]
    assert result.reward(apply(lambda each: each[:0], observations)).shape == (0, 3)


def test_wide_observations_reach_the_model_a_few_at_a_time(monkeypatch):
    monkeypatch.setattr(reading, "CHUNK_CELLS", 130)
    result, observations, sizes = result_of(DICT), observations_of(DICT, 8), []
    expected = expected_reward(result, observations)
    result.model.net.register_forward_pre_hook(lambda _, inputs: sizes.append(len(inputs[0])))
    close(result.reward(observations), expected)
    assert sizes == [3, 3, 2]
    observations["speed"][7] = np.nan
    with pytest.raises(ValueError, match=r"In observations\[6:8\]: Row 1 of"):
        result.reward(observations)


def test_a_model_in_training_mode_is_read_in_evaluation_mode():
    result, observations = result_of(IMAGE), observations_of(IMAGE, 4)
    expected = expected_reward(result, observations)
    result.model.train().net[2].eval()
    close(result.reward(observations), expected)
    assert [layer.training for layer in result.model.net] == [True, True, False, True, True]


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda result, images: result.reward(images, ["left"] * 3), r"shape \(3,\).*shape \(2,\)"),
        (lambda result, images: result.reward(images, ["left", "rigth"]), "Did you mean 'right'"),
        (lambda result, images: result.reward(images[0]), "add a first axis"),
        (lambda result, images: result.q(images, 1), "finite horizon"),
        (lambda result, images: result.audit(images), r"audit of given states.*\(2, 5, 4\)"),
        (lambda result, images: result.counterfactual(shift={"x": 1}), "`shift` needs.*other `states`"),
        (lambda result, images: result.reward_interval(images), "has no intervals"),
        (lambda result, images: result.export("reward.csv"), "Pass the observations as states"),
        (lambda result, images: result.export("reward.csv", states="states.csv"), "Give an .npz"),
        (lambda result, images: result.export("reward.csv", single_input=True), "only to ONNX"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(ask, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match=message):
        ask(result_of(IMAGE), observations_of(IMAGE, 2))


def test_the_summary_gives_shapes_and_not_cells():
    summary = str(result_of(DICT).summary())
    assert "camera of shape (2, 5, 4) in uint8" in summary and "camera_0" not in summary


def test_vectors_are_audited_as_a_table_is():
    result = result_of(VECTOR)
    asked = np.stack([result.model.seen_states[0].numpy(), [0, 0, 1e4]])
    assert result.audit(asked).outside.tolist() == [False, True]


def test_table_exports_hold_a_row_of_rewards_for_each_observation(tmp_path):
    result, observations = result_of(DICT), observations_of(DICT, 4)
    np.savez(tmp_path / "states.npz", **{f"observations/{key}": each for key, each in observations.items()})
    result.export(tmp_path / "reward.csv", states=tmp_path / "states.npz")
    result.export(tmp_path / "reward.parquet", states=observations)
    for table in (pd.read_csv(tmp_path / "reward.csv"), pd.read_parquet(tmp_path / "reward.parquet")):
        assert list(table.columns) == ["reward_left", "reward_right", "reward_stay"]
        close(table, expected_reward(result, observations))
    np.savez(tmp_path / "states.npz", images=observations["camera"])
    with pytest.raises(ValueError, match="no array named 'observations'; it has 'images'"):
        result_of(IMAGE).predict_to(tmp_path / "other.csv", tmp_path / "states.npz")


def test_safetensors_keeps_images_in_uint8(tmp_path):
    result, images = result_of(IMAGE), observations_of(IMAGE, 6, seed=1)
    result.export(tmp_path / "reward.safetensors")
    with safe_open(tmp_path / "reward.safetensors", "pt") as file:
        assert file.get_tensor("states").dtype == torch.uint8
        close(file.get_tensor("states"), cells_of(images))
        close(file.get_tensor("reward"), expected_reward(result, images))
        assert json.loads(file.metadata()["observations"])[0]["shape"] == [2, 5, 4]


@pytest.mark.parametrize(
    ("parts", "inputs"),
    [
        (IMAGE, [("observations", "tensor(uint8)", ["rows", 2, 5, 4])]),
        (DICT, [("camera", "tensor(uint8)", ["rows", 2, 5, 4]), ("speed", "tensor(float)", ["rows"])]),
    ],
)
def test_onnx_has_one_input_for_each_array(parts, inputs, tmp_path):
    result, observations = result_of(parts), observations_of(parts, 5)
    result.export(tmp_path / "reward.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "reward.onnx", providers=["CPUExecutionProvider"])
    assert [(each.name, each.type, each.shape) for each in session.get_inputs()] == inputs
    expected = expected_reward(result, observations)
    if parts is DICT:
        observations["speed"][1], expected[1] = np.inf, np.nan
    close(
        session.run(["reward"], observations if parts is DICT else {"observations": observations})[0],
        expected,
    )
