"""Maximum causal entropy and AIRL."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import irl_lightning as irl
from irl_lightning.dp import Dense, policy_value
from irl_lightning.estimators.planning.airl import discriminator_logit, discriminator_loss
from irl_lightning.estimators.planning.max_causal_entropy import entropy_dual, net_starts
from irl_lightning.finite.pinning import hidden_potentials
from tests.estimators.problems import UTILITY, Population, bus_data, bus_frame, fit

both = pytest.mark.parametrize("estimator", [irl.MaxCausalEntropy, irl.AIRL])


def walk(env, n_agents=1000, seed=0):
    return irl.PanelDataModule(env.simulate(n_agents, 20, seed), **env.columns)


@pytest.mark.parametrize("terminal", [False, True])
def test_the_dual_is_the_likelihood_and_its_slope_the_gap_in_visits(terminal):
    mdp = Population(scale=2.0, terminal=terminal).mdp
    counts = torch.rand(6, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    starts, reward = net_starts(counts, mdp.continuation, 0.9), mdp.reward.clone().requires_grad_()
    best = irl.solve(irl.FiniteMDP(mdp.transitions, reward, 0.9, scale=2.0, terminal=mdp.terminal))
    dual, policy = entropy_dual(reward, best.value, counts, starts), best.policy.detach()
    torch.testing.assert_close(dual, 2.0 * (counts * policy.log()).sum())
    visits, mass = torch.zeros_like(counts), starts
    for _ in range(400):
        visits += mass[:, None] * policy
        mass = 0.9 * mdp.continuation.push(mass[:, None] * policy)
    torch.testing.assert_close(torch.autograd.grad(dual, reward)[0], counts - visits)


def test_the_best_discriminator_is_the_ratio_of_the_occupancies():
    truth = Population(scale=2.0)
    value, expert = truth.solution.value, truth.solution.policy
    generator = torch.full_like(expert, 1 / 3)
    later = truth.mdp.transitions.expect(value)
    logit = discriminator_logit(truth.mdp.reward, value, later, generator.log(), 0.9, 2.0).requires_grad_()
    torch.testing.assert_close(logit, (expert / generator).log())
    loss = discriminator_loss(logit, expert, generator)
    assert torch.autograd.grad(loss, logit)[0].abs().max() < 1e-10
    assert loss < discriminator_loss(0 * expert, expert, generator) == pytest.approx(12 * np.log(2))


@both
@pytest.mark.parametrize("terminal", [False, True])
def test_a_population_gives_the_true_parameters(estimator, terminal):
    truth = Population(scale=2.0, terminal=terminal)
    start = dict.fromkeys("abc", 50.0)
    result = fit(estimator(discount=0.9, scale=2.0, utility=truth.utility, parameters=start), truth.data)
    pd.testing.assert_series_equal(result.params, truth.theta, check_names=False, atol=2e-3)
    assert result.converged and result.model.findings["pinned_by"] == "utility"
    with pytest.raises(ValueError, match="no standard errors"):
        result.conf_int()


@both
def test_panels_cut_after_three_periods_give_no_bias(estimator):
    result = fit(estimator(**UTILITY, transitions=irl.envs.Bus().mdp), bus_data(bus_frame(20_000, 3)))
    np.testing.assert_allclose(result.params, [1.0, 5.0], rtol=0.05)


def test_with_a_nonlinear_utility_maximum_causal_entropy_is_nfxp():
    model = UTILITY | {"utility": {"keep": "-exp(theta) * mileage", "replace": "-RC"}}
    mine, exact = (fit(each(**model), bus_data()).params for each in (irl.MaxCausalEntropy, irl.NFXP))
    np.testing.assert_allclose(mine, exact, atol=1e-4)


@both
def test_q_solves_the_reward_over_the_available_actions(estimator):
    frame = bus_frame().assign(may_keep=lambda rows: rows.mileage < 8)
    frame = frame[frame.may_keep | (frame.action == "replace")]
    result = fit(estimator(discount=0.95), bus_data(frame, available={"keep": "may_keep"}))
    grid = result.model.grid
    states = grid.schema.decode(grid.states).assign(may_keep=lambda rows: rows.mileage < 8)
    reward = result.reward(states).fillna(0.0).to_numpy()
    exact = irl.solve(irl.FiniteMDP(grid.transitions, reward, 0.95, available=grid.available))
    assert not grid.available.all() and result.converged
    np.testing.assert_allclose(result.value(states), exact.value, atol=1e-8)
    assert result.policy(frame)["replace"].mean() == pytest.approx(
        (frame.action == "replace").mean(), abs=3e-3
    )
    assert result.model.findings["pinned_by"] == "nothing" and result.params.empty


@both
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 5))])
def test_a_state_only_reward_is_recovered_up_to_a_constant(estimator, seed):
    env = irl.envs.Gridworld()
    result = fit(estimator(discount=0.95, state_only=True), walk(env, seed=seed))
    reward, truth = result.reward(env.mdp.states), env.reward(env.mdp.states)["stay"]
    assert (reward.nunique(axis=1) == 1).all() and result.model.findings["pinned_by"] == "state"
    assert reward["stay"].corr(truth) > 0.95
    assert (reward["stay"] - truth).std() < 0.4 * truth.std()


@pytest.mark.slow
def test_the_rewards_lose_less_than_a_cloned_policy_when_the_walls_move():
    data = walk(irl.envs.Gridworld(walls=[(2, 0), (2, 1), (2, 2), (2, 3)]))
    moved = irl.envs.Gridworld(walls=[(2, 1), (2, 2), (2, 3), (2, 4)]).mdp
    actions, best = list(moved.actions), irl.solve(moved).value
    cloned = fit(irl.BehaviorCloning(), data).policy(moved.states)[actions]
    for estimator in (irl.MaxCausalEntropy, irl.AIRL):
        model = fit(estimator(discount=0.95, state_only=True), data).model
        reward = model.reward(model.schema.encode(moved.states))
        policy = irl.solve(irl.FiniteMDP(moved.transitions, reward, 0.95)).policy
        lost, lost_by_cloning = ((best - policy_value(moved, each)).mean() for each in (policy, cloned))
        assert lost < 0.1 * lost_by_cloning


def test_a_column_that_no_action_moves_hides_a_potential():
    moves = np.stack([np.eye(3), np.roll(np.eye(3), 1, 1)])
    assert hidden_potentials(Dense(moves), torch.ones(3, 2, dtype=torch.bool)) == 1
    weather = np.stack([np.kron(move, [[0.8, 0.2], [0.3, 0.7]]) for move in moves])
    assert hidden_potentials(Dense(weather), torch.ones(6, 2, dtype=torch.bool)) == 2


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"discount": 0.0, "state_only": True}, "Nothing pins"),
        ({"discount": 0.9, "state_only": True, "transitions": np.full((2, 21, 21), 1 / 21)}, "Nothing pins"),
        (UTILITY | {"utility": {"keep": "-theta - RC"}}, "does not pin all"),
    ],
)
def test_it_does_not_claim_to_pin_down_what_it_cannot(arguments, words):
    findings = fit(irl.MaxCausalEntropy(**arguments), bus_data()).model.findings
    assert findings["pinned_by"] == "nothing" and words in findings["identification"]


def test_it_warns_when_it_leans_on_moves_that_the_data_never_show():
    frame = bus_frame()
    frame = frame[(frame.mileage != 2) | (frame.action == "keep")]
    for transitions, warns in (("frequency", True), (irl.envs.Bus().mdp, False)):
        result = fit(irl.MaxCausalEntropy(**UTILITY, transitions=transitions), bus_data(frame))
        assert any("never observed" in warning for warning in result.model.findings["warnings"]) == warns


def test_a_search_that_runs_out_of_rounds_says_so(monkeypatch):
    monkeypatch.setattr("irl_lightning.finite.reward_search.MAX_ROUNDS", 1)
    assert not fit(irl.AIRL(discount=0.95), bus_data()).converged


def test_a_users_module_trains_and_is_saved(tmp_path):
    module = nn.Sequential(nn.Linear(1, 4), nn.Tanh())
    result = fit(irl.AIRL(discount=0.95, reward=module, bins={"mileage": 6}), bus_data())
    assert not torch.equal(result.model.utility.body.encoder[0].weight, module[0].weight)
    result.save(tmp_path)
    states = bus_frame().head(20)
    pd.testing.assert_frame_equal(irl.load(tmp_path).predict(states), result.predict(states))


@pytest.mark.slow
@pytest.mark.parametrize("arguments", [{}, {"reward": "neural", "state_only": True}, UTILITY])
def test_the_reward_exports(arguments, tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    result = fit(irl.MaxCausalEntropy(**{"discount": 0.95} | arguments), bus_data())
    result.export(tmp_path / "reward.csv")
    result.export(tmp_path / "reward.onnx")
    table = pd.read_csv(tmp_path / "reward.csv")
    session = runtime.InferenceSession(str(tmp_path / "reward.onnx"))
    (traced,) = session.run(None, {"mileage": table.mileage.to_numpy(float)})
    np.testing.assert_allclose(table[["reward_keep", "reward_replace"]], result.reward(table))
    np.testing.assert_allclose(traced, result.reward(table), atol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"reward": "nueral"}, "neural"),
        ({"state_only": "yes"}, "True or False"),
        ({"parameters": {"RC": 1.0}}, "belong to a utility"),
        (UTILITY | {"reward": "neural"}, "Leave one of them out"),
        (UTILITY | {"state_only": True}, "differs between actions"),
        ({"utility": {"keep": "-mileage"}}, "nothing to estimate"),
    ],
)
def test_arguments_that_make_no_sense_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        fit(irl.AIRL(**{"discount": 0.95} | arguments), bus_data())
