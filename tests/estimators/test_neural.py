"""The networks, with default settings, on problems whose truth is known."""

import lightning
import numpy as np
import pandas as pd
import pytest
import torch
from simulate_images import pictures, transitions
from torch import nn

import irl_lightning as irl
from irl_lightning.estimators.base import DivergenceError
from tests.estimators.problems import (
    ANCHOR,
    UTILITY,
    Population,
    bus_data,
    bus_frame,
    first_only,
    fit,
    percentage_error,
)

CORE = {
    "GLADIUS": lambda **extra: irl.GLADIUS(**ANCHOR | extra),
    "DeepPQR": lambda **extra: irl.DeepPQR(**ANCHOR | extra),
    "IQLearn": lambda **extra: irl.IQLearn(**ANCHOR | extra),
    "TDCCP": lambda **extra: irl.TDCCP(method="avi", **UTILITY | extra),
}
LOW = pd.DataFrame({"mileage": [1, 2, 3, 4, 5]})


@pytest.mark.parametrize(("name", "unit", "discount"), [("GLADIUS", 5000, 0.99), ("DeepPQR", 1, 0.95)])
def test_the_bus_reward_is_recovered_in_any_units(name, unit, discount):
    env = irl.envs.Bus(discount=discount)
    train, test = env.simulate(800, 100, seed=0), env.simulate(200, 100, seed=1)
    result = fit(CORE[name](discount=discount), bus_data(train.assign(mileage=train.mileage * unit)))
    assert (
        percentage_error(result.reward(test.assign(mileage=test.mileage * unit)), env.reward(test), test) < 2
    )


@pytest.mark.parametrize("name", first_only(["GLADIUS", "DeepPQR", "IQLearn"]))
def test_three_actions_terminal_states_and_a_varying_anchor(name):
    problem = Population(terminal=True)
    problem.data.rows.weight *= 1e6
    problem.data.rows.held *= 0
    result = fit(getattr(irl, name)(**problem.anchor), problem.data)
    np.testing.assert_allclose(result.reward(problem.states), problem.reward, atol=0.03)


@pytest.mark.parametrize("name", first_only(CORE))
@pytest.mark.slow
def test_minibatches_on_a_continuous_state(name):
    frame = bus_frame(60, 40).copy()
    frame["weather"] = np.random.default_rng(0).normal(size=len(frame))
    model = CORE[name]() if name == "TDCCP" else CORE[name](screen=False)
    result = fit(model, bus_data(frame, state=["mileage", "weather"], batch_size=600))
    truth = irl.solve(irl.envs.Bus().mdp).policy[:5]
    np.testing.assert_allclose(result.policy(LOW.assign(weather=0.1)), truth, atol=0.08)
    np.testing.assert_allclose(result.reward(LOW.assign(weather=0.1))["keep"], -LOW.mileage, atol=1.0)


