"""A user's module trains as it would in PyTorch."""

import warnings
from copy import deepcopy

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import BaseFinetuning
from torch import nn
from torch.utils.data import DataLoader, StackDataset

import irl_lightning as irl
from tests.conformance import kit
from tests.conformance.kit import all_five, five, make, same, watch

STATES = kit.arrays()["observations"]


class Modes(Callback):
    """Notes whether a part was in training mode, in each pass that kept gradients."""

    def __init__(self, kind):
        self.kind, self.seen = kind, set()

    def on_train_start(self, trainer, model):
        part = next(each for each in model.modules() if isinstance(each, self.kind))
        self.hook = part.register_forward_hook(self.note)

    def note(self, part, *_):
        if torch.is_grad_enabled():
            self.seen.add(part.training)

    def on_train_end(self, trainer, model):
        self.hook.remove()


def state(module):
    return torch.cat([tensor.flatten().double() for tensor in module.state_dict().values()])


def dropping():
    return nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Dropout(0.5))


@all_five
def test_dropout_is_on_in_training_and_off_in_predictions(name):
    model, modes = make(name, dropping(), lr=0.1), Modes(nn.Dropout)
    result = kit.fit(model, kit.data(val=True), max_epochs=2, callbacks=[modes])
    assert modes.seen == {True}
    states = torch.as_tensor(STATES).double()
    same(result.model(states)[0], model(states)[0], 0)


@five("GLADIUS")
@pytest.mark.parametrize("how", ["again", "loaded", "unfitted", "shared"])
@pytest.mark.parametrize("encoder", [dropping, lambda: irl.nets.MLP([8], dropout=0.5)], ids=["own", "MLP"])
def test_dropout_is_on_in_a_later_fit(name, how, encoder):
    model, modes = make(name, module := encoder()), Modes(nn.Dropout)
    result = kit.fit(model, max_steps=1, **kit.SAVED if how == "loaded" else {})
    later = {
        "again": lambda: model,
        "loaded": lambda: irl.load("run").model,
        "unfitted": result.model.unfitted,
        "shared": lambda: make(name, module),
    }
    kit.fit(later[how](), max_steps=1, callbacks=[modes])
    assert modes.seen == {True}


@five("BehaviorCloning")
def test_batch_norm_learns_its_statistics_from_the_training_batches_alone(name):
    encoder = nn.Sequential(nn.BatchNorm1d(2, momentum=None), nn.Linear(2, 4))
    result = kit.fit(make(name, encoder, lr=0.1), kit.data(val=True), max_epochs=2, **kit.SAVED)
    passes = 2 if name == "TDCCP" else 1  # it reads the next observations in a pass of their own
    assert encoder[0].num_batches_tracked == 2 * kit.STEPS * passes
    same(encoder[0].running_mean, STATES.mean(0), 0.01)
    same(irl.load("run").reward(STATES[:1]), result.reward(STATES)[:1])


@five("DeepPQR")
def test_batch_norm_takes_a_last_batch_of_one_row(name):
    rows = StackDataset(**{key: torch.as_tensor(each) for key, each in kit.arrays(129).items()})
    encoder = nn.Sequential(nn.Linear(2, 4), nn.BatchNorm1d(4))
    source = irl.TransitionDataModule(DataLoader(rows, batch_size=64))
    spy = watch(make(name, encoder, lr=0.1), source, max_epochs=2, callbacks=[modes := Modes(nn.BatchNorm1d)])
    assert len(spy.steps) == 6 and spy.steps[-1].after.isfinite().all()
    assert encoder[1].num_batches_tracked >= 4 and True in modes.seen


@five("IQLearn")
@pytest.mark.parametrize("how", ["requires_grad", "eval"])
def test_frozen_parts_and_their_statistics_stay(name, how):
    frozen = nn.Sequential(nn.Linear(2, 4), nn.BatchNorm1d(4, affine=how == "requires_grad"))
    frozen(torch.randn(8, 2) + 3)
    frozen.requires_grad_(False).train(how != "eval")
    encoder = nn.Sequential(frozen, nn.Linear(4, 4))
    before = deepcopy(encoder)
    kit.fit(make(name, encoder, lr=0.1, weight_decay=0.5), kit.data(val=True), max_epochs=2, **kit.SAVED)
    same(state(frozen), state(before[0]), 0)
    assert (state(encoder[1]) != state(before[1])).all()
    again = kit.fit(irl.load("run").model, max_steps=2).model
    assert torch.isin(state(before[0]), state(again.network.encoder)).all()
    assert not torch.isin(state(encoder[1]), state(again.network.encoder)).any()


@five("TDCCP")
def test_pretrained_weights_are_the_start(name):
    encoder = nn.Sequential(nn.Linear(2, 4), nn.Tanh())
    before = state(encoder)
    (step,) = watch(make(name, encoder, lr=0.01), max_steps=1).steps
    assert torch.isin(before, step.before).all()
    assert 0 < (state(encoder) - before).abs().max() < 0.011


