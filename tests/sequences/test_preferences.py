"""Rewards from compared and ranked segments."""

import gymnasium
import numpy as np
import pandas as pd
import pytest
import torch

import irl_lightning as irl
from irl_lightning.losses.bradley_terry import preference_log_likelihood
from tests.sequences.kit import fit

pytestmark = pytest.mark.filterwarnings("ignore:The fit stopped", "ignore:.*not converged")


def truth(x):
    return np.stack([x[..., 0], x[..., 0] + x[..., 1]], -1)


def judged(pairs=800, seed=0, margin=0.0, continuous=False):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(200, 4, 4)).astype(np.float32)
    actions = rng.normal(size=(200, 4, 1)) if continuous else rng.integers(0, 2, (200, 4))
    returns = (x[..., 0] + x[..., 1] * actions.reshape(200, 4)).sum(1)
    first, second = rng.integers(0, 200, (2, pairs))
    lead = returns[first] - returns[second] + rng.logistic(size=pairs)
    preference = np.where(np.abs(lead) < margin, 0.5, lead > 0)
    return {"observations": x, "actions": actions}, pd.DataFrame(
        {"first": first, "second": second, "preference": preference}
    )


@pytest.fixture(scope="module")
def result():
    return fit(irl.BradleyTerry(), irl.PreferenceDataModule(*judged(margin=1.0), val_fraction=0.1))


def test_the_three_outcomes_are_those_of_a_noisy_lead():
    lead = torch.tensor([0.7] * 3)
    chances = preference_log_likelihood(lead, torch.tensor([1, 0.5, 0]), torch.tensor(0.4)).exp()
    below = torch.sigmoid(torch.tensor([0.4, -0.4]) - 0.7)
    assert torch.allclose(chances, torch.stack([1 - below[0], below[0] - below[1], below[1]]))


def test_the_reward_and_the_margin_of_ties_are_recovered_in_the_judges_units(result):
    x = np.random.default_rng(1).normal(size=(500, 4))
    assert (result.reward(x) - truth(x)).std() < 0.3 * truth(x).std()
    assert result.model.findings["details"]["Least lead that is no tie"] == pytest.approx(1.0, abs=0.2)
    assert "Held-out accuracy" in str(result.summary())


def test_the_score_tells_a_good_reward_from_a_reversed_one(result):
    episodes, pairs = judged(2000, seed=1, margin=1.0)
    good = result.score(irl.PreferenceDataModule(episodes, pairs))
    bad = result.score(irl.PreferenceDataModule(episodes, pairs.assign(preference=1 - pairs.preference)))
    assert good["accuracy"] > 0.88 and good["accuracy"] + bad["accuracy"] == pytest.approx(1)
    assert good["calibration_error"] < 0.04 and bad["calibration_error"] > 0.7


def test_it_saves_exports_and_pays_an_agent(result, tmp_path):
    env = irl.RewardWrapper(gymnasium.make("CartPole-v1"), result)
    x = env.reset(seed=0)[0][None]
    result.save(tmp_path / "run")
    result.export(tmp_path / "reward.csv")
    wanted = result.reward(x)
    assert env.step(1)[1] == pytest.approx(wanted[0, 1], abs=1e-5)
    assert np.allclose(irl.load(tmp_path / "run").to_torch()(torch.tensor(x)).detach(), wanted, atol=1e-5)
    assert list(result.predict(x)) == ["reward_0", "reward_1"]
    with pytest.raises(ValueError, match="no policy"):
        result.policy(x)


def test_continuous_actions(tmp_path):
    result = fit(
        irl.BradleyTerry(),
        irl.PreferenceDataModule(*judged(continuous=True)),
        max_steps=150,
        out=tmp_path / "run",
    )
    x, actions = np.split(np.random.default_rng(1).normal(size=(300, 5)), [4], 1)
    assert np.corrcoef(result.reward(x, actions), x[:, 0] + x[:, 1] * actions[:, 0])[0, 1] > 0.8
    irl.load(tmp_path / "run").export(tmp_path / "reward.csv")


def test_segments_and_rankings_sum_the_right_steps():
    episodes = [{"observations": 10.0 * k + np.arange(3)[:, None], "actions": [0, 1, 0]} for k in range(3)]

    def leads(comparisons):
        data = irl.PreferenceDataModule(episodes, comparisons)
        batch = data.batch_of(data.rows)
        return batch.lead(batch.steps.observations[:, 0]).tolist(), batch.preference.tolist()

    assert leads({"first": [2], "second": [0], "first_start": [1], "length": [2]}) == ([42], [1])
    assert leads([[1, [0, 2]]]) == ([30, -30, -60], [1, 1, 0.5])


def test_demonstrations_give_the_gaps_between_actions_that_few_comparisons_cannot():
    rng = np.random.default_rng(2)
    x = rng.normal(size=(3000, 4)).astype(np.float32)
    shown = {
        "observations": x,
        "actions": (truth(x) + rng.gumbel(size=(3000, 2))).argmax(1),
        "terminals": np.arange(3000) % 10 == 9,
    }
    alone = fit(irl.BradleyTerry(), irl.PreferenceDataModule(*judged(60)))
    joint = fit(irl.BradleyTerry(discount=0.5), irl.PreferenceDataModule(*judged(60), demonstrations=shown))
    errors = [(np.diff(each.reward(x)) - np.diff(truth(x))).std() for each in (joint, alone)]
    assert errors[0] < 0.6 * errors[1]
    assert np.abs(joint.policy(x) - torch.tensor(truth(x)).softmax(1).numpy()).mean() < 0.05


@pytest.mark.parametrize(
    ("comparisons", "message"),
    [
        ([[0, 999]], "999 in comparison 0 is not among"),
        ([[3, 3]], "different episodes"),
        ([[k + 2, k + 3, k % 2] for k in range(20)], "pairs with a label"),
        ({"first": [0], "second": [1], "preference": [2]}, "0.5 for a tie"),
        ({"first": [0], "second": [1], "length": [5]}, "its episode has 4"),
        ({"first": [0], "second": [1], "winner": [1]}, "'winner' are not read"),
        ([], "one or more pairs"),
    ],
)
def test_slips_are_named(comparisons, message):
    with pytest.raises(ValueError, match=message):
        irl.PreferenceDataModule(judged()[0], comparisons)


def test_a_discount_needs_demonstrations():
    with pytest.raises(ValueError, match="both, or neither"):
        fit(irl.BradleyTerry(discount=0.9), irl.PreferenceDataModule(*judged(20)))
