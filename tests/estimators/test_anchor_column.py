"""An anchor for each state, on a problem where no action is open everywhere."""

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

import irl_lightning as irl
from irl_lightning.cli import main
from irl_lightning.dp import FiniteMDP, solve
from irl_lightning.refine import refinement
from tests.estimators.problems import fit, shorten

ACTIONS, SIZE, DISCOUNT = ["a", "b", "c"], 6, 0.8
SETTINGS = {"discount": DISCOUNT, "anchor_column": "fallback", "anchor_reward": "0.2 * s - 0.5"}
COLUMNS = {"id": "id", "time": "t", "state": "s", "action": "action"}
OPEN = {action: f"can_{action}" for action in ACTIONS}
ESTIMATORS = [irl.GLADIUS, irl.DeepPQR, irl.IQLearn]

# Each action is the anchor in two states, is closed in two, and has a reward to be found in the others.
ANCHOR = np.arange(SIZE) // 2
AVAILABLE = np.arange(3) != (ANCHOR[:, None] + 1) % 3
STATES = pd.DataFrame({"s": range(SIZE), "fallback": np.array(ACTIONS)[ANCHOR]})
STATES[list(OPEN.values())] = AVAILABLE
MOVES = np.random.default_rng(0).dirichlet(np.full(SIZE, 0.7), (3, SIZE))
REWARD = np.random.default_rng(1).normal(0, 0.7, (SIZE, 3))
REWARD[range(SIZE), ANCHOR] = 0.2 * np.arange(SIZE) - 0.5
TRUTH = np.where(AVAILABLE, REWARD, np.nan)


def policy_of(reward=REWARD, moves=MOVES):
    return solve(FiniteMDP(moves, reward, DISCOUNT, available=AVAILABLE)).policy.numpy()


def population(moves=MOVES):
    """Every move once, as an id of its own, weighted by how often it is expected."""
    weight = 1e5 * policy_of().T[..., None] * moves
    action, here, there = weight.nonzero()
    ids, weight = np.arange(len(action)), weight[action, here, there]
    first = STATES.iloc[here].assign(id=ids, t=0, action=np.array(ACTIONS)[action], w=weight)
    second = STATES.iloc[there].assign(id=ids, t=1, w=0.0)
    return pd.concat([first, second.assign(action=second["fallback"])], ignore_index=True)


def sample(n_agents=100, seed=0):
    rng, policy, parts = np.random.default_rng(seed), policy_of(), []
    state = rng.integers(SIZE, size=n_agents)
    for t in range(20):
        action = (policy[state].cumsum(1) > rng.random((n_agents, 1))).argmax(1)
        parts.append(STATES.iloc[state].assign(id=range(n_agents), t=t, action=np.array(ACTIONS)[action]))
        state = (MOVES[action, state].cumsum(1) > rng.random((n_agents, 1))).argmax(1)
    return pd.concat(parts).sort_values(["id", "t"], ignore_index=True)


def data_of(frame, **options):
    return irl.PanelDataModule(frame, **COLUMNS | {"available": OPEN} | options)


PANEL = sample()


@pytest.fixture(scope="module")
def exact():
    return fit(irl.DeepPQR(q="tabular", **SETTINGS), data_of(population(), weight="w"))


def test_the_population_gives_the_true_reward(exact):
    assert_allclose(exact.reward(STATES), TRUTH, atol=1e-4)
    assert "the action that 'fallback' names" in exact.model.findings["identification"]


def test_new_rows_need_the_column_only_in_states_that_the_data_lack(exact):
    assert_allclose(exact.reward(STATES.drop(columns="fallback")), exact.reward(STATES))
    assert exact.act([3]) == ACTIONS[exact.q(STATES[["s"]]).iloc[3].argmax()]
    with pytest.raises(ValueError, match="no column 'fallback'"):
        exact.reward(pd.DataFrame({"s": [2.5]}))
    with pytest.raises(ValueError, match="had another 'fallback' at s=0"):
        exact.reward(pd.DataFrame({"s": [0], "fallback": ["c"]}))
    with pytest.raises(ValueError, match="names 'a', which is unavailable"):
        exact.reward(STATES.assign(can_a=False))


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_one_anchor_is_named(estimator):
    with pytest.raises(ValueError, match="only one of them"):
        estimator(anchor_action="a", **SETTINGS)
    with pytest.raises(ValueError, match="name of one column"):
        estimator(discount=0.9, anchor_column=["fallback"])


