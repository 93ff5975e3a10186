"""MLIRL: its planner and objective against exact dynamic programming, what it recovers, and what it says."""

import signal
import warnings
from functools import cache
from types import SimpleNamespace

import gymnasium
import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import softmax
from torch import nn

import irl_lightning as irl
from irl_lightning.data.batches import batch_of
from irl_lightning.dynamics.linear import LinearMoves, MoveSums
from irl_lightning.nets.action_codes import OneHotCode
from irl_lightning.objectives.planned import PlannedLikelihood
from irl_lightning.planning.projected import PolicyValues, SampledChoices
from tests.estimators.problems import (
    UTILITY,
    Population,
    Workshop,
    bus_data,
    bus_images,
    fit,
    shorten,
    streamed,
)
from tests.training.problem import Before, send

GRID = irl.envs.Gridworld()


# ---- The parts, on a model whose features can hold any value


def exact_planner(world):
    """Indicators of the states, and the moves that every transition at its exact chance gives."""
    rows, code = world.data.rows, OneHotCode(3)
    basis = torch.eye(6, dtype=torch.float64).index_fill(1, torch.tensor([0]), 1.0)
    sums, later = MoveSums.zero(basis, code.size, 6), basis[rows.next_index] * rows.continues[:, None]
    sums.add(basis[rows.index], code(rows.action), later, 1e9 * rows.weight)
    moves = LinearMoves(sums, torch.ones(6, dtype=torch.float64), torch.ones(6, dtype=torch.float64))
    offer = code.offer(torch.zeros(6, 3), torch.zeros(6, dtype=torch.long), None)
    sample = SampledChoices(rows.states, basis, torch.ones(6, dtype=torch.float64), *offer)
    return PolicyValues(sample, offer.cloned.exp(), moves.matrices, world.mdp.discount)


@pytest.mark.parametrize("terminal", [False, True])
def test_policy_iteration_on_the_features_reaches_the_exact_solution(terminal):
    world = Population(terminal=terminal)
    values, reward = exact_planner(world), torch.from_numpy(world.reward)
    for _ in range(8):
        values = values.of(values.response(reward))
    np.testing.assert_allclose(values.policy, world.solution.policy, atol=1e-3)
    np.testing.assert_allclose(values.sample.basis @ values.value(reward), world.solution.value, atol=0.02)


class Table(nn.Module):
    of_state = False

    def __init__(self, reward):
        super().__init__()
        self.cells = nn.Parameter(reward)

    def forward(self, states, codes):
        return self.cells[states[:, 0].long()]


def test_the_objective_has_the_value_and_the_gradient_of_the_exact_likelihood():
    world = Population(terminal=True)
    rows, values = world.data.rows, exact_planner(world)
    reward = torch.randn(6, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))

    def exact(cells):
        mdp = irl.FiniteMDP(world.transitions, cells, 0.9, terminal=np.arange(6) == 5)
        policy = irl.solve(mdp).policy
        return -(rows.counts() * policy.log()).sum() / rows.weight.sum(), policy

    objective, basis = (
        PlannedLikelihood(SimpleNamespace(values=None, schema=world.data.schema)),
        values.sample.basis,
    )
    objective.values = values.of(exact(reward)[1])
    model = SimpleNamespace(
        schema=world.data.schema,
        reward=Table(reward.clone()),
        code=OneHotCode(3),
        read=lambda states: (torch.zeros(len(states), 3), basis[states[:, 0].long()]),
        value=torch.ones(6, dtype=torch.float64),  # a running V that is far off
        futures=None,
    )
    with torch.no_grad():
        for _ in range(80):
            objective.value_terms(model, batch_of(rows))
            objective.update(model)
    loss = objective.value_terms(model, batch_of(rows))["planned"]
    loss.backward()
    steps = 1e-4 * torch.eye(18, dtype=torch.float64).view(18, 6, 3)
    slopes = [(exact(reward + step)[0] - exact(reward - step)[0]) / 2e-4 for step in steps]
    assert loss.item() == pytest.approx(exact(reward)[0].item(), abs=1e-3)
    np.testing.assert_allclose(model.reward.cells.grad.flatten(), slopes, atol=5e-4)


