"""The value network: that it is right about the future, and that the fit says so only if it is."""

from functools import cache
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
import torch
from lightning import Callback
from lightning.pytorch.callbacks import EarlyStopping
from scipy.special import logsumexp

import irl_lightning as irl
from irl_lightning.fitting.schedule import COOLING, DONE, VALUES, Schedule
from irl_lightning.recipe import RECIPE
from irl_lightning.refine.refinement import Refinement
from irl_lightning.stats import bellman
from irl_lightning.stats.anchor_chain import effective_rows
from tests.conformance import kit
from tests.estimators.problems import first_only, fit, shorten

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
WEAR = np.arange(10)


@cache
def wearing(discount=0.99, hazard=0.0):
    """A panel in which the anchor mends and two actions wear, with the true reward and future term."""
    rng, ends = np.random.default_rng(0), hazard * (1 + WEAR / 9)
    reward = np.c_[0 * WEAR, 1.5 - 0.3 * WEAR, 0.5 - 0.15 * WEAR]
    targets = np.c_[WEAR - 3, WEAR + 2, WEAR + 1].clip(0, 9)
    value = np.zeros(10)
    for _ in range(20_000):
        future = discount * (1 - ends[:, None]) * (0.7 * value[targets] + 0.3 * value[:, None])
        value = logsumexp(reward + future, 1)
    level, alive, rows = rng.integers(10, size=4000), np.arange(4000), []
    for t in range(25):
        action = ((reward + future)[level] + rng.gumbel(size=(len(level), 3))).argmax(1)
        end = rng.random(len(level)) < ends[level]
        rows.append(pd.DataFrame({"id": alive, "t": t, "wear": level, "action": action, "end": end}))
        level = np.where(rng.random(len(level)) < 0.7, targets[level, action], level)[~end]
        alive = alive[~end]
    return pd.concat(rows), reward, future - future[:, :1]


def data(frame):
    return irl.PanelDataModule(frame, id="id", time="t", state="wear", action="action", terminal="end")


@cache
def fitted(name, discount=0.99, hazard=0.0):
    model = getattr(irl, name)(discount=discount, anchor_action=0, shrink=False)
    return model, fit(model, data(wearing(discount, hazard)[0]))


def slope(result, truth):
    states = pd.DataFrame({"wear": WEAR})
    log_policy = np.log(result.policy(states).to_numpy())
    future = log_policy - log_policy[:, :1] - result.reward(states).to_numpy()
    return (future * truth).sum() / (truth**2).sum()


@pytest.mark.parametrize(
    ("discount", "hazard"), [(0.99, 0.0), pytest.param(0.999, 0.0, marks=pytest.mark.slow), (0.99, 0.04)]
)
@pytest.mark.parametrize("name", first_only(["GLADIUS", "DeepPQR", "IQLearn"]))
def test_the_network_alone_has_the_whole_future_term(name, discount, hazard):
    (_, reward, future), result = wearing(discount, hazard), fitted(name, discount, hazard)[1]
    assert slope(result, future) == pytest.approx(1, abs=0.1)
    frame = wearing(discount, hazard)[0]
    errors = (result.reward(pd.DataFrame({"wear": WEAR})).to_numpy() - reward)[frame["wear"], frame["action"]]
    assert np.sqrt(np.mean(errors**2)) < (0.12 if hazard else 0.06)
    assert result.converged and {f.level for f in result.audit() if f.topic == "values"} == {"ok"}


@pytest.mark.slow
def test_a_future_term_that_is_flattened_by_a_fifth_fails_both_that_test_and_the_audit():
    class Flatten(Callback):
        def on_train_batch_end(self, trainer, model, *_):
            position = model.schedule.position
            if position.stage == COOLING and position.steps == position.end - 1:
                model.reward_model.values.unit = 0.8 * model.reward_model.values.unit

    frame, _, future = wearing()
    result = fit(
        irl.DeepPQR(discount=0.99, anchor_action=0, shrink=False), data(frame), callbacks=[Flatten()]
    )
    assert slope(result, future) < 0.9 and not result.converged
    assert [f.level for f in result.audit() if f.topic == "values"] == ["warning"]
    honest = fitted("GLADIUS")[1].model.findings["values"]
    assert result.model.findings["values"]["selection"] > honest["selection"]


def test_a_refinement_that_spoils_the_values_is_dropped(monkeypatch):
    shrink = Refinement._shrink

    def wild(refinement, *args, **kwargs):
        details = shrink(refinement, *args, **kwargs)
        refinement.model.closed_form.ev_weights *= 0.7
        return details

    monkeypatch.setattr(Refinement, "_shrink", wild)
    frame, _, future = wearing()
    result = fit(irl.DeepPQR(discount=0.99, anchor_action=0), data(frame))
    assert "held-out Bellman error" in result.model.findings["details"]["Refinement"]
    assert slope(result, future) == pytest.approx(1, abs=0.1)


def test_an_action_that_always_ends_has_a_q_equal_to_its_reward():
    frame = wearing()[0]
    frame = frame[
        (frame["action"] == 2)
        .groupby(frame["id"])
        .shift(fill_value=False)
        .groupby(frame["id"])
        .cumsum()
        .to_numpy()
        == 0
    ]
    result = fit(
        irl.DeepPQR(discount=0.99, anchor_action=0, shrink=False),
        data(frame.assign(end=frame["action"] == 2)),
    )
    states = pd.DataFrame({"wear": WEAR})
    np.testing.assert_allclose(result.q(states)[2], result.reward(states)[2], atol=0.01)
    assert abs(result.model.findings["values"]["terminal_gap"]) < 0.01


