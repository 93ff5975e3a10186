"""What a minibatch step asks of a device, and what is left there afterwards."""

import gc
import threading
from collections import Counter
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
from lightning import Callback
from torch import nn
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import irl_lightning as irl
from irl_lightning.data import base
from tests import devices
from tests.estimators.problems import ANCHOR, UTILITY, bus_data, bus_images, fit, is_stepping, shorten

ESTIMATORS = ("GLADIUS", "DeepPQR", "IQLearn", "BehaviorCloning")
# Their results, or the shapes of those, must be known to the host.
WAITING = (
    "_local_scalar_dense",
    "nonzero",
    "masked_select",
    "unique",
    "equal",
    "check_errors",
    "eig",
    "bincount",
)


def problem(name, kind):
    if kind == "images":
        settings = {"q": irl.nets.CNN((2,), (4,))} | ({} if name == "BehaviorCloning" else ANCHOR)
        return getattr(irl, name)(**settings), irl.TransitionDataModule(bus_images(20, 20), batch_size=32)
    rng, n = np.random.default_rng(0), 2000
    frame = pd.DataFrame(rng.normal(size=(n, 10))).add_prefix("x").assign(site=rng.choice(list("abc"), n))
    columns = {"id": "id", "time": "t", "state": list(frame), "action": "action", "terminal": "end"}
    frame = frame.assign(id=np.arange(n) // 20, t=np.arange(n) % 20, action=rng.integers(3, size=n))
    settings = {} if name == "BehaviorCloning" else {"discount": 0.9, "anchor_action": 0}
    data = irl.PanelDataModule(frame.assign(end=frame["t"] == 19), **columns, batch_size=100)
    return getattr(irl, name)(**settings, screen=False), data


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result, name = func(*args, **(kwargs or {})), func.__name__
        tensors = [each for each in tree_leaves([args, result]) if isinstance(each, torch.Tensor)]
        masks = name.startswith("index") and any(each.dtype == torch.bool for each in tensors[1:-1])
        self.counts["all"] += 1
        self.counts["float64"] += any(each.dtype == torch.float64 for each in tensors)
        self.counts["syncs"] += masks or any(word in name for word in WAITING)
        return result


class Copies(TorchFunctionMode):
    """Between the host and the pretend device."""

    def __init__(self):
        super().__init__()
        self.blocking = self.other = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        result, kwargs = func(*args, **(kwargs or {})), kwargs or {}
        if func.__name__ in ("to", "cpu", "as_tensor", "tensor") and isinstance(result, torch.Tensor):
            before = isinstance(args[0], torch.Tensor) and devices._marked(args[0])
            if before != devices._marked(result):
                self.other += bool(kwargs.get("non_blocking"))
                self.blocking += not kwargs.get("non_blocking")
        return result


class During(Callback):
    """Holds a mode from the third step's `start` hook to its end, and then ends the fit."""

    def __init__(self, mode, *, with_transfer=False):
        self.mode, self.with_transfer = mode, with_transfer

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == 2 and not self.with_transfer:
            self.mode.__enter__()

    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == 2 and self.with_transfer:
            self.mode.__enter__()
        if trainer.global_step == 3:
            self.mode.__exit__(None, None, None)
            raise EnoughError


class EnoughError(Exception):
    pass


CASES = [(name, kind) for kind in ("table", "images") for name in ESTIMATORS]


@pytest.mark.parametrize(("name", "kind"), CASES)
def test_a_step_has_no_float64_and_no_sync(name, kind):
    with pytest.raises(EnoughError):
        fit(*problem(name, kind), callbacks=[During(mode := Operations())], enable_progress_bar=False)
    assert 30 < mode.counts["all"] < 500 and not mode.counts["float64"] and not mode.counts["syncs"]


def test_the_count_sees_a_planted_sync_and_float64():
    with Operations() as mode:
        ones = torch.ones(3)
        float(ones.sum()), ones[ones > 0], ones.double()
    assert (mode.counts["syncs"], mode.counts["float64"]) == (2, 1)


@pytest.mark.parametrize("kind", ["table", "images"])
def test_batches_are_pinned_ahead_and_copied_without_blocking(kind, monkeypatch):
    threads = set()
    monkeypatch.setattr(base, "PINNING_DEVICES", (devices.DEVICE.type,))
    monkeypatch.setattr(torch.cuda, "set_device", mock.Mock())
    monkeypatch.setattr(
        torch.Tensor, "pin_memory", lambda each: (threads.add(threading.get_ident()), each)[1]
    )
    with devices.pretend_device(), pytest.raises(EnoughError):
        watch = During(mode := Copies(), with_transfer=True)
        fit(
            *problem("GLADIUS", kind),
            callbacks=[watch],
            enable_progress_bar=False,
            **devices.trainer_options(),
        )
    assert mode.other >= 8 and mode.blocking == 0
    assert threads and threading.get_ident() not in threads
    torch.cuda.set_device.assert_called_with(devices.DEVICE)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("GLADIUS", ANCHOR),
        ("IQLearn", ANCHOR | {"q": "tabular", "transitions": "frequency"}),
        ("TDCCP", UTILITY | {"method": "avi"}),
    ],
)
def test_a_result_keeps_nothing_on_the_device(name, settings, monkeypatch):
    def on_device():
        gc.collect()
        tensors = (each for each in gc.get_objects() if type(each) in (torch.Tensor, nn.Parameter))
        return [each for each in tensors if devices._marked(each) and each.numel() > 1]

    shorten(monkeypatch)
    with devices.pretend_device():
        before = on_device()
        result = fit(getattr(irl, name)(**settings), bus_data(batch_size=16), **devices.trainer_options())
        assert len(on_device()) <= len(before) and result.model.device.type == "cpu"