# ---- Settings


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (UTILITY | {"state_only": True}, "Leave out state_only"),
        (UTILITY | {"columns": ["mileage"]}, "Leave out columns"),
        (UTILITY | {"reward": "linear"}, "Leave out reward"),
        ({"parameters": {"a": 1.0}}, "belong to a `utility`"),
        ({"columns": "mileage"}, "must be a list"),
        ({"columns": ["milage"]}, "not a state column.*mileage"),
        ({"discount": 0.0, "state_only": True}, "changes no choice"),
        ({"env_steps": 100}, "needs `env`"),
        ({"q": "tabular"}, "q must be"),
        ({"env": "CartPole-v1"}, "environment"),
    ],
)
def test_a_setting_that_cannot_be_honoured_is_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        fit(irl.MLIRL(**{"discount": 0.9} | settings), bus_data())


def test_columns_are_refused_for_images():
    with pytest.raises(ValueError, match="not pixels"):
        fit(irl.MLIRL(discount=0.9, columns=["x"]), irl.TransitionDataModule(bus_images(5, 10)))


# ---- What it recovers


def said(result):
    return " ".join(result.model.findings["warnings"])


def centred_error(reward, truth):
    return (np.asarray(reward) - np.asarray(truth)).std() / np.asarray(truth).std()


@cache
def walkers():
    """The gridworld, with a column that wanders whatever is done."""
    panel, rng = GRID.simulate(1500, 10), np.random.default_rng(0)
    panel["weather"] = rng.normal(size=(1500, 10)).cumsum(1).ravel()
    return panel, GRID.columns | {"state": ["row", "col", "weather"]}


@pytest.mark.slow
def test_a_reward_of_the_state_is_recovered_and_a_column_that_no_action_moves_is_named():
    panel, columns = walkers()
    result = fit(
        irl.MLIRL(discount=GRID.mdp.discount, state_only=True), irl.PanelDataModule(panel, **columns)
    )
    states = GRID.mdp.states.assign(weather=0.0)
    reward, truth = result.reward(states), GRID.reward(states)
    assert centred_error(reward, truth) < 0.35 < centred_error(np.log(result.policy(states)), truth) / 2
    assert (reward.std(axis=1) < 1e-12).all() and result.converged
    assert "future of 'weather'. The data cannot separate" in said(result) and "free policy" not in said(
        result
    )
    assert "up to a constant" in result.model.findings["identification"]


@pytest.mark.slow
def test_only_the_named_columns_enter_and_a_users_encoder_learns():
    (panel, columns), encoder = walkers(), nn.Sequential(nn.Linear(2, 32), nn.SiLU())
    before = encoder[0].weight.detach().clone()
    model = irl.MLIRL(discount=GRID.mdp.discount, state_only=True, columns=["row", "col"], reward=encoder)
    result = fit(model, irl.PanelDataModule(panel, **columns))
    calm, stormy = (result.reward(GRID.mdp.states.assign(weather=each)) for each in (0.0, 5.0))
    assert calm.equals(stormy) and centred_error(calm, GRID.reward(GRID.mdp.states)) < 0.5
    assert (encoder[0].weight - before).abs().max() > 0.05 and not said(result)


@pytest.mark.slow
def test_the_ends_of_episodes_pin_the_level_down():
    world = irl.envs.Gridworld(terminal=True)
    data = irl.PanelDataModule(world.simulate(3000, 30), **world.columns)
    result = fit(irl.MLIRL(discount=world.mdp.discount, state_only=True), data)
    states = world.mdp.states.iloc[:-1]
    assert (result.reward(states) - world.reward(states)).to_numpy().mean() == pytest.approx(0, abs=0.4)
    assert "which pays 0" in result.model.findings["identification"]


@pytest.mark.slow
def test_costs_of_actions_under_state_only_are_warned_of():
    shop = Workshop()
    data = irl.PanelDataModule(shop.simulate(400, 20), **shop.columns)
    assert "worse than a free policy" in said(fit(irl.MLIRL(discount=0.9, state_only=True), data))


@pytest.mark.slow
@pytest.mark.parametrize("shifted", [False, True])
def test_a_reward_of_actions_and_columns_needs_another_column_to_shift_them(shifted, monkeypatch):
    shorten(monkeypatch)
    rng, (x, wind), rows = np.random.default_rng(0), np.zeros((2, 200)), []
    for t in range(10):
        wind, action = rng.normal(size=200), rng.integers(2, size=200)
        rows.append(pd.DataFrame({"id": range(200), "t": t, "x": x, "wind": wind, "action": action}))
        x = 0.5 * x + action + shifted * wind + rng.normal(size=200)
    data = irl.PanelDataModule(pd.concat(rows), id="id", time="t", state=["x", "wind"], action="action")
    assert ("from shaped ones" in said(fit(irl.MLIRL(discount=0.9, columns=["x"]), data))) != shifted


