"""What a free-form fit assumes: few directions among many columns, and nothing about a column's zero."""

from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
import torch

import irl_lightning as irl
from irl_lightning.fitting.schedule import ALL_ROWS, Schedule
from irl_lightning.nets.priors import few_directions
from irl_lightning.recipe import RECIPE

FIRST_STRENGTH, FADING = RECIPE.strength[0], RECIPE.fading[0]
SILENT = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
BUS = {"discount": 0.95, "anchor_action": "replace", "anchor_reward": -5}


def test_the_prior_counts_directions_and_not_columns():
    one_column, two_columns = torch.zeros(2, 6, 4)
    one_column[0, 0], two_columns[0, 0], two_columns[1, 1] = 2**0.5, 1, 1
    rotation = torch.linalg.qr(torch.randn(4, 4, generator=torch.Generator().manual_seed(0)))[0]
    assert few_directions(one_column) == pytest.approx(8 * np.log(201), rel=1e-4)
    assert few_directions(one_column @ rotation) == pytest.approx(8 * np.log(201), rel=1e-4)
    assert few_directions(two_columns.T) == pytest.approx(16 * np.log(101), rel=1e-4)


@pytest.mark.parametrize("best", [4, 20])
def test_the_held_out_score_chooses_the_strength(best):
    weights = [torch.nn.Parameter(torch.zeros(1))]
    schedule = Schedule(weights, manual=False, line_search=False, size=1e4, fades=True)
    schedule.begin(25, least=0, limit=None)
    while schedule.position.stage != ALL_ROWS:
        schedule.step(Mock(score=lambda: abs(schedule.position.steps / 25 - 1 - best)))
    assert schedule.position.strength == pytest.approx(FIRST_STRENGTH * FADING**best)


def test_the_prior_narrows_the_first_layer_unless_it_is_turned_off():
    env = irl.envs.large_problem("dense")
    data, ranks = irl.PanelDataModule(env.simulate(60, 50), **env.columns), []
    for settings in ({"weight_decay": 0.0}, {"weight_decay": 0.0, "prior": False}):
        result = irl.fit(
            irl.BehaviorCloning(screen=False, lr=0.01, **settings), data, max_steps=150, **SILENT
        )
        ranks.append(int((torch.linalg.svdvals(result.model.network.encoder.layers[0].weight) > 0.2).sum()))
    assert ranks[0] < 12 and ranks[1] > 28


@pytest.mark.parametrize("precision", ["bf16-mixed", "64-true"])
def test_a_fit_goes_on_with_the_strength_that_it_had(precision, tmp_path):
    env = irl.envs.large_problem("dense", 3)
    data = irl.PanelDataModule(env.simulate(40, 50), **env.columns)
    model = irl.DeepPQR(discount=0.9, anchor_action=0, shrink=False, screen=False)
    irl.fit(model, data, max_steps=2, precision=precision, **SILENT).save(tmp_path)
    loaded = irl.load(tmp_path).model
    irl.fit(loaded, data, max_steps=1, precision=precision, **SILENT)
    assert loaded.schedule.position.strength == FIRST_STRENGTH


@pytest.fixture(scope="module")
def buses():
    return irl.envs.Bus().simulate(300, 50)


def reward_of_keeping(frame, shift, at, **settings):
    data = irl.PanelDataModule(frame.assign(mileage=frame["mileage"] + shift), **irl.envs.Bus().columns)
    result = irl.fit(irl.GLADIUS(**BUS, **settings), data, **SILENT)
    return result, result.reward(pd.DataFrame({"mileage": at}))["keep"].to_numpy()


@pytest.mark.slow
def test_the_reward_does_not_depend_on_where_a_column_is_zero(buses):
    rewards = [reward_of_keeping(buses, shift, np.arange(1, 8) + shift)[1] for shift in (0, 0.05, 10)]
    assert np.ptp(rewards, axis=0).max() < 1e-3


@pytest.mark.parametrize("shift", [0, 2])
def test_proportional_is_imposed_even_where_it_is_false_and_the_summary_says_so(buses, shift):
    result, reward = reward_of_keeping(buses, shift, [0.0], proportional=True)
    assert reward == pytest.approx(0, abs=1e-6)
    assert "proportional=True" in str(result.summary())


@pytest.mark.parametrize("settings", [{"shrink": False}, {"q": "linear"}, {"anchor_action": None}])
def test_proportional_is_refused_where_it_cannot_be_imposed(settings):
    with pytest.raises(ValueError, match="proportional=True"):
        irl.IQLearn(**BUS | settings, proportional=True)


def test_proportional_is_refused_with_a_category(buses):
    data = irl.PanelDataModule(
        buses.assign(make="a"), **irl.envs.Bus().columns | {"state": ["mileage", "make"]}
    )
    with pytest.raises(ValueError, match="a category"):
        irl.fit(irl.DeepPQR(**BUS, proportional=True), data, **SILENT)
