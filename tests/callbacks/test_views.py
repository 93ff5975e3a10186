"""ExactDP on a model that sees images or readings of the states."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from lightning import Trainer
from torch import nn

import irl_lightning as irl
from irl_lightning.callbacks import views
from irl_lightning.callbacks.errors import against_truth
from irl_lightning.callbacks.reading import read
from irl_lightning.callbacks.rollouts import Rollouts
from irl_lightning.callbacks.truth import Truth
from irl_lightning.data import Rows
from tests.tensor_models import DICT, IMAGE, cells_of, expected_reward, observations_of, result_of, schema_of

BUS = irl.envs.Bus()
S, SOLUTION = BUS.mdp.n_states, irl.solve(BUS.mdp)
VISITED, TAKEN = torch.tensor([3, 3, 0, 19, 3]), torch.tensor([0, 1, 0, 1, 0])


def picture(state, flaw=0):
    """One bright pixel marks the state in the first channel; the second is filled with the flaw."""
    return np.stack([255 * (np.arange(S) == state), np.full(S, flaw)]).astype(np.uint8).reshape(2, 5, 4)


class Reader(nn.Module):
    """Knows the true solution, but errs in the reward by the picture's flaw less one."""

    device, discount, scale = "cpu", 0.95, 1.0

    def forward(self, states):
        state = states[:, :S].argmax(1)
        return SOLUTION.q[state], BUS.mdp.reward[state] + states[:, S : S + 1] - 1

    def knows(self, states):
        return states[:, 0] >= 0


def truth_of(observations, parts=IMAGE):
    seen = np.stack([picture(int(state), flaw=9) for state in VISITED])
    states = cells_of(seen if parts is IMAGE else {"camera": seen, "speed": np.zeros(5)})
    index, ones = torch.arange(5), torch.ones(5, dtype=torch.float64)
    rows = Rows(states, torch.ones(5, 2) > 0, index, TAKEN, index, ones > 0, ones > 0, ones, 0 * ones, ones)
    return Truth(BUS.mdp, schema_of(parts, tuple(BUS.mdp.actions)), rows, observations=observations)


EXACT = np.stack([picture(state, flaw=1) for state in range(S)])
FLAWED = np.stack([[picture(state, flaw) for flaw in (0, 1, 2)] for state in range(S)])


@pytest.mark.parametrize(
    ("observations", "parts", "error"),
    [
        (EXACT, IMAGE, 0),
        (lambda state: picture(state, flaw=1), IMAGE, 0),
        (torch.from_numpy(FLAWED), IMAGE, 2 / 3),
        (lambda state: FLAWED[state], IMAGE, 2 / 3),
        ({"speed": np.zeros((S, 3)), "camera": FLAWED}, DICT, 2 / 3),
        (lambda state: {"camera": EXACT[state], "speed": 0.0}, DICT, 0),
    ],
)
def test_errors_on_images_are_those_of_the_states_behind_them(observations, parts, error, monkeypatch):
    monkeypatch.setattr(views, "chunk_rows", lambda _: 4)
    truth = truth_of(observations, parts)
    figures = against_truth(Reader(), truth)
    assert len(figures) == 16 and truth.views.dtype == torch.uint8
    assert figures["dp/reward_error"] == figures["dp/reward_error_visited"] == pytest.approx(error)
    assert figures["dp/policy_kl"] == pytest.approx(0, abs=1e-9)
    assert {s: truth.counts[s].tolist() for s in range(S) if truth.counts[s].any()} == {
        0: [1, 0],
        3: [2, 1],
        19: [0, 1],
    }


@pytest.mark.parametrize(
    ("observations", "message"),
    [
        (None, "must be told what each state looks like"),
        (EXACT[:5], r"shape \(5, 2, 5, 4\), and the mdp has 20 states"),
        (EXACT.transpose(0, 2, 3, 1), "cannot use its observations.*Put the axes in that order"),
        (pd.DataFrame({"x0": range(30)}), "30 rows, and the mdp has 20 states"),
    ],
)
def test_observations_that_do_not_fit_are_refused(observations, message):
    with pytest.raises(ValueError, match=message):
        truth_of(observations)


def test_observations_need_a_true_model():
    with pytest.raises(ValueError, match="Pass that as mdp"):
        irl.ExactDP(observations=EXACT)


