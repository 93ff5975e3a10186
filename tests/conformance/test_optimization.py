"""What the user sets about the optimisation is what happens to the weights."""

from functools import partial

import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import (
    GradientAccumulationScheduler,
    LearningRateFinder,
    StochasticWeightAveraging,
    WeightAveraging,
)
from lightning.pytorch.tuner import Tuner
from torch.optim import LBFGS, SGD
from torch.optim.lr_scheduler import ExponentialLR, ReduceLROnPlateau

import irl_lightning as irl
from tests.conformance import kit
from tests.conformance.kit import STEPS, all_five, both_ways, five, make, same, watch, weights


@all_five
def test_lr_is_the_size_of_every_step(name):
    model = make(name, lr=0.05, optimizer=SGD)
    spy = watch(model, max_steps=5)
    assert len(spy.steps) == 5
    for step in spy.steps:
        assert step.gradient.norm() > 1e-3
        same(step.move, -0.05 * step.gradient)
    same(weights(spy.outcome.model), spy.steps[-1].after)


@five("GLADIUS")
def test_lr_stays_as_set_in_a_fit_that_ends_by_itself(name):
    model = make(name, lr=0.05)
    spy = watch(model, run=kit.plain_fit)
    assert model.finished and set(spy.rates) == {0.05}
    # Adam's first step has the size of its rate, whatever the gradient.
    assert float(spy.steps[0].move.abs().max()) == pytest.approx(0.05, rel=0.2)


@five("DeepPQR")
@pytest.mark.parametrize("optimizer", [None, SGD])
def test_weight_decay_shrinks_the_weights_by_its_rate(name, optimizer):
    free, decayed = (
        watch(make(name, lr=0.1, weight_decay=decay, optimizer=optimizer), max_steps=1).steps[0]
        for decay in (0.0, 0.5)
    )
    same(decayed.move - free.move, -0.1 * 0.5 * free.before)


@five("BehaviorCloning")
@pytest.mark.parametrize(
    "optimizer",
    [
        lambda parameters: SGD(parameters, 0.03, momentum=0.5),
        partial(SGD, lr=0.03, momentum=0.5),
        {"class_path": "torch.optim.SGD", "init_args": {"lr": 0.03, "momentum": 0.5}},
    ],
    ids=["lambda", "partial", "class_path"],
)
def test_an_optimizer_keeps_its_own_settings(name, optimizer):
    first, second = watch(make(name, optimizer=optimizer), max_steps=2).steps
    same(second.move, -0.03 * (second.gradient + 0.5 * first.gradient))


@five("IQLearn")
def test_lbfgs_evaluates_the_loss_several_times_in_a_step(name):
    model = make(name, lr=0.1, optimizer=partial(LBFGS, max_iter=5))
    spy = watch(model, kit.data(batch_size=kit.ROWS), max_steps=2, run=kit.plain_fit)
    assert spy.outcome.optimizers[0].state_dict()["state"][0]["func_evals"] > 4
    assert spy.outcome.global_step == 2 and spy.steps[-1].move.norm() > 0


@five("TDCCP")
@pytest.mark.parametrize(
    ("scheduler", "halvings"),
    [
        (lambda o: ExponentialLR(o, 0.5), [0, 0, 0, 1, 1, 1, 2]),
        (lambda o: {"scheduler": ExponentialLR(o, 0.5), "interval": "step"}, range(7)),
        (
            {"class_path": "ExponentialLR", "init_args": {"gamma": 0.5}, "frequency": 2},
            [0, 0, 0, 0, 0, 0, 1],
        ),
    ],
    ids=["epoch", "step", "class_path"],
)
def test_a_scheduler_sets_the_size_of_the_steps(name, scheduler, halvings):
    spy = watch(make(name, lr=0.1, optimizer=SGD, lr_scheduler=scheduler), max_steps=7)
    for step, count in zip(spy.steps, halvings, strict=True):
        same(step.move, -0.1 * 0.5**count * step.gradient)


@five("GLADIUS")
@pytest.mark.parametrize("val", [False, True])
def test_a_plateau_lowers_the_rate(name, val):
    never_better = partial(ReduceLROnPlateau, patience=0, factor=0.5, threshold=100, threshold_mode="abs")
    spy = watch(make(name, lr=0.1, lr_scheduler=never_better), kit.data(val=val), max_epochs=4)
    assert spy.rates[::STEPS] == pytest.approx([0.1, 0.1, 0.05, 0.025])


