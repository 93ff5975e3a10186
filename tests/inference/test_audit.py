"""Each finding has a case where it must fire, and one where it must stay silent."""

import json
import os
import pickle
import re
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
from benchmarks.inference.audit import COLUMNS, MARKOV, linear_logit, simulate

import irl_lightning as irl
from irl_lightning.cli import main
from irl_lightning.fitting import survey
from irl_lightning.inference.errors import coefficients
from irl_lightning.stats.rare_anchor import thin_regions
from tests.estimators.problems import ANCHOR, UTILITY, Workshop, bus_data, bus_frame, fit, streamed
from tests.inference import audit_ranks

FIXTURES = Path(__file__).parents[1] / "fixtures" / "format_1"


def finding(result, topic, states=None):
    (found,) = [each for each in result.audit(states) if each.topic == topic]
    return found


def logit(frame, state=("x",), **roles):
    return fit(linear_logit(), irl.PanelDataModule(frame, state=list(state), **COLUMNS, **roles))


def tabular(frame):
    return fit(irl.DeepPQR(q="tabular", **ANCHOR), bus_data(frame))


@pytest.fixture(scope="module")
def clean():
    return fit(irl.NFXP(**UTILITY, transitions=irl.envs.Bus().mdp), bus_data())


# ---- Identification and convergence


def test_a_sound_fit_raises_nothing(clean):
    topics = ["identification", "markov", "convergence"]
    assert [each[:2] for each in clean.audit()] == [(topic, "ok") for topic in topics]
    assert clean.audit().outside is None


def test_a_reward_that_nothing_pins_down_is_a_warning():
    found = finding(fit(irl.IQLearn(discount=0.95, q="tabular"), bus_data()), "identification")
    assert found.level == "warning" and "Nothing pins" in found.text
    assert finding(tabular(bus_frame()), "identification").level == "ok"


def test_unidentified_parameters_are_named_once():
    model = irl.Logit(utility={"keep": "a - b * mileage", "replace": "c"}, parameters=dict.fromkeys("abc", 0))
    result = fit(model, bus_data())
    assert finding(result, "identification").level == "warning"
    assert " ".join(each.text for each in result.audit()).count("cannot identify a, c") == 1


def test_a_fit_cut_short_is_reported_once():
    result = fit(irl.BehaviorCloning(), bus_data(), max_epochs=1)
    assert finding(result, "convergence").level == "warning"
    assert sum("converged" in each.text for each in result.audit()) == 1


def test_an_estimators_other_warnings_come_through():
    frame = simulate(50, 10, 0)
    result = logit(frame.assign(action=np.where(frame["x"] > 0, "go", "stay")))
    assert "Perfect separation" in finding(result, "estimator").text


# ---- The anchor


def test_the_anchor_is_judged_by_its_count_and_not_its_probability():
    env = irl.envs.Bus(cost=lambda mileage: mileage - 8)  # one new engine in 2,000 is replaced
    few = env.simulate(40, 30, 0)
    found = finding(result := tabular(few), "anchor")
    (region,) = result.model.findings["anchor"]["regions"]
    inside = few[few["mileage"] < region["high"]]
    assert found.level == "warning" and (inside["action"] == "replace").sum() == region["taken"] < 5
    assert f"mileage is below {region['high']:g} ({len(inside) / len(few):.0%} of the rows" in found.text
    many = tabular(env.simulate(4000, 50, 0))
    assert finding(many, "anchor").level == "ok" and not many.model.findings["warnings"]


def test_an_anchor_that_is_rare_everywhere():
    assert "times in all" in finding(tabular(bus_frame(2, 20)), "anchor").text


