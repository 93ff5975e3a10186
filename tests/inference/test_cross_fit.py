"""Fits on halves of the ids: the reward's measured error, its intervals and its debiased means."""

import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch

import irl_lightning as irl
from irl_lightning.cli import main
from irl_lightning.dp import solve
from irl_lightning.inference.halves import Halves
from irl_lightning.inference.means import RowGroups, debiased_means, visits_of

SILENT = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
BUS = {"discount": 0.95, "anchor_action": "replace", "anchor_reward": -5}


def about_error(result):
    return [finding for finding in result.audit() if finding.topic == "error"]


@pytest.fixture(scope="module")
def dense(tmp_path_factory):
    env, folder = irl.envs.large_problem("dense", 3), tmp_path_factory.mktemp("dense")
    frame = env.simulate(100, 30)
    frame.to_csv(folder / "panel.csv", index=False)
    data = irl.PanelDataModule(folder / "panel.csv", **env.columns)
    model = irl.GLADIUS(discount=env.discount, anchor_action=0, screen=False)
    result = irl.fit(model, data, out=folder / "run", logger=False)
    return SimpleNamespace(env=env, frame=frame, data=data, run=folder / "run", result=result.cross_fit())


def test_until_a_fit_is_cross_fitted_nothing_passes_for_a_95_percent_interval(dense, tmp_path):
    loaded = irl.load(dense.run)
    with pytest.warns(UserWarning, match="too narrow.*cross_fit"):
        loaded.reward_interval(dense.frame.head())
    [finding] = about_error(loaded)
    assert finding.level == "note" and "not been measured" in finding.text
    loaded.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "Bands: 95%" not in page and "too narrow" in page and "calibration on held-out ids" in page


def test_cross_fitted_intervals_cover_new_states_and_are_saved(dense, tmp_path):
    states = dense.env.simulate(100, 10, seed=1)
    ends, truth = dense.result.reward_interval(states), dense.env.reward(states)
    error = (dense.result.reward(states) - truth).iloc[:, 1:].pow(2).to_numpy().mean() ** 0.5
    assert ((ends["lower"] <= truth) & (truth <= ends["upper"])).iloc[:, 1:].to_numpy().mean() > 0.85
    assert (ends["upper"] - ends["lower"]).iloc[:, 1:].to_numpy().mean() < 7 * error
    assert "The reward's error is about" in about_error(dense.result)[0].text
    dense.result.save(tmp_path / "saved")
    for copy in (irl.load(tmp_path / "saved"), pickle.loads(pickle.dumps(dense.result))):
        pd.testing.assert_frame_equal(copy.reward_interval(states), ends)


def test_means_are_over_the_rows_asked_for(dense):
    cut = dense.frame["x1"].median()
    means = dense.result.mean_reward(f"x1 > {cut}", alpha=0.001)
    truth = dense.env.reward(dense.frame[dense.frame["x1"] > cut]).mean()
    assert list(means.columns) == ["estimate", "std_error", "lower", "upper"]
    assert ((means["lower"] <= truth) & (truth <= means["upper"]))[1:].all()
    assert means.loc[0].abs().max() < 1e-9 and (means["std_error"][1:] > 0.05).all()


def test_means_from_halves_that_disagree_come_with_a_warning(dense, monkeypatch):
    monkeypatch.setitem(dense.result.model.findings["halves"], "reward_error", 100.0)
    with pytest.warns(UserWarning, match="may keep a bias"):
        dense.result.mean_reward()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"where": "x1 > 1e9"}, "No training row"),
        ({"where": "__import__('os')"}, "where"),
        ({"where": True}, "must be a condition"),
        ({"by": "x01"}, "no state column"),
        ({"by": "x1"}, "more than 100 groups"),
        ({"alpha": 95}, "alpha"),
    ],
)
def test_a_wrong_request_for_means_is_named(dense, options, cause):
    with pytest.raises(ValueError, match=cause):
        dense.result.mean_reward(**options)


def test_a_loaded_run_asks_for_its_own_data(dense):
    loaded = irl.load(dense.run)
    with pytest.raises(ValueError, match="data="):
        loaded.mean_reward()
    with pytest.raises(ValueError, match="not the training data"):
        loaded.cross_fit(irl.PanelDataModule(dense.frame.head(500), **dense.env.columns))


@pytest.mark.parametrize(
    ("found", "levels", "words"),
    [
        ({}, ["ok"], "about 0.2"),
        ({"reward_error": 0.8, "choice_error": 0.7}, ["warning"], "says little. Use mean_reward"),
        ({"reward_error": 0.8}, ["warning"], "states that the data hardly visit"),
        ({"lead": -0.05}, ["ok", "warning"], "linear logit predicts"),
    ],
)
def test_the_audit_reads_the_halves(dense, found, levels, words):
    result = irl.load(dense.run)
    good = {"reward_error": 0.2, "choice_error": 0.2, "spread": 1.0, "lead": 0.01, "lead_error": 0.01}
    result.model.findings["halves"] = dense.result.model.findings["halves"] | good | found
    findings = about_error(result)
    assert [each.level for each in findings] == levels and words in findings[-1].text


