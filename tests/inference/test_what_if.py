"""Counterfactuals over time, on grids, counted moves and learned dynamics, and the laws that they obey."""

import io
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

import irl_lightning as irl
from irl_lightning.cli import main
from irl_lightning.dynamics.laws import find_laws
from irl_lightning.inference import simulated
from tests.estimators.problems import ANCHOR, UTILITY, bus_data, bus_frame, bus_images, fit

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
BUS = irl.envs.Bus()
SLOWER = np.stack([(np.eye(20) + np.eye(20)[np.minimum(np.arange(20) + 1, 19)]) / 2, np.eye(20)[[0] * 20]])
MODELS = {
    "NFXP": UTILITY | {"transitions": BUS.mdp},
    "CCP": UTILITY,
    "MaxCausalEntropy": {"discount": 0.95},
    "Logit": {"utility": UTILITY["utility"], "parameters": UTILITY["parameters"]},
    "TDCCP": UTILITY,
    "SAmQ": ANCHOR | UTILITY | {"q": "linear", "n_clusters": 8},
    "GLADIUS": ANCHOR | {"q": "linear"},
    "DeepPQR": ANCHOR | {"q": "tabular"},
    "IQLearn": {"discount": 0.95, "q": "linear"},
}
SLOW = pytest.param("TDCCP wide", marks=pytest.mark.slow)
CASES = [*MODELS, "GLADIUS wide", SLOW]
WIDE = ["mileage", "weather", "depot", "age", "last"]


@pytest.fixture(autouse=True)
def small(monkeypatch):
    for name, size in {"PLANNED": 2000, "AGENTS": 5000, "MOST_EPOCHS": 8}.items():
        monkeypatch.setattr(simulated, name, size)


def widened(frame):
    """With noise, a fixed trait, a clock and the last action, none of which matters."""
    rng = np.random.default_rng(0)
    last = frame.groupby("id")["action"].shift(fill_value="keep")
    depot = np.array(["north", "south", "west"])[frame["id"] % 3]
    return frame.assign(
        weather=rng.normal(size=len(frame)), depot=depot, age=frame["t"] + frame["id"] % 4, last=last
    )


@cache
def fitted(case):
    name, _, wide = case.partition(" ")
    data = bus_data(widened(bus_frame(400, 30)), state=WIDE) if wide else bus_data(bus_frame(400, 30))
    return fit(getattr(irl, name)(**MODELS[name]), data)


def states():
    return widened(bus_frame(400, 30)).head(200)


def true_path(changed, active):
    """The shares of replacing and the mean mileage, by backward induction from a distant period."""
    stages = [changed if active(t) else BUS.mdp for t in range(400)]
    value, policies, found = torch.zeros(20, dtype=torch.float64), [], []
    for mdp in reversed(stages):
        q = mdp.reward + 0.95 * mdp.transitions.expect(value)
        value = q.logsumexp(1)
        policies.insert(0, q.softmax(1))
    mass = torch.eye(20, dtype=torch.float64)[0]
    for mdp, policy in zip(stages[:10], policies, strict=False):
        found.append([mass @ policy[:, 1], mass @ torch.arange(1.0, 21).double()])
        mass = mdp.transitions.push(mass[:, None] * policy)
    return np.array(found).T


@pytest.mark.parametrize("case", CASES)
def test_no_change_gives_the_fitted_policy_and_effects_are_continuous(case):
    result, table = fitted(case), states()
    assert_allclose(
        result.counterfactual(subsidy={"replace": 0}).policy_at(table), result.policy(table), atol=1e-7
    )
    small, smaller = (
        (result.counterfactual(subsidy={"replace": size}).policy_at(table) - result.policy(table)) / size
        for size in (1e-2, 1e-3)
    )
    assert_allclose(small, smaller, atol=0.01)
    assert small["replace"].mean() > 0.03


@pytest.mark.parametrize("case", CASES)
def test_a_subsidy_lowers_no_value_and_a_ban_raises_none(case):
    result, table = fitted(case), states()
    paid = result.counterfactual(subsidy={"keep": "2 * (mileage == 4)"}, states=table).value["change"]
    banned = result.counterfactual(ban="replace", start=2, duration=2, states=table).value["change"]
    assert paid.min() > -1e-8 and paid.max() > 0.1
    assert banned.max() < 1e-8 and (case == "Logit" or banned.min() < -0.1)


