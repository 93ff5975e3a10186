import json

import numpy as np
import pandas as pd
import pytest
import torch
from lightning import Trainer

import irl_lightning as irl
from irl_lightning.callbacks.errors import against_observed, against_truth
from irl_lightning.callbacks.observed import MAX_CELLS, Observed
from irl_lightning.callbacks.truth import Truth

BUS = irl.envs.Bus()
PANEL = BUS.simulate(n_agents=100, n_periods=50, seed=0)
DATA = irl.PanelDataModule(PANEL, **BUS.columns)


class Oracle(torch.nn.Module):
    """Stands in for an estimator that has solved the bus problem for a given reward."""

    device, discount, scale = "cpu", 0.95, 1.0

    def __init__(self, reward, known_up_to=20):
        super().__init__()
        self.reward, self.known_up_to = reward, known_up_to
        self.q = irl.solve(BUS.mdp.replace(reward=reward)).q

    def forward(self, states):
        index, unknown = states[:, 0].long() - 1, ~self.knows(states)[:, None]
        return self.q[index].masked_fill(unknown, 1e3), self.reward[index].masked_fill(unknown, 1e3)

    def knows(self, states):
        return states[:, 0] <= self.known_up_to


def score(model, mdp=BUS.mdp):
    return against_truth(model, Truth(mdp, DATA.schema, DATA.rows))


def tabular():
    return irl.GLADIUS(discount=0.95, anchor_action="replace", anchor_reward=-5.0, q="tabular")


@pytest.mark.parametrize("known_up_to", [20, 6])
def test_a_shaped_reward_is_wrong_only_before_shaping(known_up_to):
    figures = score(Oracle(BUS.mdp.reward + 2, known_up_to))
    assert len(figures) == 16
    figures = {tag: figure for tag, figure in figures.items() if "relative" not in tag}
    for tag, figure in figures.items():
        expected = {"dp/reward_error": 2, "dp/q_error": 40}.get(tag.removesuffix("_visited"), 0)
        assert figure == pytest.approx(expected, abs=1e-6), tag


def test_an_error_counts_by_its_visits():
    reward = BUS.mdp.reward.clone()
    reward[1, 0] += 1
    figures = score(Oracle(reward))
    share = ((PANEL["mileage"] == 2) & (PANEL["action"] == "keep")).mean()
    assert figures["dp/reward_error"] == pytest.approx((1 / 40) ** 0.5)
    assert figures["dp/reward_error_visited"] == pytest.approx(share**0.5)
    relative = (1 / BUS.mdp.reward.square().sum()) ** 0.5
    assert figures["dp/relative_reward_error"] == pytest.approx(float(relative))
    assert min(figures["dp/regret"], figures["dp/policy_kl"], figures["dp/shaped_reward_error"]) > 1e-3


def test_regret_comes_from_the_reward_and_not_from_q():
    model = Oracle(BUS.mdp.reward)
    model.reward = model.reward * torch.tensor([3.0, 1.0])
    figures = score(model)
    assert figures["dp/policy_kl"] < 1e-12
    assert figures["dp/regret"] > 1 and figures["dp/bellman_residual"] > 1


def test_actions_are_matched_by_label():
    mdp = BUS.mdp
    swapped = mdp.replace(
        transitions=mdp.transitions.matrices()[::-1], reward=mdp.reward.flip(1), actions=["replace", "keep"]
    )
    model = Oracle(mdp.reward * torch.tensor([1.5, 1.0]))
    assert score(model, swapped) == pytest.approx(score(model), abs=1e-8)


def test_visits_are_matched_past_noise_columns():
    env = irl.envs.Bus(noise_columns=2)
    panel = env.simulate(n_agents=20, n_periods=20, seed=0)
    data = irl.PanelDataModule(panel, **env.columns | {"state": env.state[::-1]})
    counts = Truth(env.mdp, data.schema, data.rows).counts
    assert counts.sum() == 400 and counts[0].sum() == (panel["mileage"] == 1).sum()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"actions": ["keep", "scrap"]}, "are not those taken"),
        ({"states": None}, "lacks the state columns"),
        ({"states": BUS.mdp.states * 5000}, "units"),
    ],
)
def test_an_mdp_that_does_not_fit_the_data_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        Truth(BUS.mdp.replace(**change), DATA.schema, DATA.rows)


def test_observed_transitions_end_at_terminal_rows_and_skip_last_ones():
    panel = pd.DataFrame(
        {"id": [0, 0, 0, 1, 1], "t": [0, 1, 2, 0, 1], "x": [0, 1, 0, 0, 0], "a": list("abaaa")}
    ).assign(end=[0, 0, 1, 0, 0])
    data = irl.PanelDataModule(panel, id="id", time="t", state="x", action="a", terminal="end")
    first, second = Observed(data.schema, data.rows).transitions.matrices()
    np.testing.assert_allclose(first.toarray(), [[1 / 3, 1 / 3], [0, 0]])
    np.testing.assert_allclose(second.toarray(), [[0, 0], [1, 0]])


def test_continuous_states_are_grouped_into_cells():
    jitter = np.random.default_rng(0).uniform(0, 0.5, len(PANEL))
    data = irl.PanelDataModule(PANEL.assign(mileage=PANEL["mileage"] + jitter), **BUS.columns)
    observed = Observed(data.schema, data.rows)
    assert 20 < len(observed.states) <= MAX_CELLS and observed.counts.sum() == len(PANEL)

    model = Oracle(BUS.mdp.reward)
    right = against_observed(model, observed)
    model.reward = model.reward * torch.tensor([3.0, 1.0])
    wrong = against_observed(model, observed)
    for tag in ("dp/policy_gap_visited", "dp/bellman_residual_visited"):
        assert right[tag] < wrong[tag] / 4


@pytest.mark.filterwarnings("ignore:.*LeafSpec")
def test_the_final_model_is_measured_and_training_is_untouched(tmp_path):
    callback = irl.ExactDP(BUS.mdp)
    watched = irl.fit(tabular(), DATA, out=tmp_path, callbacks=[callback])
    assert callback.latest == pytest.approx(score(watched.model), abs=1e-9)
    assert callback.latest["dp/reward_error_visited"] < 0.5
    assert json.loads((tmp_path / "summary.json").read_text())["metrics"] == callback.latest

    plain = tabular()
    trainer = Trainer(logger=False, enable_checkpointing=False, max_epochs=100, callbacks=[irl.ExactDP()])
    trainer.fit(plain, datamodule=DATA)
    assert trainer.callback_metrics["dp/bellman_residual_visited"] < 1e-3
    assert plain.findings["loglik"] == watched.loglik
