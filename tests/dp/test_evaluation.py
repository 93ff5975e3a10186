import numpy as np
import pytest
from numpy.testing import assert_allclose

from irl_lightning.dp import FiniteMDP, Kronecker, long_run_shares, policy_value, solve


@pytest.mark.parametrize("horizon", [None, 4])
def test_the_optimal_policy_earns_the_optimal_value(horizon):
    rng = np.random.default_rng(0)
    mdp = FiniteMDP(
        rng.dirichlet(np.ones(4), (3, 4)),
        rng.normal(size=(4, 3)),
        0.9,
        scale=0.5,
        available=~np.eye(4, 3, dtype=bool),
        terminal=[False, False, False, True],
        horizon=horizon,
    )
    solution = solve(mdp)
    assert_allclose(policy_value(mdp, solution.policy), solution.value, atol=1e-9)


def test_value_of_fixed_policies():
    mdp = FiniteMDP(np.ones((2, 1, 1)), [[1, 3]], 0.5)
    assert_allclose(policy_value(mdp, [[1, 0]]), [2])
    assert_allclose(policy_value(mdp, [[0.5, 0.5]]), [2 * (2 + np.log(2))])
    with pytest.raises(ValueError, match="sum to one"):
        policy_value(mdp, [[1, 1]])
    with pytest.raises(ValueError, match="not available"):
        policy_value(mdp.replace(available=[[True, False]]), [[0.5, 0.5]])


@pytest.mark.parametrize(
    ("chain", "shares"),
    [
        pytest.param([[0.9, 0.1], [0.3, 0.7]], [0.75, 0.25], id="ergodic"),
        pytest.param([[0, 1, 0], [0, 0, 1], [1, 0, 0]], [1 / 3] * 3, id="periodic"),
        pytest.param([[0.5, 0.1, 0.4], [0, 1, 0], [0, 0, 1]], [0, 0.2, 0.8], id="two absorbing states"),
        pytest.param([[0, 1], [0, 0.75]], [0.2, 0.8], id="restarting"),
        pytest.param([[0, 0.5, 0.1], [0, 0, 0], [0, 0, 1]], [0, 0, 1], id="restarting until absorbed"),
    ],
)
def test_long_run_shares(chain, shares):
    n = len(chain)
    assert_allclose(long_run_shares([chain], np.ones((n, 1)), np.eye(n)[0]), shares, atol=1e-7)


def test_long_run_shares_see_through_a_very_slow_leak():
    # The error is bounded by the stopping rule, 1e-11 a period, over the rate of the leak.
    shares = long_run_shares([[[1 - 1e-8, 1e-8], [0, 1]]], np.ones((2, 1)), [1, 0])
    assert_allclose(shares, [0, 1], atol=1e-3)


def test_long_run_shares_of_a_large_reducible_periodic_chain():
    rng = np.random.default_rng(0)
    mixing, start = rng.dirichlet(np.ones(30), 30), rng.dirichlet(np.ones(360))
    operator = Kronecker([[np.eye(4), np.roll(np.eye(3), 1, axis=1), mixing]])
    within_class = np.kron(np.full(3, 1 / 3), np.linalg.matrix_power(mixing, 100)[0])
    expected = np.kron(start.reshape(4, -1).sum(1), within_class)
    assert_allclose(long_run_shares(operator, np.ones((360, 1)), start), expected, atol=1e-8)
