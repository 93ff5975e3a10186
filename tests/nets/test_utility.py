import copy
import pickle

import numpy as np
import pytest
import torch
from torch import nn

from irl_lightning.data import Schema
from irl_lightning.nets.expression import StateFunction
from irl_lightning.nets.utility import Utility

SCHEMA = Schema(
    state=("miles", "fuel price", "depot"),
    categories={"depot": ("east", "west")},
    actions=("keep", "replace", "sell"),
    action="decision",
    available=(None, None, None),
    mean=(3.0, 1.5, 0.5),
    std=(2.0, 1.0, 0.5),
)
STATES = torch.tensor([[0, 0.5, 0], [4, 2.0, 1], [9, 1.0, 1]], dtype=torch.float64)


def vector(*values):
    return torch.tensor(values, dtype=torch.float64)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (-8.3, [-8.3] * 3),
        ("1 - 2 - miles / 4 * 2", [-1, -3, -5.5]),
        ("-sqrt(miles) ** 3", [0, -8, -27]),
        ("log(exp(`fuel price`)) + abs(-1)", [1.5, 3, 2]),
        ("min(miles, 5, 7) + max(miles, 1)", [1, 8, 14]),
        ("0 < miles <= 4", [0, 1, 0]),
        ("(miles > 1) - (miles > 5)", [0, 1, 0]),
        ("2 * (depot == 'west') + ('west' != depot)", [1, 2, 2]),
        (" + ".join(["miles"] * 200), [0, 800, 1800]),
    ],
    ids=lambda value: str(value)[:30],
)
def test_formulas_evaluate_as_arithmetic(text, expected):
    torch.testing.assert_close(StateFunction(text, SCHEMA, "anchor_reward")(STATES), vector(*expected))


