import numpy as np
import pandas as pd
import pytest
import torch

import irl_lightning as irl
from irl_lightning.inference import debiased
from irl_lightning.inference.intervals import Intervals
from tests.estimators.problems import ANCHOR, UTILITY, Population, bus_data, bus_frame, fit

STATES = pd.DataFrame({"mileage": [3, 1, 5]}, index=list("xyz"))
Z = 1.959964


def half_width(result, states, **options):
    interval = result.reward_interval(states, **options)
    return (interval["upper"] - interval["lower"]) / 2


def inversion(counts, anchor_reward, discount, scale):
    """Hotz and Miller's reward, value and policy from counts [A, S, S′], with action 0 as the anchor."""
    moves, policy = counts / counts.sum(2, keepdims=True), (counts.sum(2) / counts.sum((0, 2))).T
    value = np.linalg.solve(
        np.eye(len(policy)) - discount * moves[0], anchor_reward - scale * np.log(policy[:, 0])
    )
    return value[:, None] + scale * np.log(policy) - discount * (moves @ value).T, value, policy


@pytest.mark.parametrize("scale", [1.0, 2.5])
def test_widths_match_the_spread_over_many_samples(scale):
    problem, n_rows = Population(scale=scale), 2_000_000
    chance = problem.solution.policy.numpy().T[:, :, None] * problem.transitions / 6
    action, state, after = np.indices(chance.shape).reshape(3, -1)
    data = irl.PanelDataModule.from_arrays(
        observations=state[:, None],
        actions=action,
        next_observations=after[:, None],
        terminals=state < 0,
        weights=n_rows * chance.ravel(),
        state=["s"],
    )
    result = fit(irl.DeepPQR(q="tabular", **problem.anchor), data)
    samples = np.random.default_rng(0).multinomial(n_rows, chance.ravel(), 2000).reshape(-1, *chance.shape)
    draws = [inversion(counts, problem.reward[:, 0], 0.9, scale) for counts in samples]
    reward, value, policy = (np.std(each, 0) for each in zip(*draws, strict=True))

    np.testing.assert_allclose(half_width(result, problem.states), Z * reward, rtol=0.07, atol=1e-9)
    states = result.model.schema.encode(problem.states)
    bands = Intervals(result.model).behaviour(states, torch.ones(6, 3, dtype=torch.bool), 0.05)
    for name, spread in (("value", value), ("policy", policy)):
        np.testing.assert_allclose((bands[name].upper - bands[name].lower) / 2, Z * spread, rtol=0.07)


@pytest.fixture(scope="module")
def gladius():
    return fit(irl.GLADIUS(**ANCHOR), bus_data())


def test_an_interval_is_labelled_holds_the_estimate_and_survives_saving(gladius, tmp_path):
    interval, reward = gladius.reward_interval(STATES), gladius.reward(STATES)
    assert interval["lower"].columns.equals(reward.columns) and interval.index.equals(STATES.index)
    assert (interval["lower"]["keep"] <= reward["keep"]).all()
    assert (reward["keep"] <= interval["upper"]["keep"]).all()
    np.testing.assert_allclose(interval.xs("replace", axis=1, level=1), -5.0)
    assert (half_width(gladius, STATES, alpha=0.01)["keep"] > half_width(gladius, STATES)["keep"]).all()
    gladius.save(tmp_path)
    pd.testing.assert_frame_equal(irl.load(tmp_path).reward_interval(STATES), interval)
    assert gladius.reward_interval(STATES[:0]).shape == (0, 4)


def test_intervals_widen_where_the_data_end(gladius):
    inside, outside = half_width(gladius, pd.DataFrame({"mileage": [3, 18]}))["keep"]
    assert outside > 10 * inside


def test_the_interval_finds_a_truth_that_the_fit_misses():
    env = irl.envs.Bus(cost=lambda m: 2.5 * np.sqrt(m))
    frame = env.simulate(2000, 100, 0)
    result = fit(irl.DeepPQR(**ANCHOR | {"anchor_reward": env.anchor_reward}, q="linear"), bus_data(frame))
    table = fit(irl.DeepPQR(**ANCHOR, q="tabular"), bus_data(frame))
    states = pd.DataFrame({"mileage": [1, 2, 3]})
    truth, interval = env.reward(states)["keep"], result.reward_interval(states, alpha=0.001)
    assert ((result.reward(states)["keep"] - truth).abs() > 2 * half_width(table, states)["keep"]).any()
    assert truth.between(interval["lower"]["keep"], interval["upper"]["keep"]).all()


def test_a_kept_sample_gives_the_width_of_all_the_rows(monkeypatch):
    frame = bus_frame(200).copy()
    frame["mileage"] += np.random.default_rng(0).uniform(-0.3, 0.3, len(frame))
    model = {"q": "linear"} | ANCHOR
    whole = half_width(fit(irl.DeepPQR(**model), bus_data(frame)), STATES)["keep"]
    monkeypatch.setattr("irl_lightning.fitting.preparation.OBSERVED_ROWS", 2500)
    sampled = fit(irl.DeepPQR(**model), bus_data(frame))
    assert sampled.model.observed_share == pytest.approx(0.25, abs=0.01)
    np.testing.assert_allclose(half_width(sampled, STATES)["keep"], whole, rtol=0.3)


@pytest.mark.parametrize("name", ["NFXP", "TDCCP", "Logit"])
def test_named_parameters_give_their_own_intervals(name):
    result = fit(getattr(irl, name)(**UTILITY | ({"discount": 0.0} if name == "Logit" else {})), bus_data())
    expected = Z * np.outer(STATES["mileage"], [result.std_errors["theta"], 0]) + [
        0,
        Z * result.std_errors["RC"],
    ]
    np.testing.assert_allclose(half_width(result, STATES), expected, rtol=1e-5)
    before, states = result.predict(STATES), result.model.schema.encode(STATES)
    lower, upper = Intervals(result.model).behaviour(states, torch.ones(3, 2, dtype=torch.bool), 0.05)[
        "policy"
    ]
    assert (lower.numpy() < result.policy(STATES)).all(axis=None) and (upper - lower).max() < 0.1
    pd.testing.assert_frame_equal(result.predict(STATES), before)


def test_refusals_say_what_to_do(gladius, monkeypatch):
    with pytest.raises(ValueError, match="by an anchor"):
        fit(irl.BehaviorCloning(q="tabular"), bus_data()).reward_interval(STATES)
    with pytest.raises(ValueError, match="alpha must lie between"):
        gladius.reward_interval(STATES, alpha=95)
    monkeypatch.setattr(debiased, "MAX_WEIGHTS", 10)
    with pytest.raises(ValueError, match="dense matrix"):
        irl.Result(gladius.model).reward_interval(STATES)
