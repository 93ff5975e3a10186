"""Fits of continuous actions, and what their results do."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from lightning import Trainer
from safetensors.torch import load_file
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import irl_lightning as irl
from irl_lightning.cli import main
from tests.controls.kit import ANCHOR, ENV, NO_FILES, TABLE, arrays, data, fit

MODELS = {
    "DeepPQR": lambda: irl.DeepPQR(**ANCHOR, scale=2.0),
    "GLADIUS": lambda: irl.GLADIUS(**ANCHOR | {"anchor_action": np.zeros(2)}),
    "IQLearn": lambda: irl.IQLearn(**ANCHOR),
    "IQLearn, of the state": lambda: irl.IQLearn(discount=0.9, state_only=True),
    "BehaviorCloning": irl.BehaviorCloning,
}
STATES, ACTIONS = TABLE[ENV.state].to_numpy(), TABLE[ENV.action].to_numpy()


@pytest.fixture(scope="module")
def result():
    return fit(MODELS["DeepPQR"](), data(action_bounds=(-9, [9, None])), max_steps=20)


@pytest.mark.parametrize("name", MODELS)
def test_a_fit_trains_answers_and_comes_back_from_disk(name, tmp_path):
    found = fit(MODELS[name](), data(val_fraction=0.2), max_steps=5)
    found.save(tmp_path)
    table = found.predict(TABLE)
    assert np.isfinite(table[["reward", "q", "policy", "value", "likeliest_u2"]]).all(axis=None)
    np.testing.assert_allclose(table.q - table.value, found.model.scale * np.log(table.policy), atol=1e-9)
    for copy in (irl.load(tmp_path), pickle.loads(pickle.dumps(found))):
        pd.testing.assert_frame_equal(copy.predict(TABLE), table)
    assert json.loads((tmp_path / "summary.json").read_text())["actions"] == ENV.action
    assert "u1 from -inf to inf" in str(found.summary())


def test_the_anchor_pays_what_it_was_said_to(result):
    np.testing.assert_allclose(result.reward(TABLE, [0, 0]), ENV.pays(STATES, 0 * ACTIONS), atol=1e-9)


def test_actions_come_in_any_form(result):
    expected = result.reward(TABLE)
    for actions in (ACTIONS, torch.tensor(ACTIONS), TABLE[["u2", "u1"]]):
        pd.testing.assert_series_equal(result.reward(TABLE[ENV.state], actions), expected)
    np.testing.assert_allclose(
        result.to_torch()(torch.tensor(STATES), torch.tensor(ACTIONS)).detach(), expected
    )
    np.testing.assert_allclose(
        result.act(STATES[0]), result.predict(TABLE).filter(like="likeliest").iloc[0], 1e-5
    )
    for actions, message in ((None, "needs one for each row"), (ACTIONS[:3], "shape"), ([-10, 0], "bounds")):
        with pytest.raises(ValueError, match=message):
            result.reward(TABLE[ENV.state], actions)


def test_exports_hold_the_actions(result, tmp_path):
    result.model.findings["converged"] = True
    result.export(tmp_path / "r.csv")
    result.export(tmp_path / "r.safetensors", states=TABLE)
    table, tensors = pd.read_csv(tmp_path / "r.csv"), load_file(tmp_path / "r.safetensors")
    np.testing.assert_allclose(table.reward, result.reward(table), atol=1e-5)
    np.testing.assert_allclose(tensors["reward"], result.reward(TABLE, tensors["actions"]))


def test_what_has_no_meaning_is_refused_by_name(result):
    with pytest.raises(ValueError, match="takes discrete actions"):
        result.mean_reward()
    refused = {
        "Logit takes discrete": irl.Logit(utility="b * x1", parameters={"b": 0}),
        "q='linear' takes discrete": irl.DeepPQR(**ANCHOR, q="linear"),
        "proportional=True takes discrete": irl.GLADIUS(**ANCHOR, proportional=True),
        "simple.* does not go with continuous": irl.IQLearn(discount=0.9, objective="simple"),
        "anchor_action must be 2 number": irl.DeepPQR(discount=0.9, anchor_action=0),
    }
    for message, model in refused.items():
        with pytest.raises(ValueError, match=message):
            fit(model, data())
    with pytest.raises(ValueError, match="compare takes discrete"):
        irl.compare([irl.BehaviorCloning()], data())


def test_the_audit_speaks_of_a_far_anchor_and_of_actions_on_a_bound(result):
    assert [finding.level for finding in result.audit() if finding.topic == "anchor"] == ["ok"]
    clipped = data(TABLE.assign(u1=TABLE.u1.clip(upper=1)), action_bounds=(None, [1, None]))
    with pytest.warns(UserWarning):
        text = str(fit(irl.DeepPQR(discount=0.9, anchor_action=[0, 30]), clipped, max_steps=2).audit())
    assert "little mass" in " ".join(text.split()) and "exactly on a bound" in " ".join(text.split())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["DeepPQR", "GLADIUS", "IQLearn"])
def test_the_reward_is_recovered_where_ignoring_the_future_fails(name):
    env, exact = (
        irl.envs.LinearQuadratic(n_states=2, seed=3),
        irl.ExactDP(irl.envs.LinearQuadratic(2, seed=3)),
    )
    anchor, test = ANCHOR | {"anchor_reward": env.anchor_reward}, env.simulate(200, 10, 1)
    found = fit(getattr(irl, name)(**anchor), data(env.simulate(2000, 10)), callbacks=[exact])
    states, actions, truth = test[env.state].to_numpy(), test[env.action].to_numpy(), env.reward(test)
    myopic = (
        env.pays(states, 0 * actions) + env.log_policy(states, actions) - env.log_policy(states, 0 * actions)
    )
    error = np.sqrt(np.mean((found.reward(test) - truth) ** 2))
    assert error < 0.25 * truth.std() < 0.5 * np.sqrt(np.mean((myopic - truth) ** 2))
    assert exact.latest["dp/reward_error_visited"] == pytest.approx(error, rel=0.3)
    assert exact.latest["dp/epic_distance_visited"] < 0.15 and exact.latest["dp/policy_kl_visited"] < 0.02


@pytest.mark.slow
def test_a_policy_of_two_modes_is_not_averaged():
    rng = np.random.default_rng(0)
    table = ENV.simulate(300, 10).assign(
        u1=lambda t: rng.choice([-1, 1], len(t)) + 0.2 * rng.normal(size=len(t))
    )
    found = fit(irl.BehaviorCloning(), data(table, action="u1"))
    assert found.policy(TABLE, actions=0.0).max() < 0.1 < found.policy(TABLE, actions=1.0).min()
    assert (found.predict(TABLE).likeliest_u1.abs() - 1).abs().max() < 0.25


@pytest.mark.slow
def test_onnx_gives_the_same_reward(result, tmp_path):
    from onnxruntime import InferenceSession

    of_arrays, given = (
        fit(irl.GLADIUS(discount=0.9, anchor_action=[0, 0]), irl.TransitionDataModule(arrays()), max_steps=5),
        arrays(),
    )
    cases = [
        (result, {name: TABLE[name].to_numpy() for name in ENV.state + ENV.action}, result.reward(TABLE)),
        (
            of_arrays,
            {k: given[k] for k in ("observations", "actions")},
            of_arrays.reward(given["observations"], given["actions"]),
        ),
    ]
    for found, inputs, expected in cases:
        found.export(tmp_path / "r.onnx", overwrite=True)
        np.testing.assert_allclose(
            InferenceSession(tmp_path / "r.onnx").run(None, inputs)[0][:, 0], expected, atol=1e-4
        )


@pytest.mark.slow
def test_the_command_line_the_report_and_tensorboard(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    main(["simulate", "linear-quadratic", "--agents", "30", "--periods", "10", "--out", "rows.csv"])
    columns = (
        "--data.path rows.csv --data.id id --data.time t --data.state [x1,x2,x3,x4] --data.action [u1,u2]"
    )
    model = "--model DeepPQR --model.discount 0.9 --model.anchor_action [0,0] --data.action_bounds [-20,20]"
    main(f"fit {model} {columns} --trainer.max_steps 10 --out run".split())
    main(["fit", "--out", "run", "--resume", "--trainer.max_steps", "12"])
    for command in ("predict run rows.csv --out p.csv", "export run --out r.csv", "report run --out r.html"):
        main(command.split())
    assert {"reward", "likeliest_u1"} <= set(pd.read_csv("p.csv"))
    assert "Reward as u2 varies" in (tmp_path / "r.html").read_text()
    tags = EventAccumulator("run").Reload().Tags()
    assert tags["images"] == ["fit/reward_value_policy"] and "loss/value" in tags["scalars"]


@pytest.mark.slow
def test_images_and_a_module_of_ones_own(tmp_path):
    given = arrays()
    pictures = {
        name: np.tile(given[name], 18).reshape(-1, 6, 6) for name in ("observations", "next_observations")
    }
    module, rows = (
        torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(36, 8)),
        irl.TransitionDataModule(given | pictures),
    )
    before = module[1].weight.detach().clone()
    for q in ("neural", module):
        found = fit(
            irl.GLADIUS(discount=0.9, anchor_action=[0, 0], q=q), rows, max_steps=5, precision="bf16-mixed"
        )
        predicted = torch.cat(Trainer(**NO_FILES).predict(found.model, datamodule=rows))
        np.testing.assert_allclose(
            predicted, found.reward(pictures["observations"], given["actions"]), atol=1e-4
        )
        found.report(tmp_path / "r.html", overwrite=True)
    assert not module[1].weight.equal(before)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["GLADIUS", "IQLearn, of the state"])
def test_two_processes_compute_what_one_does(name):
    one, two = (
        fit(MODELS[name](), data(batch_size=100), max_steps=12, **devices).reward(TABLE)
        for devices in ({}, {"devices": 2, "strategy": "ddp_spawn"})
    )
    np.testing.assert_allclose(two, one, atol=2e-3)
