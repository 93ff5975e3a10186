"""Lightning's own callbacks, loggers and profilers do to an estimator what they do to any module."""

from pathlib import Path

import pandas as pd
import pytest
import torch
from lightning.pytorch.callbacks import (
    EarlyStopping,
    EMAWeightAveraging,
    LearningRateMonitor,
    ModelCheckpoint,
    StochasticWeightAveraging,
    WeightAveraging,
)
from lightning.pytorch.loggers import CSVLogger
from torch import nn
from torch.optim import SGD
from torch.optim.lr_scheduler import ExponentialLR

import irl_lightning as irl
from tests.conformance import kit
from tests.conformance.kit import STEPS, Notebook, all_five, both_ways, five, make, same, watch, weights

STATES = kit.arrays()["observations"]


def assert_ends_with(expected, model, saved):
    """The model and its checkpoint have these weights, and give the same rewards."""
    loaded = irl.load(saved)
    same(weights(model), expected)
    same(weights(loaded.model), expected)
    same(loaded.reward(STATES), model.reward(torch.as_tensor(STATES).double()).detach())


@five("DeepPQR")
def test_swa_ends_with_the_mean_of_the_epochs_weights(name):
    swa = StochasticWeightAveraging(0.02, swa_epoch_start=2, annealing_epochs=1)
    spy = watch(make(name, lr=0.1), callbacks=[swa], max_epochs=4, **kit.SAVED)
    assert spy.rates[0] == 0.1 and spy.rates[-1] == pytest.approx(0.02)
    mean = torch.stack([step.before for step in spy.steps[STEPS::STEPS]]).mean(0)
    assert_ends_with(mean, spy.outcome.model, "run")


@five("BehaviorCloning")
def test_swa_measures_batch_norm_again_on_the_mean_weights(name):
    encoder = nn.Sequential(nn.Linear(2, 4), nn.BatchNorm1d(4))
    swa = StochasticWeightAveraging(0.05, swa_epoch_start=1, annealing_epochs=1)
    model = make(name, encoder, lr=0.1)
    spy = watch(model, callbacks=[swa], max_epochs=3, **kit.SAVED)
    mean = torch.stack([step.before for step in spy.steps[: 3 * STEPS : STEPS]]).mean(0)
    assert_ends_with(mean, spy.outcome.model, "run")
    same(encoder[1].running_mean, encoder[0](torch.as_tensor(STATES)).mean(0).detach(), 0.03)
    assert len(model.history) == 3


def test_swa_is_refused_where_it_would_do_harm_or_nothing():
    encoder = nn.Sequential(nn.BatchNorm1d(2).requires_grad_(False), nn.Linear(2, 4))
    with pytest.raises(ValueError, match=r"StochasticWeightAveraging would reset.*frozen"):
        kit.fit(make("GLADIUS", encoder), callbacks=[StochasticWeightAveraging(0.1)], max_epochs=3)
    with pytest.raises(ValueError, match=r"StochasticWeightAveraging.*max_epochs"):
        kit.fit(make("GLADIUS"), callbacks=[StochasticWeightAveraging(0.1)])


