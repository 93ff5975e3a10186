import numpy as np
import pytest
import torch

from irl_lightning import metrics
from irl_lightning.dp import FiniteMDP, solve

S, A = 6, 3
ONES = torch.ones(S, A, dtype=torch.float64)


@pytest.fixture
def mdp():
    rng = np.random.default_rng(0)
    return FiniteMDP(rng.dirichlet(np.ones(S), (A, S)), rng.normal(size=(S, A)), 0.95)


def measure(kind, *arguments):
    metric = kind()
    metric.update(*arguments)
    return float(metric.compute())


def test_error_accumulates_and_ignores_entries_of_no_weight():
    metric = metrics.TableError()
    metric.update(torch.tensor([3.0, torch.nan]), torch.zeros(2), torch.tensor([1.0, 0.0]))
    metric.update(torch.tensor([1.0]), torch.zeros(1), torch.tensor([3.0]))
    assert float(metric.compute()) == pytest.approx(3**0.5)


@pytest.mark.parametrize("direct_states", [0, 1000])
def test_shaping_is_removed_as_least_squares_would(mdp, direct_states, monkeypatch):
    monkeypatch.setattr("irl_lightning.dp.shaping._DIRECT_STATES", direct_states)
    rng = np.random.default_rng(1)
    weight, noise = rng.integers(0, 50, (S, A)).astype(float), rng.normal(size=(S, A))
    weight[0] = 0
    design = np.stack([np.eye(S) - 0.95 * f.toarray() for f in mdp.transitions.matrices()], axis=1)
    shaped = mdp.reward + torch.tensor(design @ rng.normal(size=S) * 100)
    assert measure(metrics.ShapedRewardError, shaped, mdp, torch.tensor(weight)) < 1e-3

    root = np.sqrt(weight / weight.sum())
    squares = np.linalg.lstsq((root[..., None] * design).reshape(-1, S), (root * noise).ravel())[1][0]
    found = measure(metrics.ShapedRewardError, shaped + torch.tensor(noise), mdp, torch.tensor(weight))
    assert found == pytest.approx(squares**0.5, rel=1e-4)


def test_kl_runs_from_the_reference_and_allows_zeros():
    policy, reference = torch.tensor([[0.25, 0.75, 0.0]]), torch.tensor([[1.0, 0.0, 0.0]])
    assert measure(metrics.PolicyKL, policy.log(), reference, torch.ones(1)) == pytest.approx(np.log(4))
    assert measure(metrics.PolicyGap, policy, reference, torch.ones(1)) == pytest.approx(0.75)


def test_raising_q_by_one_leaves_a_residual_of_one_minus_the_discount(mdp):
    exact = solve(mdp)
    arguments = (exact.q + 1, mdp.reward, exact.value + 1, mdp.continuation, mdp.discount, ONES)
    assert measure(metrics.BellmanResidual, *arguments) == pytest.approx(0.05)


def test_regret_of_a_coin_toss_in_one_state():
    mdp = FiniteMDP(np.ones((2, 1, 1)), [[0.0, 1.0]], 0.5)
    expected = (np.log(1 + np.e) - 0.5 - np.log(2)) / (1 - 0.5)
    assert measure(metrics.Regret, torch.full((1, 2), 0.5), mdp, torch.ones(1)) == pytest.approx(expected)


def test_epic_is_its_definition_over_every_transition(mdp):
    generator = torch.Generator().manual_seed(0)
    estimate, weight = torch.rand(2, S, A, dtype=torch.float64, generator=generator)
    moves = np.stack([matrix.toarray() for matrix in mdp.transitions.matrices()], 1)  # [S, A, S]
    forms = [
        (each[:, :, None] - each.mean(1)[:, None, None] + mdp.discount * each.mean(1)).flatten()
        for each in (estimate, mdp.reward)
    ]
    covariance = np.cov(forms, aweights=(weight.numpy()[..., None] * moves).ravel())
    correlation = covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])
    assert measure(metrics.EPICDistance, estimate, mdp, weight) == pytest.approx(
        np.sqrt((1 - correlation) / 2)
    )
    assert measure(metrics.EPICDistance, 3 * mdp.reward + 7, mdp, weight) == pytest.approx(0, abs=1e-6)
    assert measure(metrics.EPICDistance, -mdp.reward, mdp, weight) == pytest.approx(1)
