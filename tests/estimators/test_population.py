"""With every transition at its exact chance, the tabular methods must return the truth."""

import numpy as np
import pytest
import torch

import irl_lightning as irl
from irl_lightning.data.batches import batch_of
from irl_lightning.dp import soft_value
from irl_lightning.losses import gladius_loss
from tests.estimators.problems import Population, fit

PROBLEMS = [{}, {"discount": 0.99, "scale": 2.0, "terminal": True}]


@pytest.mark.parametrize("options", PROBLEMS)
@pytest.mark.parametrize("estimator", [irl.GLADIUS, irl.DeepPQR, irl.IQLearn])
def test_anchored_tables_return_the_reward_and_q(estimator, options):
    problem = Population(**options)
    result = fit(estimator(q="tabular", **problem.anchor), problem.data)
    np.testing.assert_allclose(result.reward(problem.states), problem.reward, atol=1e-3)
    np.testing.assert_allclose(result.q(problem.states), problem.solution.q, atol=1e-2)


@pytest.mark.parametrize("options", PROBLEMS)
def test_td_ccp_with_a_full_basis_returns_theta(options):
    problem = Population(**options)
    model = irl.TDCCP(
        discount=problem.mdp.discount,
        scale=problem.mdp.scale,
        utility=problem.utility,
        parameters=dict.fromkeys("abc", 0.0),
        basis="tabular",
    )
    np.testing.assert_allclose(fit(model, problem.data).params, problem.theta, atol=1e-3)


def test_iq_learn_projects_its_anchored_reward_on_a_utility():
    problem = Population()
    model = irl.IQLearn(
        q="tabular", utility=problem.utility, parameters=dict.fromkeys("abc", 0.0), **problem.anchor
    )
    result = fit(model, problem.data)
    np.testing.assert_allclose(result.params, problem.theta, atol=1e-3)
    assert result.model.findings["details"] == {"State coverage": 1.0, "State-action coverage": 1.0}


def minimise(loss, shape):
    q = torch.zeros(shape, dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.LBFGS(
        [q], max_iter=1000, tolerance_grad=1e-12, tolerance_change=1e-16, line_search_fn="strong_wolfe"
    )

    def closure():
        optimizer.zero_grad()
        (value := loss(q)).backward()
        return value

    optimizer.step(closure)
    return q.detach()


@pytest.mark.parametrize(("variance_term", "low", "high"), [(True, 0.0, 1e-3), (False, 0.05, np.inf)])
def test_gladius_is_biased_without_its_variance_term(variance_term, low, high):
    problem = Population()
    rows, moves, reward = problem.data.rows, problem.mdp.transitions, problem.mdp.reward

    def objective(q):
        value = soft_value(q)
        next_value = value[rows.next_index]
        # EV's best response is the conditional mean; with V(s′) in its place the term is zero.
        ev = moves.expect(value)[rows.index] if variance_term else next_value[:, None].expand(-1, 3)
        anchor = {"anchor_action": 0, "anchor_reward": reward[rows.index, 0]}
        terms = gladius_loss(q[rows.index], next_value, ev, batch_of(rows), discount=0.9, **anchor)
        return terms["choice"] + terms["bellman"]

    q = minimise(objective, reward.shape)
    assert low <= (q - 0.9 * moves.expect(soft_value(q)) - reward).abs().max() < high


@pytest.mark.parametrize("known", [True, False])
def test_iq_learn_finds_the_minimum_of_its_objective(known):
    problem = Population()
    rows, moves = problem.data.rows, problem.mdp.transitions

    def objective(q):
        value, taken = soft_value(q), q[rows.index, rows.action]
        next_value = moves.expect(value)[rows.index, rows.action] if known else value[rows.next_index]
        return rows.weight @ (value[rows.index] - taken + (taken - 0.9 * next_value) ** 2 / 4)

    q = minimise(objective, (6, 3))
    model = irl.IQLearn(
        discount=0.9, q="tabular", alpha=1.0, transitions=problem.transitions if known else None
    )
    result = fit(model, problem.data)
    np.testing.assert_allclose(result.q(problem.states), q, atol=2e-3)
    np.testing.assert_allclose(
        result.reward(problem.states), q - 0.9 * moves.expect(soft_value(q)), atol=2e-3
    )