@pytest.mark.parametrize(
    ("never", "expected"),
    [
        (lambda f: f["x"] > 7000, {"column": "x", "low": 7000, "high": None}),
        (lambda f: f["x"].between(4000, 6000), {"column": "x", "low": 4000, "high": 6000}),
        (lambda f: f["depot"] == "west", {"column": "depot", "categories": ["west"]}),
        (lambda f: f["x"] < 0, None),
    ],
)
def test_thin_regions_are_found_in_the_users_terms(never, expected):
    rng, n = np.random.default_rng(0), 4000
    frame = pd.DataFrame({"x": rng.uniform(0, 1e4, n), "depot": rng.choice(["east", "north", "west"], n)})
    frame = frame.assign(id=0, t=np.arange(n), action=(rng.random(n) < 0.2) & ~never(frame))
    schema = irl.PanelDataModule(frame, state=["x", "depot"], **COLUMNS).schema
    taken = frame["action"].to_numpy(float)
    regions = thin_regions(schema, schema.encode(frame).numpy(), np.ones(n), taken, 1.0)["regions"]
    assert len(regions) == (expected is not None)
    for key, value in (expected or {}).items():
        assert regions[0][key] == (pytest.approx(value, abs=400) if isinstance(value, int) else value)


# ---- Queried states


def test_states_outside_the_data_are_named_with_their_reason():
    frame = simulate(200, 10, 0)
    frame = frame.assign(y=frame["x"] + 0.2 * frame["y"], depot=np.where(frame["id"] % 2, "north", "south"))
    result = logit(frame, ["x", "y", "depot"])
    states = pd.DataFrame(
        [[0.1, 0.2, "north"], [50, 0, "north"], [0, 0, "<west>"], [1.5, -1.5, "south"]],
        columns=["x", "y", "depot"],
        index=["usual", "far", "new", "odd"],
    )
    audit, text = result.audit(states), finding(result, "states", states).text
    assert audit.outside.to_dict() == {"usual": False, "far": True, "new": True, "odd": True}
    for part in (
        "3 of 4",
        "row far, x is beyond",
        "row new, depot is '<west>'",
        "row odd, every value is in",
    ):
        assert part in text
    assert "<west>" not in audit._repr_html_() and states.loc["new", "depot"] == "<west>"
    assert pickle.loads(pickle.dumps(audit)).outside.equals(audit.outside)

    assert finding(result, "states", frame).level == finding(result, "states", frame[:0]).level == "ok"
    fresh = simulate(200, 10, 1)
    assert result.audit(fresh.assign(y=fresh["x"] + 0.2 * fresh["y"], depot="north")).outside.mean() < 0.01
    with pytest.raises(ValueError, match="depot"):
        result.audit(states[["x", "y"]])


def test_a_state_that_a_table_lacks_is_flagged_and_a_function_interpolates(clean):
    states = pd.DataFrame({"mileage": [2, 2.5]}, index=[7, 7])
    assert clean.audit(states).outside.tolist() == [False, True]
    assert not fit(irl.DeepPQR(q="linear", **ANCHOR), bus_data()).audit(states).outside.any()


def test_ranges_are_exact_beyond_the_stored_states():
    frame = simulate(600, 20, 0)
    result = logit(frame)
    assert len(result.model.seen_states) < len(frame)
    assert result.model.findings["ranges"] == {"x": [frame["x"].min(), frame["x"].max()]}


# ---- The Markov assumption


@pytest.mark.parametrize("case", MARKOV)
def test_markov_data_pass_whatever_the_utility(case):
    arguments, state = MARKOV[case]
    assert finding(logit(simulate(400, 20, 0, **arguments), state), "markov").level == "ok"


@pytest.mark.parametrize(
    ("size", "arguments", "words"),
    [
        ((400, 20), {"habit": 0.7}, "'stay' is [0-9.]+ percentage points more likely after 'stay'"),
        ((400, 20), {"habit": 0.7, "whole": True}, "Add the last action"),
        ((400, 20), {"lag": 0.6}, "less likely per unit of last period's x"),
        ((400, 20), {"types": 1.5}, "lasting differences"),
        ((4000, 2), {"habit": 1.0}, "the last action"),
        ((1, 3000), {"habit": 1.0}, "the last action"),
    ],
)
def test_a_memory_is_found(size, arguments, words):
    found = finding(logit(simulate(*size, 0, **arguments)), "markov")
    assert found.level == "warning" and re.search(words, found.text)