@pytest.mark.parametrize("wide", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_subsidy_does_not_depend_on_the_anchor(wide):
    data = bus_data(widened(bus_frame(60, 30)), state=WIDE if wide else "mileage")
    one, other = (
        fit(irl.GLADIUS(discount=0.95, q="linear", anchor_action="replace", anchor_reward=reward), data)
        .counterfactual(subsidy={"replace": 1})
        .policy_at(states())
        for reward in (0, "3 - mileage")
    )
    assert_allclose(one, other, atol=2e-3)


@pytest.mark.parametrize("case", ["NFXP", "DeepPQR", "TDCCP", SLOW])
@pytest.mark.parametrize("change", ["lasting", "announced", "laws", "moves"])
def test_the_path_is_the_true_one(case, change):
    changed, timing = BUS.mdp.replace(reward=BUS.mdp.reward + torch.tensor([0, 2])), {}
    arguments = {"subsidy": {"replace": 2}}
    if change == "announced":
        timing = {"start": 4, "duration": 2}
    if change == "laws":
        changed = BUS.mdp.replace(
            transitions=np.stack([np.eye(20)[np.minimum(np.arange(20) + 1, 19)], SLOWER[1]])
        )
        arguments = {"laws": {"mileage": "1 + min(mileage, 19) * (action == 'keep')"}}
    if change == "moves":
        other = irl.envs.Bus()
        other.mdp = changed = BUS.mdp.replace(transitions=SLOWER)
        arguments = {
            "transitions": bus_data(
                widened(other.simulate(400, 30, 1)), state=WIDE if "wide" in case else "mileage"
            )
        }
    answer = fitted(case).counterfactual(**arguments, **timing)
    shares, mileage = true_path(changed, lambda t: not timing or 4 <= t < 6) - true_path(
        BUS.mdp, lambda t: False
    )
    assert_allclose(answer.path.xs("replace", level=1)["change"], shares, atol=0.03)
    assert_allclose(answer.means.xs("mileage", level=1)["change"], mileage, atol=0.15)
    paid = 2 * answer.path.xs("replace", level=1)["counterfactual"] * 0.95 ** np.arange(10)
    assert answer.cost["change"] == pytest.approx(
        {"lasting": paid.sum(), "announced": paid[4:6].sum()}.get(change, 0)
    )


def test_laws_are_found_named_and_followed():
    result = fitted("GLADIUS wide")
    assert result.model.laws == {"depot": "depot", "age": "age + 1", "last": "action"}
    assert "age + 1" in str(result.summary())
    panel = result.counterfactual(subsidy={"replace": 1}).simulate(300, 6, seed=1)
    assert list(panel.columns) == ["id", "t", *WIDE, "action"] and len(panel) == 1800
    ids = panel.groupby("id")
    assert (ids["depot"].nunique() == 1).all() and (ids["age"].diff().dropna() == 1).all()
    assert (ids["action"].shift() == panel["last"])[panel["t"] > 0].all()
    assert (panel["mileage"][ids["action"].shift() == "replace"] == 1).mean() > 0.98
    assert panel["weather"].std() == pytest.approx(1, abs=0.1)


def test_a_law_may_differ_by_action_or_copy_a_column():
    frame = bus_frame(30, 10)
    ids = frame.assign(kept=frame["action"] == "keep").groupby("id")
    frame = frame.assign(
        runs=ids["kept"].cumsum() - (frame["action"] == "keep"), before=ids["mileage"].shift(fill_value=1)
    )
    frame["new"] = 3 * (ids["action"].shift() == "replace")
    data = bus_data(frame, state=["mileage", "runs", "before", "new"])
    expected = {"runs": "runs + (action == 'keep')", "before": "mileage", "new": "3 * (action == 'replace')"}
    assert find_laws(data.schema, data.rows) == expected


@pytest.mark.parametrize(
    ("laws", "message"),
    [
        ({"age": "age + 2"}, "fails in .* it gives"),
        ({"ages": "age"}, "Did you mean 'age'"),
        ({"depot": "depot + 1"}, "is categorical"),
        ({"age": "__import__('os')"}, "no function"),
        (["age"], "must map"),
    ],
)
def test_a_wrong_law_is_refused(laws, message):
    with pytest.raises(ValueError, match=message):
        fit(irl.GLADIUS(**MODELS["GLADIUS"]), bus_data(widened(bus_frame(20, 10)), state=WIDE, laws=laws))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"start": 2}, "none is given"),
        ({"ban": "keep", "duration": 0}, "duration must be"),
        ({"periods": 1.5}, "periods must be"),
        ({"shift": {"mileage": "1.1 * mileage"}}, "not one of the 20 states"),
        ({"shift": {"mileage": "action"}}, "not a state column"),
    ],
)
def test_a_bad_change_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        fitted("NFXP").counterfactual(**change)