@five("BehaviorCloning")
def test_a_finetuning_callback_thaws_a_part_when_it_says(name):
    class Thaw(BaseFinetuning):
        def freeze_before_training(self, model):
            self.freeze(encoder[0])

        def finetune_function(self, model, epoch, optimizer):
            starts.append(state(encoder[0]))
            if epoch == 1:
                self.unfreeze_and_add_param_group(encoder[0], optimizer)

    encoder, starts = nn.Sequential(nn.Linear(2, 4), nn.Linear(4, 4)), []
    kit.fit(make(name, encoder), callbacks=[Thaw()], max_epochs=3)
    assert (starts[0] == starts[1]).all() and (starts[1] != starts[2]).all()


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.gru = nn.GRU(2, 4, batch_first=True)

    def forward(self, steps):
        return self.gru(steps)[0][:, -1]


def transformer():
    layer = nn.TransformerEncoderLayer(4, 2, 8, batch_first=True)
    return nn.Sequential(nn.Linear(2, 4), nn.TransformerEncoder(layer, 1), nn.Flatten())


class Joining(nn.Module):
    def __init__(self):
        super().__init__()
        self.picture, self.gauge = nn.Conv2d(1, 2, 5), nn.Linear(2, 2)

    def forward(self, seen):
        assert seen["picture"].dtype == torch.float32 and seen["picture"].max() <= 1
        return torch.cat([self.picture(seen["picture"]).flatten(1), self.gauge(seen["gauge"])], 1)


def pictures(shape, *, with_gauge=False):
    arrays, frames = (
        kit.arrays(),
        np.random.default_rng(0).integers(256, size=(kit.ROWS + 1, *shape), dtype=np.uint8),
    )
    for key, part in {"observations": frames[:-1], "next_observations": frames[1:]}.items():
        arrays[key] = {"picture": part, "gauge": arrays[key]} if with_gauge else part
    return arrays


def assert_trains_and_loads(name, encoder, arrays, **loading):
    model = make(name, encoder, lr=0.01, weight_decay=0.0)
    spy = watch(model, irl.TransitionDataModule(arrays, batch_size=kit.BATCH), max_steps=2, **kit.SAVED)
    assert all(each.grad.abs().max() > 0 for each in model.network.encoder.parameters())
    loaded, observations = irl.load("run", **loading), arrays["observations"]
    same(loaded.reward(observations), spy.outcome.reward(observations))
    same(kit.weights(loaded.model), spy.steps[-1].after)
    return loaded.model.network.encoder


@five("GLADIUS")
@pytest.mark.parametrize("encoder", [Recurrent, transformer])
def test_sequences(name, encoder):
    assert_trains_and_loads(name, encoder(), kit.arrays(shape=(3, 2)), module=encoder())


@five("DeepPQR")
def test_a_dict_of_observations_reaches_the_module_as_it_is(name):
    assert_trains_and_loads(name, Joining(), pictures((1, 5, 5), with_gauge=True), module=Joining())


@five("IQLearn")
@pytest.mark.parametrize("with_gauge", [False, True])
def test_images_get_a_cnn_by_default(name, with_gauge):
    encoder = assert_trains_and_loads(name, None, pictures((6, 6, 3), with_gauge=with_gauge))
    assert isinstance(encoder, irl.nets.CNN)


@five("BehaviorCloning")
@pytest.mark.parametrize(
    ("encoder", "shapes"),
    [
        (lambda: irl.nets.MLP([7, 5]), [(7, 64), (5, 7)]),
        (lambda: irl.nets.CNN([3], hidden=[5]), [(3, 1, 3, 3), (5, 48)]),
    ],
    ids=["MLP", "CNN"],
)
def test_our_encoders_have_the_sizes_asked_for(name, encoder, shapes):
    loaded = assert_trains_and_loads(name, encoder(), pictures((8, 8)))
    assert [tuple(each.shape) for each in loaded.parameters() if each.dim() > 1] == shapes


@five("TDCCP")
def test_a_module_that_a_checkpoint_cannot_hold_is_announced_before_training(name):
    class Branching(nn.Linear):
        def forward(self, states):
            return super().forward(states) if states.isfinite().all() else states

    spy = kit.Spy()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", message=".*module=")
        kit.fit(make(name, dropping()), max_steps=1)
        with pytest.raises(UserWarning, match="Branching"):
            kit.fit(make(name, Branching(2, 4)), max_steps=1, callbacks=[spy])
    assert not spy.steps


def test_a_module_that_does_not_fit_the_observations_is_told_their_shape():
    with pytest.raises(ValueError, match=r"shape \(rows, 3, 2\)"):
        kit.fit(make("GLADIUS", nn.Linear(5, 4)), kit.data(shape=(3, 2)))
    with pytest.raises(ValueError, match="CNN needs images"):
        kit.fit(make("GLADIUS", irl.nets.CNN()))
