"""NNES and SEES with transitions="learned": on the data's own states, without a grid."""

import numpy as np
import pandas as pd
import pytest
import torch

import irl_lightning as irl
from irl_lightning.dp import soft_value
from irl_lightning.finite.learned import LearnedFit
from irl_lightning.finite.sampled import RegressedMoves, SampledProblem
from irl_lightning.inference.abilities import on_grid
from irl_lightning.nets.utility import Utility

DISCOUNT, TRUTH = 0.9, pd.Series({"cost": 0.6, "RC": 3.0})
UTILITY = {"keep": "-cost * wear", "replace": "-RC", "scrap": -9}
COLUMNS = {"id": "id", "time": "t", "state": ["wear"], "action": "action", "terminal": "done"}
COLUMNS |= {"available": {"replace": "worn"}}
WORN, NEW_STATES = 1.0, pd.DataFrame({"wear": [1.234, 2.345, 3.456], "worn": True})


def true_q(wear):
    """A machine may be replaced only once it is worn. Scrapping it ends the episode."""
    axis, steps = np.linspace(0, 15, 601), (np.arange(40) + 0.5) / 40

    def q(at, value):
        later = DISCOUNT * np.interp(np.append(at, 0)[:, None] + steps, axis, value).mean(1)
        renew = np.where(at >= WORN, later[-1] - TRUTH["RC"], -np.inf)
        return np.stack([later[:-1] - TRUTH["cost"] * at, renew, np.full_like(at, UTILITY["scrap"])], 1)

    value = np.zeros_like(axis)
    for _ in range(100):
        value = np.logaddexp.reduce(q(axis, value), 1)
    return q(np.asarray(wear), value)


def machines(n_ids, seed=0):
    rng, parts, axis = np.random.default_rng(seed), [], np.linspace(0, 15, 3001)
    ids, wear, table = np.arange(n_ids), rng.uniform(0, 4, n_ids), true_q(axis)
    for t in range(15):
        q = table[(wear / axis[1]).astype(int)]
        action = np.array(list(UTILITY))[(q + rng.gumbel(size=q.shape)).argmax(1)]
        done = action == "scrap"
        rows = {"id": ids, "t": t, "wear": wear, "worn": wear >= WORN, "action": action, "done": done}
        parts.append(pd.DataFrame(rows))
        ids, wear = ids[~done], (wear * (action == "keep") + rng.random(len(ids)))[~done]
    return pd.concat(parts, ignore_index=True)


def model(name="SEES", **settings):
    usual = {"discount": DISCOUNT, "utility": UTILITY, "parameters": dict.fromkeys(TRUTH.index, 0.0)}
    return getattr(irl, name)(**usual | {"transitions": "learned"} | settings)


def fit(estimator, panel, **columns):
    data = irl.PanelDataModule(panel, **COLUMNS | columns)
    return irl.fit(
        estimator, data, logger=False, enable_checkpointing=False, enable_progress_bar=False, seed=0
    )


@pytest.fixture(scope="module")
def panel():
    return machines(300)


@pytest.fixture(scope="module")
def result(panel):
    return fit(model(sieve=6), panel)


def check_recovery(result):
    assert result.converged and not on_grid(result.model)
    assert ((result.params - TRUTH).abs() < 3 * result.std_errors).all()
    assert (result.std_errors < 0.1 * TRUTH).all()
    q = result.q(NEW_STATES)[list(UTILITY)].to_numpy()
    np.testing.assert_allclose(q, true_q(NEW_STATES["wear"]), atol=0.35)
    np.testing.assert_allclose(q[:, 2], UTILITY["scrap"])  # nothing follows an end


def test_sees_recovers_the_parameters_and_q_with_ends_and_closed_actions(result):
    check_recovery(result)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"first_stage": "network"}, {"network": irl.nets.MLP([16])}])
def test_so_does_nnes(panel, settings):
    check_recovery(fit(model("NNES", **settings), panel))


def test_a_saved_fit_predicts_the_same(result, tmp_path):
    result.save(tmp_path / "run")
    loaded = irl.load(tmp_path / "run")
    pd.testing.assert_frame_equal(loaded.q(NEW_STATES), result.q(NEW_STATES))
    pd.testing.assert_series_equal(loaded.std_errors, result.std_errors)
    assert "learned moves" in str(loaded.summary())


@pytest.fixture(scope="module")
def regression(panel):
    """A function from the rows' weights to a small problem, and those rows."""
    data = irl.PanelDataModule(panel[panel["id"] < 30], **COLUMNS)
    data.setup("fit")
    rows, utility = data.rows, Utility(UTILITY, dict(TRUTH), data.schema)
    basis = (rows.states / 3) ** torch.arange(3)

    def problem(weight):
        weighted = type(rows)(**vars(rows) | {"weight": weight})
        moves = RegressedMoves.fit(basis, weighted, torch.zeros(3, dtype=torch.float64))
        return SampledProblem(utility, rows.states, rows.available, rows.counts(), moves, DISCOUNT, 1.0)

    return problem, rows