@pytest.mark.parametrize("case", ["NFXP", "GLADIUS wide"])
def test_a_shift_moves_the_start_and_says_who_gains(case):
    result, table = fitted(case), states().assign(owner=lambda t: t["id"] % 2)
    answer, moved = (
        result.counterfactual(shift={"mileage": "mileage + 1"}, states=table),
        table.eval("mileage = mileage + 1"),
    )
    assert answer.path.loc[(0, "replace"), "counterfactual"] == pytest.approx(
        result.policy(moved)["replace"].mean()
    )
    gains = (result.value(moved) - result.value(table)).groupby(table["owner"]).mean()
    assert_allclose(answer.by("owner")["change"], gains, atol=1e-6)
    result.plot_path(answer).savefig(io.BytesIO())
    assert "9 & replace & " in answer.as_latex() and r"\end{tabular}" in answer.as_latex()


def test_a_path_that_leaves_the_data_warns():
    with pytest.warns(UserWarning, match="age leaves the data's range"):
        fitted("GLADIUS wide").counterfactual(periods=40)


def test_learned_dynamics_are_stored_with_the_run(tmp_path):
    result = fitted("GLADIUS wide")
    cost = result.counterfactual(subsidy={"replace": 1}, periods=3).cost
    result.save(tmp_path / "run")
    for copy in (irl.load(tmp_path / "run"), pickle.loads(pickle.dumps(result))):
        assert_allclose(copy.counterfactual(subsidy={"replace": 1}, periods=3).cost, cost, atol=1e-6)
    result.save(tmp_path / "bare", rows=False)
    assert irl.load(tmp_path / "bare").model.dynamics is None
    flags = ["--subsidy", "{replace: 1}", "--start", "1", "--periods", "3", "--shift", "{age: age + 1}"]
    files = ["--path-out", str(tmp_path / "path.csv"), "--plot", str(tmp_path / "path.png")]
    assert not main(["counterfactual", str(tmp_path / "run"), *flags, *files])
    assert len(pd.read_csv(tmp_path / "path.csv")) == 6 and (tmp_path / "path.png").exists()


@pytest.mark.parametrize("case", ["NFXP", "DeepPQR", "GLADIUS wide"])
def test_a_simulated_panel_is_like_the_data(case):
    result, frame = fitted(case), bus_frame(400, 30)
    panel = result.simulate(400, 30, seed=2)
    assert panel.equals(result.simulate(400, 30, seed=2)) and not panel.equals(
        result.simulate(400, 30, seed=3)
    )
    assert panel["mileage"].mean() == pytest.approx(frame["mileage"].mean(), abs=0.1)
    score = result.score(bus_data(widened(frame), state=WIDE, val_fraction=0.3))
    assert score["rows"] == len(frame) and score["log_likelihood"] == pytest.approx(
        result.loglik / len(frame)
    )


@pytest.mark.slow
def test_ends_and_closed_actions_are_simulated():
    frame = widened(bus_frame(400, 30))
    frame["ends"] = (frame["action"] == "keep") & (np.random.default_rng(1).random(len(frame)) < 0.2)
    frame = frame[frame.groupby("id")["ends"].cumsum() - frame["ends"] == 0]
    frame = frame.assign(may=(frame["weather"] > 0) | (frame["action"] == "keep"))
    data = bus_data(frame, state=["mileage", "weather"], terminal="ends", available={"keep": "may"})
    result = fit(irl.GLADIUS(**MODELS["GLADIUS"]), data)
    panel = result.simulate(1000, 30)
    assert panel.groupby("action")["ends"].mean().tolist() == pytest.approx([0.2, 0], abs=0.04)
    assert panel["may"].mean() == pytest.approx(frame["may"].mean(), abs=0.05)
    assert (panel["action"][~panel["may"]] == "replace").all()
    shares = result.counterfactual().action_shares["baseline"]
    assert shares["replace"] == pytest.approx((panel["action"] == "replace").mean(), abs=0.03)


