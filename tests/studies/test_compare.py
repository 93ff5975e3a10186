import math
import signal
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
import yaml
from lightning.pytorch import Callback
from torch import nn

import irl_lightning as irl
from irl_lightning.cli import main
from irl_lightning.metrics import ShapedRewardError
from irl_lightning.studies import scores
from irl_lightning.studies.answers import answer
from irl_lightning.studies.cells import Cells
from irl_lightning.studies.entries import afresh

ENV = irl.envs.Bus()
FRAME = ENV.simulate(60, 30, seed=0)
UTILITY = {"utility": ENV.utility, "parameters": {"theta": 0.5, "RC": 1.0}}
NO_FILES = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
nfxp = partial(irl.NFXP, discount=0.95, **UTILITY)


def module(source=FRAME, **options):
    return irl.PanelDataModule(source, **ENV.columns | options)


def held_out(frame, data):
    return frame["id"].isin(data.with_validation(0.2).val_ids["id"].astype(int))


def log_likelihoods(result, rows, **options):
    policy = result.policy(rows, **options)
    return np.log(policy.to_numpy()[np.arange(len(rows)), policy.columns.get_indexer(rows["action"])])


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_table_agrees_with_the_fits_and_a_failure_loses_nothing(tmp_path, capsys):
    data, model = module(), nfxp()
    wrong = nfxp(utility={"keep": "-theta * age", "replace": "-RC"})
    models = [model, wrong, irl.Logit(**UTILITY), irl.BehaviorCloning(q="linear"), partial(nfxp, discount=2)]
    comparison = irl.compare(models, data, truth=ENV)
    table = comparison.table

    assert set(comparison.results) == {"NFXP", "Logit", "BehaviorCloning"}
    assert "age" in table.at["NFXP-2", "error"] and "discount" in table.at["NFXP-3", "error"]
    assert list(table.index[-2:]) == ["NFXP-2", "NFXP-3"]
    assert not model.findings and data.val_panel is None and not list(tmp_path.iterdir())
    assert len(capsys.readouterr().err.splitlines()) == len(models)

    test = FRAME[held_out(FRAME, data)]
    alone = irl.fit(nfxp(), module(FRAME.drop(test.index)), **NO_FILES)
    pd.testing.assert_series_equal(comparison.results["NFXP"].params, alone.params)
    fits = {name: log_likelihoods(result, test) for name, result in comparison.results.items()}
    for name, fit in fits.items():
        assert table.at[name, "log_likelihood"] == pytest.approx(fit.mean())
    worst = table.index[2]
    gap = sm.OLS(fits[table.index[0]] - fits[worst], np.ones(len(test))).fit(
        cov_type="cluster", cov_kwds={"groups": test["id"]}
    )
    assert list(table.loc[worst, ["gap", "gap_std_error"]]) == pytest.approx([gap.params[0], gap.bse[0]])

    train = FRAME.drop(test.index)
    error = (alone.reward(train) - ENV.reward(train)).to_numpy()
    assert table.at["NFXP", "reward_error"] == pytest.approx(np.sqrt((error**2).mean()))
    assert table.at["NFXP", "shaped_reward_error"] < table.at["Logit", "shaped_reward_error"]
    assert table.loc["BehaviorCloning", ["bellman_residual", "reward_distance", "reward_error"]].isna().all()
    assert table.at["NFXP", "parameters"] == 2 and set(comparison.distances) == {"NFXP", "Logit"}
    assert any("discounts differ" in note for note in comparison.notes)


class Given(nn.Module):
    """Stands in for a fitted model, with Q and the reward as functions of the first state column."""

    device, scale, discount, horizon = "cpu", 1.0, 0.95, None
    schema = SimpleNamespace(life=None)

    def __init__(self, q, reward):
        super().__init__()
        self.q, self.reward = q, reward

    def forward(self, states):
        return self.q(states[:, 0]), self.reward(states[:, 0])

    def knows(self, states):
        return torch.ones(len(states), dtype=torch.bool)


def tabulated(reward, q=None):
    q = irl.solve(ENV.mdp.replace(reward=reward)).q if q is None else q
    return Given(lambda mileage: q[mileage.long() - 1], lambda mileage: reward[mileage.long() - 1])


def measure(one, other, data):
    """Their distance, and the Bellman residual of the second."""
    first, second = (answer(model, data.panel, data.panel) for model in (one, other))
    cells = Cells(data.panel, first.surprise.isfinite())
    return scores.RewardDistance(cells)(first, second), math.sqrt(cells.signal(second.surprise))


