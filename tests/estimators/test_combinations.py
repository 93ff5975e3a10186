"""The parts combine: each kind of data or action gets what the mathematics allows it, on any device."""

import numpy as np
import pytest
import torch

import irl_lightning as irl
from tests.controls import kit as controls
from tests.devices import pretend_device, trainer_options
from tests.estimators.problems import ANCHOR, bus_data, bus_frame, bus_images, fit, shorten
from tests.estimators.test_extending import FittedValue
from tests.routes import kit as routes

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def continuous(**options):
    return fit(irl.GLADIUS(**controls.ANCHOR), controls.data(), **options).reward(controls.TABLE)


def cross_fitted(**options):
    result = fit(irl.DeepPQR(**controls.ANCHOR), controls.data(), **options)
    return result.cross_fit().reward_interval(controls.TABLE)


def cross_fitted_images(**options):
    arrays = bus_images(10, 20)
    result = fit(irl.GLADIUS(**ANCHOR), irl.TransitionDataModule(arrays), **options)
    return result.cross_fit().reward_interval(arrays["observations"][:12])


def online(anchor=None, **options):
    walks = pytest.importorskip("tests.controls.test_online")
    model = irl.IQLearn(discount=0.9, env=walks.Line, anchor_action=anchor)
    result = fit(model, irl.TransitionDataModule(walks.EXPERT), max_steps=6, **options)
    return result.reward(walks.EXPERT["observations"])


def online_with_an_anchor(**options):
    return online(0, **options)


def actor_and_critic(**options):
    data = irl.TransitionDataModule(controls.arrays(), non_expert=controls.arrays())
    result = fit(irl.IQLearn(discount=0.9), data, max_steps=3, **options)
    return result.reward(controls.arrays()["observations"], controls.arrays()["actions"])


def neural_routes(**options):
    return fit(irl.RouteChoice(reward="neural"), routes.data(), max_steps=3, **options).reward().reward


def linear_routes(**options):
    return fit(routes.linear(), routes.data(), **options).params


@pytest.mark.slow
@pytest.mark.parametrize(
    "answer",
    [
        *(continuous, cross_fitted, cross_fitted_images),
        *(online, online_with_an_anchor, actor_and_critic, neural_routes, linear_routes),
    ],
)
def test_the_pretend_device_gives_the_answer_of_the_cpu(answer, monkeypatch):
    shorten(monkeypatch)
    with pretend_device(mistakes := []):
        found = answer(**trainer_options())
    assert not mistakes, "\n".join(mistakes)
    assert np.isfinite(np.asarray(found)).all()
    np.testing.assert_allclose(found, answer(), atol=1e-5)


@pytest.mark.slow
def test_intervals_for_continuous_actions_cover_the_truth():
    table, fresh = controls.ENV.simulate(400, 10), controls.ENV.simulate(100, 10, seed=1)
    result = fit(irl.GLADIUS(**controls.ANCHOR), controls.data(table))
    with pytest.raises(ValueError, match="cross_fit"):
        result.reward_interval(fresh)
    band, truth = result.cross_fit().reward_interval(fresh), np.ravel(controls.ENV.reward(fresh))
    assert ((band["lower"] < truth) & (truth < band["upper"])).mean() > 0.85
    assert (band["upper"] - band["lower"]).mean() < 2 * truth.std()


@pytest.mark.parametrize("neural", [True, False])
def test_a_route_reward_becomes_a_plain_module(neural):
    model = irl.RouteChoice(reward="neural") if neural else routes.linear()
    result = fit(model, routes.data(), max_steps=3)
    module = result.to_torch()
    assert len(module.columns) == module.inputs.shape[1]
    np.testing.assert_allclose(module(module.inputs).detach()[:, 0], result.reward().reward, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["images", "own estimator"])
def test_a_mixture_of_free_form_rewards(case, monkeypatch, tmp_path):
    shorten(monkeypatch)
    arrays, frame = bus_images(12, 20), bus_frame(12, 20)
    eager = (frame["id"] % 2 == 0) & (frame["t"] % 5 > 0)  # every other bus mostly replaces
    frame = frame.assign(action=frame["action"].mask(eager, "replace"))
    if case == "images":
        data = irl.TransitionDataModule(arrays | {"actions": frame["action"].to_numpy()})
        model, states = irl.GLADIUS(**ANCHOR), arrays["observations"][:5]
    else:
        model, data, states = FittedValue(**ANCHOR), bus_data(frame), frame.head()
    result = fit(irl.Mixture(model, 2), data)
    result.save(tmp_path)
    types = result.posterior.to_numpy().argmax(1)
    assert len(set(types[::2])) == len(set(types[1::2])) == 1 and types[0] != types[1]
    first, second = (each.reward(states) for each in result.types)
    assert not np.allclose(first, second)
    np.testing.assert_allclose(irl.load(tmp_path).types[1].reward(states), second, atol=1e-6)


@pytest.mark.slow
def test_other_rows_teach_an_anchored_fit_where_actions_lead():
    def arrays(frame):
        return {
            "observations": frame[["mileage"]].to_numpy(np.float32),
            "actions": frame["action"].to_numpy(),
            "terminals": np.zeros(len(frame), dtype=bool),
            "episode_ids": frame["id"].to_numpy(),
        }

    myopic = irl.envs.Bus()
    myopic.mdp = myopic.mdp.replace(reward=torch.zeros_like(myopic.mdp.reward))
    data = irl.TransitionDataModule(arrays(bus_frame(200)), non_expert=arrays(myopic.simulate(200, 50, 1)))
    reward = fit(irl.IQLearn(**ANCHOR), data).reward(np.float32([[1], [4]]))
    assert np.asarray(reward)[:, 0].tolist() == pytest.approx([-1, -4], abs=0.5)


@pytest.mark.slow
def test_a_mixture_of_ids_that_are_all_alike(monkeypatch):
    shorten(monkeypatch)
    result = fit(irl.Mixture(irl.GLADIUS(**ANCHOR), 2), irl.TransitionDataModule(bus_images(12, 20)))
    assert result.shares.iloc[0] > 0.9
