import numpy as np
import pytest
import scipy.sparse as sp
import torch
from numpy.testing import assert_allclose
from scipy.special import logsumexp

from irl_lightning.dp import (
    ConvergenceError,
    Dense,
    FiniteMDP,
    Kronecker,
    Sparse,
    log_policy,
    soft_fixed_point,
    soft_value,
    solve,
)


def problem(n=6):
    rng = np.random.default_rng(0)
    available = rng.uniform(size=(n, 3)) < 0.7
    available[:, 1] = True
    options = {"scale": 0.7, "available": available, "terminal": rng.uniform(size=(n, 3)) < 0.2}
    return rng.dirichlet(np.ones(n), (3, n)), rng.normal(size=(n, 3)), options


def plain_value_iteration(f, reward, discount, sweeps, scale=1.0, available=True, terminal=False):
    value = np.zeros(len(reward))
    for _ in range(sweeps):
        q = reward + discount * np.where(terminal, 0, np.stack([matrix @ value for matrix in f], axis=1))
        value = scale * logsumexp(np.where(available, q / scale, -np.inf), axis=1)
    return q, value, np.where(available, np.exp((q - value[:, None]) / scale), 0)


def assert_solution(solution, expected):
    for found, wanted in zip((solution.q, solution.value, solution.policy), expected, strict=True):
        assert_allclose(found, wanted, atol=1e-8, rtol=0)


@pytest.mark.parametrize("kind", [Dense, Sparse, lambda f: Kronecker([[matrix] for matrix in f])])
@pytest.mark.parametrize("method", ["auto", "newton", "value_iteration"])
@pytest.mark.parametrize("discount", [0.0, 0.9])
def test_agrees_with_plain_value_iteration(kind, method, discount):
    f, reward, options = problem()
    solution = solve(FiniteMDP(kind(f), reward, discount, **options), method=method)
    assert_solution(solution, plain_value_iteration(f, reward, discount, 250, **options))


def test_rough_krylov_steps_reach_the_exact_answer():
    rng, n = np.random.default_rng(0), 1000
    rows = np.repeat(np.arange(n), 4)
    f = [sp.csr_array((np.full(4 * n, 0.25), (rows, rng.integers(n, size=4 * n))), (n, n)) for _ in range(2)]
    reward = rng.normal(size=(n, 2))
    assert_solution(solve(FiniteMDP(f, reward, 0.95)), plain_value_iteration(f, reward, 0.95, 500))


@pytest.mark.parametrize(("size", "scale"), [(1.0, 1.0), (1e8, 1.0), (1.0, 1e-8)])
def test_newton_needs_few_steps_at_a_discount_near_one(size, scale):
    f, reward, _ = problem(40)
    solution = solve(FiniteMDP(f, size * reward, 0.9999, scale=scale))
    q = size * reward + 0.9999 * (f @ solution.value.numpy()).T
    assert_allclose(solution.value, scale * logsumexp(q / scale, axis=1), rtol=1e-13)
    assert solution.iterations < 12


def test_a_terminal_state_pays_once():
    mdp = FiniteMDP([[[0, 1], [0, 1]]], [[1], [10]], 0.5, terminal=[False, True])
    assert_allclose(solve(mdp).value, [6, 10])


def test_backward_induction():
    f, reward, options = problem()
    solution = solve(FiniteMDP(f, reward, 1.0, horizon=4, **options))
    by_period = [plain_value_iteration(f, reward, 1.0, 4 - t, **options) for t in range(4)]
    assert_solution(solution, list(zip(*by_period, strict=True)))


@pytest.mark.parametrize(("kind", "horizon"), [(Dense, None), (Sparse, None), (Sparse, 3)])
def test_first_and_second_derivatives_in_the_reward(kind, horizon):
    f, reward, options = problem(3)
    mdp = FiniteMDP(kind(f), reward, 0.9, horizon=horizon, **options)

    def outputs(reward):
        solution = solve(mdp.replace(reward=reward), tol=1e-14)
        return solution.q, solution.value, solution.policy

    torch.manual_seed(0)
    reward = torch.tensor(reward, requires_grad=True)
    assert torch.autograd.gradcheck(outputs, reward)
    assert torch.autograd.gradgradcheck(outputs, reward, fast_mode=True)


def test_derivatives_in_dense_transitions():
    f, reward, options = problem(3)

    def value(logits):
        return solve(FiniteMDP(logits.softmax(2), reward, 0.9, **options), tol=1e-14).value

    assert torch.autograd.gradcheck(value, torch.tensor(f).log().requires_grad_())


def test_a_start_at_the_answer_takes_no_step():
    mdp = FiniteMDP(*problem()[:2], 0.99)
    assert solve(mdp, start=solve(mdp).value).iterations == 0


def test_no_unconverged_answer_is_returned():
    f, reward, _ = problem()
    with pytest.raises(ConvergenceError, match="after 50 iterations"):
        solve(FiniteMDP(f, reward, 0.99), method="value_iteration", max_iter=50)
    with pytest.raises(ConvergenceError, match="not finite"):
        soft_fixed_point(Dense(f), torch.full((6, 3), torch.nan), 0.9)


@pytest.mark.parametrize("option", [{"method": "exact"}, {"tol": 0}, {"max_iter": 0}, {"start": [0.0]}])
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=f"`{next(iter(option))}`"):
        solve(FiniteMDP(*problem()[:2], 0.9), **option)


def test_an_unavailable_action_has_no_probability_and_no_gradient():
    q = torch.tensor([1.0, torch.nan, 1.0], requires_grad=True)
    available = torch.tensor([True, False, True])
    log_probability = log_policy(q, available, 2.0)
    assert_allclose(log_probability.detach().exp(), [0.5, 0, 0.5])
    (log_probability[0] + soft_value(q, available, 2.0)).backward()
    assert_allclose(q.grad, [0.75, 0, 0.25])
