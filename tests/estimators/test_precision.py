"""Mixed precision speeds up the networks' steps, and leaves everything else as it is."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import irl_lightning as irl
from tests.estimators.problems import ANCHOR, UTILITY, bus_data, fit, is_stepping

STATES = pd.DataFrame({"mileage": [1, 2, 3, 4]})
slow = pytest.mark.slow


def test_steps_run_in_bf16_and_closed_forms_do_not():
    seen, trunk = set(), nn.Sequential(nn.Linear(1, 8), nn.Tanh())
    model = irl.GLADIUS(**ANCHOR, q=trunk)
    trunk.register_forward_hook(lambda _, inputs, output: seen.add((is_stepping(model), output.dtype)))
    fit(model, bus_data(batch_size=12), precision="bf16-mixed", max_epochs=2)
    assert seen == {(True, torch.bfloat16), (False, torch.float32)}


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("TDCCP", UTILITY | {"method": "avi"}),
        pytest.param("GLADIUS", ANCHOR, marks=slow),
        pytest.param("DeepPQR", ANCHOR, marks=slow),
        pytest.param("IQLearn", ANCHOR, marks=slow),
        pytest.param("BehaviorCloning", {}, marks=slow),
    ],
)
def test_bf16_agrees_with_float32(name, arguments):
    full, half = (
        fit(getattr(irl, name)(**arguments), bus_data(batch_size=12), precision=precision)
        for precision in ("32-true", "bf16-mixed")
    )
    np.testing.assert_allclose(half.policy(STATES), full.policy(STATES), atol=0.03)
    np.testing.assert_allclose(half.params, full.params, rtol=0.01)
    assert half.reward(STATES).to_numpy().dtype == np.float64


def test_half_precision_throughout_is_refused():
    with pytest.raises(ValueError, match="bf16-mixed"):
        fit(irl.GLADIUS(**ANCHOR), bus_data(), precision="bf16-true")


def test_an_estimator_stays_off_a_device_without_float64():
    with pytest.warns(UserWarning, match="no float64"):
        assert irl.GLADIUS(**ANCHOR).to("mps").device.type == "cpu"
