"""The range of a counterfactual over other anchor rewards and discounts, and the laws that it obeys."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

import irl_lightning as irl
from irl_lightning.cli import main
from tests.estimators.problems import ANCHOR, UTILITY, bus_data, bus_frame, bus_images, fit
from tests.inference.test_what_if import BUS, SLOWER, WIDE, fitted, small, states, widened  # noqa: F401
from tests.inference.test_what_if_forms import CONTROL, regulator

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
slow = pytest.mark.slow
ANCHORED = ["DeepPQR", pytest.param("GLADIUS wide", marks=slow)]
DOUBTED = "-5 - 0.5 * mileage"
OTHERS = {"anchor_rewards": [-5, DOUBTED], "discounts": [0.8, 0.95], "periods": 4}
FASTER = {"laws": {"mileage": "1 + min(mileage, 19) * (action == 'keep')"}}


@cache
def tabular(**settings):
    model = irl.DeepPQR(**ANCHOR | {"q": "tabular", "shrink": False} | settings)
    return fit(model, bus_data(bus_frame(400, 30)))


def width(answer):
    return answer.range["highest"] - answer.range["lowest"]


@pytest.mark.parametrize("case", ANCHORED)
def test_the_fitted_anchor_and_discount_give_the_plain_answer(case):
    answer = fitted(case).counterfactual(**FASTER, **OTHERS)
    table = answer.range
    assert answer.depends_on_anchor and "The changes depend on the anchor." in answer._notes
    assert list(answer.cases) == [(-5, 0.8), (-5, 0.95), (DOUBTED, 0.8), (DOUBTED, 0.95)]
    assert_allclose(table["anchor_reward=-5, discount=0.95"], table["change"], atol=1e-9)
    assert_allclose(table.loc["path", "change"], answer.path["change"], atol=1e-6)
    assert_allclose(table.loc["mean_value", "change"], answer.mean_value["change"], atol=1e-6)
    assert_allclose(table["lowest"], table.iloc[:, 3:].min(axis=1))
    assert_allclose(table["highest"], table.iloc[:, 3:].max(axis=1))
    assert width(answer)["path"].max() > 0.005


@pytest.mark.parametrize("case", [*ANCHORED, "NFXP", "IQLearn", pytest.param("TDCCP", marks=slow)])
def test_no_change_gives_the_fit_under_every_assumption(case):
    result, table = fitted(case), states()
    others = OTHERS if case in ("DeepPQR", "GLADIUS wide") else {}
    answer = result.counterfactual(subsidy={"replace": 0}, **others | {"discounts": [0, 0.99], "periods": 2})
    assert_allclose(answer.range, 0, atol=1e-6)
    for each in answer.cases.values():
        assert_allclose(each.policy_at(table), result.policy(table), atol=1e-6)


@pytest.mark.parametrize("case", ANCHORED)
def test_a_subsidy_and_a_ban_have_no_range_over_anchors_but_have_one_over_discounts(case):
    change = {"subsidy": {"replace": 1}, "ban": "replace", "start": 1, "duration": 2, "periods": 4}
    for kept in ("subsidy", "ban"):
        own = {key: value for key, value in change.items() if key == kept or key not in ("subsidy", "ban")}
        answer = fitted(case).counterfactual(**own, anchor_rewards=[3, DOUBTED])
        assert not answer.depends_on_anchor
        assert width(answer).max() < 1e-8 and answer.range.loc["path", "change"].abs().max() > 0.02
    assert width(fitted(case).counterfactual(**own, discounts=[0.5, 0.95]))["path"].max() > 0.005


@pytest.mark.parametrize(
    "change", [FASTER | {"subsidy": {"keep": 0.5}}, {"shift": {"mileage": "mileage + 3"}}]
)
def test_on_a_grid_each_case_is_the_answer_of_a_refit(change):
    answer = tabular(scale=2.0).counterfactual(**change, anchor_rewards=DOUBTED, discounts=0.8, periods=4)
    refit = tabular(scale=2.0, anchor_reward=DOUBTED, discount=0.8).counterfactual(**change, periods=4)
    found, common = answer.range["lowest"], slice(0, 7)  # the values of rare states lean on a prior
    assert_allclose(found["path"], refit.path["change"], atol=1e-4)
    assert_allclose(found["action_shares"], refit.action_shares["change"], atol=1e-4)
    assert_allclose(found["cost"], refit.cost["change"], atol=1e-4)
    assert_allclose(found["start_value"], refit.by("mileage")["change"], atol=1e-3)
    assert_allclose(answer.cases[DOUBTED, 0.8].value[common], refit.value[common], atol=1e-2)
    assert (found - answer.range["change"])["start_value"].abs().min() > 0.3


@pytest.mark.parametrize("case", ANCHORED)
def test_a_shift_moves_choices_alike_under_every_anchor_but_not_values(case):
    answer = fitted(case).counterfactual(
        shift={"mileage": "mileage + 3"}, anchor_rewards=[-5, DOUBTED], periods=2
    )
    assert answer.depends_on_anchor and width(answer)["path"].max() < 1e-9
    # Replacing leads to the same states from everywhere, so the anchor's slope is all that V gains.
    assert_allclose(width(answer)["start_value"], 1.5, atol=0.05)


@slow
@pytest.mark.parametrize("case", ["DeepPQR", "GLADIUS wide"])
def test_new_dynamics_under_another_anchor_and_discount_have_the_true_effect(case):
    other = irl.envs.Bus()
    other.mdp = BUS.mdp.replace(transitions=SLOWER)
    moves = bus_data(widened(other.simulate(400, 30, 1)), state=WIDE if "wide" in case else "mileage")
    answer = fitted(case).counterfactual(
        transitions=moves, anchor_rewards=["-5 - 2 * mileage"], discounts=[0.8], periods=6
    )
    solved, old = irl.solve(BUS.mdp), BUS.mdp.transitions
    log_policy, known = solved.policy.log(), -5 - 2 * torch.arange(1.0, 21).double()
    anchor = torch.eye(2, dtype=torch.float64)[[1] * 20]
    value = old.resolvent(anchor, 0.8).solve(known - log_policy[:, 1])
    changed = other.mdp.replace(reward=value[:, None] + log_policy - 0.8 * old.expect(value), discount=0.8)

    def shares(policy, transitions):
        mass = torch.eye(20, dtype=torch.float64)[0]
        for _ in range(6):
            yield float(mass @ policy[:, 1])
            mass = transitions.push(mass[:, None] * policy)

    truth = np.subtract(
        list(shares(irl.solve(changed).policy, changed.transitions)), list(shares(solved.policy, old))
    )
    found = answer.range.loc["path"].xs("replace", level="name")
    error, plain = (np.abs(found[column] - truth).max() for column in ("lowest", "change"))
    assert error < 0.1 * np.abs(truth).max() and plain > 4 * error, (error, plain)


@pytest.mark.parametrize("horizon", [None, pytest.param(30, marks=slow)])
def test_a_utilitys_subsidy_at_another_discount_holds_the_fitted_policy(horizon):
    result = fit(irl.NFXP(**UTILITY, transitions=BUS.mdp, horizon=horizon), bus_data(bus_frame(400, 30)))
    table, paid = BUS.mdp.states, torch.tensor([0.0, 1.0])
    case = result.counterfactual(subsidy={"replace": 1}, discounts=[0.7], periods=2).cases[None, 0.7]
    gain = torch.zeros(20, dtype=torch.float64)
    for period in reversed(range(horizon or 100)):
        policy = torch.tensor(result.policy(table, period if horizon else None).to_numpy())
        q = policy.log() + paid + 0.7 * BUS.mdp.transitions.expect(gain)
        gain = q.logsumexp(1)
    assert_allclose(case.policy_at(table), q.softmax(1), atol=1e-7)


@pytest.mark.parametrize(
    ("case", "arguments", "message"),
    [
        ("NFXP", {"anchor_rewards": [0]}, "no anchor pins this NFXP"),
        ("IQLearn", {"anchor_rewards": [0]}, "no anchor pins this IQLearn"),
        ("NFXP", {"discounts": [0.9], "transitions": SLOWER}, "takes another fit"),
        ("NFXP", {"discounts": [0.9], "parameters": {"RC": 1}}, "takes another fit"),
        ("Logit", {"discounts": [0.9]}, "does not look ahead"),
        ("DeepPQR", {"discounts": [1]}, "below 1"),
        ("DeepPQR", {"discounts": []}, "one value or more"),
        ("DeepPQR", {"anchor_rewards": {"replace": 0}}, "one value or more"),
        ("DeepPQR", {"anchor_rewards": [None]}, "a number or a formula"),
        ("DeepPQR", {"anchor_rewards": ["milage"]}, "mileage"),
        ("DeepPQR", {"anchor_rewards": ["log(mileage - 3)"]}, "anchor_rewards` is not finite at"),
        ("DeepPQR", {}, "Pass anchor_rewards or discounts"),
    ],
)
def test_a_range_that_cannot_be_given_is_refused(case, arguments, message):
    with pytest.raises(ValueError, match=message):
        _ = fitted(case).counterfactual(**arguments).range


def test_the_command_line_prints_and_writes_the_range(tmp_path, capsys):
    fitted("DeepPQR").save(tmp_path / "run")
    command = ["counterfactual", str(tmp_path / "run"), "--subsidy", "{replace: 1}", "--periods", "4"]
    others = ["--anchor-rewards", "-5", DOUBTED, "--discounts", "0.8", "0.95"]
    main([*command, *others, "--range-out", str(tmp_path / "range.parquet")])
    table, printed = pd.read_parquet(tmp_path / "range.parquet"), capsys.readouterr().out
    expected = fitted("DeepPQR").counterfactual(subsidy={"replace": 1}, **OTHERS).range
    assert_allclose(table[expected.columns], expected, atol=1e-6)
    assert "{:.4g} to {:.4g}".format(*expected.loc["cost", ["lowest", "highest"]].iloc[0]) in printed
    assert "do not depend on the anchor" in " ".join(printed.split())


@slow
def test_continuous_actions_have_a_range():
    result, rewards = regulator()[0], [CONTROL.anchor_reward, f"{CONTROL.anchor_reward} + x1"]
    table = result.counterfactual(laws={"x1": "0.5 * x1"}, anchor_rewards=rewards, periods=2).range
    assert_allclose(table.iloc[:, 3], table["change"], atol=1e-9)
    assert (table["highest"] - table["lowest"])["path"].max() > 0.05


@slow
def test_images_have_a_range():
    result = fit(irl.DeepPQR(**ANCHOR), irl.TransitionDataModule(bus_images(40, 30)), max_steps=60)
    answer = result.counterfactual(subsidy={"replace": 1}, anchor_rewards=[0, 3], discounts=[0.5, 0.95])
    table = answer.range
    assert_allclose(table["anchor_reward=3, discount=0.95"], table["change"], atol=1e-6)
    assert width(answer)["mean_value"].min() > 0.1


@slow
def test_a_mixtures_range_pools_its_types():
    result = fit(irl.Mixture(irl.DeepPQR(**ANCHOR, q="linear"), types=2), bus_data())
    answer = result.counterfactual(**FASTER, **OTHERS | {"discounts": iter([0.95])})
    gains = [each.range.loc["start_value"].iloc[0, 3:] for each in answer.types]
    assert answer.depends_on_anchor and width(answer)["start_value"].min() > 0.01
    assert_allclose(answer.range.loc["start_value"].iloc[0, 3:], result.shares.to_numpy() @ gains)
    assert_allclose(answer.cases[-5, 0.95].path, answer.path, atol=1e-6)
