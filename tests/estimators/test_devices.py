"""Fits off the CPU: on a pretend accelerator everywhere, and on GPUs where there are any."""

import io
import os
import subprocess
import sys
from copy import deepcopy
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from lightning import Trainer
from torch import nn

import irl_lightning as irl
from irl_lightning.callbacks import ExactDP
from irl_lightning.estimators.base import Estimator
from tests.devices import DeviceError, pretend_device, trainer_options
from tests.estimators.problems import (
    ANCHOR,
    UTILITY,
    bus_data,
    bus_frame,
    bus_images,
    first_only,
    fit,
    shorten,
)

CASES = {
    "GLADIUS": ANCHOR,
    "GLADIUS linear": ANCHOR | {"q": "linear"},
    "GLADIUS tabular": ANCHOR | {"q": "tabular"},
    "GLADIUS entry": {"discount": 0.95, "anchor_action": "out"},
    "DeepPQR": ANCHOR,
    "DeepPQR tabular": ANCHOR | {"q": "tabular"},
    "IQLearn": {"discount": 0.95},
    "IQLearn simple": ANCHOR | {"objective": "simple"},
    "IQLearn linear": UTILITY | {"q": "linear"},
    "IQLearn tabular": ANCHOR | {"q": "tabular", "transitions": "frequency"},
    "TDCCP": UTILITY,
    "TDCCP robust": UTILITY | {"robust": True},
    "TDCCP avi": UTILITY | {"method": "avi", "first_stage": "network"},
    "TDCCP bootstrap": UTILITY | {"errors": "bootstrap", "draws": 2},
    "TDCCP tabular": UTILITY | {"basis": "tabular"},
    "TDCCP entry": {"discount": 0.95},
    "TDCCP robust entry": {"discount": 0.95, "robust": True},
    "TDCCP avi entry": {"discount": 0.95, "method": "avi"},
    "GLADIUS messy": ANCHOR | {"anchor_reward": "-5 + 0 * mileage"},
    "DeepPQR messy": ANCHOR,
    "IQLearn messy": UTILITY,
    "TDCCP messy": UTILITY | {"robust": True, "fixed": {"RC": 5.0}},
    "BehaviorCloning messy": {},
    "BehaviorCloning": {},
    "BehaviorCloning tabular": {"q": "tabular"},
}
QUICK = {
    ("GLADIUS", "minibatch"),
    ("DeepPQR", "minibatch"),
    ("IQLearn tabular", "full"),
    ("TDCCP robust", "full"),
    ("TDCCP avi", "minibatch"),
    ("TDCCP entry", "full"),
    ("BehaviorCloning", "full"),
}
FITS = [(case, batches) for case in CASES for batches in ("full", "minibatch")]
GPU = {"accelerator": "cuda", "devices": 1}
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")


@cache
def entry():
    env = irl.envs.FirmEntry(points=3, width=2.0)
    return env, env.simulate(200, 3, 0)


def messy(frame):
    """With noise to screen out, labels, weights, endings and a closed action; and those columns' roles."""
    rng, n = np.random.default_rng(0), len(frame)
    frame = frame.assign(
        noise=rng.normal(size=n),
        depot=rng.choice(["north", "south", "west"], n),
        weight=rng.integers(1, 3, n),
        ends=(np.arange(n) % 60) == 59,
        may_keep=(frame["action"] == "keep") | (frame["mileage"] < 5),
    )
    roles = {"weight": "weight", "terminal": "ends", "available": {"keep": "may_keep"}}
    return frame, roles | {"state": ["mileage", "noise", "depot"]}


def problem(case, batches="full"):
    """The model, its data and the states to predict at."""
    arguments, env, frame, batch_size = CASES[case], irl.envs.Bus(), bus_frame(40, 30), 16
    if case.endswith("entry"):
        (env, frame), batch_size = entry(), 128
        if case.startswith("TDCCP"):
            arguments = arguments | {"utility": env.utility, "parameters": env.parameters}
    columns = env.columns
    if case.endswith("messy"):
        (frame, roles), batch_size = messy(frame), 24
        columns = columns | roles
    data = irl.PanelDataModule(
        frame, **columns, val_fraction=0.2, batch_size=batch_size if batches == "minibatch" else None
    )
    return getattr(irl, case.split()[0])(**arguments), data, frame.head(12)


@pytest.fixture
def short(monkeypatch):
    shorten(monkeypatch)


def short_fit(case, batches="full", **options):
    model, data, states = problem(case, batches)
    result = fit(model, data, enable_progress_bar=False, **options)
    assert model.finished and (data.n_batches == 1) == (batches == "full")
    return result, states


def answers(result, states):
    return {
        "predictions": result.predict(states).select_dtypes("number").to_numpy(),
        "params": result.params.to_numpy(),
        "errors": result.std_errors.to_numpy() if isinstance(result.model, irl.TDCCP) else np.empty(0),
        "logliks": np.array([result.loglik, result.model.findings["val_loglik"]]),
    }