@pytest.mark.slow
@pytest.mark.parametrize(("name", "kind"), CASES)
def test_the_loss_compiles_into_one_graph(name, kind):
    class Compile(Callback):
        def on_train_batch_start(self, trainer, model, batch, index):
            torch.compiler.reset()
            compiled = torch.compile(model.loss, fullgraph=True, backend="aot_eager")(batch)
            torch.testing.assert_close(compiled, model.loss(batch))
            raise EnoughError

    with pytest.raises(EnoughError):
        fit(*problem(name, kind), callbacks=[Compile()])


@pytest.mark.slow
def test_a_compiled_estimator_fits_as_a_plain_one_does():
    results = []
    for wrap in (lambda model: model, lambda model: torch.compile(model, backend="aot_eager")):
        model, data = problem("GLADIUS", "table")
        results.append(fit(wrap(model), data, max_steps=30))
    assert results[1].loglik == pytest.approx(results[0].loglik, rel=1e-5)


@pytest.mark.slow
def test_every_step_runs_compiled_and_the_result_stays_as_it_was(monkeypatch):
    def backend(graph, inputs):
        def run(*inputs):
            compiled_steps.add(model.global_step)
            return graph(*inputs)

        return run

    torch.compiler.reset()
    monkeypatch.setattr(torch._dynamo.config, "fail_on_recompile_limit_hit", True)
    (model, data), compiled_steps = problem("GLADIUS", "table"), set()
    result = fit(compiled := torch.compile(model, backend=backend), data, max_steps=200)
    assert compiled_steps >= set(range(200))
    states = data.schema.decode(data.rows.states[:5])
    before = result.reward(states)
    fit(compiled, data, max_steps=20)
    assert result.reward(states).equals(before)


@pytest.mark.parametrize("api", ["older", "newer"])
def test_tf32_serves_the_steps_and_never_the_closed_forms(api, monkeypatch):
    matmul, seen, trunk = torch.backends.cuda.matmul, set(), nn.Sequential(nn.Linear(1, 8), nn.Tanh())
    if not hasattr(torch.backends, "fp32_precision"):
        pytest.skip("needs torch 2.9")

    def note(*_):
        backends = matmul, torch.backends.cudnn.conv
        seen.add((is_stepping(model), *(each.fp32_precision == "tf32" for each in backends)))

    trunk.register_forward_hook(note)
    model = irl.GLADIUS(**ANCHOR, q=trunk)
    try:
        torch.set_float32_matmul_precision("high") if api == "older" else setattr(
            matmul, "fp32_precision", "tf32"
        )
        fit(model, bus_data(batch_size=12), max_epochs=2)
        assert seen == {(True, True, True), (False, False, False)} and matmul.fp32_precision == "tf32"
    finally:
        torch.set_float32_matmul_precision("highest")


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.gru = nn.Linear(1, 3), nn.GRU(3, 4, batch_first=True).requires_grad_(False).eval()

    def forward(self, states):
        return self.gru(self.first(states)[:, None])[0][:, 0]


def test_a_recurrent_layer_in_evaluation_mode_is_kept_from_cudnn_while_gradients_pass_through():
    network, seen = Recurrent(), set()
    network.gru.register_forward_hook(
        lambda *_: seen.add((torch.is_grad_enabled(), torch.backends.cudnn.enabled))
    )
    fit(irl.GLADIUS(**ANCHOR, q=network), bus_data(), max_steps=2)
    assert seen == {(True, False), (False, True)} and torch.backends.cudnn.enabled


def test_weights_in_another_memory_order_train_as_contiguous_ones_do():
    rewards = []
    for layout in (torch.contiguous_format, torch.channels_last):
        torch.manual_seed(0)
        layers = nn.Conv2d(1, 3, 3), nn.Tanh(), nn.Conv2d(3, 3, 3), nn.Flatten(), nn.Linear(48, 4)
        network, images = nn.Sequential(*layers).to(memory_format=layout), bus_images(10, 20)
        if layout is torch.channels_last:
            network[4].weight = nn.Parameter(network[4].weight.detach().T.contiguous().T)
        result = fit(
            irl.GLADIUS(**ANCHOR, q=network, lr=0.01), irl.TransitionDataModule(images), max_steps=20
        )
        rewards.append(result.reward(images["observations"][:5]))
    np.testing.assert_allclose(*rewards, atol=1e-3)