def test_the_command_keeps_what_it_measured(tmp_path, capsys):
    env = irl.envs.Bus()
    env.simulate(40, 30).to_csv(tmp_path / "buses.csv", index=False)
    data = irl.PanelDataModule(tmp_path / "buses.csv", **env.columns)
    irl.fit(irl.DeepPQR(**BUS, q="linear"), data, out=tmp_path / "run", logger=False)
    main(["audit", str(tmp_path / "run"), "--cross-fit"])
    assert "The reward's error is about" in capsys.readouterr().out
    assert about_error(irl.load(tmp_path / "run"))


@pytest.mark.parametrize("ids", [1, 50])
def test_halves_divide_the_rows(ids):
    frame = irl.envs.Bus().simulate(ids, 2000 // ids).assign(tag=range(2000))
    one, other = irl.PanelDataModule(frame, id="id", time="t", state=["tag"], action="action").halves()
    tags = [half.panel.states[half.panel.index, 0] for half in (one, other)]
    assert torch.cat(tags).sort()[0].tolist() == list(range(2000)) and len(tags[0]) == 1000
    assert one.rows.held.any() and (ids == 1 or len((tags[0] // 40).unique()) == 25)


def test_images_get_intervals_and_examples(tmp_path):
    env = irl.envs.large_problem("images")
    frame = env.simulate(30, 10)
    model = irl.GLADIUS(discount=0.9, anchor_action=0, q=irl.nets.CNN((2,), (4,)))
    result = irl.fit(model, irl.TransitionDataModule(env.transitions(frame)), max_steps=5, **SILENT)
    pictures = env.observations(frame.head(3))
    with pytest.raises(ValueError, match="cross_fit"):
        result.reward_interval(pictures)
    ends = result.cross_fit().reward_interval(pictures)
    assert (ends["lower"].to_numpy() < result.reward(pictures))[:, 1:].all()
    assert np.isfinite(result.mean_reward().to_numpy()).all()
    assert {"examples of action 1", "calibration on held-out ids"} <= set(result.plot())


@pytest.mark.parametrize("wrong", ["policy", "expected value"])
def test_the_correction_removes_a_planted_error_from_the_means(wrong):
    """With a table and many rows, all that is left of a first-order error is its square."""
    env = irl.envs.Machine(components=2, levels=3, discount=0.9)
    frame = env.simulate(20_000, 50)
    data = irl.PanelDataModule(frame, **env.columns)
    model = irl.DeepPQR(discount=0.9, anchor_action="overhaul", anchor_reward=-9, q="tabular")
    halves = Halves(irl.fit(model, data, **SILENT).model, data, {})
    states, anchor, solution = torch.tensor(env.mdp.states.to_numpy()).double(), model.anchor, solve(env.mdp)
    order = [env.mdp.actions.index(label) for label in model.schema.actions]
    logits, reward = solution.policy.log()[:, order], env.mdp.reward[:, order]
    moves = torch.stack([torch.tensor(env.mdp.transitions.matrices()[a].toarray()) for a in order])
    bump = torch.zeros_like(logits)
    bump[:, anchor] = 0.15 * (states[:, 0] - 1) if wrong == "policy" else states[:, 0]
    logits = (logits + bump * (wrong == "policy")).log_softmax(1)
    extra = bump * (wrong != "policy")
    flow = -9 - logits[:, anchor] + 0.9 * extra[:, anchor]
    value = torch.linalg.solve(torch.eye(9) - 0.9 * moves[anchor], flow)
    q = value[:, None] + logits
    planted = q - 0.9 * ((moves @ value).T + extra)
    for half in halves.models:
        half.forward = lambda at: (
            q[(3 * at[:, 0] + at[:, 1]).long()],
            planted[(3 * at[:, 0] + at[:, 1]).long()],
        )
    groups = RowGroups(model.schema, None, "wear_1", visits_of([data.rows]))
    estimate, error = debiased_means(halves, groups)
    position = torch.tensor(3 * frame["wear_1"] + frame["wear_2"])
    truth, naive = (
        torch.stack([each[position[position // 3 == level]].mean(0) for level in range(3)])[:, 1 - anchor]
        for each in (reward, planted)
    )
    estimate, error = estimate[:, 1 - anchor], error[:, 1 - anchor]
    assert ((estimate - truth).abs() < 3.5 * error).all() and ((naive - truth).abs() > 5 * error).any()


def test_named_parameters_give_means_by_the_delta_method():
    env = irl.envs.Bus()
    frame = env.simulate(100, 30)
    model = irl.NFXP(discount=0.95, utility=env.utility, parameters={"theta": 1, "RC": 1})
    result = irl.fit(model, irl.PanelDataModule(frame, **env.columns), **SILENT)
    means = result.mean_reward(where="mileage < 4", by="mileage")
    assert means.index.get_level_values("mileage").unique().tolist() == [1, 2, 3]
    expected = -3 * result.params["theta"], 3 * result.std_errors["theta"]
    assert means.loc[(3, "keep"), ["estimate", "std_error"]].tolist() == pytest.approx(expected)
    with pytest.raises(ValueError, match="no reward of free form"):
        result.cross_fit()