def assert_agree(ours, theirs, tolerance):
    for name in theirs:
        np.testing.assert_allclose(ours[name], theirs[name], rtol=tolerance, atol=tolerance, err_msg=name)


def saved_answers(result, states, folder):
    found = answers(result, states)
    result.save(folder)
    assert_agree(answers(irl.load(folder), states), found, 1e-6)
    return found


# ---- The pretend device itself

REFUSED = {
    "arithmetic": lambda x: x + torch.ones(3),
    "through a view": lambda x: x[None].T.data * torch.ones(3, 1),
    "numpy": lambda x: x.numpy(),
    "asarray": lambda x: np.asarray(x),
    "stacked scalar": lambda x: torch.stack([x.sum(), torch.tensor(1.0)]),
    "into a CPU scalar": lambda x: torch.tensor(1.0).add_(x.sum()),
    "device index": lambda x: torch.ones(3)[x > 0],
    "index_select": lambda x: x.index_select(0, torch.tensor([0])),
    "indexed assignment": lambda x: x.__setitem__(x > 0, torch.ones(3)),
    "CPU generator": lambda x: torch.rand(3, device=x.device, generator=torch.Generator()),
    "integer product": lambda x: x.long() @ x.long(),
    "sparse product": lambda x: x.diag().to_sparse_csr() @ torch.ones(3, 1),
}


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("name", REFUSED)
@pytest.mark.parametrize("kind", ["pretend", pytest.param("cuda", marks=needs_gpu)])
def test_the_device_refuses_what_cuda_refuses(kind, name):
    REFUSED[name](torch.ones(3))
    if kind == "cuda":
        with pytest.raises((RuntimeError, TypeError)):
            REFUSED[name](torch.ones(3, device="cuda"))
    else:
        with pretend_device() as device, pytest.raises(DeviceError):
            REFUSED[name](torch.ones(3, device=device))


@pytest.mark.filterwarnings("ignore:Sparse")
def test_the_device_allows_what_cuda_allows_and_leaves_no_trace():
    generator, host = torch.Generator, torch.arange(3.0)
    with pretend_device() as device:
        x, layer = host.to(device), nn.Linear(3, 1).to(device)
        layer(x).sum().backward()
        torch.optim.Adam(layer.parameters(), fused=True).step()
        layer.bias.data = x[:2].clone()
        there = [
            x * torch.tensor(2.0),
            x[torch.tensor([0, 2])],
            torch.empty_like(x).copy_(host),
            torch.as_tensor(host, device=device),
            torch.rand(3, device=device, generator=torch.Generator(device)),
            x.unique(return_inverse=True)[1],
            torch.linalg.solve((x + 1).diag(), x),
            x.diag().to_sparse_csr() @ x[:, None],
            torch.func.jacrev(torch.sin)(x),
            layer.weight.grad,
            deepcopy(layer).bias,
        ]
        assert [tensor.device for tensor in there] == [device] * len(there)
        torch.save(x, file := io.BytesIO())
        file.seek(0)
        here = [host, x.cpu(), torch.empty(3).copy_(x), torch.load(file, map_location="cpu")]
        assert [tensor.numpy().tolist() for tensor in here] == [x.tolist()] * len(here)
    assert torch.Generator is generator and x.device.type == "cpu"


def planted(mistake):
    class Careless(irl.GLADIUS):
        def loss(self, batch):
            return super().loss(batch) | {"mistake": mistake(batch.weights)}

    del Estimator.classes["Careless"]
    return Careless(**ANCHOR, q="linear")


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda weights: (weights[:3] * torch.zeros(3)).sum(), "mul mixes the CPU and the device"),
        (
            lambda weights: 0 * weights.sum() * weights.numpy().sum(),
            "numpy cannot read a tensor on the device",
        ),
    ],
    ids=["zeros", "numpy"],
)
def test_a_planted_mistake_is_caught_and_located(mistake, message):
    with pretend_device(mistakes := []):
        fit(planted(mistake), bus_data(bus_frame(40, 30)), max_epochs=1, **trainer_options())
    assert f"{__file__}:{mistake.__code__.co_firstlineno}: {message}" in mistakes


# ---- The estimators on it


@pytest.mark.parametrize(
    ("case", "batches"),
    [pytest.param(*each, marks=() if each in QUICK else pytest.mark.slow) for each in FITS],
)
def test_a_fit_on_the_pretend_device_is_the_fit_on_the_cpu(case, batches, tmp_path, short):
    def total(model, tensor):
        assert tensor.device == device, "several GPUs cannot sum a CPU tensor"
        return tensor

    with pretend_device(mistakes := []) as device, mock.patch.object(Estimator, "all_reduce", total):
        result, states = short_fit(case, batches, **trainer_options())
        found = saved_answers(result, states, tmp_path)
    assert not mistakes, "\n".join(mistakes)
    assert_agree(found, answers(*short_fit(case, batches)), 1e-6)


