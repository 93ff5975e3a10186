"""Counterfactuals of continuous actions, environments and outside columns; and what explains a reward."""

from functools import cache

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

import irl_lightning as irl
from irl_lightning.cli import main
from irl_lightning.dp.riccati import soft_riccati
from irl_lightning.fitting.conclusion import fair_sample
from irl_lightning.inference import new_moves
from tests.estimators.problems import ANCHOR, UTILITY, bus_data, bus_frame, bus_images, fit
from tests.inference.test_what_if import BUS, SLOWER, fitted, small, states, true_path  # noqa: F401

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def control(push=1.0, effort=0.0):
    """A regulator whose anchor keeps the state within the data, and whose action may push or cost more."""
    env = irl.envs.LinearQuadratic(n_states=2, n_actions=1)
    env._drift, env._push, env._effort = 0.8 * env._drift, push * env._push, env._effort + effort
    env._solution = soft_riccati(env._drift, env._push, 0.05 * np.eye(2), env._effort, 0.25 * np.eye(2), 0.9)
    return env


CONTROL = control()


@cache
def regulator():
    panel = CONTROL.simulate(1000, 20)
    model = irl.DeepPQR(discount=0.9, anchor_action=[0.0], anchor_reward=CONTROL.anchor_reward)
    return fit(model, irl.PanelDataModule(panel, **CONTROL.columns)), panel


def mean_actions(env, start):
    drift, push, gain = env._drift, env._push, env._solution.gain
    return np.array([gain @ np.linalg.matrix_power(drift + push @ gain, t) @ start for t in range(5)])[:, 0]


@pytest.mark.slow
@pytest.mark.parametrize("change", ["tax", "moves"])
def test_a_continuous_actions_path_is_the_riccati_solutions(change):
    start = 2.5 * CONTROL._push[:, 0] / 1.8
    arguments, other = {"subsidy": "-0.5 * u1 ** 2"}, control(effort=0.5)
    if change == "moves":
        other = control(push=0.3)
        arguments = {"transitions": irl.PanelDataModule(other.simulate(1000, 20, 1), **other.columns)}
    table = pd.DataFrame([start], columns=CONTROL.state)
    path = regulator()[0].counterfactual(**arguments, states=table, periods=5).path
    truth = mean_actions(other, start) - mean_actions(CONTROL, start)
    assert np.abs(truth).max() > 0.08
    assert_allclose(path["change"], truth, atol=0.6 * np.abs(truth).max())
    assert ((path["change"] - truth).abs() < path["change_upper"] - path["change_lower"]).all()


@pytest.mark.slow
def test_the_laws_hold_for_continuous_actions():
    result, panel = regulator()
    table = panel.head(200)
    assert_allclose(result.counterfactual(subsidy={"u1": 0}, periods=2).path["change"], 0, atol=1e-9)
    paid = result.counterfactual(subsidy="0.5 * (u1 > 0)", states=table).value["change"]
    banned = result.counterfactual(ban="u1 > 0.5", states=table)
    assert paid.min() > 0 and banned.value["change"].max() < 0
    assert banned.simulate(200, 5)["u1"].max() <= 0.5
    simulated = result.simulate(1000, 20)
    assert_allclose(simulated[["x1", "x2", "u1"]].std(), panel[["x1", "x2", "u1"]].std(), rtol=0.1)
    refused = {
        "may not use the action": {"subsidy": {"u1": "u1"}},
        "ban is a condition": {"ban": 1},
        "parts are": {"subsidy": {"u9": 1}},
    }
    for message, change in refused.items():
        with pytest.raises(ValueError, match=message):
            result.counterfactual(**change)


class SlowerBus(gym.Env):
    """Its actions are 0 to keep and 1 to replace."""

    observation_space, action_space = gym.spaces.Box(1, 20, (1,)), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.at = 0
        return np.ones(1, np.float32), {}

    def step(self, action):
        self.at = self.np_random.choice(20, p=SLOWER[action, self.at])
        return np.array([self.at + 1], np.float32), 0.0, False, False, {}


def test_an_environment_gives_the_new_dynamics(monkeypatch):
    monkeypatch.setattr(new_moves, "MOST_MOVES", 5000)
    changed = BUS.mdp.replace(transitions=SLOWER)
    shares = true_path(changed, lambda t: True)[0] - true_path(BUS.mdp, lambda t: False)[0]
    frame = bus_frame(400, 30).assign(action=lambda t: 1 * (t["action"] == "replace"))
    result = fit(irl.DeepPQR(**ANCHOR | {"q": "tabular", "anchor_action": 1}), bus_data(frame))
    path = result.counterfactual(transitions=SlowerBus).path
    assert_allclose(path.xs(1, level=1)["change"], shares, atol=0.03)
    with pytest.raises(ValueError, match="observation"):
        result.counterfactual(transitions="CartPole-v1")


