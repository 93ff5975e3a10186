"""Bayesian IRL: the diagnostics and the sampler on known cases, then the posterior."""

import random

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import signal, stats

import irl_lightning as irl
from irl_lightning.estimators.structural.bayesian_irl import BayesianIRL, log_posterior
from irl_lightning.inference.errors import coefficients
from irl_lightning.stats import metropolis
from irl_lightning.stats.mixing import bulk_ess, r_hat, tail_ess
from tests.estimators.problems import UTILITY, bus_data, bus_frame, fit

SHORT = {"chains": 2, "draws": 20, "warmup": 10}
TWINS = {
    "discount": 0.95,
    "utility": {"keep": "-theta * mileage", "replace": "-RC - fee"},
    "parameters": {"theta": 0.5, "RC": 1.0, "fee": 1.0},
}


def noise(n=1000):
    return np.random.default_rng(0).standard_normal((4, n))


@pytest.mark.parametrize("rho", [-0.3, 0.0, 0.5, 0.9])
def test_the_effective_size_of_an_autoregression(rho):
    chains = signal.lfilter([1], [1, -rho], noise(20_000))
    # The estimate's own relative error is about 5% at the strongest correlation.
    assert bulk_ess(chains) == pytest.approx(chains.size * (1 - rho) / (1 + rho), rel=0.15)
    assert bulk_ess(np.exp(5 * chains)) == bulk_ess(chains) and r_hat(chains) < 1.01


def test_independent_draws_count_in_full_in_the_tails_and_repeats_do_not():
    assert tail_ess(noise(5000)) == pytest.approx(20_000, rel=0.1)
    assert tail_ess(noise(5000).repeat(4, axis=1)) == pytest.approx(20_000, rel=0.15)


def test_r_hat_sees_chains_that_differ_in_place_or_spread_or_that_drift():
    one = np.array([[1], [0], [0], [0]])
    for chains in (noise() + one, noise() * (1 + 2 * one), noise() + np.linspace(0, 2, 1000)):
        assert r_hat(chains) > 1.05
    assert bulk_ess(noise() + 3 * one) < 20
    assert np.isnan([r_hat(np.ones((4, 50))), bulk_ess(np.ones((4, 50)))]).all()


def test_the_sampler_finds_a_skewed_density_far_from_its_first_guess():
    def log_density(point):  # the log of a Gamma(2), and a normal around 5 that follows it
        return 2 * point[0] - np.exp(point[0]) - (point[1] - 5 - point[0]) ** 2 / 2

    draws = metropolis.sample(log_density, 2, chains=4, draws=3000, warmup=300, rng=np.random.default_rng(0))
    first, second = draws.reshape(-1, 2).T
    assert stats.kstest(first, stats.loggamma(2).cdf).statistic < 0.03
    assert stats.kstest(second - first, stats.norm(5).cdf).statistic < 0.03


@pytest.fixture(scope="module")
def nfxp():
    return fit(irl.NFXP(**UTILITY, errors="hessian"), bus_data())


@pytest.fixture(scope="module")
def flat():
    return fit(BayesianIRL(**UTILITY, draws=400, warmup=60), bus_data(), seed=0)


def test_the_log_posterior_is_the_likelihood_plus_the_prior(nfxp):
    model = nfxp.model
    mean, precision = model.theta + torch.tensor([7.0, 1.0]), torch.tensor([0.0, 4.0], dtype=torch.float64)
    problem = model.problem(model.grid, model.counts)
    assert float(log_posterior(problem, model.theta, mean, precision)) == pytest.approx(nfxp.loglik - 2)
    assert log_posterior(problem, model.theta * torch.nan, mean, precision) == -torch.inf


def test_a_flat_prior_gives_the_estimates_and_errors_of_maximum_likelihood(flat, nfxp):
    assert flat.converged and not flat.model.findings["warnings"]
    assert ((flat.params - nfxp.params).abs() < 0.2 * nfxp.std_errors).all()
    np.testing.assert_allclose(flat.std_errors, nfxp.std_errors, rtol=0.1)