def test_ends_that_the_fit_has_missed_are_named():
    class Forget(Callback):
        def on_train_batch_start(self, trainer, model, *_):
            model.reward_model.values.start_survival(torch.full((3,), 50.0))

    model = irl.DeepPQR(discount=0.99, anchor_action=0, shrink=False)
    result = fit(model, data(wearing(0.99, 0.04)[0]), callbacks=[Forget()], max_steps=30)
    assert any("terminal rows" in f.text and f.level == "warning" for f in result.audit())


class Moves(Callback):
    """For each stage, the networks whose weights changed in it."""

    def __init__(self):
        self.moved = {}

    def on_train_batch_start(self, trainer, model, *_):
        self.stage, self.before = model.stage_name, self.weights(model)

    def on_train_batch_end(self, trainer, model, *_):
        if model.stage_name == self.stage:
            after = self.weights(model)
            changed = {name for name in after if not after[name].equal(self.before[name])}
            self.moved[self.stage] = self.moved.get(self.stage, set()) | changed

    @staticmethod
    def weights(model):
        return {"policy": kit.weights(model.network), "values": kit.weights(model.reward_model.values)}


@pytest.mark.parametrize(
    "stopper", [[], [EarlyStopping("loss/value", patience=1000)]], ids=["alone", "watched"]
)
def test_the_values_train_after_the_policy_and_also_beside_it_if_the_fit_may_be_stopped(stopper, monkeypatch):
    shorten(monkeypatch)
    monkeypatch.setattr(RECIPE, "least_backup_steps", 2)
    kit.fit(kit.make("GLADIUS"), callbacks=[moves := Moves(), *stopper])
    first = {"policy", "values"} if stopper else {"policy"}
    assert moves.moved == {"search": first, "all rows": first, "values": {"values"}, "cooling": {"values"}}


def test_the_checks_are_logged_and_the_recipe_is_recorded(monkeypatch):
    shorten(monkeypatch)
    result = kit.fit(kit.make("GLADIUS"), logger=(notebook := kit.Notebook()))
    names = ["selection", "bellman_error", "future_term", "terminal_gap", "reward_min", "value_max"]
    assert {f"val/{name}" for name in names} <= set(notebook.curves)
    assert [*notebook.curves["val/selection"].values()][-1] == result.model.findings["values"]["selection"]
    assert result.model.findings["recipe"]["backups"] == [2, 2]


@pytest.mark.parametrize(("settles_at", "length"), [(0, 15), (32, 35), (1000, 100)])
def test_the_values_train_until_their_check_says_that_they_have_settled(settles_at, length):
    schedule = Schedule([torch.nn.Parameter(torch.zeros(1))], manual=False, line_search=False, size=1e4)
    schedule.backup_steps = 2
    schedule.begin(25, least=0, limit=None)
    position, stages = schedule.position, []
    while position.stage != DONE:
        stages.append(position.stage)
        schedule.step(
            Mock(score=lambda: 1.0, values_have_settled=lambda: stages.count(VALUES) >= 2 * settles_at)
        )
    assert (stages.count(VALUES), stages.count(COOLING)) == (2 * length, 2 * RECIPE.cooling_backups)
    assert position.values_settled == (settles_at < 100)


@pytest.mark.parametrize("size", [0.0, 0.3])
def test_the_bellman_error_is_unbiased_and_blind_to_what_all_actions_share(size):
    draws, estimates = torch.Generator().manual_seed(0), []
    for _ in range(60):
        x, noise = torch.randn(2, 2000, dtype=torch.float64, generator=draws)
        contrast = torch.randint(2, (2000, 1), generator=draws) * 2.0 - 1
        errors = size * x * contrast[:, 0] + x.square() + 2 * noise
        sums = bellman.moments(errors, bellman.features(contrast, x[:, None]), torch.ones_like(x))
        estimates.append(bellman.bellman_error(sums, 2000))
    squares, noises = np.array(estimates).T
    assert squares.mean() == pytest.approx(size**2, abs=0.004 + 0.05 * size)
    assert size or squares.std() == pytest.approx(noises.mean(), rel=0.4)


def test_an_anchor_that_drifts_out_of_the_data_rests_on_few_rows():
    here, noise = torch.randn(2, 1000, 1, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    ones = torch.ones(1000, dtype=torch.float64)
    stays, drifts = (
        effective_rows(here, there, ones, ones, 0.99) for there in (0.6 * here + 0.8 * noise, here + 0.5)
    )
    assert stays > 300 and drifts < 20


@pytest.mark.slow
def test_a_larger_batch_does_not_pass_over_the_rows_more_often():
    def passes(batch_size):
        model = irl.GLADIUS(discount=env.discount, anchor_action=0)
        fit(model, rows := irl.PanelDataModule(table, **env.columns, batch_size=batch_size), max_steps=1)
        return model.schedule.fewest_last_steps / rows.n_batches

    env = irl.envs.large_problem("dense", 0)
    table = env.simulate(100, 40)
    assert 0 < passes(2000) == pytest.approx(passes(200), rel=0.1)