def test_a_significant_but_negligible_memory_is_no_warning():
    with mock.patch.object(survey, "PAIRS", 100_000):
        found = finding(logit(simulate(5000, 20, 0, habit=0.1, whole=True)), "markov")
    assert found.level == "ok" and "negligible" in found.text


def test_rows_across_a_gap_are_no_pair():
    frame = simulate(150, 6, 0, habit=2.0).query("t != 2")
    assert logit(frame).model.findings["markov"]["pairs"] == 150 * 3
    assert "not checked" in finding(logit(frame.query("t == 0")), "markov").text


def test_weights_closed_actions_and_a_wide_state():
    frame, rng = simulate(150, 20, 0), np.random.default_rng(1)
    noise = pd.DataFrame(rng.normal(size=(len(frame), 300))).add_prefix("noise")
    frame = frame.assign(w=frame["id"] % 3 * 50, may=rng.random(len(frame)) < 0.7, one=1.0).join(noise)
    frame.loc[~frame["may"], "action"] = "stay"
    result = logit(frame, ["x", "one", *noise], weight="w", available={"go": "may"})
    assert finding(result, "markov").level == "ok"


@pytest.mark.parametrize("n_ids", [300, 2000])
def test_a_policy_that_changes_with_the_period_is_no_memory(n_ids):
    shop = Workshop(horizon=4)
    data = irl.PanelDataModule(shop.simulate(n_ids, 4), **shop.columns)
    assert finding(fit(irl.NFXP(**shop.arguments, horizon=4), data), "markov").level == "ok"


def test_a_stream_gets_the_same_answer_without_a_random_draw(tmp_path):
    frame = simulate(200, 15, 0, habit=1.0, whole=True)
    frame.to_parquet(tmp_path / "rows.parquet")
    model = irl.BehaviorCloning(q="linear")
    ours = fit(model, streamed(tmp_path / "rows.parquet", 500, state="x", **COLUMNS), max_epochs=1)
    theirs = logit(frame).model.findings
    assert ours.model.findings["ranges"] == theirs["ranges"]
    assert ours.model.findings["markov"] == pytest.approx(theirs["markov"])
    before = torch.get_rng_state(), np.random.get_state()[1].copy()
    with mock.patch.object(survey, "PAIRS", 1000):
        assert survey.Survey(model).findings()["markov"]["pairs"] == pytest.approx(1000, rel=0.1)
    assert torch.equal(before[0], torch.get_rng_state()) and (before[1] == np.random.get_state()[1]).all()


@pytest.mark.slow
def test_two_ranks_get_the_answer_of_one(tmp_path):
    root = Path(__file__).parents[2]
    environment = os.environ | {"PYTHONPATH": f"{root}{os.pathsep}{root / 'scripts'}", "OMP_NUM_THREADS": "1"}
    subprocess.run([sys.executable, audit_ranks.__file__, tmp_path], check=True, env=environment, timeout=300)
    alone = audit_ranks.run()
    for rank in range(2):
        found = json.loads((tmp_path / f"{rank}.json").read_text())
        ours, theirs = found["markov"], alone["markov"]
        assert ours["fails"] and ours["pairs"] == theirs["pairs"]
        assert ours["slope"] == pytest.approx(theirs["slope"], rel=1e-4)
        assert found["ranges"] == alone["ranges"]


# ---- Where it shows


def test_an_old_run_says_what_was_not_checked():
    result = irl.load(FIXTURES / "GLADIUS")
    assert all("not checked" in finding(result, topic).text for topic in ("anchor", "markov"))
    assert not result.audit(result.model.schema.decode(result.model.seen_states)).outside.any()


