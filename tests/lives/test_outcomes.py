"""Observed payoffs in the likelihood, alone and in a mixture."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import irl_lightning as irl
from scripts.benchmarks.lives.people import Workers
from tests.estimators.problems import fit
from tests.lives.kit import is_near, workers_data, workers_fit


def test_wages_and_choices_give_the_parameters_together():
    world, result = workers_fit()
    assert is_near(result, world.truth) and result.std_errors["money"] < 0.1
    table, p = world.panel(2000, 0), result.params
    choices = np.log(result.policy(table, actions=table.action)).sum()
    wages = norm.logpdf(np.log(table.wage), p.w0 + p.w1 * table.exper + p.w2 * table.boom, p.wage_sd)
    assert result.model.findings["loglik"] == pytest.approx(choices + np.nansum(wages))
    assert "shock is taken to be normal" in " ".join(str(result.summary()).split())


def test_an_outcome_in_levels_that_the_utility_ignores_is_least_squares():
    table = Workers().panel(300, 0)
    table.loc[::7, "wage"] = np.nan
    settings = {"utility": {"home": "0", "work": "c"}, "parameters": {"c": 0, "w0": 0, "w1": 0}}
    model = irl.NFXP(**Workers.settings | settings | {"outcomes": {"wage": {"work": "w0 + w1 * exper"}}})
    seen = table.dropna()
    assert fit(model, workers_data(table)).params[["w1", "w0"]].tolist() == pytest.approx(
        np.polyfit(seen.exper, seen.wage, 1), rel=1e-4
    )


def test_subsidies_and_values_come_in_money():
    result = workers_fit()[1]
    worth = result.params["money"]
    money = result.counterfactual(subsidy={"work": 0.5}, money="money")
    utils = result.counterfactual(subsidy={"work": 0.5 * worth})
    assert np.allclose(money.path["change"], utils.path["change"])
    assert money.mean_value["change"] * worth == pytest.approx(utils.mean_value["change"])
    assert money.cost["change"] * worth == pytest.approx(utils.cost["change"])
    with pytest.raises(ValueError, match="utility of a unit of money"):
        result.counterfactual(subsidy={"work": 0.5}, money="wealth")


def test_the_path_of_wages_is_that_of_the_data_and_of_a_simulation(tmp_path):
    world, result = workers_fit()
    result.save(tmp_path / "run")
    answer = irl.load(tmp_path / "run").counterfactual(subsidy={"work": 1.0}, periods=12)
    wages = answer.outcomes.xs("wage", level="outcome")
    assert np.allclose(wages["baseline"], world.panel(2000, 0).groupby("t").wage.mean(), rtol=0.06)
    assert wages["change_lower"].iloc[-1] > 0
    table = answer.simulate(10_000)
    assert np.allclose(wages["counterfactual"], table.groupby("age").wage.mean(), rtol=0.03)
    assert table.wage.notna().equals(table.action == "work")


@pytest.mark.slow
def test_wages_tell_types_apart(tmp_path):
    low, high = Workers(w0=-0.3).panel(700, 0), Workers(w0=0.3).panel(300, 1)
    data = workers_data(pd.concat([low, high.assign(id=high.id + 700)]))
    result = fit(irl.Mixture(irl.NFXP(**Workers.settings), by_type=["w0"], starts=3), data)
    assert is_near(result, {"w0[1]": -0.3, "w0[2]": 0.3, "w1": 0.12, "wage_sd": 0.3, "money": 1})
    assert result.shares[1] == pytest.approx(0.7, abs=0.03)
    result.save(tmp_path / "run")
    answer = irl.load(tmp_path / "run").counterfactual(subsidy={"work": 0.5}, money="money", periods=12)
    wages = answer.outcomes.xs("wage", level="outcome")
    assert np.allclose(wages["baseline"], pd.concat([low, high]).groupby("t").wage.mean(), rtol=0.08)
    assert (wages["baseline_lower"] < wages["baseline_upper"]).all()


def test_a_bootstrap_resamples_the_wages_too():
    data = workers_data(Workers().panel(200, 0))
    result = fit(irl.NFXP(**Workers.settings, errors="bootstrap", draws=20), data)
    ratio = result.std_errors["w1"] / result.cov_params("hessian").loc["w1", "w1"] ** 0.5
    assert 0.5 < ratio < 2


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        ({"wage": 1.0}, {}, "has values under the action 'home'"),
        ({"wage": lambda table: table.wage - 1}, {}, "positive ones"),
        ({"wage": "high"}, {}, "wage"),
        ({}, {"outcomes": {"log(pay)": {"work": "w0 + w1 + w2"}}}, "pay"),
        ({}, {"outcomes": {"wage": "w0"}}, "a formula by action"),
        ({}, {"utility": {"home": "wage", "work": "money + cost + tiring"}}, "no formula for that action"),
    ],
)
def test_outcomes_that_do_not_fit_are_refused(change, settings, message):
    with pytest.raises(ValueError, match=message):
        fit(irl.NFXP(**Workers.settings | settings), workers_data(Workers().panel(30, 0).assign(**change)))


def test_a_wage_among_the_states_is_pointed_to_outcomes():
    with pytest.raises(ValueError, match="give it to NFXP's `outcomes`"):
        workers_data(Workers().panel(30, 0), state=["exper", "wage"])
