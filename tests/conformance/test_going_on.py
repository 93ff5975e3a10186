"""A fitted or loaded model goes on from its weights."""

import pytest
import torch
from lightning.pytorch.callbacks import EMAWeightAveraging, ModelCheckpoint
from lightning.pytorch.tuner import Tuner
from torch.optim import SGD

import irl_lightning as irl
from tests.conformance import kit
from tests.conformance.kit import all_five, five, make, same, watch, weights

STATES = kit.arrays()["observations"]


def shifted():
    arrays = kit.arrays(seed=1)
    moved = {name: 3 * arrays[name] + 5 for name in ("observations", "next_observations")}
    return irl.TransitionDataModule(arrays | moved, batch_size=kit.BATCH)


@all_five
def test_a_loaded_model_goes_on_with_its_weights_and_its_scaling(name):
    first = kit.fit(make(name, lr=0.1), max_steps=3, **kit.SAVED)
    model = irl.load("run").model
    before = model.network(torch.as_tensor(STATES)).detach()
    model.lr = 0.0
    spy = watch(model, shifted(), max_steps=1)
    same(spy.steps[0].before, weights(first.model))
    same(spy.outcome.model.network(torch.as_tensor(STATES)).detach(), before)


@five("GLADIUS")
@pytest.mark.parametrize("encoder", ["small", None])
def test_two_fits_are_one_longer_fit(name, encoder):
    def whole():
        return kit.table(batch_size=kit.ROWS)

    twice, once = (make(name, encoder, lr=0.1, optimizer=SGD) for _ in range(2))
    first = kit.fit(twice, whole(), max_steps=2)
    kept = weights(first.model)
    kit.fit(twice, whole(), max_steps=2)
    kit.fit(once, whole(), max_steps=4)
    same(weights(twice), weights(once))
    same(weights(first.model), kept)


@five("DeepPQR")
def test_a_search_for_a_rate_does_not_cost_a_fitted_model_its_weights(name):
    model = kit.fit(make(name, lr=0.1), max_steps=3).model
    before = weights(model)
    Tuner(kit.trainer()).lr_find(model, datamodule=kit.data(), min_lr=1e-3, num_training=14)
    same(watch(model, max_steps=1).steps[0].before, before)


@five("IQLearn")
@pytest.mark.parametrize(
    ("other", "aspect"), [({"shape": (3,)}, "state columns"), ({"actions": 4}, "actions")]
)
def test_on_other_data_it_starts_anew_and_says_so(name, other, aspect):
    if name == "TDCCP" and aspect == "actions":
        pytest.skip("Its utility names the actions.")
    model = make(name, lr=0.1)
    kit.fit(model, max_steps=2)
    with pytest.warns(UserWarning, match=f"other {aspect} .* starts anew"):
        again = kit.fit(model, kit.data(**other), max_steps=2)
    same(weights(again.model), weights(kit.fit(make(name, lr=0.1), kit.data(**other), max_steps=2).model))


@five("TDCCP")
def test_a_checkpoint_resumes_to_the_same_weights(name):
    def model():
        halving = {"class_path": "ExponentialLR", "init_args": {"gamma": 0.5}}
        return make(name, irl.nets.MLP([8], dropout=0.2), lr=0.1, lr_scheduler=halving)

    straight, resumed = model(), model()
    every = ModelCheckpoint("kept", "{epoch}", save_top_k=-1)
    kit.plain_fit(straight, max_epochs=3, callbacks=[every], enable_checkpointing=True)
    kit.trainer(max_epochs=3).fit(resumed, kit.data(), ckpt_path="kept/epoch=0.ckpt")
    same(weights(resumed), weights(straight))


@five("TDCCP")
def test_a_checkpoint_resumes_with_validation_and_a_moving_average(name):
    straight, resumed = make(name, lr=0.1), make(name, lr=0.1)
    callbacks = [EMAWeightAveraging(decay=0.7), ModelCheckpoint("kept", "{epoch}", save_top_k=-1)]
    kit.plain_fit(straight, kit.data(val=True), max_epochs=2, callbacks=callbacks, enable_checkpointing=True)
    trainer = kit.trainer(max_epochs=2, callbacks=[EMAWeightAveraging(decay=0.7)])
    trainer.fit(resumed, kit.data(val=True), ckpt_path="kept/epoch=0.ckpt")
    same(weights(resumed), weights(straight))


def test_a_refused_option_leaves_a_fitted_model_as_it_is():
    model = kit.fit(make("TDCCP", None, method="linear")).model
    before = kit.trainer().test(model, kit.data(val=True), verbose=False)
    with pytest.raises(ValueError, match="gradient_clip_val"):
        kit.fit(model, gradient_clip_val=1.0)
    assert kit.trainer().test(model, kit.data(val=True), verbose=False) == before


def test_a_trainer_goes_on_once_its_limit_is_raised():
    model, spy = make("GLADIUS", lr=0.1), kit.Spy()
    trainer = kit.plain_fit(model, max_epochs=1, callbacks=[spy])
    with pytest.raises(ValueError, match=r"no step.*max_epochs"):
        trainer.fit(model, kit.data())
    trainer.fit_loop.max_epochs = 2
    trainer.fit(model, kit.data())
    assert len(spy.steps) == 2 * kit.STEPS and model.concluded
    same(spy.steps[kit.STEPS].before, spy.steps[kit.STEPS - 1].after)


def test_a_loaded_model_keeps_a_named_optimizer_and_says_when_it_cannot():
    kit.fit(make("BehaviorCloning", optimizer=SGD, lr=0.2), max_steps=1, **kit.SAVED)
    (step,) = watch(irl.load("run").model, max_steps=1).steps
    same(step.move, -0.2 * step.gradient)
    kit.fit(make("BehaviorCloning", optimizer=lambda p: SGD(p)), max_steps=1, overwrite=True, **kit.SAVED)
    with pytest.warns(UserWarning, match="optimizer of this loaded model was a function"):
        kit.fit(irl.load("run").model, max_steps=1)