def test_an_estimator_that_declares_no_anchor_is_told_so():
    result = irl.load(FIXTURES / "GLADIUS")
    assert "older than" in finding(result, "anchor").text
    result.model.anchor = None
    assert "is not one of the actions' labels" in finding(result, "anchor").text


def test_every_summary_holds_the_audit(clean, tmp_path):
    summary = clean.summary()
    for text in (
        str(summary),
        summary._repr_html_(),
        summary.as_markdown(),
        summary.as_latex(),
        summary.as_csv(),
    ):
        assert "OK: The Markov assumption passes" in text
    clean.save(tmp_path)
    assert json.loads((tmp_path / "summary.json").read_text())["audit"] == [
        f._asdict() for f in clean.audit()
    ]
    assert irl.load(tmp_path).audit() == clean.audit()


def test_the_parameter_table_follows_the_columns_that_there_are(clean):
    table = coefficients(clean.model).drop(columns=["z", "p"]).assign(r_hat=1.00123, ess=812.4)
    with mock.patch("irl_lightning.results.summary.coefficients", return_value=table):
        header, row, _ = clean.summary()._tables[1].cells()
    assert header[1:] == ["estimate", "std err", "[0.025", "0.975]", "R-hat", "ESS"]
    assert row[-2:] == ["1.001", "812"]


# ---- The discount


def test_sensitivity_equals_separate_fits_and_writes_nothing(clean, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    states = pd.DataFrame({"mileage": [3]}, index=["low"])
    table = irl.discount_sensitivity(clean, bus_data(), discounts=[0.5, 0.95], states=states)
    other, row = fit(clean.model.unfitted(discount=0.5), bus_data()), table.loc[0.5]
    assert [row["loglik"], row["theta"]] == pytest.approx([other.loglik, other.params["theta"]])
    assert row["reward_keep[low]"] == pytest.approx(-3 * other.params["theta"])
    frame = bus_frame()
    change = (other.reward(frame) - clean.reward(frame)).to_numpy()
    change = np.where(frame["action"] == "keep", *change.T)
    assert table["reward_change"].tolist() == pytest.approx([np.sqrt(np.mean(change**2)), 0], abs=1e-6)
    assert not list(tmp_path.iterdir())


def test_one_failing_fit_does_not_lose_the_others():
    class Fragile(irl.NFXP):
        def infer(self):
            if self.discount > 0.9:
                raise RuntimeError("too patient")
            return super().infer()

    del irl.NFXP.classes["Fragile"]
    with pytest.warns(UserWarning, match="discount 0.99 failed"):
        table = irl.discount_sensitivity(Fragile(**UTILITY), bus_data(), discounts=[0.99, 0.5])
    assert table["loglik"].isna().tolist() == [True, False] and table.loc[0.99, "error"] == "too patient"


def test_sensitivity_refuses_bad_input(clean):
    for subject, discounts, message in [
        (clean, [0.9], "no data file"),
        (clean, [], "one or more"),
        (clean, [0.9, 1.5], "discount"),
        (linear_logit(), [0.9], "discount 0"),
    ]:
        with pytest.raises(ValueError, match=message):
            irl.discount_sensitivity(subject, discounts=discounts)


def test_the_command(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bus_frame().to_csv("buses.csv", index=False)
    Path("states.csv").write_text("mileage\n3\n400\n")
    fit(irl.NFXP(**UTILITY), bus_data("buses.csv")).save("run")
    assert main(["audit", "run", "--states", "states.csv", "--discounts", "0.9", "0.99"]) == 0
    text = capsys.readouterr().out
    assert "1 of 2 queried states lies outside" in text and "reward_keep[0]" in text and "0.99" in text
    Path("buses.csv").rename("moved.csv")
    assert main(["audit", "run", "--discounts", "0.9"]) == 2
    assert "--data" in capsys.readouterr().err
    assert main(["audit", "run", "--discounts", "0.9", "--data", "moved.csv"]) == 0
