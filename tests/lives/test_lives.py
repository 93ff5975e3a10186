"""Finite lives: the grid that laws reach, the time in formulas, and horizons for every estimator."""

import inspect

import numpy as np
import pandas as pd
import pytest
import torch

import irl_lightning as irl
from irl_lightning.dp import Sparse, soft_fixed_point
from scripts.benchmarks.lives.people import DISCOUNT, Graduates, Workers
from tests.estimators.problems import first_only, fit, shorten
from tests.lives.kit import workers_data, workers_fit

WORLD = Workers()
CHOICES = {
    "discount": DISCOUNT,
    "horizon": WORLD.horizon,
    "utility": {"home": "0", "work": "a * exp(0.12 * exper + 0.5 * boom) - cost - tiring * (age - 20)"},
    "parameters": {"a": 0.5, "cost": 1.0, "tiring": 0.0},
}
TRUTH = pd.Series({"a": np.exp(0.045), "cost": 2.5, "tiring": 0.05})


def test_the_grid_holds_the_states_that_can_be_reached_and_no_others():
    grid = workers_fit()[1].model.grid
    found = {tuple(row) for row in grid.schema.decode(grid.states)[["age", "exper", "boom"]].to_numpy()}
    assert found == {(20 + t, exper, boom) for t in range(12) for exper in range(t + 1) for boom in (0, 1)}


def test_laws_move_an_action_that_no_row_follows_and_an_exit_ends_a_life():
    table = pd.DataFrame({"id": [0, 0, 1, 1], "t": [0, 1] * 2, "exper": [0, 1] * 2})
    table["action"] = ["work", "home", "work", "quit"]
    columns = {"id": "id", "time": "t", "state": "exper", "action": "action", "terminal": "gone"}
    data = irl.PanelDataModule(table.assign(gone=table.action == "quit"), **columns, laws=Workers.laws)
    model = irl.NFXP(
        discount=0.9, horizon=4, utility={"work": "c", "home": 0, "quit": 0}, parameters={"c": 0}
    )
    grid = fit(model, data).model.grid
    assert len(grid) == 1 + 2 + 3 + 4 and grid.schema.actions == ("home", "quit", "work")
    assert grid.transitions.row_sums()[0].tolist() == [1, 0, 1]


def test_one_pass_gives_what_iteration_gives():
    layered = workers_fit()[1].model.grid.transitions
    plain, generator = Sparse(layered.matrices()), torch.Generator().manual_seed(0)
    reward = torch.randn(layered.n_states, 2, generator=generator, dtype=torch.float64)
    ours, theirs = (soft_fixed_point(each, reward, DISCOUNT).q for each in (layered, plain))
    torch.testing.assert_close(ours, theirs)
    ours, theirs = (each.resolvent(reward.softmax(1), DISCOUNT) for each in (layered, plain))
    torch.testing.assert_close(ours.solve(reward), theirs.solve(reward))
    torch.testing.assert_close(ours.solve_transposed(reward), theirs.solve_transposed(reward))


def test_the_policy_is_the_true_one_at_every_age():
    world, result = workers_fit()
    table = world.panel(50, 1)
    assert np.allclose(result.policy(table)["work"], world.policies[table.t, table["at"], 1], atol=0.03)
    third = table[table.t == 3]
    assert result.policy(third.drop(columns="age"), period=3).equals(result.policy(third))
    with pytest.raises(ValueError, match="the answer depends on 'age'"):
        result.policy(third.drop(columns="age"))


def test_a_life_is_compared_with_a_model_that_has_none():
    blind = {"horizon": None, "utility": {"home": "0", "work": "a * exper - cost + tiring * boom"}}
    models = {"life": irl.NFXP(**CHOICES), "blind": irl.NFXP(**CHOICES | blind)}
    table = irl.compare(models, workers_data(WORLD.panel(1000, 0)), enable_progress_bar=False).table
    assert table.index[0] == "life" and table.loc["blind", "gap"] > 2 * table.loc["blind", "gap_std_error"]


@pytest.mark.parametrize(
    "name",
    first_only(
        ["CCP", "NPL", "MPEC", "UFXP", "SEES", "NNES", "MaxCausalEntropy", "AIRL", "TDCCP", "BayesianIRL"]
    ),
)
def test_structural_estimators_take_a_horizon(name):
    result = fit(getattr(irl, name)(**CHOICES), workers_data(WORLD.panel(2000, 0)))
    assert result.params.tolist() == pytest.approx(TRUTH.tolist(), rel=0.25, abs=0.03)