@pytest.mark.slow
def test_with_no_assumption_it_says_that_nothing_pins_the_reward(monkeypatch):
    shorten(monkeypatch)
    findings = fit(irl.MLIRL(discount=0.9), bus_data()).audit()
    assert any(each.level == "warning" and "Nothing pins" in each.text for each in findings)


@pytest.mark.slow
def test_a_nonlinear_utility_has_the_estimates_and_errors_of_nfxp():
    shop = Workshop()
    bent = shop.utility | {"keep": "-wear_cost * (1 + wear) ** bend + wear_cost"}
    settings = shop.arguments | {"utility": bent, "parameters": shop.arguments["parameters"] | {"bend": 0.7}}
    data = irl.PanelDataModule(shop.simulate(1000, 20), **shop.columns)
    ours, exact = fit(irl.MLIRL(**settings), data), fit(irl.NFXP(**settings, errors="corrected"), data)
    assert ((ours.params - exact.params).abs() < 0.3 * exact.std_errors).all() and ours.converged
    np.testing.assert_allclose(ours.std_errors, exact.std_errors, rtol=0.1)
    np.testing.assert_allclose(ours.policy(shop.states), exact.policy(shop.states), atol=0.02)
    np.testing.assert_allclose(
        ours.reward_interval(shop.states), exact.reward_interval(shop.states), atol=0.1
    )
    answers = (each.counterfactual(parameters={"replace": 2.0}).path["change"] for each in (ours, exact))
    np.testing.assert_allclose(*answers, atol=0.01)


@pytest.mark.slow
def test_the_errors_allow_for_the_learned_moves_and_a_term_that_no_action_moves_gets_none():
    panel, columns = walkers()
    utility = {action: text + " + sun * weather" for action, text in GRID.utility.items()}
    model = irl.MLIRL(
        discount=GRID.mdp.discount, utility=utility, parameters={"bonus": 0, "cost": 0, "sun": 0}
    )
    result = fit(model, irl.PanelDataModule(panel, **columns))
    assert result.std_errors.isna().to_dict() == {"bonus": False, "cost": False, "sun": True}
    assert "cannot identify 'sun'" in said(result)
    assert (np.diag(result.cov_params())[:2] > np.diag(result.cov_params("cluster"))[:2]).all()


