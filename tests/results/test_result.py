import json
import pickle

import numpy as np
import pandas as pd
import pytest
import torch

import irl_lightning as irl
from irl_lightning.results.folder import write_summary

STATES = pd.DataFrame({"mileage": [3, 1, 2], "note": ["a", "b", "c"]}, index=["x", "y", "y"])


def test_answers_keep_the_index_and_obey_the_logit_model(tabular):
    q, policy, value = tabular.q(STATES), tabular.policy(STATES), tabular.value(STATES)
    assert list(q.columns) == ["keep", "replace"]
    assert list(q.index) == list(value.index) == ["x", "y", "y"]
    np.testing.assert_allclose(value, 2 * np.log(np.exp(q / 2).sum(axis=1)))
    np.testing.assert_allclose(policy, np.exp((q.to_numpy() - value.to_numpy()[:, None]) / 2))
    np.testing.assert_allclose(tabular.reward(STATES)["replace"], -5.0, atol=1e-6)


def test_an_unavailable_action_is_masked(tabular):
    row = tabular.predict(pd.DataFrame({"mileage": [2], "can_keep": [False]})).iloc[0]
    assert np.isnan(row["reward_keep"])
    assert (row["q_keep"], row["policy_keep"], row["policy_replace"]) == (-np.inf, 0, 1)
    assert row["value"] == pytest.approx(row["q_replace"])


def test_predict_keeps_every_input_column(tabular):
    table = tabular.predict(STATES.assign(value=7))
    assert list(table.columns[:3]) == ["mileage", "note", "value"]
    assert (table["value"] == 7).all()
    np.testing.assert_array_equal(table["value_predicted"], tabular.value(STATES))
    np.testing.assert_array_equal(table["policy_keep"], tabular.policy(STATES)["keep"])


def test_long_and_empty_tables(tabular):
    long = tabular.reward(pd.concat([STATES] * 2000))
    np.testing.assert_allclose(long.tail(3), tabular.reward(STATES))
    assert tabular.predict(STATES.head(0)).shape == (0, 9)


@pytest.mark.parametrize(
    ("states", "message"),
    [
        (pd.DataFrame({"mileage": [1, 99]}, index=["p", "q"]), r"Row q \(mileage=99\)"),
        (pd.DataFrame({"milage": [1]}), "mileage"),
        ([[1]], "must be a DataFrame"),
    ],
)
def test_bad_states_are_named(tabular, states, message):
    with pytest.raises(ValueError, match=message):
        tabular.reward(states)


@pytest.mark.filterwarnings("ignore:The fit stopped")
def test_implied_reward_belongs_to_iq_learn(tabular, panel):
    with pytest.raises(ValueError, match="GLADIUS has no implied reward"):
        tabular.implied_reward(STATES)
    data = irl.PanelDataModule(panel, **irl.envs.Bus().columns)
    result = irl.fit(
        irl.IQLearn(discount=0.9, q="tabular"), data, max_epochs=2, logger=False, enable_checkpointing=False
    )
    expected = result.model.implied_reward(result.model.schema.encode(STATES)).detach()
    np.testing.assert_allclose(result.implied_reward(STATES), expected)


def test_summary_escapes_html(tabular, monkeypatch):
    monkeypatch.setitem(tabular.model.findings, "params", {"<b>cost</b>": 1.25})
    monkeypatch.setitem(tabular.model.findings, "warnings", ["<script>"])
    summary = tabular.summary()
    assert "<b>cost</b>" in str(summary) and "1.25" in str(summary) and "bellman residual" in str(summary)
    assert "&lt;b&gt;cost" in summary._repr_html_() and "<script>" not in summary._repr_html_()


def test_a_saved_folder_and_its_lone_checkpoint_give_the_same_answers(tabular, tmp_path):
    tabular.save(tmp_path / "copy")
    assert list((tmp_path / "copy").glob("events.*"))
    lone = (tmp_path / "copy/checkpoints/last.ckpt").rename(tmp_path / "lone.ckpt")
    for loaded in (irl.load(lone), irl.load(tabular.folder)):
        pd.testing.assert_frame_equal(loaded.predict(STATES), tabular.predict(STATES))
        assert str(loaded.summary()) == str(tabular.summary())
        assert (loaded.loglik, loaded.converged) == (tabular.loglik, True)


def test_save_overwrites_only_when_asked(tabular, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(ValueError, match="not empty"):
        tabular.save(tmp_path)
    tabular.save(tmp_path, overwrite=True)
    irl.load(tmp_path).save(tmp_path, overwrite=True)
    assert (tmp_path / "notes.txt").read_text() == "mine"
    assert list(tmp_path.glob("events.*"))


def test_summary_json_has_no_nan(tabular, tmp_path):
    write_summary(tmp_path, tabular.model, {"dp/regret": float("nan")})
    assert json.loads((tmp_path / "summary.json").read_text())["metrics"] == {"dp/regret": None}


def test_load_explains_a_bad_file(tabular, tmp_path):
    whole = (tabular.folder / "checkpoints/last.ckpt").read_bytes()
    (tmp_path / "cut.ckpt").write_bytes(whole[: len(whole) // 2])
    (tmp_path / "text.ckpt").write_text("mileage\n1\n")
    (tmp_path / "object.ckpt").write_bytes(pickle.dumps(STATES))
    torch.save({"state_dict": {}}, tmp_path / "foreign.ckpt")
    for name, message in {
        "missing": "no run folder or checkpoint",
        "": "not a run folder",
        "cut.ckpt": "truncated",
        "text.ckpt": "another kind of file",
        "object.ckpt": "another kind of file",
        "foreign.ckpt": "foreign.ckpt.*not written by",
    }.items():
        with pytest.raises(ValueError, match=message):
            irl.load(tmp_path / name)
