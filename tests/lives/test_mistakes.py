"""Mistaken beliefs and present bias, against plans that are solved independently."""

import numpy as np
import pandas as pd
import pytest
import torch

import irl_lightning as irl
from irl_lightning.cli import main
from scripts.benchmarks.lives.people import Operators, Owners, plan, worth
from tests.estimators.problems import fit
from tests.lives.kit import BELIEVED, REAL, is_near, owners_data, owners_fit, workers_fit

WEAR = pd.DataFrame({"wear": range(Owners.size)})


def as_fitted(result):
    """The rewards [T, S, A], the believed moves and the real ones, at the estimates."""
    world = Owners(result.params["p"])
    world.rewards[..., 1] = -result.params["RC"]
    real = np.stack([each.toarray() for each in result.model.grid.transitions.matrices()])
    return world.rewards, world.wearing(world.p), real


def wearing(theta, states, actions):
    """The believed moves of `Owners`, as a user would write them."""
    p, size = theta["p"], len(states)
    chances = (1 - p) ** 2, 2 * p * (1 - p), p**2
    keep = sum(
        each * torch.eye(size)[(torch.arange(size) + k).clamp(max=size - 1)] for k, each in enumerate(chances)
    )
    return torch.stack([keep if action == "keep" else keep[[0] * size] for action in actions])


def test_beliefs_are_estimated_and_tested():
    world, result = owners_fit()
    test = result.rationality()
    assert is_near(result, world.truth) and test.p_value < 1e-6 and test.df == 1
    assert test.parameters.loc["p", "observed"] == pytest.approx(0.5, abs=0.01)
    assert owners_fit(0.5)[1].rationality().p_value > 0.05


def test_the_value_lost_is_that_of_the_policy_under_the_real_moves():
    result = owners_fit()[1]
    rewards, believed, real = as_fitted(result)
    own = plan(rewards, believed)[[0] * len(rewards)]
    assert np.allclose(result.policy(WEAR), own[0])
    expected = worth(plan(rewards, real), rewards, real) - worth(own, rewards, real)
    assert np.allclose(result.value_lost(WEAR), expected) and expected.min() > 0.01


def test_a_counterfactual_corrects_beliefs_or_leaves_them():
    result = owners_fit()[1]
    rewards, _, real = as_fitted(result)
    corrected = result.counterfactual(beliefs="correct")
    assert np.allclose(corrected.policy_at(WEAR), plan(rewards, real)[0])
    assert corrected.depends_on_anchor and "The changes depend on" in repr(corrected)
    faster = Owners().wearing(0.8)
    unaware, aware = (result.counterfactual(transitions=faster, beliefs=each) for each in (None, "correct"))
    assert np.allclose(unaware.policy_at(WEAR), result.policy(WEAR))
    assert np.allclose(aware.policy_at(WEAR), plan(rewards, faster)[0])
    assert unaware.action_shares.loc["replace", "change_lower"] > 0
    with pytest.raises(ValueError, match="Fit again at each discount"):
        result.counterfactual(subsidy={"keep": 1}, discounts=[0.8])


def test_rational_agents_can_be_kept_in_the_dark():
    result = fit(
        irl.NFXP(**Owners.settings | {"parameters": {"RC": 3}}, transitions=REAL), owners_data(0.5, 100)
    )
    answer = result.counterfactual(transitions=Owners().wearing(0.8), beliefs="kept")
    assert np.allclose(answer.policy_at(WEAR), result.policy(WEAR))
    with pytest.raises(ValueError, match="make no mistake"):
        result.value_lost(WEAR)
    with pytest.raises(ValueError, match="no free parameter of beliefs"):
        result.rationality()


def test_a_function_gives_what_formulas_give_and_its_run_loads(tmp_path):
    expected = owners_fit()[1]
    fit(irl.NFXP(**Owners.settings, transitions=REAL, beliefs=wearing), owners_data()).save(tmp_path / "run")
    result = irl.load(tmp_path / "run")
    assert np.allclose(result.params, expected.params) and np.allclose(result.std_errors, expected.std_errors)
    assert result.rationality().statistic == pytest.approx(expected.rationality().statistic, rel=1e-3)
    ours, theirs = (each.counterfactual(subsidy={"replace": 1}).action_shares for each in (result, expected))
    assert np.allclose(ours, theirs, atol=1e-4)


def test_beliefs_that_pass_for_a_reward_are_named():
    # With one step of wear to believe in and a free reward of every state, any p explains the choices.
    table = Owners().panel(200, 0).assign(wear=lambda each: 1 * (each.wear > 5))
    utility = {"keep": "-theta * wear", "replace": "-RC"}
    model = irl.NFXP(
        discount=0.9,
        utility=utility,
        parameters={"theta": 1, "RC": 3, "p": 0.4},
        beliefs=irl.Increments("wear", 2, "replace", ["1 - p", "p"]),
    )
    result = fit(model, irl.PanelDataModule(table, **Owners.columns))
    assert result.std_errors[["theta", "p"]].isna().all()
    assert "theta" in " ".join(result.model.findings["warnings"])
    with pytest.raises(ValueError, match="cannot tell p from the reward"):
        result.rationality()


