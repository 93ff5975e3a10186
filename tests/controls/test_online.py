"""IQ-Learn with an environment or with non-expert transitions."""

import numpy as np
import pandas as pd
import pytest
import torch

import irl_lightning as irl
from irl_lightning.data.environments import Collector
from tests.controls.kit import TABLE, arrays, data, fit

gymnasium = pytest.importorskip("gymnasium")


class Line(gymnasium.Env):
    """Action 1 steps right and 0 left. Passing −2 ends the episode, and four steps are its time limit."""

    observation_space, action_space = gymnasium.spaces.Box(-9, 9, (1,)), gymnasium.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        self.place = self.time = 0
        return np.float32([0]), {}

    def step(self, action):
        self.place, self.time = self.place + 2 * action - 1, self.time + 1
        return np.float32([self.place]), np.nan, self.place == -2, self.time == 4, {}


def walk(places, actions):
    places, actions = np.float32(places)[:, None], np.array(actions)
    following = places + 2 * actions[:, None] - 1
    return {
        "observations": places,
        "actions": actions,
        "next_observations": following,
        "terminals": following[:, 0] == -2,
    }


EXPERT = walk([0, 1, 0, 1], [1, 0, 1, 0])


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
def test_an_end_is_terminal_and_a_time_limit_is_not(mode):
    collector = Collector(gymnasium.vector.SyncVectorEnv([Line, Line], autoreset_mode=mode))
    collector.reset(irl.TransitionDataModule(EXPERT).schema, 0)
    batches = [collector.step(lambda states: torch.tensor([0, 1])) for _ in range(12)]
    rows = {
        (float(here), int(action), float(there) if goes_on else None)
        for batch in batches
        for here, action, there, goes_on in zip(
            batch.observations, batch.actions, batch.next_observations, batch.continues, strict=True
        )
    }
    assert rows == {(0, 0, -1), (-1, 0, None), (0, 1, 1), (1, 1, 2), (2, 1, 3), (3, 1, 4)}


@pytest.mark.slow
@pytest.mark.parametrize("source", ["env", "non_expert"])
def test_it_learns_to_return_from_states_that_the_expert_never_shows(source):
    """The expert steps between 0 and 1."""
    others = walk([-1, -1, 0, 0, 1, 1, 2, 2, 3, 3], [0, 1] * 5) if source == "non_expert" else None
    model = irl.IQLearn(discount=0.9, env=Line if source == "env" else None)
    found = fit(model, irl.TransitionDataModule(EXPERT, non_expert=others), max_steps=600)
    places = np.float32([[-1], [0], [1]])
    q, reward = found.q(places), found.reward(places)
    assert q.argmax(1).tolist() == [1, 1, 0] and np.abs(q).max() < 2 * 2 / (1 - 0.9)
    assert reward[1, 1] > 0 and reward[2, 0] > 0
    assert found.reward(np.float32([[2]])).min() < 0


def test_a_mixed_fit_comes_back_from_disk_and_resumes_exactly(tmp_path):
    def run(folder, steps):
        rows = data(non_expert=TABLE.assign(u1=-TABLE.u1))
        model = irl.IQLearn(discount=0.9, state_only=True, lr=1e-3)
        return fit(model, rows, out=tmp_path / folder, resume=True, max_steps=steps, logger=False)

    run("parts", 2)
    whole = run("whole", 4).predict(TABLE)
    run("parts", 4)
    pd.testing.assert_frame_equal(irl.load(tmp_path / "parts").predict(TABLE), whole)
    assert irl.load(tmp_path / "parts").reward(TABLE[["x1", "x2"]]).equals(whole.reward)


def test_the_state_only_reward_is_the_mean_over_the_policy():
    found = fit(irl.IQLearn(discount=0.9, state_only=True), irl.TransitionDataModule(EXPERT), max_steps=3)
    places = EXPERT["observations"]
    expected = (found.policy(places) * found.implied_reward(places)).sum(1, keepdims=True)
    np.testing.assert_allclose(found.reward(places), expected.repeat(2, 1))


def test_what_cannot_be_honoured_is_refused():
    with pytest.raises(ValueError, match="proportional does not go with `env`"):
        irl.IQLearn(discount=0.9, env=Line, anchor_action=0, proportional=True)
    with pytest.raises(ValueError, match="no use for `non_expert`"):
        fit(irl.BehaviorCloning(), irl.TransitionDataModule(EXPERT, non_expert=EXPERT))
    environments = {
        "os:Line-v0": "names a module",
        "Nowhere-v0": "cannot make",
        "CartPole-v1": "not like the data's",
    }
    for env, message in (environments | {"Pendulum-v1": "not all in the environment's"}).items():
        with pytest.raises(ValueError, match=message):
            fit(irl.IQLearn(discount=0.9, env=env), irl.TransitionDataModule(EXPERT))
    with pytest.raises(ValueError, match="must be a Box of 2"):
        fit(irl.IQLearn(discount=0.9, env="Pendulum-v1"), irl.TransitionDataModule(arrays()))


@pytest.mark.slow
@pytest.mark.parametrize("devices", [{}, {"devices": 2, "strategy": "ddp_spawn"}])
def test_pendulum_online_and_its_reward_in_a_wrapper(real_data, devices):
    rows, rollouts = (
        irl.TransitionDataModule(real_data / "pendulum/expert_pendulum.npz"),
        irl.Rollouts("Pendulum-v1", episodes=2),
    )
    found = fit(
        irl.IQLearn(discount=0.99, env="Pendulum-v1"), rows, max_steps=10, callbacks=[rollouts], **devices
    )
    assert found.model.schema.controls.high == (2,) and (devices or len(rollouts.returns) == 2)
    with pytest.warns(UserWarning, match="Nothing pins"):
        env = irl.RewardWrapper(gymnasium.make_vec("Pendulum-v1", 2), found)
    observations = env.reset(seed=0)[0]
    np.testing.assert_allclose(
        env.step(np.float32([[1], [5]]))[1], found.reward(observations, [1, 2]), atol=1e-3
    )