@pytest.mark.parametrize("name", first_only(["GLADIUS", "DeepPQR", "IQLearn", "BehaviorCloning"]))
def test_a_fit_on_images_on_the_pretend_device_is_the_fit_on_the_cpu(name, short):
    def reward(**options):
        data = irl.TransitionDataModule(arrays, val=arrays, batch_size=100)
        return fit(getattr(irl, name)(**CASES[name]), data, **options).reward(arrays["observations"][:12])

    arrays = bus_images(10, 20)
    with pretend_device(mistakes := []):
        found = reward(**trainer_options())
    assert not mistakes, "\n".join(mistakes)
    np.testing.assert_allclose(found, reward(), atol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("truth", [False, True])
@pytest.mark.parametrize("case", ["GLADIUS", "IQLearn tabular", "TDCCP avi"])
def test_a_logged_run_with_exact_dp_on_the_pretend_device(case, truth, tmp_path, short):
    (model, data, _), mdp = problem(case), irl.envs.Bus().mdp if truth else None
    ours, theirs = ExactDP(mdp), ExactDP(mdp)
    with pretend_device(mistakes := []):
        irl.fit(model, data, out=tmp_path, callbacks=[ours], **trainer_options())
    assert not mistakes, "\n".join(mistakes)
    short_fit(case, callbacks=[theirs])
    assert ours.latest and ours.latest == pytest.approx(theirs.latest, nan_ok=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("batches", ["full", "minibatch"])
@pytest.mark.parametrize("case", ["GLADIUS", "DeepPQR", "IQLearn", "TDCCP avi"])
def test_a_fit_resumes_on_the_pretend_device(case, batches, tmp_path, short):
    def resumed(options, folder):
        model, data, states = problem(case, batches)
        irl.fit(model, data, out=folder, logger=False, max_epochs=1, **options())
        model, data, _ = problem(case, batches)
        trainer = Trainer(logger=False, enable_checkpointing=False, **options())
        trainer.fit(model, datamodule=data, ckpt_path=folder / "checkpoints" / "last.ckpt")
        return answers(irl.Result(model), states)

    with pretend_device(mistakes := []):
        found = resumed(trainer_options, tmp_path / "device")
    assert not mistakes, "\n".join(mistakes)
    assert_agree(found, resumed(lambda: {"accelerator": "cpu"}, tmp_path / "cpu"), 1e-6)


# ---- Real GPUs. Rounding steers a line search elsewhere, so these compare fits that have converged.


def assert_close_fits(ours, theirs, states):
    np.testing.assert_allclose(ours.policy(states), theirs.policy(states), atol=0.05)
    np.testing.assert_allclose(ours.params, theirs.params, rtol=0.05, atol=0.05)
    assert ours.loglik == pytest.approx(theirs.loglik, rel=0.02)


@needs_gpu
@pytest.mark.parametrize(("case", "batches"), FITS)
def test_one_gpu_agrees_with_the_cpu(case, batches, tmp_path):
    model, data, states = problem(case, batches)
    result = fit(model, data, **GPU)
    saved_answers(result, states, tmp_path)
    assert_close_fits(result, fit(*problem(case, batches)[:2]), states)


@needs_gpu
@pytest.mark.parametrize("batches", ["full", "minibatch"])
@pytest.mark.parametrize("case", ["GLADIUS", "DeepPQR", "IQLearn", "TDCCP avi", "BehaviorCloning"])
def test_mixed_precision_on_a_gpu_agrees_with_the_cpu(case, batches):
    if not torch.cuda.is_bf16_supported():
        pytest.skip("this GPU has no bfloat16")
    model, data, states = problem(case, batches)
    result = fit(model, data, precision="bf16-mixed", **GPU)
    assert_close_fits(result, fit(*problem(case, batches)[:2]), states)


@needs_gpu
@pytest.mark.parametrize("truth", [False, True])
def test_exact_dp_on_a_gpu_agrees_with_the_cpu(truth):
    ours, theirs = (ExactDP(irl.envs.Bus().mdp if truth else None) for _ in range(2))
    short_fit("TDCCP", callbacks=[ours], **GPU)
    short_fit("TDCCP", callbacks=[theirs])
    assert ours.latest and ours.latest == pytest.approx(theirs.latest, rel=1e-3, abs=1e-6, nan_ok=True)


SCRIPT = """
import sys
import irl_lightning as irl
from tests.estimators.test_devices import problem

folder, case, batches = sys.argv[1:]
model, data, _ = problem(case, batches)
irl.fit(model, data, accelerator="cuda", devices=2, strategy="ddp", out=folder, logger=False)
"""


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two CUDA GPUs")
@pytest.mark.parametrize("batches", ["full", "minibatch"])
@pytest.mark.parametrize("case", ["GLADIUS", "DeepPQR", "IQLearn", "TDCCP avi", "TDCCP robust"])
def test_two_gpus_agree_with_the_cpu(case, batches, tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    command = [sys.executable, script, tmp_path / "run", case, batches]
    subprocess.run(command, check=True, env=environment, timeout=600)
    model, data, states = problem(case, batches)
    assert_close_fits(irl.load(tmp_path / "run"), fit(model, data), states)