def changed(label, rows=PANEL.index == 7):
    return PANEL.assign(fallback=PANEL["fallback"].mask(rows, label))


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (
            PANEL.rename(columns={"fallback": "fall_back"}),
            {},
            "`anchor_column` names. Did you mean 'fall_back'",
        ),
        (changed("sleep"), {}, "holds 'sleep', which is no action"),
        (changed(None), {}, "'fallback'.*(blank|missing)"),
        (changed(None), {"missing": "drop"}, "blank in some rows"),
        (changed(None, PANEL["s"] < 2), {}, "blank in some rows"),
        (changed("b", PANEL["s"] == 0), {}, "names 'b', which is unavailable at s=0"),
        (changed("c", (PANEL["s"] == 0) & (PANEL["t"] == 3)), {}, "names both .* at s=0,.*to `state`"),
        (PANEL.assign(fallback=PANEL["s"] / 2), {"state": ["s", "fallback"]}, "holds 0, which is no action"),
        (PANEL[PANEL["action"] != PANEL["fallback"]], {}, "is never taken"),
    ],
)
def test_a_bad_column_is_refused(frame, options, message):
    with pytest.raises(ValueError, match=message):
        fit(irl.GLADIUS(q="tabular", **SETTINGS), data_of(frame, **options))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "shrink"), [*((each, False) for each in ESTIMATORS), (irl.GLADIUS, True)]
)
def test_a_constant_column_gives_the_fit_of_anchor_action(estimator, shrink, monkeypatch):
    shorten(monkeypatch)
    env = irl.envs.Bus()
    data = irl.PanelDataModule(env.simulate(100, 30).assign(fallback="replace"), **env.columns)
    one, other = (
        fit(estimator(discount=0.9, anchor_reward=-5, shrink=shrink, **anchor), data)
        for anchor in ({"anchor_action": "replace"}, {"anchor_column": "fallback"})
    )
    assert_allclose(other.reward(env.mdp.states), one.reward(env.mdp.states), atol=1e-8)
    assert_allclose(other.reward_interval(env.mdp.states), one.reward_interval(env.mdp.states), atol=1e-6)
    assert data.schema.state == one.model.schema.state


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "settings"),
    [(irl.GLADIUS, {"shrink": False}), (irl.DeepPQR, {}), (irl.IQLearn, {"q": "tabular"})],
)
def test_each_estimator_recovers_the_reward(estimator, settings):
    result = fit(estimator(**SETTINGS, **settings), data_of(sample(2000)))
    assert_allclose(result.reward(STATES), TRUTH, atol=0.12)
    assert_allclose(result.reward(STATES, STATES["fallback"]), REWARD[range(SIZE), ANCHOR], atol=1e-8)


@pytest.mark.slow
def test_a_numeric_state_column_names_the_anchors_and_a_pass_gives_the_same(monkeypatch):
    numbers = {"a": 30, "b": 10, "c": 20}
    frame, states = (each.replace(numbers).infer_objects() for each in (population(), STATES))
    available = {numbers[action]: name for action, name in OPEN.items()}
    data = data_of(frame, state=["s", "fallback"], weight="w", available=available)
    result = fit(irl.GLADIUS(q="linear", **SETTINGS), data)
    with pytest.raises(ValueError, match="holds 40"):
        result.reward(states.assign(fallback=40))
    monkeypatch.setattr(
        refinement.Refinement, "_pieces", lambda self: lambda: iter([(self.layers.rows, self.layers.basis)])
    )
    assert_allclose(
        fit(irl.GLADIUS(q="linear", **SETTINGS), data).reward(states), result.reward(states), atol=1e-4
    )
    reward = fit(irl.GLADIUS(q="tabular", **SETTINGS), data).reward(states)
    assert_allclose(reward[list(numbers.values())], TRUTH, atol=1e-4)
    with pytest.raises(ValueError, match="names 10, which is unavailable"):
        result.counterfactual(shift={"fallback": 10})


