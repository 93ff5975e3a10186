"""The large problems: their rewards are the ones that their agents act on."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import irl_lightning as irl
from irl_lightning.dp import solve
from irl_lightning.envs.large import FAMILIES
from irl_lightning.nets.utility import Utility


@pytest.mark.parametrize("family", ["dense", "rare-anchor", "skewed"])
def test_a_closed_form_reward_satisfies_the_bellman_equation(family):
    env, rng = irl.envs.large_problem(family, 1), np.random.default_rng(0)
    frame = env.simulate(3, 1)
    states, reward = env._from_columns(frame[env.state].to_numpy()), env.reward(frame).to_numpy()

    def value(at):
        return env.discount * env._expected_value(at, 0) - env._log_policy(at)[:, 0]

    q = reward.copy()
    for action in range(reward.shape[1]):
        draws = np.repeat(states, 300, axis=0)
        later = env._move(draws, np.full(len(draws), action), rng)
        mirrored = 2 * (draws @ env._moves[action].T + env._pushes[action]) - later
        mean = (value(later) + value(mirrored)).reshape(3, -1).mean(1) / 2
        q[:, action] += env.discount * (1 - env._hazard[action]) * mean
    assert logsumexp(q, axis=1) == pytest.approx(value(states), abs=0.08)
    assert q - logsumexp(q, axis=1, keepdims=True) == pytest.approx(env._log_policy(states), abs=0.08)
    assert np.abs(q - q[:, :1] - reward).max() > 0.2, "the dynamics must matter"


@pytest.mark.parametrize("family", FAMILIES)
def test_a_seed_draws_the_problem_and_the_anchor_pays_nothing(family):
    one, again, other = (irl.envs.large_problem(family, seed) for seed in (0, 0, 1))
    frame = one.simulate(20, 10, seed=3)
    pd.testing.assert_frame_equal(frame, again.simulate(20, 10, seed=3))
    assert not frame.equals(other.simulate(20, 10, seed=3))
    reward = one.reward(frame)
    assert len(one.state) >= 6 and (reward[0] == 0).all() and (reward.std()[1:] > 0.1).all()
    assert irl.PanelDataModule(frame, **one.columns).schema.state == tuple(one.state)


@pytest.mark.parametrize("family", ["fleet", "savings", "binary", "careers", "many-actions", "ends"])
def test_agents_follow_the_policy_and_it_looks_ahead(family):
    env = irl.envs.large_problem(family, 1)
    frame = env.simulate(1500, 3)
    chances, actions = env.policy(frame).to_numpy(), frame["action"].to_numpy(dtype=int)
    assert np.bincount(actions) / len(frame) == pytest.approx(chances.mean(0), abs=0.025)
    log_odds = np.log(chances / chances[:, :1])
    assert (log_odds - env.reward(frame).to_numpy())[:, 1:].std() > 0.15, "the future must matter"


def test_a_patient_ids_policy_is_the_exact_solution_of_its_own_problem():
    env = irl.envs.large_problem("fleet", 1)
    levels, n_actions = env._targets.shape[:2]
    states = pd.concat([env.simulate(1, 1)] * levels).assign(level=range(levels))
    chance = env._second_chance(states[env.state[1:]].to_numpy())[0]
    moves = np.eye(levels)[env._targets.transpose(1, 0, 2)].transpose(0, 1, 3, 2) @ [1 - chance, chance]
    exact = solve(irl.FiniteMDP(moves, env.reward(states).to_numpy(), env.discount)).policy.numpy()
    assert exact.shape == (levels, n_actions) and env.policy(states).to_numpy() == pytest.approx(
        exact, abs=1e-4
    )


def test_episodes_end_more_often_under_strain():
    frame = irl.envs.large_problem("ends").simulate(500, 30)
    high = frame["x1"] > 0.7 * frame["x1"].max()
    assert frame["terminal"][high].mean() > 4 * frame["terminal"][~high].mean() > 0
    assert not frame["id"].duplicated(keep="last")[frame["terminal"]].any()


def test_the_rare_anchor_is_rare_and_its_episodes_end():
    frame = irl.envs.large_problem("rare-anchor").simulate(300, 50)
    assert 0.02 < (frame["action"] == 0).mean() < 0.08
    last = ~frame["id"].duplicated(keep="last")
    assert frame["terminal"].sum() > 100 and last[frame["terminal"]].all()


def test_agents_act_on_the_hidden_state_that_the_readings_show():
    env = irl.envs.large_problem("readings", 1)
    frame, hidden = env.simulate(400, 25), list(env.mdp.states)
    position = pd.MultiIndex.from_frame(env.mdp.states).get_indexer(pd.MultiIndex.from_frame(frame[hidden]))
    chances = solve(env.mdp).policy.numpy()[position]
    likely = chances[:, 1] > np.median(chances[:, 1])
    assert (frame["action"][likely] == 1).mean() == pytest.approx(chances[likely, 1].mean(), abs=0.03)
    readings = np.c_[np.ones(len(frame)), frame[env.state]]
    residuals = frame[hidden] - readings @ np.linalg.lstsq(readings, frame[hidden], rcond=None)[0]
    assert (residuals.std() < 0.15 * frame[hidden].std()).all()


def test_pictures_chain_within_an_id():
    env = irl.envs.large_problem("images")
    arrays = env.transitions(env.simulate(3, 5))
    assert arrays["observations"].shape == (12, 16, 16) and arrays["observations"].dtype == np.uint8
    assert (arrays["next_observations"][:3] == arrays["observations"][1:4]).all()
    assert arrays["episode_ids"].tolist() == [0] * 4 + [1] * 4 + [2] * 4


def test_the_mixed_problems_utility_is_its_reward():
    env = irl.envs.large_problem("mixed")
    frame = env.simulate(200, 10)
    data = irl.PanelDataModule(frame, **env.columns | {"state": [*env.state, "trait"]})
    utility = Utility(env.utility, env.parameters, data.schema)
    offset, features = utility.linearise(data.schema.encode(frame))
    reward = offset + features @ features.new_tensor(list(env.parameters.values()))
    assert reward.numpy() == pytest.approx(env.reward(frame).to_numpy())


@pytest.mark.parametrize(("family", "seed", "cause"), [("bus", 0, "family must be"), ("dense", -1, "seed")])
def test_a_wrong_family_or_seed_is_named(family, seed, cause):
    with pytest.raises(ValueError, match=cause):
        irl.envs.large_problem(family, seed)
