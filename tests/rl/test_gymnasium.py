"""The wrapper and the collector under Gymnasium's own checks, specs, observations and ways to reset."""

import pickle
from types import SimpleNamespace

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env

import irl_lightning as irl
from irl_lightning.data.environments import Collector, as_batch, autoreset_mode, encode
from irl_lightning.rl import fast_reward
from tests.controls.kit import fit

pytestmark = pytest.mark.filterwarnings("ignore:.*(is text|different from the unwrapped)")
needs_modes = pytest.mark.skipif(not hasattr(gymnasium.vector, "AutoresetMode"), reason="needs Gymnasium 1.1")


class Rooms(gymnasium.Env):
    """Its observations have MiniGrid's text, and a tuple within a dict. Three steps are its time limit."""

    def __init__(self):
        self.metadata, self.action_space = {"render_modes": []}, spaces.Discrete(2)
        agent = spaces.Tuple([spaces.Box(0, 1, (2,)), spaces.Discrete(4)])
        self.observation_space = spaces.Dict(mission=spaces.Text(9), agent=agent, time=spaces.Discrete(4))

    def look(self):
        agent = self.np_random.random(2, np.float32), int(self.np_random.integers(4))
        return {"time": self.time, "mission": "key", "agent": agent}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        return self.look(), {}

    def step(self, action):
        self.time += 1
        return self.look(), 1.0, False, self.time == 3, {}


SPEC = EnvSpec("Rooms-v0", entry_point=f"{__name__}:Rooms")


def as_read(seen):
    """Observations as the readers name them."""
    place, heading = zip(*(each["agent"] for each in seen), strict=True)
    return {
        "agent_0": np.array(place),
        "agent_1": np.array(heading),
        "time": np.array([s["time"] for s in seen]),
    }


@pytest.fixture(autouse=True)
def by_torch(monkeypatch):
    monkeypatch.setattr(fast_reward, "find_spec", lambda name: None)


@pytest.fixture(scope="module")
def result():
    env, episodes = Rooms(), []
    for seed in range(20):
        seen = [env.reset(seed=seed)[0], *(env.step(0)[0] for _ in range(3))]
        read = as_read(seen)
        observations = {
            "mission": ["key"] * 4,
            "agent": (read["agent_0"], read["agent_1"]),
            "time": read["time"],
        }
        episodes.append({"observations": observations, "actions": [0, 1, seed % 2], "terminated": False})
    model = irl.DeepPQR(discount=0.9, anchor_action=0, shrink=False, screen=False)
    return fit(model, irl.TransitionDataModule(episodes), max_steps=2)


def first_reward(env):
    env.reset(seed=0)
    return env.step(np.ones(env.action_space.shape, int)[()])[1]


def test_it_passes_gymnasiums_checks_and_comes_back_from_its_spec(result):
    env = irl.RewardWrapper(gymnasium.make(SPEC), result, np.array([1, 0]))
    check_env(env)
    expected = result.reward(as_read([env.reset(seed=0)[0]]))[0, 0]
    outer = gymnasium.wrappers.RecordEpisodeStatistics(env)
    for spec in (env.spec, outer.spec, pickle.loads(pickle.dumps(env.spec))):
        again = gymnasium.make(spec)
        assert first_reward(again) == pytest.approx(expected, abs=1e-6) and again.spec == spec
    with pytest.raises(ValueError, match="had no run folder"):
        gymnasium.make(EnvSpec.from_json(env.spec.to_json()))


def test_a_spec_in_json_names_the_run_folder(result, tmp_path):
    result.save(tmp_path / "run")
    expected = first_reward(irl.RewardWrapper(Rooms(), result))
    for given in (tmp_path / "run", irl.load(tmp_path / "run")):
        text = irl.RewardWrapper(gymnasium.make(SPEC), given).spec.to_json()
        assert first_reward(gymnasium.make(EnvSpec.from_json(text))) == pytest.approx(expected)


def test_a_vector_takes_text_and_comes_back_from_its_spec(result):
    env = irl.RewardWrapper(gymnasium.make_vec(SPEC, 2), result)
    expected = result.reward(as_read([Rooms().reset(seed=seed)[0] for seed in (0, 1)]))[:, 1]
    again = gymnasium.make_vec(env.spec)
    for each in (env, again, gymnasium.make_vec(again.spec)):
        np.testing.assert_allclose(first_reward(each), expected, atol=1e-6)


def test_actions_that_the_data_lack_can_be_left_out_of_the_environment(result):
    wide = Rooms()
    wide.action_space = spaces.Discrete(7)
    with pytest.raises(ValueError, match="TransformAction"):
        irl.RewardWrapper(wide, result)
    narrow = gymnasium.wrappers.TransformAction(wide, int, spaces.Discrete(2))
    assert first_reward(irl.RewardWrapper(narrow, result)) == first_reward(irl.RewardWrapper(Rooms(), result))


@pytest.mark.parametrize(
    ("observation", "columns"),
    [
        (
            {"mission": "key", "ragged": [[1], []], "a": {"pos": np.array([1, 2]), "b": 3}},
            ["a_pos_0", "a_pos_1", "a_b"],
        ),
        ((np.array([1, 2]), {"z": 3}), ["x0_0", "x0_1", "x1_z"]),
        (((1, 2), np.array([3])), ["u", "v", "w"]),
    ],
)
def test_a_tables_columns_are_found_in_nested_observations(observation, columns):
    table = irl.envs.LinearQuadratic(n_states=3).simulate(2, 3).assign(u1=[0, 1] * 3)
    table = table.rename(columns=dict(zip(["x1", "x2", "x3"], columns, strict=True)))
    schema = irl.PanelDataModule(table, id="id", time="t", state=columns, action="u1").schema
    assert encode(schema, as_batch(observation), 1).tolist() == [[1, 2, 3]]


def test_an_entry_that_is_missing_is_named(result):
    with pytest.raises(ValueError, match=r"must be a dict with the keys.*agent_0"):
        encode(result.model.schema, as_batch({"time": 0, "mission": "key"}), 1)


@needs_modes
@pytest.mark.parametrize(("mode", "other"), [("SameStep", "NextStep"), ("NextStep", "SameStep")])
def test_the_mode_is_the_environments_own_whatever_its_metadata_says(result, mode, other):
    def vector():
        env = gymnasium.vector.SyncVectorEnv([Rooms], autoreset_mode=mode)
        # In Gymnasium 1.2, making another vector of the same class does this.
        env.metadata["autoreset_mode"] = gymnasium.vector.AutoresetMode(other)
        return gymnasium.vector.VectorWrapper(env)

    env = irl.RewardWrapper(vector(), result)
    env.reset(seed=0)
    assert [bool(env.step([1])[1][0]) for _ in range(4)] == [True, True, True, mode == "SameStep"]
    collector, schema = Collector(vector()), result.model.schema
    collector.reset(schema, 0)
    batches = [collector.step(lambda states: torch.tensor([0])) for _ in range(8)]
    moves = torch.cat([each.next_observations - each.observations for each in batches])
    assert moves[:, schema.state.index("time")].tolist() == [1] * (8 if mode == "SameStep" else 6)


def test_a_wrapper_of_ones_own_may_declare_another_mode():
    inner = SimpleNamespace(metadata={}, autoreset_mode="Disabled")
    inner.unwrapped = inner
    outer = SimpleNamespace(metadata={"autoreset_mode": "SameStep"}, env=inner, unwrapped=inner)
    assert (autoreset_mode(inner), autoreset_mode(outer)) == ("Disabled", "SameStep")