@pytest.mark.slow
def test_counterfactuals_follow_each_states_anchor(exact):
    other = MOVES[:, ::-1]
    answer = exact.counterfactual(transitions=data_of(population(other), weight="w"))
    assert_allclose(answer.policy_at(STATES), policy_of(moves=other), atol=1e-3)
    for argument in ("shift", "laws"):
        with pytest.raises(ValueError, match="does not say which anchor each has"):
            exact.counterfactual(**{argument: {"s": "5 - s"}})
    with pytest.raises(ValueError, match="anchor_column names several"):
        exact.mean_reward()


@pytest.mark.slow
def test_the_range_of_a_fit_with_the_wrong_anchor_holds_the_true_answer():
    wrong = {"anchor_reward": 0, "discount": 0.5}
    result = fit(irl.DeepPQR(q="tabular", **SETTINGS | wrong), data_of(population(), weight="w"))
    other, true = MOVES[:, ::-1], SETTINGS["anchor_reward"]
    answer = result.counterfactual(
        transitions=data_of(population(other), weight="w"),
        states=STATES,
        anchor_rewards=[0, true, "-0.5 * s"],
        discounts=[0.5, DISCOUNT],
    )
    truth, found = (policy_of(moves=other) - policy_of()).mean(0), answer.range.loc["path"].loc[0]
    assert_allclose(answer.cases[true, DISCOUNT].policy_at(STATES), policy_of(moves=other), atol=1e-3)
    assert_allclose(found[f"anchor_reward={true}, discount={DISCOUNT}"], truth, atol=1e-4)
    assert (found["lowest"] - 1e-4 <= truth).all() and (truth <= found["highest"] + 1e-4).all()
    assert np.abs(found["change"] - truth).max() > 2e-3


@pytest.mark.slow
def test_a_study_of_discounts_reads_the_column():
    model, data = irl.DeepPQR(q="tabular", **SETTINGS), data_of(population(), weight="w")
    table = irl.discount_sensitivity(model, data, discounts=[0.5, DISCOUNT], states=STATES)
    assert_allclose(table["reward_c[0]"].iloc[1], TRUTH[0, 2], atol=1e-4)


@pytest.mark.slow
def test_intervals_are_as_wide_as_the_error():
    results = [fit(irl.DeepPQR(q="tabular", **SETTINGS), data_of(sample(100, seed))) for seed in range(12)]
    errors = np.stack([each.reward(STATES) - TRUTH for each in results])
    bands = [each.reward_interval(STATES) for each in results]
    widths = np.stack([(each["upper"] - each["lower"]) / (2 * 1.96) for each in bands])
    assert_allclose(widths[:, range(SIZE), ANCHOR], 0, atol=1e-9)
    assert 0.7 < np.sqrt(np.nanmean(errors**2) / np.nanmean(widths**2)) < 1.3


@pytest.mark.slow
def test_a_streamed_run_from_the_command_line_loads_exports_and_audits(tmp_path, monkeypatch):
    shorten(monkeypatch)
    PANEL.to_parquet(path := tmp_path / "panel.parquet")
    flags = "--model GLADIUS --model.discount 0.8 --model.anchor_column fallback --data.stream true"
    flags += " --data.id id --data.time t --data.state s --data.action action"
    available = "{a: can_a, b: can_b, c: can_c}"
    main(
        [
            "fit",
            *flags.split(),
            "--data.available",
            available,
            "--data.path",
            str(path),
            "--out",
            str(tmp_path / "run"),
        ]
    )
    result = irl.load(tmp_path / "run")
    reward = result.reward(STATES[["s"]])
    assert_allclose(reward.to_numpy()[range(SIZE), ANCHOR], 0, atol=1e-8)
    with pytest.warns(UserWarning) if not result.converged else torch.no_grad():
        assert_allclose(result.to_torch()(result.model.schema.encode(STATES)).detach(), reward, atol=1e-6)
    assert "The anchor that 'fallback' names" in str(result.audit())
    assert result.score(data_of(PANEL))["rows"] == len(PANEL)