@five("GLADIUS")
@both_ways
@pytest.mark.parametrize("decay", [None, 0.7])
def test_weight_averaging_ends_with_the_average(name, run, decay):
    model, callback = make(name, lr=0.1), EMAWeightAveraging(decay=decay) if decay else WeightAveraging()
    saved = kit.SAVED if run is kit.fit else {}
    spy = watch(model, kit.data(val=True), run=run, callbacks=[callback], max_epochs=2, **saved)
    average = spy.steps[0].after
    for count, step in enumerate(spy.steps[1:], 2):
        average = average.lerp(step.after, 1 - decay if decay else 1 / count)
    if not saved:
        spy.outcome.save_checkpoint("run/checkpoints/last.ckpt")
    assert_ends_with(average, model, "run/checkpoints/last.ckpt")


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("TDCCP", {}),
        ("GLADIUS", {"encoder": None, "q": "linear"}),
        pytest.param("IQLearn", {"encoder": None, "q": "linear"}, marks=pytest.mark.slow),
        pytest.param("IQLearn", {"shrink": True}, marks=pytest.mark.slow),
        pytest.param("DeepPQR", {"shrink": True}, marks=pytest.mark.slow),
    ],
)
def test_closed_forms_are_solved_on_the_averaged_weights(name, settings, monkeypatch):
    model, solved_on, solve = make(name, lr=0.1, **settings), [], getattr(irl, name).solve
    monkeypatch.setattr(type(model), "solve", lambda self: (solved_on.append(weights(self)), solve(self)))
    spy = watch(model, run=kit.plain_fit, callbacks=[WeightAveraging()], max_epochs=2)
    spy.outcome.save_checkpoint("last.ckpt")
    (only,) = solved_on
    same(only, torch.stack([step.after for step in spy.steps]).mean(0))
    assert_ends_with(only, model, "last.ckpt")


@five("IQLearn")
def test_the_monitor_logs_the_real_rate(name):
    notebook = Notebook()
    model = make(name, lr=0.1, lr_scheduler=lambda o: ExponentialLR(o, 0.5))
    spy = watch(model, callbacks=[LearningRateMonitor("step")], logger=notebook, max_epochs=2)
    assert list(notebook.curves["lr-AdamW"].values()) == spy.rates == [0.1] * STEPS + [0.05] * STEPS


@five("TDCCP")
@both_ways
@pytest.mark.parametrize("monitor", ["val/loss", "loss/total"])
def test_early_stopping_ends_the_fit_with_an_answer(name, run, monitor):
    model, stop = make(name, lr=0.01), EarlyStopping(monitor, min_delta=100, patience=2)
    spy = watch(model, kit.data(val=monitor == "val/loss"), run=run, callbacks=[stop], max_epochs=50)
    assert len(spy.steps) == 3 * STEPS and model.concluded
    same(weights(model), spy.steps[-1].after)


@five("GLADIUS")
@both_ways
def test_the_best_checkpoint_loads_and_scores_as_it_did(name, run):
    model, source = make(name, lr=0.1), kit.data(val=True)
    worst = ModelCheckpoint("kept", monitor="val/log_likelihood", mode="min")
    last = ModelCheckpoint("last")
    spy = watch(model, source, run=run, callbacks=[worst, last], max_epochs=3, enable_checkpointing=True)
    scores = [epoch["val/log_likelihood"] for epoch in model.history]
    epoch = scores.index(min(scores))
    assert len(set(scores)) == 3 and f"epoch={epoch}" in worst.best_model_path
    best = irl.load(worst.best_model_path)
    same(weights(best.model), spy.steps[(epoch + 1) * STEPS - 1].after)
    (again,) = kit.trainer().validate(best.model, source, verbose=False)
    same(again["val/log_likelihood"], min(scores))
    assert_ends_with(spy.steps[-1].after, model, last.best_model_path)


@five("IQLearn")
@pytest.mark.parametrize("weights_only", [False, True])
def test_a_checkpoint_from_within_the_first_epoch_predicts(name, weights_only):
    every = ModelCheckpoint(
        "kept", "{step}", every_n_train_steps=1, save_top_k=-1, save_weights_only=weights_only
    )
    spy = watch(
        make(name, lr=0.1), run=kit.plain_fit, callbacks=[every], max_steps=2, enable_checkpointing=True
    )
    first = irl.load("kept/step=1.ckpt")
    same(weights(first.model), spy.steps[0].after)
    assert torch.as_tensor(first.reward(STATES)).isfinite().all()


@five("BehaviorCloning")
def test_a_profiler_reports(name, capsys):
    kit.fit(make(name), max_steps=2, profiler="simple")
    assert capsys.readouterr().out.count("training_step") == 1