@pytest.mark.parametrize("name", ["NFXP", pytest.param("DeepPQR", marks=pytest.mark.slow)])
def test_a_subsidy_by_an_outside_column_is_that_of_each_group(name):
    frame = bus_frame(400, 30).assign(
        town=lambda t: np.where(t["id"] % 4, "old", "new"), hour=lambda t: t["t"]
    )
    result = fit(
        getattr(irl, name)(**(UTILITY if name == "NFXP" else ANCHOR | {"q": "tabular"})), bus_data(frame)
    )
    everyone = result.counterfactual(subsidy={"replace": 2})
    some = result.counterfactual(subsidy={"replace": "2 * (town == 'new')"})
    figures = ["change", "change_lower", "change_upper"]
    assert_allclose(some.path[figures], everyone.path[figures] / 4, atol=1e-6)
    assert some.by("town")["change"].to_dict() == pytest.approx(
        {"new": everyone.by("mileage")["change"].item(), "old": 0}, abs=1e-6
    )
    with pytest.raises(ValueError, match="changes within an id"):
        result.counterfactual(subsidy={"replace": "hour"})
    with pytest.raises(ValueError, match="pass `states` that have it"):
        result.counterfactual(subsidy={"replace": "county"})


@pytest.mark.parametrize("case", ["NFXP", "DeepPQR"])
def test_a_contrast_is_the_gap_between_two_groups_rewards(case):
    gaps = fitted(case).contrast("mileage", reference=2, where="mileage < 5")
    for mileage in (1, 3, 4):
        row = gaps.loc[(mileage, "keep")]
        assert abs(row["estimate"] - (2 - mileage)) <= 3 * row["std_error"] + 1e-6 < 1
    with pytest.raises(ValueError, match="which no row has"):
        fitted(case).contrast("mileage", reference=99)


@pytest.mark.slow
def test_saliency_is_the_slope_of_the_reward():
    arrays = bus_images(40, 20)
    arrays |= {name: np.asarray(arrays[name], np.float32) for name in arrays if "observations" in name}
    result = fit(irl.GLADIUS(**ANCHOR), irl.TransitionDataModule(arrays), max_epochs=3)
    images = arrays["observations"][:5]
    slopes = result.saliency(images, "keep" if "keep" in result.model.schema.actions else 0)
    step = 0.5 * np.sign(slopes)
    gaps = [np.asarray(result.reward(images + side * step))[:, 0] for side in (1, -1)]
    assert slopes.shape == images.shape and np.abs(slopes).sum() > 0
    assert_allclose((gaps[0] - gaps[1]) / 2, (slopes * step).reshape(5, -1).sum(1), rtol=0.1)
    with pytest.raises(ValueError, match="use effects"):
        fitted("DeepPQR").saliency(states(), "keep")


@pytest.mark.slow
def test_a_counterfactual_goes_into_the_report(tmp_path):
    result = fitted("NFXP")
    answer = result.counterfactual(subsidy={"replace": "2 * (mileage < 9)"})
    result.report(tmp_path / "one.html", counterfactuals=answer)
    result.save(tmp_path / "run")
    flags = ["--subsidy", "{replace: 2 * (mileage < 9)}", "--report", str(tmp_path / "two.html")]
    assert not main(["counterfactual", str(tmp_path / "run"), *flags])
    for page in ((tmp_path / name).read_text() for name in ("one.html", "two.html")):
        assert f"{answer.cost['change']:.5g}" in page and "mileage &lt; 9" in page
    with pytest.raises(TypeError, match="counterfactuals of single agents"):
        result.report(tmp_path / "three.html", counterfactuals=[torch.ones(1)])


def test_the_kept_states_have_the_shares_of_all_the_rows():
    """A thousand states recur with one action, and 20,000 others are each seen once, with the other."""
    counts = torch.zeros(21_000, 2, dtype=torch.float64)
    counts[:1000, 0], counts[1000:, 1] = 20, 1
    kept, shares = fair_sample(torch.arange(21_000), counts, 3000)
    assert len(kept) == 3000 and kept[:1000].equal(torch.arange(1000))
    assert shares[:, 1].sum() / shares.sum() == pytest.approx(0.5, abs=0.02)


@pytest.mark.slow
def test_the_laws_hold_for_a_critic():
    expert, others = bus_images(30, 20), bus_images(40, 20)
    for arrays in (expert, others):
        arrays["observations"] = arrays["observations"].sum((1, 2, 3), dtype=np.float32)[:, None] / 1020
    result = fit(irl.IQLearn(discount=0.9), irl.TransitionDataModule(expert, non_expert=others), max_steps=50)
    seen = expert["observations"][:50]
    assert_allclose(result.counterfactual().policy_at(seen), result.policy(seen), atol=1e-6)
    assert result.counterfactual(subsidy={"replace": 1}, states=seen).value["change"].min() > 0