@pytest.mark.parametrize("name", first_only(["GLADIUS", "DeepPQR", "IQLearn", "MLIRL", "SAmQ", "MaxMargin"]))
def test_other_estimators_store_their_horizon(name, monkeypatch, tmp_path):
    shorten(monkeypatch)
    table, kind = WORLD.panel(100, 0), getattr(irl, name)
    offered = {"anchor_action": "home"} | (CHOICES if name in ("SAmQ", "MaxMargin") else {})
    settings = {key: each for key, each in offered.items() if key in inspect.signature(kind).parameters}
    result = fit(kind(**settings | {"discount": DISCOUNT, "horizon": 12}), workers_data(table))
    result.save(tmp_path / "run")
    assert np.allclose(irl.load(tmp_path / "run").reward(table), result.reward(table))
    assert result.model.schema.state[-1] == "age"


@pytest.mark.slow
def test_a_neural_reward_is_right_to_the_end_of_life():
    world = Graduates(0)
    (test, truth), data = world.panel(300), irl.PanelDataModule(world.panel(2500)[0], **world.columns)
    result = fit(irl.GLADIUS(discount=DISCOUNT, anchor_action=0, horizon=20), data)
    assert np.mean((result.reward(test).to_numpy() - truth)[:, 1:] ** 2) ** 0.5 < 0.25 * truth[:, 1:].std()
    last = test[test.age == 35]
    odds = np.log(result.policy(last))
    assert np.abs(result.reward(last) - odds.sub(odds[0], axis=0)).mean(axis=None) < 0.1
    assert (result.simulate(20, 50).groupby("id").age.max() == 35).all()
    paid = result.counterfactual(subsidy={1: 0.3}, periods=22)
    assert paid.means.loc[(19, "school"), "change_lower"] > 0 and paid.mean_value["change"] > 0


def test_data_that_end_early_say_what_is_not_identified(monkeypatch):
    shorten(monkeypatch)
    young = workers_data(WORLD.panel(300, 0).query("age < 26"))
    summary = " ".join(str(fit(irl.NFXP(**CHOICES), young).summary()).split())
    assert "The data end where age is 25, and life where it is 31" in summary and "extrapolation" in summary
    neural = fit(irl.GLADIUS(discount=DISCOUNT, anchor_action="home", horizon=12), young)
    assert "What the later periods are worth is not identified" in " ".join(neural.model.findings["warnings"])


def test_an_age_that_runs_off_the_data_is_named(monkeypatch):
    shorten(monkeypatch)
    data = irl.PanelDataModule(
        WORLD.panel(100, 0), **WORLD.columns | {"state": ["exper", "age"], "time": "t"}
    )
    result = fit(irl.GLADIUS(discount=DISCOUNT, anchor_action="home"), data)
    assert "'age' rises in every move" in " ".join(result.model.findings["warnings"])


def test_laws_that_a_grid_does_not_follow_are_named():
    settings = {"horizon": None, "utility": {"home": "0", "work": "a * exper - cost + tiring * boom"}}
    result = fit(irl.NFXP(**CHOICES | settings), workers_data(WORLD.panel(100, 0)))
    assert "may break the `laws`" in " ".join(result.model.findings["warnings"])


def test_a_counterfactual_keeps_the_laws():
    world, result = workers_fit()
    same, paid = (result.counterfactual(subsidy={"work": each}, periods=12) for each in (0, 0.5))
    assert np.allclose(same.path["change"], 0) and (paid.path.xs("work", level="action")["change"] > 0).all()
    exper, shares = paid.means.xs("exper", level="column"), paid.path.xs("work", level="action")
    assert np.allclose(exper["counterfactual"].diff()[1:], shares["counterfactual"][:-1])
    observed = world.panel(2000, 0).groupby("t")["action"].agg(lambda each: (each == "work").mean())
    assert np.allclose(shares["baseline"], observed, atol=0.04)
    assert result.score(workers_data(world.panel(100, 1)))["log_likelihood"] > np.log(0.5)


@pytest.mark.parametrize(
    ("settings", "options", "message"),
    [
        ({"horizon": 5}, {}, "span 12 periods, more than horizon=5"),
        ({"horizon": 0}, {}, "whole number of periods"),
        ({}, {"laws": {"exper": "exper + 1"}}, "exper"),
        ({"errors": "corrected"}, {}, "Use 'bootstrap'"),
    ],
)
def test_a_life_that_does_not_fit_is_refused(settings, options, message):
    with pytest.raises(ValueError, match=message):
        fit(irl.NFXP(**CHOICES | settings), workers_data(WORLD.panel(50, 0), **options))