@pytest.mark.slow
@pytest.mark.parametrize("profiler", ["advanced", "pytorch"])
def test_the_other_profilers_report(profiler, capsys):
    kit.fit(make("GLADIUS"), max_steps=6, profiler=profiler)
    assert {"advanced": "gladius_loss", "pytorch": "aten::"}[profiler] in capsys.readouterr().out


@all_five
def test_each_step_logs_its_terms_its_rate_and_its_gradient(name):
    notebook = Notebook()
    halving = {"class_path": "ExponentialLR", "init_args": {"gamma": 0.5}, "interval": "step"}
    model = make(name, lr=0.1, optimizer=SGD, lr_scheduler=halving)
    spy = watch(model, run=kit.plain_fit, logger=notebook, log_every_n_steps=1, max_steps=5)
    terms = {f"loss/{term}" for term in kit.TERMS[name]}
    tags = terms | {"loss/total", "loss/gradient_norm", "speed/learning_rate", "speed/rows_per_second"}
    assert {tag for tag in notebook.curves if tag.startswith(("loss/", "speed/"))} == tags
    assert all(list(notebook.curves[tag]) == list(range(5)) for tag in tags)
    curves = {tag: torch.tensor(list(notebook.curves[tag].values())) for tag in tags}
    same(curves["loss/total"], spy.losses)
    same(sum(curves[tag] for tag in terms), spy.losses)
    same(curves["loss/gradient_norm"], [step.gradient.norm() for step in spy.steps])
    same(curves["speed/learning_rate"], [0.1 * 0.5**step for step in range(5)])
    assert (curves["speed/rows_per_second"] > 0).all()


@five("DeepPQR")
def test_a_logged_step_covers_all_of_its_accumulated_batches(name):
    notebook = Notebook()
    options = {"logger": notebook, "log_every_n_steps": 2, "accumulate_grad_batches": STEPS}
    spy = watch(make(name, lr=0.1), run=kit.plain_fit, max_epochs=4, **options)
    totals = torch.tensor(spy.losses).view(4, STEPS).sum(1)
    assert notebook.curves["loss/total"] == pytest.approx({1: float(totals[1]), 3: float(totals[3])})


@five("BehaviorCloning")
def test_a_monitor_sees_the_mean_of_an_epoch(name):
    spy = watch(make(name, lr=0.1), run=kit.plain_fit, max_epochs=2)
    same(spy.outcome.callback_metrics["loss/total"], torch.tensor(spy.losses[STEPS:]).mean())


def test_speed_counts_rows(monkeypatch):
    notebook, seconds = Notebook(), iter(range(1000))
    clock = type("Clock", (), {"perf_counter": staticmethod(lambda: next(seconds))})
    monkeypatch.setattr("irl_lightning.fitting.curves.time", clock)
    kit.plain_fit(make("BehaviorCloning"), logger=notebook, log_every_n_steps=1, max_steps=4)
    assert list(notebook.curves["speed/rows_per_second"].values()) == [kit.BATCH] * 4


@five("DeepPQR")
@both_ways
def test_every_logger_gets_the_same_curves(name, run):
    notebook, files = Notebook(), CSVLogger("logs")
    run(make(name, lr=0.1), kit.data(val=True), logger=[files, notebook], log_every_n_steps=1, max_epochs=2)
    table = pd.read_csv(Path(files.log_dir, "metrics.csv"))
    for tag, points in {"loss/total": 2 * STEPS, "val/log_likelihood": 2, "val/loss": 2}.items():
        assert len(notebook.curves[tag]) == points
        same(table[tag].dropna().to_list(), list(notebook.curves[tag].values()))
    assert "lr: 0.1" in Path(files.log_dir, "hparams.yaml").read_text()


@five("BehaviorCloning")
def test_validation_may_run_within_an_epoch(name):
    notebook = Notebook()
    kit.plain_fit(make(name, lr=0.1), kit.data(val=True), logger=notebook, val_check_interval=1, max_epochs=2)
    assert len(set(notebook.curves["val/loss"].values())) == 2 * STEPS
