import pickle

import gymnasium
import numpy as np
import pandas as pd
import pytest

import irl_lightning as irl
from irl_lightning.rl import fast_reward
from tests.estimators.problems import ANCHOR, bus_data, bus_images, fit


@pytest.fixture(scope="module")
def result():
    rng = np.random.default_rng(0)
    arrays = {name: rng.normal(0, 0.1, (200, 4)) for name in ("observations", "next_observations")}
    data = irl.PanelDataModule.from_arrays(
        **arrays, actions=rng.integers(2, size=200), terminals=np.zeros(200)
    )
    return fit(irl.GLADIUS(discount=0.9, anchor_action=0, anchor_reward="x0"), data, max_steps=5)


@pytest.fixture
def by_torch(monkeypatch):
    monkeypatch.setattr(fast_reward, "find_spec", lambda name: None)


@pytest.mark.parametrize("engine", ["torch", pytest.param("onnxruntime", marks=pytest.mark.slow)])
def test_a_step_pays_for_the_observation_that_it_was_taken_at(result, engine, request):
    if engine == "torch":
        request.getfixturevalue("by_torch")
    env = pickle.loads(pickle.dumps(irl.RewardWrapper(gymnasium.make("CartPole-v1"), result)))
    assert (env._payer.reward.__name__ == "by_torch") == (engine == "torch")
    observation, _ = env.reset(seed=0)
    for action in (0, 1, 1, 0):
        expected = result.reward(observation[None], action).iloc[0]
        observation, reward, _, _, info = env.step(action)
        assert reward == pytest.approx(expected, abs=1e-5) and info["true_reward"] == 1


@pytest.mark.skipif(not hasattr(gymnasium.vector, "AutoresetMode"), reason="needs Gymnasium 1.1")
@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_a_vector_pays_what_its_environments_would_one_by_one(result, mode, by_torch):
    def vector(wrap):
        return gymnasium.vector.SyncVectorEnv(
            [lambda: wrap(gymnasium.make("CartPole-v1"))] * 3, autoreset_mode=mode
        )

    together = irl.RewardWrapper(vector(lambda env: env), result)
    apart, ends = vector(lambda env: irl.RewardWrapper(env, result)), 0
    assert isinstance(together, gymnasium.vector.VectorEnv)
    together.reset(seed=0), apart.reset(seed=0)
    for actions in np.random.default_rng(0).integers(2, size=(60, 3)):
        ours, theirs = together.step(actions), apart.step(actions)
        np.testing.assert_allclose(ours[1], theirs[1], atol=1e-5)
        ends += ours[2].sum()
    assert ends > 3 and ours[4]["true_reward"].shape == (3,)


class Showing(gymnasium.Env):
    action_space = gymnasium.spaces.Discrete(2, start=1)

    def __init__(self, observation):
        self.observation = observation

    def reset(self, **_):
        return self.observation, {}

    def step(self, action):
        return self.observation, 0.0, False, False, {}


def paid(result, observation, actions=("replace", "keep")):
    env = irl.RewardWrapper(Showing(observation), result, actions)
    env.reset()
    return env.step(2)[1]


def test_other_observations_and_labelled_actions(by_torch):
    table = fit(irl.DeepPQR(**ANCHOR, q="tabular"), bus_data())
    expected = table.reward(pd.DataFrame({"mileage": [3]}))["keep"][0]
    assert [paid(table, each) for each in (3, [3.0], {"mileage": 3}, (3,))] == pytest.approx([expected] * 4)
    with pytest.raises(ValueError, match="not finite at the state 99"):
        paid(table, 99)
    with pytest.raises(ValueError, match=r"shape \(n, 1\)"):
        paid(table, [1, 2])
    with pytest.raises(ValueError, match="actions="):
        paid(table, 3, None)
    arrays = bus_images(10, 10)
    images = fit(
        irl.GLADIUS(**ANCHOR, q=irl.nets.CNN((2,), (4,))), irl.TransitionDataModule(arrays), max_steps=2
    )
    picture = arrays["observations"][5]
    assert paid(images, picture) == pytest.approx(images.reward(picture[None], "keep")[0])


def test_a_reward_that_nothing_pins_down_is_warned_of(by_torch):
    with pytest.warns(UserWarning, match="Nothing pins this IQLearn's reward down"):
        paid(fit(irl.IQLearn(discount=0.9, q="tabular"), bus_data()), 3)


def test_continuous_actions_are_refused(result):
    with pytest.raises(ValueError, match="must be Discrete"):
        irl.RewardWrapper(gymnasium.make("Pendulum-v1"), result)