class Trunk(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer, self.drop = nn.Linear(1, 8), nn.Dropout(0.5)

    def forward(self, inputs):
        return self.drop(torch.sigmoid(self.layer(inputs)))


@pytest.mark.parametrize("name", first_only(CORE))
def test_a_users_module_is_trained_and_loads_from_the_checkpoint_alone(name, tmp_path):
    torch.manual_seed(0)
    trunk = Trunk()
    before = trunk.layer.weight.detach().clone()
    result = fit(CORE[name](**{"network" if name == "TDCCP" else "q": trunk}), bus_data())
    assert not torch.equal(before, trunk.layer.weight)
    np.testing.assert_allclose(result.reward(LOW)["keep"], -LOW.mileage, atol=0.5)
    result.save(tmp_path)
    pd.testing.assert_frame_equal(
        irl.load(tmp_path / "checkpoints/last.ckpt").reward(LOW), result.reward(LOW)
    )


def test_an_unavailable_action_stays_out_of_the_value():
    base = Population()
    available = np.ones((6, 3), bool)
    available[:2, 2] = False
    policy = irl.solve(base.mdp.replace(available=available)).policy.numpy()
    action, state, after, then = np.indices((3, 6, 6, 3)).reshape(4, -1)
    weight = 1e6 * policy[state, action] * base.transitions[action, state, after] * policy[after, then]
    pairs = pd.DataFrame({"id": np.arange(len(state)), "w": weight})
    frame = pd.concat([pairs.assign(t=0, s=state, a=action), pairs.assign(t=1, s=after, a=then)]).query(
        "w > 0"
    )
    data = irl.PanelDataModule(
        frame.assign(open=frame.s >= 2),
        id="id",
        time="t",
        state="s",
        action="a",
        weight="w",
        available={2: "open"},
    )
    reward = fit(irl.GLADIUS(q="tabular", **base.anchor), data).reward(
        base.states.assign(open=available[:, 2])
    )
    np.testing.assert_allclose(reward, np.where(available, base.reward, np.nan), atol=1e-3)


class LargestQ(lightning.Callback):
    largest = 0.0

    def on_train_epoch_end(self, trainer, model):
        with torch.no_grad():
            self.largest = max(self.largest, float(model(model.seen_states)[0].abs().max()))


@pytest.mark.parametrize("terminal", [False, True])
@pytest.mark.parametrize("name", first_only(["GLADIUS", "DeepPQR", "IQLearn", "simple", "TDCCP"]))
@pytest.mark.slow
def test_training_ten_times_longer_does_not_diverge(name, terminal):
    frame = bus_frame(30, 30)
    data = bus_data(frame.assign(end=terminal & (frame.mileage > 6)), terminal="end")
    make = CORE.get(name, lambda: irl.IQLearn(discount=0.95, objective="simple"))
    default, watch = fit(make(), data), LargestQ()
    epochs = 10 * default.model.findings["epochs"]
    longer = fit(make(), data, min_epochs=epochs, callbacks=[watch])
    assert longer.model.findings["epochs"] >= epochs
    assert watch.largest < 3 * default.q(frame).abs().max().max()
    if name != "simple":
        assert longer.loglik == pytest.approx(default.loglik, rel=0.03)


@pytest.mark.parametrize("name", first_only(["GLADIUS", "DeepPQR", "IQLearn"]))
def test_the_networks_own_answer_is_the_reward_and_the_value(name):
    result = fit(CORE[name](shrink=False), bus_data(bus_frame(600, 50)))
    assert "Refinement" not in result.model.findings["details"]
    np.testing.assert_allclose(result.reward(LOW)["keep"], -LOW.mileage, atol=0.2)
    np.testing.assert_allclose(result.value(LOW), irl.solve(irl.envs.Bus().mdp).value[:5], rtol=0.03)


@pytest.mark.slow
def test_gladius_stays_stable_on_images():
    """A CNN's Q-player soon outruns an EV-player that does not stay ahead of it."""
    model, mileage = CORE["GLADIUS"](), np.arange(1, 6).repeat(20)
    result = fit(model, irl.TransitionDataModule(transitions(200), batch_size=128), max_steps=400)
    keep = result.reward(pictures(mileage, np.random.default_rng(1)))[:, result.actions.index("keep")]
    assert np.abs(keep + mileage).mean() < 0.5


def test_values_that_run_away_stop_the_run():
    class Runaway(lightning.Callback):
        def on_train_batch_start(self, trainer, model, *_):
            model.reward_model.values.body.bias.data[-2:] = 1e5  # each action's EV

    with pytest.raises(DivergenceError, match="the values' squared error"):
        fit(CORE["DeepPQR"](), bus_data(), callbacks=[Runaway()])


def test_a_diverging_loss_stops_the_run():
    trunk = nn.Linear(1, 4)
    trunk.weight.register_hook(lambda gradient: gradient * torch.nan)
    with pytest.raises(DivergenceError, match="GLADIUS diverged"):
        fit(irl.GLADIUS(q=trunk, **ANCHOR), bus_data())


def test_a_fit_that_is_cut_short_predicts_and_says_so():
    result = fit(irl.GLADIUS(**ANCHOR), bus_data(), max_epochs=1)
    assert not result.converged and "before it converged" in result.model.findings["warnings"][-1]
    np.testing.assert_allclose(result.reward(LOW)["keep"], -LOW.mileage, atol=0.5)


def test_a_second_fit_leaves_the_first_result_alone():
    model = irl.TDCCP(**UTILITY)
    first = fit(model, bus_data())
    before = first.reward(LOW)
    assert not fit(model, bus_data(bus_frame(seed=1))).reward(LOW).equals(before)
    pd.testing.assert_frame_equal(first.reward(LOW), before)
