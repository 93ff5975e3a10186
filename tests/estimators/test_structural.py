"""The estimators of named parameters, and their standard errors, on simulated panels."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch

import irl_lightning as irl
from irl_lightning.stats.likelihood import contrasts, scores
from tests.estimators.problems import UTILITY, Workshop, bus_data, bus_frame, fit

CASES = [
    ("NFXP", {}),
    ("MPEC", {}),
    ("NPL", {}),
    ("CCP", {}),
    ("CCP", {"first_stage": "frequency"}),
    ("CCP", {"first_stage": "network"}),
    ("UFXP", {}),
    ("UFXP", {"projections": 12, "min_count": 20}),
    ("SEES", {}),
    ("NNES", {}),
    ("SAmQ", {"anchor_action": "replace"}),
    ("TDCCP", {"robust": True}),
]


@cache
def large(problem):
    if problem == "bus":
        return bus_data(bus_frame(1000, 100)), UTILITY, pd.Series({"theta": 1.0, "RC": 5.0})
    workshop = Workshop()
    return (
        irl.PanelDataModule(workshop.simulate(2000, 50), **workshop.columns),
        workshop.arguments,
        workshop.theta,
    )


@pytest.mark.parametrize("problem", ["bus", "workshop"])
@pytest.mark.parametrize(("name", "options"), CASES)
def test_a_large_panel_gives_the_truth_within_sampling_error(name, options, problem):
    data, arguments, truth = large(problem)
    result = fit(getattr(irl, name)(**arguments, **options), data)
    assert result.converged and (result.std_errors < 0.1).all()
    assert ((result.params - truth).abs() < 3 * result.std_errors).all()


def test_logit_gives_the_truth_when_agents_ignore_the_future():
    workshop = Workshop(discount=0.0)
    result = fit(
        irl.Logit(**workshop.arguments), irl.PanelDataModule(workshop.simulate(2000, 20), **workshop.columns)
    )
    assert ((result.params - workshop.theta).abs() < 3 * result.std_errors).all()


def test_a_finite_horizon_without_discounting():
    workshop = Workshop(discount=1.0, horizon=6)
    data = irl.PanelDataModule(workshop.simulate(8000, 6), **workshop.columns)
    result = fit(irl.NFXP(horizon=6, **workshop.arguments), data)
    assert ((result.params - workshop.theta).abs() < 3 * result.std_errors).all()
    np.testing.assert_allclose(result.policy(workshop.states), irl.solve(workshop.mdp).policy[0], atol=0.03)
    with pytest.raises(ValueError, match="span 6 periods, more than horizon=4"):
        fit(irl.NFXP(horizon=4, **workshop.arguments), data)


POWER = UTILITY | {
    "utility": {"keep": "-theta * mileage ** power", "replace": "-exp(log_RC)"},
    "parameters": {"theta": 0.5, "power": 1.5, "log_RC": 1.0},
}


def test_a_nonlinear_utility_and_its_hessian():
    data = bus_data(bus_frame(300, 50))
    result = fit(irl.NFXP(errors="hessian", **POWER), data)
    assert ((result.params - [1, 1, np.log(5)]).abs() < 3 * result.std_errors).all()
    np.testing.assert_allclose(fit(irl.NPL(**POWER), data).params, result.params, atol=1e-4)
    problem = result.model.problem(result.model.grid, result.model.counts)
    hessian = torch.autograd.functional.hessian(
        lambda t: problem.log_likelihood(problem.solve(t)), result.model.theta
    )
    np.testing.assert_allclose(result.cov_params(), torch.linalg.inv(-hessian), rtol=1e-5)
    with pytest.raises(ValueError, match="UFXP needs a utility that is linear"):
        fit(irl.UFXP(**POWER), data)


def test_fixed_parameters_stay_put():
    fixed = fit(irl.NFXP(fixed={"power": 1.0}, **POWER), bus_data())
    linear = fit(irl.NFXP(**UTILITY), bus_data())
    assert list(fixed.params.index) == ["theta", "log_RC"]
    np.testing.assert_allclose([fixed.params.theta, np.exp(fixed.params.log_RC)], linear.params, rtol=1e-5)


def test_bins_turn_a_continuous_column_into_the_grid():
    frame = bus_frame()
    blurred = frame.assign(mileage=frame.mileage + np.random.default_rng(0).uniform(-0.4, 0.4, len(frame)))
    binned = fit(irl.NFXP(bins={"mileage": list(np.arange(0.5, 21))}, **UTILITY), bus_data(blurred))
    plain = fit(irl.NFXP(**UTILITY), bus_data())
    np.testing.assert_allclose(binned.params, plain.params, rtol=1e-7)
    np.testing.assert_allclose(binned.policy(blurred), plain.policy(frame), atol=1e-7)


def test_the_transition_correction_is_the_estimates_derivative_in_a_rows_weight():
    frame = bus_frame(40, 30).assign(w=1.0)
    model = irl.NFXP(**UTILITY)
    result = fit(model, bus_data(frame, weight="w"))
    problem = model.problem(model.grid, model.counts)
    optimal = problem.under(problem.log_policy(model.q_table))
    score = scores(optimal.policy, contrasts(optimal.slopes(model.theta)))
    through_moves = model.transition_influence(optimal, score)
    # With the choices' counts held still, a row's weight moves the estimate only through the transitions.
    row = int(through_moves.abs().sum(1).argmax())
    times = torch.ones(len(frame), dtype=torch.float64)
    times[row] += 0.01
    moved = irl.data.build_grid("frequency", model.schema, model.data.panel.collapse(times))
    change = model.maximise(model.problem(moved, model.counts), model.data.rows).theta - model.theta
    np.testing.assert_allclose(
        change / 0.01, result.cov_params("hessian") @ through_moves[row].numpy(), rtol=0.1
    )


@pytest.mark.parametrize("estimator", [irl.NFXP, irl.TDCCP])
def test_the_bootstrap_agrees_with_the_sandwich(estimator):
    result = fit(estimator(errors="bootstrap", draws=80, **UTILITY), bus_data())
    sandwich = fit(irl.NFXP(errors="corrected", **UTILITY), bus_data())
    np.testing.assert_allclose(result.std_errors, sandwich.std_errors, rtol=0.25)


@pytest.mark.parametrize("estimator", [irl.NFXP, irl.UFXP, irl.TDCCP])
def test_parameters_that_cannot_be_told_apart_are_named(estimator):
    utility = {"keep": "level - theta * mileage", "replace": "level - RC - fee"}
    model = estimator(
        discount=0.99, utility=utility, parameters=dict.fromkeys(["level", "theta", "RC", "fee"], 1.0)
    )
    result = fit(model, bus_data())
    assert "cannot identify level, RC, fee" in result.model.findings["warnings"][0]
    assert result.std_errors.isna().tolist() == [True, False, True, True]
    assert result.params.theta == pytest.approx(1.0, abs=0.15)


@pytest.mark.parametrize("estimator", [irl.Logit, irl.NFXP])
def test_perfect_separation_is_reported(estimator):
    frame = bus_frame()
    frame = frame.assign(action=np.where(frame.mileage > 3, "replace", "keep"))
    result = fit(estimator(**UTILITY | {"discount": 0.0 if estimator is irl.Logit else 0.5}), bus_data(frame))
    assert not result.converged and result.std_errors.isna().all()
    assert "Perfect separation" in result.model.findings["warnings"][0]


def test_borrowed_transitions_warn_only_when_they_matter():
    def warnings(frame):
        return " ".join(fit(irl.NFXP(**UTILITY), bus_data(frame)).model.findings["warnings"])

    frame = bus_frame()
    assert "borrowed" not in warnings(frame)
    assert "borrowed" in warnings(frame[(frame.mileage != 2) | (frame.action == "keep")])


def test_several_processes_are_refused_at_once():
    with pytest.raises(ValueError, match="NFXP solves one small problem exactly"):
        fit(irl.NFXP(**UTILITY), bus_data(), devices=2)
