import io

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

import irl_lightning as irl
from irl_lightning.dp import long_run_shares

MILEAGE = np.arange(1.0, 21)
SLOWER = np.stack([(np.eye(20) + np.eye(20)[np.minimum(np.arange(20) + 1, 19)]) / 2, np.eye(20)[[0] * 20]])
REVERSED = irl.FiniteMDP(
    SLOWER[::-1, ::-1, ::-1].copy(),
    np.zeros((20, 2)),
    0.5,
    states=pd.DataFrame({"mileage": MILEAGE[::-1]}),
    actions=["replace", "keep"],
)


def reward(theta, RC):
    return np.column_stack([-theta * MILEAGE, np.full(20, -RC)])


def exact(mdp):
    solution = irl.solve(mdp)
    shares = long_run_shares(mdp.transitions, solution.policy, np.eye(mdp.n_states)[0])
    return solution.policy.numpy(), solution.value.numpy(), shares.numpy()


@pytest.mark.parametrize(
    ("change", "changed"),
    [
        ({"parameters": {"RC": 3}}, lambda p: {"reward": reward(p.theta, 3)}),
        (
            {"subsidy": {"keep": "-0.5 * mileage", "replace": 2}},
            lambda p: {"reward": reward(p.theta + 0.5, p.RC - 2)},
        ),
        ({"ban": "replace"}, lambda p: {"available": [[True, False]] * 20}),
        ({"transitions": SLOWER}, lambda p: {"transitions": SLOWER}),
        ({"transitions": REVERSED}, lambda p: {"transitions": SLOWER}),
    ],
)
def test_a_change_equals_a_fresh_solve(bus, nfxp, change, changed):
    baseline = bus.mdp.replace(reward=reward(**nfxp.params))
    _, old_value, old_shares = exact(baseline)
    policy, value, shares = exact(baseline.replace(**changed(nfxp.params)))
    answer = nfxp.counterfactual(**change)
    for got, wanted in [
        (answer.policy, policy),
        (answer.policy_at(bus.mdp.states[::-1]), policy[::-1]),
        (answer.value["change"], value - old_value),
        (answer.mean_value["change"], old_shares @ (value - old_value)),
        (answer.state_shares["counterfactual"], shares),
        (answer.action_shares["counterfactual"], shares @ policy),
    ]:
        assert_allclose(got, wanted, atol=1e-8, rtol=0)


def test_new_increments_and_a_fixed_parameter(fitted):
    env, rises = irl.envs.RustBus(), (0.6, 0.3, 0.1)
    moves = irl.Increments("mileage", 90, "replace")
    model = irl.NFXP(
        discount=0.9999, utility=env.utility, parameters={"theta": 1}, fixed={"RC": 9.0}, transitions=moves
    )
    result = fitted(model, env.simulate(50, 100, seed=0))
    answer = result.counterfactual(
        parameters={"RC": 4}, transitions=irl.Increments("mileage", 90, "replace", rises)
    )
    wanted = irl.envs.RustBus(theta=result.params["theta"], replacement_cost=4, increments=rises).mdp
    assert_allclose(answer.policy, irl.solve(wanted).policy, atol=1e-8, rtol=0)
    assert "Fixed parameters" in str(result.summary())


def test_intervals_match_draws_and_leave_set_parameters_alone(bus, nfxp):
    draws = np.random.default_rng(0).multivariate_normal(nfxp.params, nfxp.cov_params(), 300)
    chances = [float(irl.solve(bus.mdp.replace(reward=reward(theta, 3))).policy[1, 1]) for theta, _ in draws]
    row = nfxp.counterfactual(parameters={"RC": 3}, alpha=0.2).choices.loc[(2, "replace")]
    low, high = np.quantile(chances, [0.1, 0.9])
    assert_allclose(
        row[["counterfactual_lower", "counterfactual_upper"]], [low, high], atol=0.1 * (high - low)
    )

    row = nfxp.counterfactual(parameters={"RC": 3, "theta": 1}).action_shares.loc["replace"]
    assert row["counterfactual_upper"] == pytest.approx(row["counterfactual_lower"], abs=1e-12)
    assert row["baseline_lower"] < row["baseline"] < row["baseline_upper"]