def test_shaping_is_at_no_distance_and_another_reward_is_not():
    data, mdp = module(ENV.simulate(300, 50, seed=0)), ENV.mdp
    potential = 3 * torch.arange(20.0).double().sin()
    shaped = mdp.reward + potential[:, None] - 0.95 * mdp.transitions.expect(potential)
    true = tabulated(mdp.reward)
    distance, residual = measure(true, tabulated(shaped), data)
    # The shaped V(s′) has a deviation of about 2 given s and a, none of which is an error.
    assert distance < 0.03 and residual < 0.1 and (shaped - mdp.reward).std() > 1

    dearer = mdp.reward - torch.tensor([0.0, 2.0])
    visits = torch.bincount(data.panel.states[data.panel.index, 0].long() - 1, minlength=20).double()
    exact = ShapedRewardError()(dearer, mdp, visits[:, None].expand(-1, 2)).item()
    assert exact > 0.3 and measure(true, tabulated(dearer), data)[0] == pytest.approx(exact, rel=0.15)
    # The same Q, and so the same policy, beside a reward that does not produce it.
    distance, residual = measure(true, tabulated(dearer, irl.solve(mdp).q), data)
    assert distance == pytest.approx(exact, rel=0.15)
    assert residual == pytest.approx(2 * math.sqrt(data.panel.action.double().mean()), rel=0.05)


def test_distance_on_continuous_states():
    rng = np.random.default_rng(0)
    x, action = rng.normal(size=(6000, 3)), rng.integers(2, size=6000)
    after = 0.5 * x + 0.3 * rng.normal(size=x.shape) + (action[:, None] - 0.5)
    data = irl.PanelDataModule.from_arrays(
        observations=x, actions=action, next_observations=after, terminals=np.zeros(6000)
    )

    def model(slope, shaping):
        # V(x) = shaping · x, whose expectation is known.
        def q(x):
            return torch.stack([0 * x, slope * x], 1).log_softmax(1) + shaping * x[:, None]

        return Given(q, lambda x: q(x) - 0.95 * shaping * (0.5 * x[:, None] + torch.tensor([-0.5, 0.5])))

    distance, residual = measure(model(1, 0), model(1, 2), data)
    assert distance < 0.03 and residual < 0.1
    assert measure(model(1, 0), model(2, 2), data)[0] > 0.2
    assert data.with_validation(0.2).counts["held_out"] == 1200


def test_calibration_sees_errors_that_cancel_overall():
    action, weight = torch.tensor([0, 1, 0, 1]), torch.tensor([3.0, 1.0, 1.0, 3.0]).double()
    right = torch.tensor([[0.75, 0.25]] * 2 + [[0.25, 0.75]] * 2).double()
    assert scores.calibration_error(right, action, weight) == pytest.approx(0)
    assert scores.calibration_error(right.flip(0), action, weight) == pytest.approx(0.5)


def test_a_finished_run_is_reused_only_on_the_same_split(tmp_path):
    data = module(val_fraction=0.2)
    same = irl.fit(nfxp(), data, out="same", logger=False, enable_progress_bar=False)
    # The same counts and states, but other choices.
    edited = FRAME.assign(action=FRAME["action"].mask(FRAME["t"] == 29, "keep"))
    others = {
        "all": irl.fit(nfxp(), module(), **NO_FILES),
        "<b>/../x": irl.fit(nfxp(), module(edited, val_fraction=0.2), **NO_FILES),
    }
    comparison = irl.compare({"same": "same", **others, "gone": "gone"}, module(), out="out")
    for name in others:
        assert f"{name} was refitted" in " ".join(comparison.notes)
        pd.testing.assert_series_equal(comparison.results[name].params, same.params)
    assert "same was fitted on these very" in " ".join(comparison.notes)
    assert "no run folder" in comparison.table.at["gone", "error"]
    assert "<b>" not in comparison._repr_html_() and "<b>/../x" in str(comparison)
    written = {path.name for path in (tmp_path / "out").iterdir()}
    assert written == {"same", "all", "b_x", "comparison.csv", "distances.csv"}
    with pytest.raises(ValueError, match="not empty"):
        irl.compare(["same"], data, out="out")
    with pytest.raises(ValueError, match="would replace the run"):
        irl.compare(["out/all"], data, out="out", overwrite=True)


def test_a_refit_forgets_what_the_users_network_learnt():
    model = irl.BehaviorCloning(q=nn.Linear(1, 3))
    assert torch.equal(afresh(model, 0).given["q"].weight, model.given["q"].weight)
    model.findings = {"loglik": 0.0}
    assert not torch.equal(afresh(model, 1).given["q"].weight, model.given["q"].weight)
    model.given["q"] = nn.ParameterList([torch.ones(1)])
    with pytest.raises(ValueError, match="may have trained on the held-out rows"):
        afresh(model, 0)


