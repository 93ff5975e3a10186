"""GAIL, guided cost learning, and AIRL with an environment."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import irl_lightning as irl
from irl_lightning.cli import main
from irl_lightning.inference.audit import what_pins
from tests.controls.kit import fit

gymnasium = pytest.importorskip("gymnasium")
pytestmark = pytest.mark.filterwarnings("ignore:Nothing pins this", "ignore:This .* has not converged")

PLACES = np.arange(7, dtype=np.float32)[:, None]


class Corridor(gymnasium.Env):
    """Action 1 steps right and 0 left, among seven places. Reaching `door` ends the episode."""

    observation_space, action_space = gymnasium.spaces.Box(-9, 9, (1,)), gymnasium.spaces.Discrete(2)

    def __init__(self, door=6):
        self.door = door

    def show(self):
        return np.float32([self.place])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place, self.time = self.np_random.integers(6), 0
        return self.show(), {}

    def step(self, action):
        self.place, self.time = (
            np.clip(self.place + 2 * int(np.ravel(action)[0] > 0) - 1, 0, 6),
            self.time + 1,
        )
        return self.show(), np.nan, self.place == self.door, self.time == 20, {}


class Steered(Corridor):
    """The action is a number, whose sign is the direction."""

    action_space = gymnasium.spaces.Box(-1, 1, (1,))


class Crossed(Corridor):
    """Outside places 2 and 3, each action does what the other would."""

    def step(self, action):
        return super().step(action if self.place in (2, 3) else 1 - action)


class Pictured(Corridor):
    observation_space = gymnasium.spaces.Box(0, 255, (1, 7, 7), np.uint8)

    def show(self):
        return np.tile(np.uint8(255 * (np.arange(7) == self.place)), (1, 7, 1))


def demonstrations(env, goal, episodes=20):
    """The rows of an expert who steps toward `goal` nine times in ten."""
    rng, rows = np.random.default_rng(0), []
    for episode in range(episodes):
        seen, over = env.reset(seed=episode)[0], False
        while not over:
            action = int((env.place < goal) == (rng.random() < 0.9))
            if isinstance(env, Steered):
                action = np.float32([(2 * action - 1) * rng.uniform(0.2, 1)])
            following, _, ended, cut, _ = env.step(action)
            rows.append((seen, action, following, ended))
            seen, over = following, ended or cut
    names = ("observations", "actions", "next_observations", "terminals")
    return dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))


def data(kind=Corridor, goal=6, **options):
    return irl.TransitionDataModule(demonstrations(kind(), goal), **options)


def best_moves(reward, door):
    """The best direction at each place, for a reward of the place, where reaching `door` ends the episode."""
    following, value = (np.arange(7)[:, None] + [-1, 1]).clip(0, 6), np.zeros(7)
    for _ in range(200):
        q = reward[:, None] + 0.9 * np.where(following == door, 0, value[following])
        value = q.max(1)
    return (2 * q.argmax(1) - 1).tolist()


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Corridor, Steered])
def test_an_agent_on_the_reward_ends_if_and_only_if_the_expert_does(kind):
    def learned(goal):
        found = fit(irl.AIRL(discount=0.9, env=kind, state_only=True), data(kind, goal), max_steps=500)
        return found.reward(PLACES)[:, 0] if kind is Corridor else found.reward(PLACES, np.zeros(7))

    leaves, stays = learned(6), learned(2)
    assert (leaves[:6] < 0).all() and best_moves(leaves, door=6)[:6] == [1] * 6
    assert best_moves(leaves, door=0)[1:3] == [-1, -1]  # the door has moved, and cloning would walk away
    assert (stays[:6] > 0).all() and best_moves(stays, door=6)[3:6] == [-1] * 3
    assert best_moves(stays, door=2)[1] == -1  # the expert's favourite place has become a pit


@pytest.mark.slow
@pytest.mark.parametrize("method", [irl.GAIL, irl.GuidedCostLearning, irl.AIRL])
def test_the_generator_finds_its_way_back_from_places_that_the_expert_never_shows(method):
    """The expert steps between 2 and 3. Elsewhere the actions are crossed, so cloning would walk away."""
    places = np.float32([[2], [3]] * 16)
    rows = {"observations": places, "actions": np.array([1, 0] * 16), "next_observations": 5 - places}
    rows["terminals"] = np.zeros(32, bool)
    found = fit(method(discount=0.9, env=Crossed), irl.TransitionDataModule(rows), max_steps=600)
    assert found.q(PLACES)[1:6].argmax(1).tolist() == [0, 1, 0, 1, 1]


@pytest.mark.parametrize(
    ("method", "settings", "reusable"),
    [
        (irl.AIRL, {"state_only": True}, True),
        (irl.AIRL, {}, False),
        (irl.GAIL, {"state_only": True}, False),
        (irl.GuidedCostLearning, {}, False),
    ],
)
def test_a_result_says_if_its_reward_is_not_one_to_reuse(method, settings, reusable):
    env = gymnasium.vector.SyncVectorEnv([Corridor] * 50)
    found = fit(method(discount=0.9, env=env, **settings), data(), max_steps=1)
    summary = " ".join(str(found.summary()).split())
    assert summary.startswith(method.__name__) and "Steps in the environment" in summary
    assert ("not one to reuse" not in summary) == reusable == (what_pins(found.model) == "state")
    assert (np.ptp(found.reward(PLACES), axis=1) == 0).all() == bool(settings)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "kind"), [(irl.AIRL, Corridor), (irl.GAIL, Steered), (irl.GuidedCostLearning, Pictured)]
)
def test_a_run_is_logged_loaded_exported_and_paid(method, kind, tmp_path):
    rows, run = demonstrations(kind(), 6), tmp_path / "run"
    expert = irl.TransitionDataModule(rows, val=rows)
    found = fit(method(discount=0.9, env=kind), expert, max_steps=6, out=run, log_every_n_steps=2)
    tags = EventAccumulator(str(run)).Reload().Tags()["scalars"]
    assert {"loss/bellman", "loss/cloning", "val/log_likelihood"} <= set(tags)
    paid = found.reward(rows["observations"], rows["actions"])
    for again in (irl.load(run), pickle.loads(pickle.dumps(found))):
        np.testing.assert_array_equal(again.reward(rows["observations"], rows["actions"]), paid)
    assert type(method.load_from_checkpoint(run / "checkpoints/last.ckpt")) is type(found.model)
    found.export(tmp_path / "reward.safetensors")
    found.export(tmp_path / "reward.onnx")
    found.report(tmp_path / "report.html")
    assert "not one to reuse" in (tmp_path / "report.html").read_text("utf-8")
    env = irl.RewardWrapper(kind(), run, ends="plain")  # it pays by the ONNX graph
    env.reset(seed=0)
    assert env.step(rows["actions"][0])[1] == pytest.approx(paid[0], abs=1e-5)


@pytest.mark.slow
def test_the_command_line_fits_and_resumes(tmp_path):
    rng, file, run = np.random.default_rng(0), tmp_path / "expert.npz", tmp_path / "run"
    states = rng.normal(size=(41, 4)).astype(np.float32)
    ends = {"observations": states[:-1], "next_observations": states[1:], "terminals": np.zeros(40, bool)}
    np.savez(file, actions=np.arange(40) % 2, **ends)
    model = ["--model=AIRL", "--model.discount=0.9", "--model.env=CartPole-v1", "--model.lr=1e-9"]
    main(["fit", *model, f"--data.train={file}", f"--out={run}", "--trainer.max_steps=3"])
    before = irl.load(run).reward(states)
    main(["fit", f"--out={run}", "--resume", "--trainer.max_steps=6"])
    assert torch.load(run / "checkpoints/last.ckpt")["global_step"] == 6
    np.testing.assert_allclose(irl.load(run).reward(states), before, atol=1e-5)  # the weights were kept


@pytest.mark.slow
def test_two_processes_each_collect_and_learn_one_reward():
    model = irl.AIRL(discount=0.9, env=partial(Corridor, 6), state_only=True)
    found = fit(model, data(goal=2), max_steps=150, devices=2, strategy="ddp_spawn")
    assert found.model.findings["details"]["Steps in the environment"] > 2 * 2500
    reward = found.reward(PLACES)[:, 0]
    assert reward[2] > reward[5] and reward[2] > 0


class Broken(Corridor):
    def show(self):
        return np.float32([np.nan if self.time == 3 else self.place])


class Vanishing(Corridor):
    def show(self):
        return np.float32([np.nan if self.place == self.door else self.place])


class Rescaled(Pictured):
    observation_space = gymnasium.spaces.Box(0, 1, (1, 7, 7))

    def show(self):
        return np.float32(super().show() / 256)


@pytest.mark.parametrize(
    ("env", "kind", "message"),
    [
        (Broken, Corridor, "The environment returned nan in its observation"),
        ("CartPole-v1", Corridor, "environment's observations are not like the data's"),
        (Corridor, Pictured, "environment's observations are not like the data's"),
        (Rescaled, Pictured, "whole numbers from 0 to 255"),
        (Steered, Corridor, "not all in the environment's Box"),
        (Corridor, Steered, "environment's must be a Box of 1"),
    ],
)
def test_an_environment_that_is_at_fault_is_named(env, kind, message):
    with pytest.raises(ValueError, match=message):
        fit(irl.GAIL(discount=0.9, env=env), data(kind), max_steps=1)


def test_what_follows_an_end_may_be_nan():
    env = gymnasium.vector.SyncVectorEnv([Vanishing] * 50)
    assert np.isfinite(fit(irl.GAIL(discount=0.9, env=env), data(), max_steps=2).reward(PLACES)).all()


@pytest.mark.parametrize(
    ("method", "settings", "message"),
    [
        (irl.AIRL, {"env": Corridor, "bins": {"x": 3}}, "bins is for AIRL on a grid"),
        (irl.AIRL, {"env": Corridor, "transitions": np.ones((2, 2, 2))}, "transitions is for AIRL on a grid"),
        (irl.AIRL, {"lr": 0.1}, "lr is for AIRL with an `env`"),
        (irl.GAIL, {"env": None}, "needs a Gymnasium `env`"),
        (irl.GAIL, {"env": Corridor, "reward": "linear"}, "reward must be one of 'neural'"),
        (irl.GAIL, {"env": Corridor, "q": "tabular"}, "q must be one of 'neural'"),
    ],
)
def test_a_setting_that_cannot_be_honoured_is_refused(method, settings, message):
    with pytest.raises(ValueError, match=message):
        method(discount=0.9, **settings)


@pytest.mark.parametrize("method", [irl.AIRL, irl.MaxCausalEntropy])
def test_the_grid_methods_refuse_images(method):
    with pytest.raises(ValueError, match=r"such as images.*MLIRL, or AIRL\(env="):
        fit(method(discount=0.9), data(Pictured))


def test_actions_that_are_not_always_open_are_refused():
    table = pd.DataFrame({"id": 0, "t": range(6), "x": [0, 1] * 3, "a": [1, 0] * 3, "open": [1, 0] * 3})
    rows = irl.PanelDataModule(table, state=["x"], action="a", id="id", time="t", available={1: "open"})
    with pytest.raises(ValueError, match="does not say which actions are open"):
        fit(irl.GAIL(discount=0.9, env=Corridor), rows)


def test_a_mixture_refuses_them():
    with pytest.raises(ValueError, match=r"A Mixture takes one of.*got GAIL"):
        irl.Mixture(irl.GAIL(discount=0.9, env=Corridor))