def test_state_function_knows_its_columns():
    assert StateFunction("2 * 3", SCHEMA, "anchor_reward").constant
    varying = StateFunction("miles * (depot == 'east')", SCHEMA, "anchor_reward")
    assert not varying.constant
    assert varying.columns == (0, 2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("mile", "Did you mean 'miles'"),
        ("sqr(miles)", "Did you mean 'sqrt'"),
        ("open('notes.txt')", "no function 'open'"),
        ("np.exp(miles)", "not allowed"),
        ("miles.real", "dot is not allowed"),
        ("miles[0]", "not allowed"),
        ("miles ^ 2", r"with \*\*"),
        ("2 miles", "not a valid formula"),
        ("miles # 2", "# is not allowed"),
        ("", "not a valid formula"),
        ("2 * depot", "categorical"),
        ("depot < 'west'", "categorical"),
        ("depot == 'wets'", "Did you mean 'west'"),
        ("miles == 'west'", "quoted label"),
        ("log(miles, 2)", "one argument"),
        ("max(miles)", "two or more"),
        ("1e999", "finite"),
        ("1 / 0", "not finite"),
        (float("nan"), "finite"),
        (None, "number or a formula"),
        ("-" * 60 + "miles", "nested"),
        ("miles + " * 2000 + "1", "longer"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_bad_formulas_name_the_argument(text, message):
    with pytest.raises(ValueError, match=message) as caught:
        StateFunction(text, SCHEMA, "anchor_reward")
    assert "anchor_reward" in str(caught.value)


@pytest.mark.parametrize(
    ("text", "linear"),
    [
        ("-(a + 2 * b) * exp(miles) / 3 + 1", True),
        ("a * (miles > 2) - b", True),
        ("a * b", False),
        ("miles / a + b", False),
        ("a * miles ** b", False),
        ("max(a, 0) + b", False),
    ],
)
def test_linearity_is_read_from_the_formula(text, linear):
    assert Utility({"keep": text}, {"a": 1, "b": 1}, SCHEMA).linear is linear


def test_linear_features_are_exact_and_a_missing_action_pays_zero():
    utility = Utility({"keep": "1 - 0.1 * a * miles", "replace": "-b"}, {"a": 2, "b": 3}, SCHEMA)
    with torch.inference_mode():
        offset, features = utility.linearise(STATES.clone())
    assert offset.tolist() == [[1, 0, 0]] * 3
    assert features[1].tolist() == [[-0.4, 0], [0, -1], [0, 0]]
    torch.testing.assert_close(utility(STATES, utility.start)[1], vector(0.2, -3, 0))
    assert utility.columns == (0,)
    assert not list(utility.parameters())


def test_a_nonlinear_utility_is_linearised_at_theta():
    utility = Utility({"keep": "a * miles ** b", "sell": "sqrt(a * miles)"}, {"a": 1, "b": 1}, SCHEMA)
    theta = vector(4, 0.5)
    offset, features = utility.linearise(STATES, theta)
    torch.testing.assert_close(offset + features @ theta, utility(STATES, theta))
    torch.testing.assert_close(features[1, 0], vector(2, 8 * np.log(4)))
    torch.testing.assert_close(features[:, 2, 0], vector(0, 0.5, 0.75))


def test_fixing_a_parameter_can_make_a_utility_linear():
    utility = Utility({"keep": "a * miles ** b"}, {"a": 3, "b": 1}, SCHEMA, fixed={"b": 2})
    assert utility.names == ["a"]
    assert utility.linear
    for clone in (copy.deepcopy(utility), pickle.loads(pickle.dumps(utility))):
        assert clone(STATES, clone.start)[:, 0].tolist() == [0, 48, 243]


@pytest.mark.parametrize(
    ("formulas", "parameters", "message"),
    [
        ({"kep": "a"}, {"a": 1}, "Did you mean 'keep'"),
        ({"keep": "a"}, {"a": 1, "b": 1}, "'b' appears in no formula"),
        ({"keep": "miles"}, {"miles": 1}, "name of a state column"),
        ({"keep": "a"}, None, "'a' is neither a state column nor in `parameters`"),
        ({"keep": "a"}, {"a": "big"}, "finite number"),
        ({"keep": "a"}, ["a"], "map names to numbers"),
        ("a * miles", {"a": 1}, "must map actions"),
        (nn.Linear(3, 2), None, r"rewards \[n, 3\]"),
        (nn.Linear(4, 3), None, r"states \[n, 3\]"),
        (nn.Linear(3, 3), {"bias": 1}, r"no trainable parameter 'bias'"),
    ],
)
def test_bad_utilities(formulas, parameters, message):
    with pytest.raises(ValueError, match=message):
        Utility(formulas, parameters, SCHEMA)


def test_check_names_the_action_and_the_state():
    utility = Utility({"replace": "a * log(miles)"}, {"a": 1}, SCHEMA)
    open_ = torch.ones(len(STATES), len(SCHEMA.actions), dtype=torch.bool)
    utility.check(STATES, open_ & (STATES[:, :1] > 0))
    with pytest.raises(ValueError, match=r"'replace' is not finite at miles=0, .*depot='east'"):
        utility.check(STATES, open_)


def test_a_linear_module_is_recognised_and_left_untouched():
    torch.manual_seed(0)
    module = nn.Linear(3, 3)
    utility = Utility(module, {"bias[1]": 7.0}, SCHEMA, fixed={"bias[2]": -1.0})
    assert utility.linear
    assert utility.names[:2] + utility.names[-1:] == ["weight[0,0]", "weight[0,1]", "bias[1]"]
    offset, features = utility.linearise(STATES)
    expected = STATES @ module.weight.double().T + vector(module.bias[0].item(), 7, -1)
    torch.testing.assert_close(offset + features @ utility.start, expected)
    assert module.weight.dtype == torch.float32
    assert module.weight.requires_grad


def test_a_network_is_nonlinear_and_its_jacobian_is_right():
    torch.manual_seed(0)
    utility = Utility(nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Dropout(), nn.Linear(4, 3)), None, SCHEMA)
    utility.train()
    assert not utility.linear
    expected = torch.autograd.functional.jacobian(lambda theta: utility(STATES, theta), utility.start)
    torch.testing.assert_close(utility.linearise(STATES)[1], expected)