@pytest.mark.slow
def test_images_answer_by_their_observed_moves():
    result = fit(irl.GLADIUS(**ANCHOR), irl.TransitionDataModule(bus_images(200, 30)))
    changed = BUS.mdp.replace(reward=BUS.mdp.reward + torch.tensor([0, 2]))
    shares = true_path(changed, lambda t: 4 <= t < 6)[0] - true_path(BUS.mdp, lambda t: False)[0]
    path = result.counterfactual(subsidy={"replace": 2}, start=4, duration=2).path
    assert_allclose(path.xs("replace", level=1)["change"], shares, atol=0.04)


@pytest.mark.parametrize("case", ["NFXP", "DeepPQR"])
def test_effects_and_projections_find_the_slope(case):
    result = fitted(case)
    slope = result.effects().loc[("keep", "mileage")]
    line = result.project({"keep": "c + b * mileage - 1"}).loc["keep"]
    for row, truth in ((slope, -1), (line.loc["b"], -1), (line.loc["c"], 1)):
        assert abs(row["estimate"] - truth) <= 3 * row["std_error"] + 1e-6 < 0.5
    assert result.project({"keep": "a + b"})["estimate"].isna().all()
    with pytest.raises(ValueError, match="must be linear"):
        result.project({"keep": "a * b"})


@pytest.mark.slow
def test_the_laws_hold_on_the_careers(real_data):
    men = pd.read_csv(real_data / "careers/careers.csv.gz")
    state = ["age", "schooling", "exp_white_collar", "exp_blue_collar", "exp_military", "last_choice"]
    data = irl.PanelDataModule(men, id="id", time="age", state=state, action="choice")
    result, young = fit(irl.GLADIUS(discount=0.9, anchor_action="home"), data), men[men["age"] == 16]
    assert_allclose(
        result.counterfactual(subsidy={"school": 0}).policy_at(young), result.policy(young), atol=1e-7
    )
    answer = result.counterfactual(subsidy={"school": "0.5 * (schooling >= 12)"}, states=young, periods=8)
    assert answer.value["change"].min() > -1e-9 and answer.value["change"].mean() > 0.1
    seen = (men["choice"] == "school").groupby(men["age"]).mean()[:8]
    assert_allclose(answer.path.xs("school", level=1)["baseline"], seen, atol=0.06)


@pytest.mark.slow
def test_the_laws_hold_on_the_airlines(real_data):
    pairs = pd.concat(map(pd.read_csv, sorted(real_data.glob("airline/*.csv"))), ignore_index=True)
    pairs = pairs[pairs["Segid"] % 4 == 0].assign(carrier=lambda t: "c" + t["CarrID"].astype(str))
    state = ["Dist", "ln2002pssgrdens", "seg_entry_t", "nonstop_comps", "orig_share", "carrier"]
    data = irl.PanelDataModule(
        pairs, id=["CarrID", "Segid"], time="yearq", state=state, action="seg_entry_tplus1"
    )
    result, some = fit(irl.GLADIUS(discount=0.95, anchor_action=0), data), pairs.sample(300, random_state=0)
    assert_allclose(result.counterfactual(subsidy={1: 0}).policy_at(some), result.policy(some), atol=1e-7)
    answer = result.counterfactual(subsidy={1: "0.5 * (1 - seg_entry_t)"}, states=some)
    assert answer.value["change"].min() > -1e-9 and answer.value["change"].mean() > 0
    assert result.counterfactual(ban=1, start=2, duration=1, states=some).value["change"].max() < 1e-9
    assert (answer.simulate(200, 5).groupby("id")[["carrier", "Dist"]].nunique() == 1).all(axis=None)