def test_beliefs_at_their_bound_are_named_and_still_answer():
    slow = irl.Increments("wear", Owners.size, "replace", ["1 - p", "p"])
    result = fit(irl.NFXP(**Owners.settings, transitions=REAL, beliefs=slow), owners_data(0.9))
    assert "a believed chance reaches zero" in " ".join(result.model.findings["warnings"])
    assert result.counterfactual(subsidy={"replace": 1}).action_shares.loc["replace", "change"] > 0
    with pytest.raises(ValueError, match="wrong by their form"):
        result.rationality()
    with pytest.raises((ValueError, irl.dp.ConvergenceError), match="no probabilities"):
        result.counterfactual(parameters={"p": 1.5})


@pytest.mark.slow
def test_beliefs_distort_learned_moves(tmp_path):
    world = Operators(1.0)
    table = world.panel(800, 0)
    fit(irl.NFXP(**world.settings), irl.PanelDataModule(table, **world.columns)).save(tmp_path / "run")
    result, rows = irl.load(tmp_path / "run"), table.head(500)
    assert result.params["gloom"] == pytest.approx(1.0, abs=0.4) and result.rationality().p_value < 0.001
    assert np.abs(result.policy(rows)["keep"] - world.policy[rows["at"], 0]).mean() < 0.02
    fitted = Operators(result.params["gloom"])
    own, best = np.array([fitted.policy] * len(world.rewards)), plan(world.rewards, world.moves)
    lost = worth(best, world.rewards, world.moves) - worth(own, world.rewards, world.moves)
    assert result.value_lost(rows).mean() == pytest.approx(lost[rows["at"]].mean(), rel=0.3)


@pytest.mark.parametrize("naive", [False, True])
def test_present_bias_is_estimated(naive):
    world, result = workers_fit(0.6, naive, True)
    assert is_near(result, world.truth | {"present_bias": 0.6}) and result.std_errors["present_bias"] < 0.2
    assert np.allclose(result.counterfactual(subsidy={"work": 0}).path["change"], 0)
    assert (result.value_lost(world.panel(5, 0).query("age < 28")) > 0).all()


@pytest.mark.parametrize("horizon", [None, 60])
@pytest.mark.parametrize("naive", [False, True])
def test_a_biased_plan_and_its_slopes_are_exact(naive, horizon):
    settings = {"present_bias": 0.6, "naive": naive, "horizon": horizon}
    result = fit(irl.NFXP(**Owners.settings, transitions=REAL, beliefs=BELIEVED, **settings), owners_data())
    rewards, believed, _ = as_fitted(result)
    expected = plan(rewards[:horizon], believed, 0.6, naive)[0]
    assert np.allclose(result.policy(WEAR, period=horizon and 0), expected)
    same = result.counterfactual(subsidy={"keep": 0})
    assert np.allclose(same.policy_at(WEAR), expected)
    check_slopes(result.model)


def test_the_slopes_in_an_estimated_bias_are_exact():
    check_slopes(workers_fit(0.6, False, True)[1].model)


def check_slopes(model):
    agent, theta = model.solution(model.problem(model.grid, model.counts)), model.theta
    steps = 1e-5 * torch.eye(len(theta), dtype=torch.float64)
    numeric = torch.stack(
        [(agent.solve(theta + each) - agent.solve(theta - each)) / 2e-5 for each in steps], 2
    )
    torch.testing.assert_close(agent.optimal_slopes(theta, agent.solve(theta)), numeric, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"beliefs": "pessimistic"}, "beliefs must be an Increments"),
        ({"beliefs": irl.Increments("wear", 20, "replace", ["p", "p"])}, "no probabilities"),
        ({"beliefs": irl.Increments("wear", 9, "replace", ["1 - p", "p"])}, "in 9 states"),
        ({"beliefs": lambda *_: torch.eye(20)}, r"shape \(2, 20, 20\)"),
        ({"parameters": {"RC": 3, "p": 0.4, "q": 1}}, "'q' moves neither"),
        ({"transitions": BELIEVED}, "are for NFXP's `beliefs`"),
        ({"present_bias": 0}, "above 0 and at most 1"),
        ({"naive": True}, "naive is of a present bias"),
    ],
)
def test_mistakes_that_make_no_sense_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        fit(
            irl.NFXP(**Owners.settings | {"transitions": REAL, "beliefs": BELIEVED} | settings),
            owners_data(ids=20),
        )


def test_the_command_line_fits_beliefs_and_corrects_them(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Owners(0.3).panel(500, 0).to_csv("owners.csv")
    moves = "column: wear, n_states: 20, reset_on: replace"
    flags = {f"data.{name}": each for name, each in (Owners.columns | {"path": "owners.csv"}).items()}
    flags |= {f"model.{name}": each for name, each in Owners.settings.items()}
    flags["model.transitions"] = f"{{Increments: {{{moves}}}}}"
    flags["model.beliefs"] = f"{{Increments: {{{moves}, probabilities: {Owners.formulas}}}}}"
    main(["fit", "--model=NFXP", "--out=run", *(f"--{name}={each}" for name, each in flags.items())])
    assert np.allclose(irl.load("run").params, owners_fit()[1].params)
    main(["counterfactual", "run", "--beliefs", "correct"])
    assert "beliefs are corrected" in capsys.readouterr().out