def test_unknown_states_are_left_out_for_all_and_weights_and_availability_count():
    frame = FRAME.assign(w=1 + FRAME["id"] % 3, may=(FRAME["mileage"] > 1) | (FRAME["action"] == "replace"))
    held = held_out(frame, module())
    strange = held & (frame["t"] == 29)
    frame.loc[strange, "mileage"] = 50
    data = module(frame, weight="w", available={"replace": "may"})
    comparison = irl.compare([irl.BehaviorCloning(q="tabular"), irl.Logit(**UTILITY)], data)
    assert f"{strange.sum()} of {held.sum()} held-out rows are left out" in str(comparison.notes)
    test = frame[held & ~strange]
    expected = np.average(log_likelihoods(comparison.results["Logit"], test), weights=test["w"])
    assert comparison.table.at["Logit", "log_likelihood"] == pytest.approx(expected)

    frame["mileage"] = frame["mileage"] + 0.5 * held
    table = irl.compare([irl.BehaviorCloning(q="tabular"), irl.Logit(**UTILITY)], module(frame)).table
    assert "only 0%" in table.at["BehaviorCloning", "error"] and table.at["Logit", "log_likelihood"] < 0


def test_a_finite_horizon_is_scored_period_by_period():
    frame = FRAME[FRAME["t"] < 6]
    comparison = irl.compare([nfxp(horizon=6, discount=1)], module(frame), truth=ENV)
    test = frame[held_out(frame, module())]
    test = test[test["mileage"] <= frame.drop(test.index)["mileage"].max()]
    expected = log_likelihoods(comparison.results["NFXP"], test, period="t").mean()
    assert comparison.table.at["NFXP", "log_likelihood"] == pytest.approx(expected)


def test_a_table_that_lacks_the_true_states_gets_no_credit_for_them():
    mdp = ENV.mdp.replace(states=ENV.mdp.states.assign(noise=0))
    data = module(FRAME.assign(noise=1 + FRAME["t"] % 2), state=["mileage", "noise"])
    comparison = irl.compare([irl.BehaviorCloning(q="tabular"), irl.Logit(**UTILITY)], data, truth=mdp)
    assert comparison.table["regret"].isna().to_dict() == {"BehaviorCloning": True, "Logit": False}
    assert "not compared with the truth" in str(comparison.notes)


def test_a_stream_keeps_one_split_even_if_an_estimator_loads_it(monkeypatch):
    monkeypatch.setattr("irl_lightning.data.module.STREAM_ROWS", 10)
    FRAME.to_parquet("buses.parquet")
    cloning, data = irl.BehaviorCloning(q="linear"), module("buses.parquet")
    streamed = irl.compare([cloning], data).results["BehaviorCloning"]
    assert "these very training rows" in str(irl.compare([streamed], data).notes)
    comparison = irl.compare([cloning, nfxp()], data)
    assert "NFXP cannot stream" in comparison.notes[-1]
    for name, result in comparison.results.items():
        own = result.model.findings["val_loglik"]
        assert comparison.table.at[name, "log_likelihood"] == pytest.approx(own)


def test_ctrl_c_stops_the_comparison():
    class Interrupt(Callback):
        def on_train_start(self, *_):
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        irl.compare([nfxp(), nfxp()], module(), callbacks=[Interrupt()])


def test_the_command_shares_settings_and_survives_a_constructor(tmp_path, capsys):
    FRAME.to_csv("buses.csv", index=False)
    irl.fit(nfxp(), module("buses.csv"), out="=run", logger=False, enable_progress_bar=False)
    config = {"model": {"class_path": "NFXP", "init_args": {"discount": 0.5, **UTILITY}}}
    (tmp_path / "fit.yaml").write_text(yaml.safe_dump(config))
    models = ["--models", "CCP", "Logit", "GLADIUS", "TDCCP", "--model.method", "wrong"]
    shared = ["--config", "fit.yaml", "--model.discount", "0.95", "--model.anchor_reward", "-5"]
    assert main(["compare", "=run", *models, *shared, "--csv", "table.csv"]) == 0
    table = pd.read_csv("table.csv", index_col="model")
    assert set(table.index[table["error"].isna()]) == {"'=run", "CCP", "Logit"}
    assert "anchor_action" in table.at["GLADIUS", "error"] and "'wrong'" in table.at["TDCCP", "error"]
    assert "CCP 0.95" in " ".join(capsys.readouterr().out.split())

    assert main(["compare", "=run", "--models", "all", "--model.q", "linear"]) == 0
    out = " ".join(capsys.readouterr().out.split())
    assert "BehaviorCloning has no reward" in out and "Skipped for want of --model.utility: Logit" in out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "Name run folders"),
        (["--models", "NFXP"], "--data.path"),
        (["--models", "NFPX", "--data.path", "x.csv"], "Did you mean 'NFXP'"),
        (["--models", "all", "--data.path", "x.csv", "--model.discont", "0.9"], "Did you mean 'discount'"),
    ],
)
def test_the_command_explains_bad_input(arguments, message, capsys):
    assert main(["compare", *arguments]) == 2
    assert message in capsys.readouterr().err