@pytest.mark.parametrize(
    "options", [{"barebones": True}, {"limit_val_batches": 0}, {"check_val_every_n_epoch": 2}], ids=str
)
def test_a_plateau_follows_the_training_loss_where_validation_is_missing(options):
    never_better = partial(ReduceLROnPlateau, patience=0, factor=0.5, threshold=100, threshold_mode="abs")
    spy = watch(
        make("BehaviorCloning", lr=0.1, lr_scheduler=never_better),
        kit.data(val=True),
        max_epochs=3,
        **options,
    )
    assert spy.rates[-1] == 0.05


def test_a_line_search_on_moving_targets_is_warned_of():
    with pytest.warns(UserWarning, match="line search may stall"):
        kit.fit(make("IQLearn", optimizer=partial(LBFGS, line_search_fn="strong_wolfe")), max_steps=1)


def test_a_parameter_group_keeps_its_own_settings():
    def grouped(parameters):
        return SGD([{"params": parameters[:1], "lr": 0.5, "weight_decay": 0.3}, {"params": parameters[1:]}])

    made = kit.plain_fit(make("BehaviorCloning", optimizer=grouped, lr=0.01, weight_decay=0.1), max_steps=1)
    groups = made.optimizers[0].param_groups
    assert [(group["lr"], group["weight_decay"]) for group in groups] == [(0.5, 0.3), (0.01, 0.1)]


@pytest.mark.parametrize("where", ["attribute", "hparams"])
@pytest.mark.parametrize("optimizer", [partial(SGD, lr=0.3), {"class_path": "SGD", "init_args": {"lr": 0.3}}])
def test_a_rate_that_is_set_later_wins_and_is_saved(where, optimizer):
    model = make("BehaviorCloning", optimizer=optimizer)
    (model if where == "attribute" else model.hparams).lr = 0.07
    assert (
        watch(model, max_steps=1, **kit.SAVED).rates
        == watch(irl.load("run").model, max_steps=1).rates
        == [0.07]
    )


@five("DeepPQR")
def test_a_subclass_configures_its_own_optimizer(name):
    class Own(getattr(irl, name)):
        def configure_optimizers(self):
            optimizer = SGD(self.parameters(), 0.02)
            return [optimizer], [ExponentialLR(optimizer, 0.5)]

    spy = watch(make(name, cls=Own), max_epochs=2)
    for step, lr in zip(spy.steps, [0.02] * STEPS + [0.01] * STEPS, strict=True):
        same(step.move, -lr * step.gradient)


@five("BehaviorCloning")
@pytest.mark.parametrize("where", ["attribute", "constructor", "optimizer"])
def test_a_rate_that_a_subclass_sets_stays(name, where):
    base = getattr(irl, name)

    class Attribute(base):
        lr = 0.0123

    class Constructor(base):
        def __init__(self, **settings):
            super().__init__(**settings)
            self.lr = 0.0123

    class Optimizer(base):
        def configure_optimizers(self):
            optimizer = super().configure_optimizers()
            optimizer.param_groups[0]["lr"] = 0.0123
            return optimizer

    cls = {"attribute": Attribute, "constructor": Constructor, "optimizer": Optimizer}[where]
    assert set(watch(make(name, cls=cls), max_epochs=2).rates) == {0.0123}


@all_five
def test_clipping_by_norm(name):
    for step in watch(make(name, lr=1.0, optimizer=SGD), max_steps=2, gradient_clip_val=0.01).steps:
        assert step.gradient.norm() > 0.02
        same(step.move, -0.01 * step.gradient / step.gradient.norm())


@five("GLADIUS")
def test_clipping_by_value(name):
    clipping = {"gradient_clip_val": 0.002, "gradient_clip_algorithm": "value"}
    for step in watch(make(name, lr=1.0, optimizer=SGD), max_steps=2, **clipping).steps:
        assert step.gradient.abs().max() > 0.004
        same(step.move, -step.gradient.clamp(-0.002, 0.002))


@five("TDCCP")
def test_clipping_reaches_the_default_optimizer(name):
    model = make(name)
    made = kit.plain_fit(model, max_steps=1, gradient_clip_val=0.001)
    (optimizer,) = made.optimizers
    first_moment = torch.cat([state["exp_avg"].flatten() for state in optimizer.state.values()])
    assert float(first_moment.norm()) == pytest.approx(0.001 * (1 - optimizer.defaults["betas"][0]), rel=1e-3)


