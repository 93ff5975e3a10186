"""`Trainer.validate`, `test` and `predict` agree with the Result's own predictions."""

from functools import cache

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, StackDataset, TensorDataset

import irl_lightning as irl
from tests.conformance import kit
from tests.conformance.kit import all_five, five, make, same

VAL, TEST = kit.arrays(48, seed=8), kit.arrays(36, seed=9)


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """For an estimator's name: a model with dropout that was just fitted, and its checkpoint."""

    @cache
    def fit(name):
        model, path = (
            make(name, irl.nets.MLP([8], dropout=0.3), lr=0.1),
            tmp_path_factory.mktemp(name) / "a.ckpt",
        )
        kit.plain_fit(model, kit.data(val=True), max_steps=4).save_checkpoint(path)
        return model, path

    return fit


def log_likelihood(model, arrays, weights=None, available=True):
    q = model(torch.as_tensor(arrays["observations"]).double())[0].detach().numpy()
    odds = np.exp(q) * available
    return np.average(np.log(odds[np.arange(len(q)), arrays["actions"]] / odds.sum(1)), weights=weights)


def rewards(model, arrays):
    return model.reward(torch.as_tensor(arrays["observations"]).double()).detach()


def loader(arrays):
    return DataLoader(
        StackDataset(**{name: torch.as_tensor(each) for name, each in arrays.items()}), batch_size=10
    )


@all_five
@pytest.mark.parametrize("kind", ["fitted", "loaded", "ckpt_path"])
def test_validate_test_and_predict(fitted, name, kind):
    original, path = fitted(name)
    model = {"fitted": original, "loaded": irl.load(path).model}.get(kind) or make(
        name, irl.nets.MLP([8], 0.3)
    )
    options = {
        "datamodule": kit.data(val=True, batch_size=20),
        "ckpt_path": path if kind == "ckpt_path" else None,
    }
    (val,), (test,) = (
        getattr(kit.trainer(), run)(model, verbose=False, **options) for run in ("validate", "test")
    )
    same(val["val/log_likelihood"], log_likelihood(original, VAL))
    same(test["test/log_likelihood"], log_likelihood(original, TEST))
    same(torch.cat(kit.trainer().predict(model, **options)), rewards(original, TEST))


@all_five
def test_the_users_own_loaders(fitted, name):
    model, _ = fitted(name)
    rng = np.random.default_rng(0)
    weights, available = rng.uniform(size=36), rng.uniform(size=(36, 3)) < 0.5
    available[np.arange(36), TEST["actions"]] = True
    (test,) = kit.trainer().test(
        model, loader(TEST | {"weights": weights, "available": available}), verbose=False
    )
    same(test["test/log_likelihood"], log_likelihood(model, TEST, weights, available))
    (own,), (ours,) = (
        kit.trainer().validate(model, each, verbose=False) for each in (loader(VAL), kit.data(val=True))
    )
    same(own["val/loss"], ours["val/loss"])
    observations = torch.as_tensor(TEST["observations"])
    loaders = [loader(TEST), DataLoader(observations, 7), DataLoader(TensorDataset(observations), 7)]
    for predictions in kit.trainer().predict(model, loaders):
        same(torch.cat(predictions), rewards(model, TEST))


@five("GLADIUS")
def test_several_loaders_are_scored_apart(fitted, name):
    model, _ = fitted(name)
    first, second = kit.trainer().test(model, [loader(VAL), loader(TEST)], verbose=False)
    same(first["test/log_likelihood/dataloader_idx_0"], log_likelihood(model, VAL))
    same(second["test/log_likelihood/dataloader_idx_1"], log_likelihood(model, TEST))


def test_rows_without_a_next_observation_count_only_as_choices(fitted):
    model, _ = fitted("IQLearn")
    (test,) = kit.trainer().test(
        model, loader({name: TEST[name] for name in ("observations", "actions")}), verbose=False
    )
    same(test["test/loss"], -log_likelihood(model, TEST))


def test_a_closed_form_is_tested_too():
    model = irl.Logit(utility={0: "0", 1: "a * x0", 2: "b * x0"}, parameters={"a": 0.0, "b": 0.0})
    trainer = kit.plain_fit(model, kit.data(val=True, batch_size=None))
    (test,) = trainer.test(model, kit.data(val=True), verbose=False)
    same(test["test/log_likelihood"], log_likelihood(model, TEST))


def test_what_cannot_be_evaluated_is_refused(fitted):
    model, _ = fitted("GLADIUS")
    with pytest.raises(ValueError, match="has not been fitted"):
        kit.trainer().test(make("GLADIUS"), kit.data(val=True))
    with pytest.raises(ValueError, match="other state columns"):
        kit.trainer().predict(model, kit.data(shape=(3,)))
    with pytest.raises(ValueError, match="`observations` and `actions`"):
        kit.trainer().test(model, DataLoader(TensorDataset(torch.zeros(4, 2), torch.zeros(4)), 2))
    with pytest.raises(ValueError, match="TransitionDataModule"):
        kit.trainer().fit(make("GLADIUS"), loader(TEST))
