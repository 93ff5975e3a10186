"""Max-margin: its objective alone, the value of its policies, and what it admits to."""

import numpy as np
import pandas as pd
import pytest
import torch

import irl_lightning as irl
from irl_lightning.estimators.planning.max_margin import MaxMargin, max_margin, nearest_mixture, widest_margin
from tests.estimators.problems import UTILITY, Population, bus_data, bus_frame, fit

CORNERS = torch.tensor([[1.0, 1.0], [1.0, -1.0], [-1.0, 1.0], [-1.0, -1.0]], dtype=torch.float64)


def test_the_widest_margin_balances_the_rivals_whatever_the_units():
    # With w₁ + w₂ = 1, min(w₁, 3w₂) peaks at w₁ = 3/4.
    leads = torch.tensor([[1.0, 1.0], [1.0, 0.0], [0.0, 3.0]], dtype=torch.float64)
    for units in (torch.ones(2), torch.tensor([100.0, 0.5])):
        direction, margin = widest_margin(leads * units)
        np.testing.assert_allclose(direction * units, [0.75, 0.25])
        assert margin == pytest.approx(0.75)


def test_an_expert_who_errs_gets_the_face_that_lies_ahead_and_a_mixture_that_matches():
    expert, leads = torch.tensor([0.8, 0.2], dtype=torch.float64), []

    def lead_over_best(w):
        leads.append(expert - CORNERS[(CORNERS @ w).argmax()])
        return leads[-1]

    found = max_margin(expert, lead_over_best)
    np.testing.assert_allclose(found.directions[-1], [1.25, 0.0], atol=1e-8)
    assert found.converged and found.margin == pytest.approx(-0.25)
    np.testing.assert_allclose(found.shares @ torch.stack([expert, *leads]), 0.0, atol=1e-9)


def test_the_nearest_mixture_of_policies_that_cannot_match():
    leads = torch.tensor([[1.0, 3.0], [1.0, -1.0], [5.0, 0.0]], dtype=torch.float64)
    np.testing.assert_allclose(nearest_mixture(leads), [0.25, 0.75, 0.0], atol=1e-9)


def lead_kept(mdp, policy):
    """The share of the expert's lead over random play, in discounted true reward from the starts."""

    def value(chances):
        return (
            mdp.continuation.resolvent(chances, mdp.discount).solve((chances * mdp.reward).sum(1))[:-1].mean()
        )

    policy = torch.tensor(policy[list(mdp.actions)].to_numpy())
    random = value(torch.full_like(policy, 0.2))
    return float((value(policy) - random) / (value(irl.solve(mdp).policy) - random))


def on_gridworld(env, frame):
    names = dict.fromkeys(env.parameters, 0.0)
    model = MaxMargin(discount=0.95, utility=env.utility, parameters=names, transitions=env.mdp)
    return fit(model, irl.PanelDataModule(frame, **env.columns))


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(1, 5))])
@pytest.mark.parametrize("terminal", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_both_policies_reach_the_experts_value_on_a_gridworld(terminal, seed):
    env = irl.envs.Gridworld(terminal=terminal)
    result = on_gridworld(env, env.simulate(300, 30, seed))
    assert result.converged
    assert lead_kept(env.mdp, result.model.mixed_policy()) > 0.95
    assert lead_kept(env.mdp, result.policy(env.mdp.states)) > 0.95


@pytest.mark.slow
def test_a_panel_cut_after_two_periods_does_not_bias_the_counts():
    env = irl.envs.Gridworld()
    result = on_gridworld(env, env.simulate(10_000, 2))
    assert lead_kept(env.mdp, result.model.mixed_policy()) == pytest.approx(1, abs=0.03)


def test_the_mixture_has_the_experts_value_with_a_known_part_in_the_utility():
    world = Population()
    model = MaxMargin(discount=0.9, utility=world.utility, parameters=dict.fromkeys("abc", 0.0))
    fitted = fit(model, world.data).model
    values = [
        fitted.start_counts @ world.mdp.continuation.resolvent(p, 0.9).solve((p * world.mdp.reward).sum(1))
        for p in (fitted.mixture, world.solution.policy)
    ]
    np.testing.assert_allclose(*values, rtol=1e-6)


def test_an_expert_who_never_errs_is_copied_and_the_size_is_called_arbitrary():
    mileage = np.arange(40) % 4
    frame = pd.DataFrame({"id": 0, "t": range(40), "mileage": mileage})
    frame["action"] = np.where(mileage == 3, "replace", "keep")
    result = fit(MaxMargin(**UTILITY), bus_data(frame))
    np.testing.assert_allclose(result.model.mixed_policy()["replace"], [0, 0, 0, 1], atol=1e-6)
    np.testing.assert_allclose(result.policy(frame[:4])["replace"], [0, 0, 0, 1], atol=1e-3)
    assert "size is arbitrary" in str(result.model.findings["warnings"])


def test_parameters_that_the_data_cannot_tell_apart_are_named():
    utility = {"keep": "-theta * mileage", "replace": "-RC - fee"}
    model = MaxMargin(discount=0.95, utility=utility, parameters={"theta": 0, "RC": 0, "fee": 0})
    findings = fit(model, bus_data()).model.findings
    assert findings["pinned_by"] == "nothing" and "cannot identify RC, fee" in str(findings["warnings"])


def test_a_loaded_fit_answers_what_it_can_and_refuses_the_rest(tmp_path):
    fitted = fit(MaxMargin(**UTILITY), bus_data())
    fitted.save(tmp_path)
    result = irl.load(tmp_path / "checkpoints/last.ckpt")
    assert result.model.findings["pinned_by"] == "utility" and not result.model.findings["warnings"]
    np.testing.assert_allclose(result.params, [1, 5], rtol=0.2)
    pd.testing.assert_frame_equal(result.model.mixed_policy(), fitted.model.mixed_policy())
    assert result.counterfactual(parameters={"RC": 2.0}).action_shares.loc["replace", "change"] > 0
    assert "Margin" in str(result.summary()) and result.model.unfitted().given == result.model.given
    for refused in (
        lambda: result.aic,
        lambda: result.std_errors,
        lambda: result.reward_interval(bus_frame()),
    ):
        with pytest.raises(ValueError, match="MaxMargin"):
            refused()


def test_a_nonlinear_utility_is_refused():
    with pytest.raises(ValueError, match="linear in its parameters"):
        fit(MaxMargin(**UTILITY | {"utility": {"keep": "-mileage ** theta", "replace": "-RC"}}), bus_data())