@all_five
def test_accumulated_batches_make_one_large_step(name):
    options = {"lr": 0.1, "optimizer": SGD}
    small = watch(make(name, **options), max_epochs=2, accumulate_grad_batches=STEPS)
    large = watch(make(name, **options), kit.data(batch_size=kit.ROWS), max_epochs=2)
    assert len(small.steps) == 2 and len(small.losses) == 2 * STEPS
    same(small.steps[-1].after, large.steps[-1].after)


@five("DeepPQR")
def test_accumulation_may_change_between_epochs(name):
    model = make(name)
    spy = watch(model, max_epochs=3, callbacks=[GradientAccumulationScheduler({0: STEPS, 1: 1})])
    assert len(spy.steps) == 1 + 2 * STEPS and len(model.history) == 3


@five("GLADIUS")
@both_ways
@pytest.mark.parametrize(
    ("limit", "steps"),
    [
        ({"max_steps": 4}, 4),
        ({"max_epochs": 2}, 2 * STEPS),
        ({"max_epochs": 2, "accumulate_grad_batches": 2}, 4),
        ({"max_epochs": 3, "limit_train_batches": 2}, 6),
    ],
    ids=str,
)
def test_a_limit_is_the_length_of_the_fit(name, run, limit, steps):
    model = make(name)
    assert len(watch(model, run=run, **limit).steps) == steps
    assert model.concluded and len(model.history) == limit.get("max_epochs", 2)


def test_a_thousand_epochs_is_a_limit_like_any_other():
    class Peek(Callback):
        def on_train_batch_end(self, trainer, model, *_):
            self.planned, trainer.should_stop = model.schedule.planned_steps, True

    for run in (kit.fit, kit.plain_fit):
        run(make("BehaviorCloning"), max_epochs=1000, callbacks=[asked := Peek()])
        run(make("BehaviorCloning"), callbacks=[unasked := Peek()])
        assert unasked.planned < asked.planned == 1000 * STEPS


@pytest.mark.slow
@all_five
def test_a_long_limit_is_not_cut_short(name):
    by_itself = len(watch(make(name, lr=0.3)).steps)
    assert len(watch(make(name, lr=0.3), max_steps=by_itself + 20).steps) == by_itself + 20


@pytest.mark.slow
@all_five
@pytest.mark.parametrize("asked", ["max_steps", "min_steps"])
def test_the_default_schedule_takes_the_steps_asked_for(name, asked):
    by_itself = len(watch(make(name)).steps)
    steps = len(watch(make(name), **{asked: by_itself + 100}).steps)
    assert steps == by_itself + 100 if asked == "max_steps" else steps >= by_itself + 100


@five("GLADIUS")
def test_the_tuner_finds_a_rate_that_the_fit_then_uses(name):
    torch.manual_seed(0)
    model, source, spy = make(name, optimizer=SGD), kit.data(val=True), kit.Spy()
    trainer = kit.trainer(max_epochs=6, callbacks=[spy])
    finder = Tuner(trainer).lr_find(model, datamodule=source, min_lr=1e-3, num_training=16)
    assert len(set(finder.results["loss"])) > 12 and model.lr == finder.suggestion()
    trainer.fit(model, datamodule=source)
    assert len(spy.steps) == 6 * STEPS and len(model.history) == 6
    for step in spy.steps:
        same(step.move, -model.lr * step.gradient)
    trainer.save_checkpoint("found.ckpt")
    assert irl.load("found.ckpt").model.lr == model.lr


@five("DeepPQR")
@both_ways
def test_a_finder_callback_sets_the_rate_and_leaves_no_other_trace(name, run):
    model, finder = make(name), LearningRateFinder(min_lr=1e-3, num_training_steps=16)
    spy = watch(model, run=run, callbacks=[finder], max_steps=4)
    assert spy.rates == [finder.optimal_lr.suggestion()] * 4
    direct = watch(make(name, lr=model.lr), run=run, max_steps=4)
    same(weights(model), direct.steps[-1].after)


@pytest.mark.slow
@all_five
def test_a_found_rate_holds_in_a_fit_that_ends_by_itself(name):
    model = make(name)
    spy = watch(model, callbacks=[LearningRateFinder(min_lr=1e-3, num_training_steps=16)])
    assert model.finished and set(spy.rates) == {model.lr}


@five("IQLearn")
def test_a_finder_survives_rates_that_diverge(name):
    model = make(name, optimizer=SGD)
    tuner = Tuner(kit.trainer())
    finder = tuner.lr_find(
        model, datamodule=kit.data(), max_lr=1e30, num_training=30, early_stop_threshold=None
    )
    assert len(finder.results["lr"]) == 30 and weights(model).isfinite().all()