class Line(gymnasium.Env):
    """A continuous action pushes a point, which is paid −(x − 1)²/2."""

    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (1,))
    action_space = gymnasium.spaces.Box(-2, 2, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.t = self.np_random.normal(size=1), 0
        return self.x.astype(np.float32), {}

    def step(self, action):
        self.x, self.t = 0.7 * self.x + 0.5 * action + 0.3 * self.np_random.normal(size=1), self.t + 1
        return self.x.astype(np.float32), 0.0, False, self.t == 20, {}


@cache
def pushes():
    places, forces, rng = np.linspace(-5, 5, 201), np.linspace(-1.975, 1.975, 80), np.random.default_rng(0)
    means = 0.7 * places[:, None] + 0.5 * forces[:, None, None]
    moves = softmax(-0.5 * ((places - means) / 0.3) ** 2, axis=2)
    policy = irl.solve(
        irl.FiniteMDP(moves, np.tile(-0.5 * (places[:, None] - 1) ** 2, 80), 0.9)
    ).policy.numpy()
    x, rows = rng.normal(size=1000), []
    for t in range(10):
        own = policy[np.abs(places - x[:, None]).argmin(1)]
        force = forces[(rng.random((1000, 1)) > own.cumsum(1)[:, :-1]).sum(1)] + rng.uniform(
            -0.025, 0.025, 1000
        )
        rows.append(pd.DataFrame({"id": range(1000), "t": t, "x": x, "force": force}))
        x = 0.7 * x + 0.5 * force + 0.3 * rng.normal(size=1000)
    return pd.concat(rows)


@pytest.mark.slow
@pytest.mark.parametrize("online", [{}, {"env": Line, "env_steps": 6000}])
def test_continuous_actions_reveal_a_reward_of_the_state(online, tmp_path):
    data = irl.PanelDataModule(
        pushes(), id="id", time="t", state=["x"], action="force", action_bounds=(-2, 2)
    )
    result, states = fit(irl.MLIRL(discount=0.9, state_only=True, **online), data), pushes().iloc[::20]
    assert centred_error(result.reward(states), -0.5 * (states["x"] - 1) ** 2) < 0.3
    assert result.model.findings["details"].get("Steps in the environment") == online.get("env_steps")
    result.save(tmp_path)
    pd.testing.assert_frame_equal(irl.load(tmp_path).predict(states), result.predict(states))


@pytest.mark.slow
def test_the_moves_of_others_show_where_actions_lead():
    """The expert's rows are single choices, of which only a few show a next state."""
    panel, others = GRID.simulate(1500, 10), GRID.simulate(1500, 10, seed=1)
    lone = panel.assign(id=np.where(panel["id"] < 5, panel["id"], 5 + np.arange(len(panel))))
    model, states = irl.MLIRL(discount=GRID.mdp.discount, state_only=True), GRID.mdp.states
    result = fit(model, irl.PanelDataModule(lone, **GRID.columns, non_expert=others))
    assert centred_error(result.reward(states), GRID.reward(states)) < 0.35


@pytest.mark.slow
def test_images_give_a_reward_that_exports(tmp_path):
    panel = GRID.simulate(600, 10)

    def drawn(frame):
        pictures = np.zeros((len(frame), 6, 6), np.uint8)
        pictures[np.arange(len(frame)), frame["row"], frame["col"]] = 255
        return pictures

    arrays = {"observations": drawn(panel), "actions": panel["action"].to_numpy(dtype=str)}
    arrays |= {"terminals": np.zeros(len(panel), bool), "episode_ids": panel["id"].to_numpy()}
    result = fit(irl.MLIRL(discount=GRID.mdp.discount, state_only=True), irl.TransitionDataModule(arrays))
    pictures = drawn(GRID.mdp.states)
    assert centred_error(result.reward(pictures), GRID.reward(GRID.mdp.states)) < 0.5
    assert (
        result.model.history[0]["loss/next_state"]
        > min(each.get("loss/next_state", 9) for each in result.model.history) + 0.5
    )
    np.testing.assert_allclose(
        result.to_torch()(torch.from_numpy(pictures)).detach(), result.reward(pictures), atol=1e-5
    )


# ---- The Trainer


def grid_data(**options):
    return irl.PanelDataModule(walkers()[0], **walkers()[1], **options)


def grid_reward(result):
    return result.reward(GRID.mdp.states.assign(weather=0.0))


@pytest.mark.slow
def test_a_fit_of_a_set_length_trains_the_reward_too():
    result = fit(irl.MLIRL(discount=GRID.mdp.discount, state_only=True, lr=3e-3), grid_data(), max_steps=500)
    assert centred_error(grid_reward(result), GRID.reward(GRID.mdp.states)) < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("named", [False, True])
def test_two_processes_give_the_answer_of_one(named, monkeypatch):
    shorten(monkeypatch, scores=3)
    settings = {"utility": GRID.utility, "parameters": GRID.parameters} if named else {"state_only": True}
    one, two = (
        fit(
            irl.MLIRL(discount=GRID.mdp.discount, lr=3e-3, **settings),
            grid_data(batch_size=500),
            seed=0,
            **devices,
        )
        for devices in ({}, {"devices": 2, "strategy": "ddp_fork"})
    )
    np.testing.assert_allclose(grid_reward(two), grid_reward(one), atol=0.01)
    if named:
        np.testing.assert_allclose(two.std_errors, one.std_errors, rtol=0.02)


@pytest.mark.slow
def test_a_stream_gives_the_parameters_of_all_its_rows(tmp_path):
    panel, columns = walkers()
    panel.to_parquet(tmp_path / "all.parquet")
    settings = {"discount": GRID.mdp.discount, "utility": GRID.utility, "parameters": GRID.parameters}
    whole, stream = (
        fit(irl.MLIRL(**settings), each) for each in (grid_data(), streamed(tmp_path, 2000, **columns))
    )
    assert ((stream.params - whole.params).abs() < whole.std_errors).all()
    # The sample alone would give errors 2.7 times as large.
    np.testing.assert_allclose(stream.std_errors, whole.std_errors, rtol=0.3)


@pytest.mark.slow
def test_a_fit_that_is_stopped_in_the_rewards_stage_resumes_to_the_same_answer(tmp_path, monkeypatch):
    shorten(monkeypatch)

    def run(folder, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model = irl.MLIRL(discount=GRID.mdp.discount, state_only=True)
            return irl.fit(model, grid_data(), out=tmp_path / folder, seed=0, logger=False, **options), model

    whole, model = run("whole")
    with pytest.raises(KeyboardInterrupt):
        run("cut", callbacks=[Before(model.schedule.position.steps - 3, send(signal.SIGINT))])
    np.testing.assert_allclose(grid_reward(run("cut", resume=True)[0]), grid_reward(whole), atol=1e-6)