def test_a_finite_horizon(bus, buses, fitted):
    model = irl.NFXP(
        discount=1, utility=bus.utility, parameters=bus.parameters, transitions=bus.mdp, horizon=5
    )
    result = fitted(model, buses[buses["t"] < buses["t"].min() + 5])
    mdp = bus.mdp.replace(reward=reward(**result.params), discount=1, horizon=5)
    states = bus.mdp.states.assign(age=np.arange(20) % 5)
    solution = irl.solve(mdp)
    assert_allclose(result.q(states, period="age"), solution.q[states["age"].tolist(), range(20)], atol=1e-8)
    assert_allclose(result.value(states), solution.value[0], atol=1e-8)
    with pytest.raises(ValueError, match="to 4; got 5"):
        result.policy(states, period=5)

    answer = result.counterfactual(subsidy={"replace": 1})
    wanted = irl.solve(mdp.replace(reward=mdp.reward + torch.tensor([0, 1]))).policy
    assert_allclose(answer.policy.loc[3], wanted[3], atol=1e-8)
    assert_allclose(answer.policy_at(states, period=4), wanted[4], atol=1e-8)
    assert_allclose(answer.state_shares["baseline"].groupby("period").sum(), 0.2, atol=1e-8)


def test_a_logit_changes_choices_on_the_seen_states(bus, buses, fitted):
    result = fitted(irl.Logit(utility=bus.utility, parameters=bus.parameters))
    chance = 1 / (1 + np.exp(3 - result.params["theta"] * buses["mileage"]))
    shares = result.counterfactual(parameters={"RC": 3}).action_shares.loc["replace"]
    assert shares["counterfactual"] == pytest.approx(chance.mean())
    assert shares["baseline"] == pytest.approx((buses["action"] == "replace").mean(), abs=1e-6)


@pytest.mark.filterwarnings("ignore:The data cannot identify")
def test_a_parameter_without_errors_blanks_only_what_depends_on_it(fitted):
    utility = {"keep": "-theta * mileage", "replace": "-a - b"}
    result = fitted(irl.Logit(utility=utility, parameters={"theta": 1, "a": 1, "b": 1}))
    answer = result.counterfactual(parameters={"a": 1, "b": 2})
    assert answer.action_shares["baseline_lower"].isna().all() and "no interval" in str(answer)
    assert (answer.action_shares["counterfactual_lower"] < answer.action_shares["counterfactual"]).all()
    assert str(result.summary()).count("not identified") == 2


ANCHORED = {"discount": 0.95, "anchor_action": "replace", "anchor_reward": -5}
UTILITY = {"utility": {"keep": "-theta * mileage", "replace": "-RC"}, "parameters": {"theta": 1, "RC": 1}}


@pytest.mark.parametrize(
    ("model", "state"),
    [
        (irl.GLADIUS(**ANCHORED), ["mileage"]),
        (irl.GLADIUS(**ANCHORED, q="tabular"), ["mileage"]),
        (irl.IQLearn(**ANCHORED, q="linear"), ["mileage"]),
        (irl.DeepPQR(**ANCHORED), ["mileage", "weather"]),
        (irl.SAmQ(**ANCHORED, **UTILITY, q="linear", n_clusters=10), ["mileage"]),
        pytest.param(irl.TDCCP(discount=0.95, **UTILITY), ["mileage", "weather"], marks=pytest.mark.slow),
    ],
)
def test_observed_transitions_alone_come_near_the_exact_answer(bus, buses, fitted, model, state):
    frame = buses.assign(weather=np.random.default_rng(0).normal(size=len(buses)))
    frame = frame if len(state) == 1 else frame.head(3000)
    result = fitted(model, frame, state=state)
    answer = result.counterfactual(subsidy={"replace": 2}, states=frame)
    policy, value, shares = exact(bus.mdp.replace(reward=reward(1, 3)))
    assert np.abs(answer.policy.to_numpy() - policy[frame["mileage"] - 1]).mean() < 0.02
    assert_allclose(answer.action_shares["counterfactual"], shares @ policy, atol=0.02)
    _, old_value, old_shares = exact(bus.mdp)
    assert answer.mean_value["change"] == pytest.approx(old_shares @ (value - old_value), rel=0.05)

    shares = answer.action_shares.loc["replace"]
    assert 0 < shares["change_upper"] - shares["change_lower"] < 0.05
    with pytest.raises(ValueError, match="no model of the transitions"):
        result.counterfactual(transitions=SLOWER)