def test_a_loaded_fit_reports_from_its_draws(flat, tmp_path):
    flat.save(tmp_path)
    result = irl.load(tmp_path / "checkpoints/last.ckpt")
    draws = result.model.posterior_draws()
    assert draws.index.names == ["chain", "draw"] and draws.loc[3].shape == (400, 2)
    np.testing.assert_allclose([result.params, result.std_errors], [draws.mean(), draws.std()])
    np.testing.assert_allclose(result.conf_int(0.2).T, draws.quantile([0.1, 0.9]))
    table = coefficients(result.model)
    assert list(table) == ["estimate", "std_error", "lower", "upper", "r_hat", "ess"]
    assert table.loc["RC", "r_hat"] == r_hat(draws["RC"].unstack().to_numpy())
    change = result.counterfactual(subsidy={"replace": 1.0}).action_shares.loc["replace"]
    assert 0 < change["change_lower"] < change["change"] < change["change_upper"]


@pytest.mark.slow
def test_a_normal_prior_is_weighed_against_the_data(nfxp):
    estimate, error = nfxp.params["RC"], nfxp.std_errors["RC"]
    priors = {"RC": {"mean": estimate + 4 * error, "sd": error}}
    result = fit(BayesianIRL(**UTILITY, priors=priors, chains=2, draws=300, warmup=30), bus_data(), seed=0)
    assert result.params["RC"] == pytest.approx(estimate + 2 * error, abs=0.25 * error)
    assert result.std_errors["RC"] == pytest.approx(error / 2**0.5, rel=0.2)


def test_short_chains_are_seeded_by_the_fit_and_do_not_pass_for_converged():
    states = np.random.get_state()[1].copy(), random.getstate(), torch.get_rng_state()
    first, again, other = (fit(BayesianIRL(**UTILITY, **SHORT), bus_data(), seed=seed) for seed in (1, 1, 2))
    assert first.params.equals(again.params) and not first.params.equals(other.params)
    assert (states[0] == np.random.get_state()[1]).all() and states[1] == random.getstate()
    assert torch.equal(states[2], torch.get_rng_state())
    assert not first.converged and "have not mixed" in str(first.model.findings["warnings"])


def test_confounded_parameters_have_no_posterior_until_one_has_a_prior():
    result = fit(BayesianIRL(**TWINS, **SHORT), bus_data())
    assert not result.converged and "RC, fee is improper" in str(result.model.findings["warnings"])
    assert result.model.findings["pinned_by"] == "nothing"
    assert result.std_errors.isna().tolist() == result.conf_int()["lower"].isna().tolist() == [0, 1, 1]
    result = fit(BayesianIRL(**TWINS, **SHORT, priors={"fee": {"mean": 1, "sd": 0.5}}), bus_data())
    assert "improper" not in str(result.model.findings["warnings"]) and result.std_errors.notna().all()


def test_separated_choices_have_no_posterior():
    frame = bus_frame().assign(action=lambda rows: np.where(rows["mileage"] > 4, "replace", "keep"))
    result = fit(BayesianIRL(**UTILITY | {"discount": 0.0}, **SHORT), bus_data(frame))
    assert not result.converged and "theta, RC is improper" in str(result.model.findings["warnings"])
    assert result.policy(pd.DataFrame({"mileage": [5]}))["replace"].item() > 0.99


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"priors": {"Rc": {"mean": 0, "sd": 1}}}, "not one of the free parameters"),
        ({"priors": {"RC": [0, 1]}}, "a mean and an sd"),
        ({"priors": {"RC": {"mean": 0, "sd": 0}}}, "must be a positive number"),
        ({"priors": {"RC": {"mean": "a", "sd": 1}}}, "must be a finite number"),
        ({"chains": 1}, "chains must be"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        fit(BayesianIRL(**UTILITY, **arguments), bus_data())