def test_the_solution_meets_the_bellman_equation_of_a_plain_regression(regression):
    make, rows = regression
    problem, theta = make(rows.weight), torch.tensor(TRUTH.to_numpy())
    q = problem.solve(theta)
    later = (soft_value(q, rows.available, 1.0)[rows.next_index] * rows.continues).numpy()
    wear = rows.states[:, 0].numpy()
    for action in range(3):
        own = ((rows.action == action) & rows.has_next).numpy()
        expected = np.polyval(np.polyfit(wear[rows.index[own]], later[own], 2), wear)
        np.testing.assert_allclose((q - problem.reward(theta))[:, action], DISCOUNT * expected, atol=1e-4)


def test_a_rows_influence_is_what_its_weight_does_to_the_expected_score(regression):
    make, rows = regression
    problem, theta = make(rows.weight), torch.tensor(TRUTH.to_numpy())
    optimal = problem.under(problem.log_policy(problem.solve(theta)))
    slopes = optimal.slopes(theta)
    score = slopes - optimal.policy[:, None] @ slopes
    influence = problem.transitions.influence(rows, optimal.transition_weight(score), problem.guess)

    def summed(weight):
        policy = problem.log_policy(make(weight).under(optimal.policy.log()).q(theta)).exp()
        return -((problem.counts.sum(1, keepdim=True) * policy)[..., None] * score).sum((0, 1))

    change = 1e-5 * torch.randn(len(rows), dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    difference = (summed(rows.weight + change) - summed(rows.weight - change)) / 2
    torch.testing.assert_close(change @ influence, difference, rtol=1e-2, atol=0.0)


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("NFXP", {}, "NNES or SEES.*MLIRL or TDCCP"),
        ("UFXP", {}, "NNES or SEES"),
        ("NNES", {"bins": {"wear": 5}}, "Leave bins out"),
        ("NNES", {"first_stage": "frequency"}, "needs a grid"),
        ("SEES", {"sieve": "table"}, "needs a grid"),
    ],
)
def test_what_needs_a_grid_is_refused(name, settings, message):
    with pytest.raises(ValueError, match=message):
        model(name, **settings)


def test_an_action_whose_outcome_is_never_seen_is_refused(panel):
    with pytest.raises(ValueError, match=r"No row shows what follows.*scrap.*terminal"):
        fit(model(), panel, terminal=None)


@pytest.mark.slow
def test_the_errors_agree_with_a_bootstrap_that_learns_the_moves_again(panel):
    result = fit(model(sieve=4, errors="bootstrap", draws=30), panel)
    for kind in ("bhhh", "hessian", "corrected"):
        np.testing.assert_allclose(np.diag(result.cov_params(kind)) ** 0.5, result.std_errors, rtol=0.35)


@pytest.mark.slow
def test_it_exports_and_answers_a_counterfactual(result, tmp_path):
    result.export(tmp_path / "reward.csv", states=NEW_STATES)
    assert len(pd.read_csv(tmp_path / "reward.csv")) == len(NEW_STATES)
    shares = result.counterfactual(parameters={"RC": 1.5}).action_shares
    assert shares.loc["replace", "counterfactual"] > 1.2 * shares.loc["replace", "baseline"]


@pytest.mark.slow
def test_every_kind_of_error_allows_for_the_learned_moves(panel, result, monkeypatch):
    influence = RegressedMoves.influence
    monkeypatch.setattr(RegressedMoves, "influence", lambda *given: 0 * influence(*given))
    known = fit(model(sieve=6), panel)
    for kind in ("bhhh", "hessian", "cluster", "corrected"):
        assert result.cov_params(kind).loc["cost", "cost"] > 1.02 * known.cov_params(kind).loc["cost", "cost"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Noise in the learned moves")
def test_the_bias_of_noisy_moves_is_taken_out(monkeypatch):
    env, measure, biases, estimates = irl.envs.large_problem("named", 1), LearnedFit._bias, [], []
    monkeypatch.setattr(LearnedFit, "_bias", lambda *given: biases.append(measure(*given)) or biases[-1])
    truth = pd.Series(env.parameters).drop("bend")
    settings = {"discount": env.discount, "utility": env.utility, "fixed": {"bend": env.parameters["bend"]}}
    for seed in range(3):
        sees = model(parameters=dict.fromkeys(truth.index, 0.0), **settings)
        columns = {"terminal": None, "available": None} | env.columns
        estimates.append(fit(sees, env.simulate(300, 20, seed), **columns).params)
    corrected = pd.DataFrame(estimates).mean() / truth - 1
    raw = corrected + torch.stack(biases).mean(0).numpy() / truth
    assert raw.mean() < -0.1 and abs(corrected.mean()) < 0.6 * abs(raw.mean())