def test_model_free_warnings(fitted):
    with pytest.warns(UserWarning, match="Without an anchor"):
        fitted(irl.IQLearn(discount=0.95, q="tabular")).counterfactual(subsidy={"replace": 2})
    with pytest.warns(UserWarning, match="extrapolation"):
        answer = fitted(irl.TDCCP(discount=0.95, **UTILITY)).counterfactual(ban="replace")
    assert (answer.policy["keep"] == 1).all()


def test_a_sweep_is_a_row_of_counterfactuals(nfxp):
    table = nfxp.sweep("RC", np.array([2, 4, 6]), subsidy={"keep": 1})
    row = nfxp.counterfactual(parameters={"RC": 4}, subsidy={"keep": 1}).action_shares.loc["replace"]
    assert_allclose(table.loc[4].filter(like="replace"), row.filter(like="counterfactual"), atol=1e-8)
    assert table["share_replace"].is_monotonic_decreasing
    figure = nfxp.plot_sweep(table.rename_axis(r"$\nonsense$"))
    figure.savefig(io.BytesIO())
    assert_allclose(figure.axes[1].lines[0].get_ydata(), table["share_replace"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"parameters": {"rc": 1}}, "Did you mean 'RC'"),
        ({"parameters": {"RC": np.nan}}, "finite number"),
        ({"subsidy": 2}, "must be a mapping"),
        ({"subsidy": {"keep": "log(mileage - 1)"}}, "not finite at mileage=1"),
        ({"ban": ["keep", "replace"]}, "No action is left"),
        ({"transitions": SLOWER[:, :5, :5]}, "keeps the grid"),
        ({"transitions": 2 * SLOWER}, "sum to one"),
        ({"transitions": irl.Increments("mileage", 20)}, "with probabilities"),
        ({"states": pd.DataFrame({"mileage": [21]})}, "outside the grid of 20 states"),
        ({"alpha": 5}, "alpha must"),
    ],
)
def test_bad_changes(nfxp, change, message):
    with pytest.raises(ValueError, match=message):
        nfxp.counterfactual(**change)


def test_a_searched_reward_answers_as_the_structural_model_does(bus, fitted, nfxp):
    settings = {"discount": 0.95, "transitions": bus.mdp}
    named = fitted(irl.MaxCausalEntropy(**settings, utility=bus.utility, parameters=bus.parameters))
    ours, theirs = (result.counterfactual(parameters={"RC": 3.0}).policy for result in (named, nfxp))
    pd.testing.assert_frame_equal(ours, theirs, atol=1e-3)
    free = fitted(irl.MaxCausalEntropy(**settings))
    with pytest.raises(ValueError, match="free form"):
        free.counterfactual(parameters={"RC": 3.0})
    with pytest.warns(UserWarning, match="Nothing pins this reward down"):
        free.counterfactual(transitions=bus.mdp)


def test_model_free_intervals_carry_the_sampling_of_the_transitions(bus, fitted):
    """Shares that the counts of moves alone decide vary between panels as their intervals say."""
    shares = pd.DataFrame(
        fitted(irl.TDCCP(discount=0.95, **UTILITY, basis="tabular"), bus.simulate(100, 30, seed))
        .counterfactual(parameters={"theta": 1, "RC": 5})
        .action_shares.loc["replace"]
        for seed in range(8)
    )
    # With every parameter set, nothing else is left to be uncertain about.
    error = (shares["counterfactual_upper"] - shares["counterfactual_lower"]).mean() / 3.92
    assert 0.5 < error / shares["counterfactual"].std() < 2