def test_a_fit_on_readings_is_judged_as_one_on_the_states():
    panel = BUS.simulate(n_agents=40, n_periods=30, seed=0)

    def figures(table, column, callback):
        model = irl.Logit(utility={"keep": f"a + b * {column}"}, parameters={"a": 0.0, "b": 0.0})
        data = irl.PanelDataModule(table, **BUS.columns | {"state": [column]})
        irl.fit(model, data, callbacks=[callback], logger=False, enable_checkpointing=False)
        return callback.latest

    expected, km = figures(panel, "mileage", irl.ExactDP(BUS.mdp)), 1.6 * BUS.mdp.states["mileage"]
    for observations in (pd.DataFrame({"km": km.repeat(2)}), lambda state: {"km": km[state]}, km.to_numpy()):
        found = figures(
            panel.assign(km=1.6 * panel["mileage"]), "km", irl.ExactDP(BUS.mdp, observations=observations)
        )
        assert found == pytest.approx(expected, rel=1e-4)


def test_visits_come_from_more_rows_than_a_table_of_images_holds(monkeypatch):
    monkeypatch.setattr("irl_lightning.data.tensors.panels.TABLE_CELLS", 2000)
    panel = BUS.simulate(n_agents=20, n_periods=30, seed=0)
    images = EXACT[panel["mileage"] - 1]
    arrays = {"observations": images, "next_observations": images, "terminals": np.zeros(len(panel), bool)}
    data = irl.TransitionDataModule(arrays | {"actions": panel["action"].to_numpy(str)}, batch_size=128)
    assert len(data.panel) < 100

    def noisy(state):
        return picture(state, np.random.randint(3) + int(torch.randint(3, ())))

    callback, model = (
        irl.ExactDP(BUS.mdp, observations=noisy),
        SimpleNamespace(data=data, device="cpu", lifetime=None, tabulates=True),
    )
    before = torch.get_rng_state().numpy(), np.random.get_state()[1:3]
    callback.on_fit_start(SimpleNamespace(world_size=1), model)
    np.testing.assert_equal((torch.get_rng_state().numpy(), np.random.get_state()[1:3]), before)
    visits = np.bincount(panel["mileage"] - 1, minlength=S)
    assert callback._reference.counts.sum(1).tolist() == visits.tolist()


def test_images_without_a_true_model_are_skipped_with_a_warning():
    with pytest.warns(UserWarning, match="cannot build an MDP from images"):
        irl.ExactDP().on_fit_start(None, result_of(IMAGE).model)


def test_reading_a_model_in_training_leaves_no_trace():
    result, images = result_of(IMAGE), observations_of(IMAGE, 4)
    model, expected = result.model, expected_reward(result, images)
    model.train().net[0].eval()
    model.net.register_forward_pre_hook(lambda *_: [torch.rand(1), None][1])
    state = torch.get_rng_state()
    np.testing.assert_allclose(read(model, cells_of(images).byte())[1], expected, atol=1e-6)
    assert [layer.training for layer in model.net] == [False, True, True, True, True]
    assert torch.get_rng_state().equal(state) and model.net[1].num_batches_tracked == 0


def test_rollouts_pass_a_dict_of_observations_in_its_own_shapes():
    result, observations = result_of(DICT), observations_of(DICT, 1)
    best = result.actions[expected_reward(result, observations).argmax()]

    class OneStep:
        def reset(self, seed):
            return {key: each[0] for key, each in observations.items()}, {}

        def step(self, action):
            return None, action == best, True, False, {}

        def close(self):
            pass

    rollouts = Rollouts(OneStep, episodes=3)
    rollouts.on_fit_end(Trainer(logger=False), result.model.train())
    assert rollouts.returns.tolist() == [1, 1, 1]


def test_a_fit_on_images_is_judged_and_left_as_it_would_be():
    panel = BUS.simulate(n_agents=10, n_periods=20, seed=0)
    images = EXACT[panel["mileage"] - 1]
    arrays = {
        "observations": images[:-1],
        "next_observations": images[1:],
        "terminals": panel["t"][1:].to_numpy() == 0,
    }
    data = irl.TransitionDataModule(arrays | {"actions": panel["action"][:-1].to_numpy(str)}, batch_size=64)

    class Eager(irl.ExactDP):
        def on_train_batch_end(self, trainer, model, *_):
            self._measure(trainer, model)

    def fit(*callbacks):
        torch.manual_seed(0)
        q = nn.Sequential(nn.Conv2d(2, 3, 3), nn.BatchNorm2d(3), nn.Dropout(0.3), nn.Flatten())
        model = irl.GLADIUS(discount=0.95, anchor_action="replace", anchor_reward=-5.0, q=q)
        with pytest.warns(UserWarning, match="before it converged"):
            return irl.fit(
                model, data, max_steps=6, callbacks=list(callbacks), logger=False, enable_checkpointing=False
            )

    check = Eager(BUS.mdp, observations=EXACT)
    reward = fit(check).reward(EXACT)
    np.testing.assert_array_equal(reward, fit().reward(EXACT))
    assert check.latest["dp/reward_error"] == pytest.approx(
        ((reward - BUS.mdp.reward.numpy()) ** 2).mean() ** 0.5
    )
