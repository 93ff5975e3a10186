"""What the wrapper pays for an episode's end, in a game of one room whose answers are known."""

import gymnasium
import numpy as np
import pytest

import irl_lightning as irl
from irl_lightning.rl import fast_reward
from tests.estimators.problems import bus_data, fit

DISCOUNT, STAY, LEAVE = 0.9, 0, 1
STAYS, LEAVES = 30, 10


class Room(gymnasium.Env):
    """An agent stays for another step, or leaves and so ends the episode. Time is up after `limit` steps."""

    observation_space, action_space = gymnasium.spaces.Box(0, 1, (1,)), gymnasium.spaces.Discrete(2)

    def __init__(self, limit=None):
        self.limit = limit

    def reset(self, *, seed=None, options=None):
        self.time = 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.time += 1
        return np.zeros(1, np.float32), 0.0, action == LEAVE, self.time == self.limit, {}


@pytest.fixture(autouse=True)
def by_torch(monkeypatch):
    monkeypatch.setattr(fast_reward, "find_spec", lambda name: None)


def fitted(stays=STAYS, *, ends=True, anchor=LEAVE, pays=0.0, scale=1.0):
    """An exact fit of these choices. Without `ends`, the data's second action does not end an episode."""
    actions = np.tile([STAY] * stays + [LEAVE] * LEAVES, 20)
    ids = np.r_[0, actions[:-1].cumsum()]
    here = np.zeros((len(actions), 1))
    data = irl.PanelDataModule.from_arrays(
        observations=here, actions=actions, next_observations=here, terminals=ends * actions, episode_ids=ids
    )
    settings = {"anchor_action": anchor, "anchor_reward": pays, "scale": scale}
    return fit(irl.DeepPQR(discount=DISCOUNT, q="tabular", shrink=False, **settings), data)


def payments(result, **options):
    env = irl.RewardWrapper(Room(), result, **options)
    env.reset()
    return env.step(STAY)[1], env.step(LEAVE)[1]


def gain_from_staying(result, **options):
    """The Q of staying less that of leaving, for an agent that has no shocks."""
    stay, leave = payments(result, **options)
    return stay + DISCOUNT * max(stay / (1 - DISCOUNT), leave) - leave


@pytest.mark.parametrize(
    ("stays", "settings"),
    [(30, {}), (30, {"anchor": STAY, "pays": 7.0}), (30, {"scale": 2.0}), (15, {"pays": -3.0})],
)
def test_an_agent_without_shocks_weighs_an_end_as_the_demonstrators_did(stays, settings):
    result = fitted(stays, **settings)
    odds = settings.get("scale", 1.0) * np.log(stays / LEAVES)
    assert gain_from_staying(result) == pytest.approx(odds, abs=0.02)
    assert payments(result, ends="plain") == pytest.approx(result.reward(np.zeros((1, 1))).to_numpy()[0])


def test_the_plain_reward_pays_for_an_end_that_the_demonstrators_put_off():
    assert gain_from_staying(fitted(), ends="plain") < 0 < gain_from_staying(fitted())


@pytest.mark.parametrize("pays", [-3.0, 3.0])
def test_shocks_are_not_paid_for_where_ends_are_sought(pays):
    result = fitted(5, pays=pays)
    assert payments(result) == payments(result, ends="plain") and gain_from_staying(result) < 0


def test_a_level_that_the_values_do_not_account_for_is_taken_off(monkeypatch):
    result = fitted(5)
    forward = result.model.forward
    monkeypatch.setattr(result.model, "forward", lambda states: (forward(states)[0], forward(states)[1] + 4))
    monkeypatch.setattr(result.model, "reward", lambda states: result.model(states)[1])
    assert gain_from_staying(result, ends="plain") > 0
    assert gain_from_staying(result) == pytest.approx(np.log(5 / LEAVES), abs=0.02)


@pytest.mark.parametrize("pays", [-50.0, 0.0, 50.0])
def test_an_end_that_no_demonstrator_met_is_avoided_at_any_level(pays):
    result = fitted(5, ends=False, pays=pays)
    assert payments(result)[STAY] == pytest.approx(payments(result, ends="plain")[STAY])
    assert gain_from_staying(result) > 0
    assert (gain_from_staying(result, ends="plain") > 0) == (pays > 0)


def test_a_time_limit_is_not_an_end():
    result = fitted(ends=False)
    env = irl.RewardWrapper(Room(limit=2), result)
    env.reset()
    first, last = env.step(STAY), env.step(STAY)
    assert last[3] and first[1] == last[1]


def test_the_user_may_say_what_an_end_is():
    assert gain_from_staying(fitted(30, pays=5.0), ends="goal") < 0
    assert gain_from_staying(fitted(5, pays=-5.0), ends="failure") > 0


def test_ends_that_the_values_do_not_explain_are_taken_for_the_goal():
    result = fitted(pays=5.0)
    result.model.findings["values"] = {"fails_at_ends": True}
    with pytest.warns(UserWarning, match="paid as their goal") as caught:
        assert payments(result) == payments(result, ends="goal") != payments(result, ends="fitted")
    assert caught[0].filename == __file__


def test_a_fit_that_keeps_no_moves_is_paid_its_shocks_at_the_end():
    result = fitted()
    result.model.observed = None
    assert payments(result)[STAY] == pytest.approx(payments(result, ends="plain")[STAY])
    assert gain_from_staying(result) == pytest.approx(np.log(STAYS / LEAVES), abs=0.02)


def test_the_setting_is_in_the_spec_and_in_a_vector():
    result, spec = fitted(), gymnasium.envs.registration.EnvSpec("Room-v0", entry_point=f"{__name__}:Room")
    env = gymnasium.make_vec(irl.RewardWrapper(gymnasium.make_vec(spec, 2), result, ends="failure").spec)
    env.reset()
    assert env.step(np.array([STAY, LEAVE]))[1] == pytest.approx(payments(result, ends="failure"))
    assert env.step(np.array([STAY, LEAVE]))[1][LEAVE] == 0


def test_bad_settings_are_refused():
    with pytest.raises(ValueError, match=r"ends must be one of.*'goal'"):
        payments(fitted(), ends="goals")
    myopic = fit(irl.DeepPQR(discount=0, anchor_action="keep", q="tabular"), bus_data())
    with pytest.raises(ValueError, match="does not look ahead"):
        payments(myopic, actions=["keep", "replace"], ends="failure")