@five("TDCCP")
@pytest.mark.parametrize("precision", ["64-true", "bf16-mixed"])
def test_the_encoder_computes_in_the_precision_asked_for(name, precision):
    encoder, seen = torch.nn.Sequential(torch.nn.Linear(2, 4), torch.nn.Tanh()), set()

    class Look(Callback):
        def on_train_start(self, trainer, model):
            self.hook = encoder.register_forward_hook(
                lambda part, _, out: seen.add(out.dtype) if part.training else None
            )

        def on_train_end(self, trainer, model):
            self.hook.remove()

    spy = watch(
        make(name, encoder, lr=0.1), max_steps=4, precision=precision, callbacks=[Look()], **kit.SAVED
    )
    assert seen == {torch.float64 if precision == "64-true" else torch.bfloat16}
    assert all(step.move.norm() > 0 for step in spy.steps)
    states = kit.arrays()["observations"]
    same(irl.load("run").reward(states), spy.outcome.reward(states), 1e-12)


@five("IQLearn")
@both_ways
def test_barebones_trains_to_the_same_weights(name, run):
    bare, usual = make(name), make(name)
    run(bare, kit.data(val=True), max_epochs=2, barebones=True)
    run(usual, kit.data(val=True), max_epochs=2)
    same(weights(bare), weights(usual))


@five("TDCCP")
@both_ways
def test_fast_dev_run_takes_one_step_and_predicts(name, run):
    model = make(name)
    assert len(watch(model, kit.data(val=True), run=run, fast_dev_run=True).steps) == 1
    assert model.concluded and model.reward(torch.zeros(1, 2).double()).isfinite().all()


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"gradient_clip_val": 1.0}, "gradient_clip_val"),
        ({"accumulate_grad_batches": 2}, "accumulate_grad_batches"),
        ({"callbacks": [StochasticWeightAveraging(0.1)], "max_epochs": 3}, "StochasticWeightAveraging"),
        ({"callbacks": [WeightAveraging()]}, "WeightAveraging"),
        ({"callbacks": [LearningRateFinder()]}, "LearningRateFinder"),
    ],
)
def test_a_closed_form_refuses_what_needs_gradient_steps(options, named):
    with pytest.raises(ValueError, match=f"TDCCP takes no gradient steps.*{named}"):
        kit.fit(make("TDCCP", None, method="linear"), **options)


@pytest.mark.parametrize("setting", [{"lr": 0.1}, {"weight_decay": 0.1}, {"optimizer": SGD}])
def test_a_closed_form_refuses_the_settings_of_an_optimizer(setting):
    (named,) = setting
    with pytest.raises(ValueError, match=named):
        make("TDCCP", None, method="linear", **setting)
    model = irl.Logit(utility={0: "0", 1: "a", 2: "0"}, parameters={"a": 0.0})
    setattr(model, named, setting[named])
    with pytest.raises(ValueError, match=f"Logit takes no gradient steps.*{named}"):
        kit.fit(model)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"lr": -1}, "lr must be"),
        ({"lr": "0.1"}, "lr must be"),
        ({"lr": True}, "lr must be"),
        ({"weight_decay": float("nan")}, "weight_decay must be"),
        ({"optimizer": "adam"}, "optimizer must be"),
        ({"optimizer": SGD([torch.zeros(1)])}, "optimizer must be"),
        ({"optimizer": {"class_path": "os.system"}}, "optimizer must be"),
        ({"optimizer": lambda parameters: None}, "optimizer must return"),
        ({"optimizer": partial(SGD, speed=1)}, "optimizer could not.*speed"),
        ({"optimizer": partial(SGD, lr=0.1), "lr": 0.2}, "Give only one"),
        ({"optimizer": LBFGS, "weight_decay": 0.1}, "LBFGS has no weight_decay"),
        ({"lr_scheduler": ExponentialLR}, "lr_scheduler could not.*gamma"),
        ({"lr_scheduler": lambda optimizer: None}, "lr_scheduler must return"),
        ({"lr_scheduler": {"class_path": "StepLR", "every": 2}}, "unknown key 'every'"),
    ],
)
def test_a_bad_setting_is_refused_by_name(settings, message):
    spy = kit.Spy()
    with pytest.raises(ValueError, match=message):
        kit.fit(make("BehaviorCloning", **settings), max_steps=1, callbacks=[spy])
    assert not spy.steps
