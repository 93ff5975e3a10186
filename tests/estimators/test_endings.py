"""Episodes that end by chance: when their noise is taken out of the values' targets, and what that keeps."""

import numpy as np
import pandas as pd
import pytest
import torch

import irl_lightning as irl
from irl_lightning.nets.heads import ValueHead
from irl_lightning.stats.endings import survival_by_action
from tests.estimators.problems import fit


def survival(hazard, n=6000):
    """Of rows with five columns and two actions, which end with the chance hazard(x, action)."""
    rng = np.random.default_rng(0)
    x, action = rng.normal(size=(n, 5)), rng.integers(2, size=n)
    ends = rng.random(n) < hazard(x, action)
    frame = pd.DataFrame(x, columns=list("abcde")).assign(
        id=np.cumsum(ends) - ends, t=range(n), action=action, end=ends
    )
    data = irl.PanelDataModule(frame, id="id", time="t", state=list("abcde"), action="action", terminal="end")
    return survival_by_action(data.rows, data.rows.states, 1.0)


def test_a_hazard_that_depends_on_the_action_alone_is_estimated():
    assert survival(lambda x, action: 0.05 + 0.1 * action).tolist() == pytest.approx([0.95, 0.85], abs=0.02)


@pytest.mark.parametrize(
    "hazard",
    [
        lambda x, action: 0.05 + 0.05 * (x[:, 0] > 0),
        lambda x, action: 0.02 + 0.03 * x[:, 1] ** 2,
        lambda x, action: 0.1 + 0.05 * np.sign(x[:, 2]) * (2 * action - 1),
        lambda x, action: 0.003,
    ],
    ids=["a step", "a curve", "opposite ways by action", "too few ends to tell"],
)
def test_any_other_hazard_is_left_to_the_network(hazard):
    assert survival(hazard) is None


def test_the_correction_has_mean_zero_and_cancels_the_jump_of_the_usual_value():
    head, continues = ValueHead(), torch.arange(20) % 10 != 0
    head.survival, head.offset = torch.tensor([0.9, 0.8]), torch.tensor(9.0)
    actions = torch.zeros(20, dtype=torch.long)
    noise = head.end_noise(actions, continues, anchor=0)
    assert float(noise.mean()) == pytest.approx(0, abs=1e-5)
    assert (10.0 * continues + noise).tolist() == pytest.approx([9.0] * 20)


@pytest.mark.slow
@pytest.mark.parametrize("screen", [True, False])
def test_the_summary_names_the_assumption_and_screen_turns_it_off(screen):
    env = irl.envs.large_problem("rare-anchor")
    data = irl.PanelDataModule(env.simulate(250, 50), **env.columns)
    result = fit(irl.DeepPQR(discount=env.discount, anchor_action=0, screen=screen), data, max_steps=1)
    assert ("depend on the action alone" in str(result.summary())) == screen
