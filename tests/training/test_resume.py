"""Resuming, signals and full disks, in one process."""

import errno
import os
import resource
import signal
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path

import pytest
import torch
import yaml

import irl_lightning as irl
from irl_lightning.cli import main
from tests.estimators.problems import shorten
from tests.training.problem import FIT, TABLE, Before, assert_same_fit, checkpoint, data, model, send

pytestmark = pytest.mark.filterwarnings("ignore:The fit stopped")
LAST = Path("run/checkpoints/last.ckpt")


def fit(*callbacks, **options):
    """Three epochs of three steps."""
    options = {"out": "run", "max_epochs": 3, "logger": False} | options
    return irl.fit(model(), data(batch_size=16), callbacks=list(callbacks), **options)


@cache
def uninterrupted():
    return fit(out=None, enable_checkpointing=False)


def files():
    return {path: path.read_bytes() for path in Path("run").rglob("*") if path.is_file()}


@pytest.mark.parametrize(("signum", "step"), [(signal.SIGINT, 2), (signal.SIGTERM, 3)])
def test_a_signal_saves_and_the_run_resumes_exactly(signum, step, capfd):
    heard = []
    previous = signal.signal(signal.SIGTERM, own := lambda *_: heard.append(LAST.exists()))
    try:
        with pytest.raises(KeyboardInterrupt if signum == signal.SIGINT else SystemExit) as stop:
            fit(first := Before(step, send(signum)), resume=True, logger=True)
        assert signal.getsignal(signal.SIGTERM) is own
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGTERM, previous)
    said = capfd.readouterr().err
    assert first.steps == step and "--out run --resume" in said and not irl.load("run").converged
    if signum == signal.SIGTERM:
        assert (stop.value.code, heard) == (143, [True])
    else:
        assert "Ctrl-C again" in said

    (events,) = Path("run").glob("events.*")
    (stale := LAST.with_name(".last.ckpt.1.partial")).touch()
    assert_same_fit(fit(second := Before(), resume=True), uninterrupted())
    assert second.steps == 9 - step and events.exists() and not stale.exists()


def test_a_second_ctrl_c_stops_at_once():
    def twice():
        signal.raise_signal(signal.SIGINT)
        signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        fit(Before(2, twice))
    assert not LAST.exists() and signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_the_command_goes_on_past_a_limit_and_leaves_a_finished_run_alone(capsys):
    resume = ["fit", "--out", "run", "--resume"]
    assert main(resume) == 2 and "no run to resume" in capsys.readouterr().err
    assert main([*FIT, "--trainer.max_epochs", "1", "--trainer.logger", "false"]) == 0
    assert not irl.load("run").converged
    assert main([*resume, "--trainer.max_epochs", "100"]) == 0
    assert yaml.safe_load(Path("run/config.yaml").read_text())["trainer"]["max_epochs"] == 100
    before = files()
    assert irl.fit(model(), data("buses.csv"), out="run", resume=True).converged
    assert files() == before


def test_a_higher_limit_gives_a_finished_gradient_fit_more_steps(monkeypatch):
    def steps(**limit):
        options = {"out": "run", "resume": True, "logger": False, "callbacks": [counter := Before()]}
        assert irl.fit(model(q="neural"), data(), **options, **limit).converged
        return counter.steps

    shorten(monkeypatch)
    assert [steps(max_steps=20), steps(max_steps=20), steps(), steps(max_steps=26)] == [20, 0, 0, 6]


def test_another_fit_or_a_damaged_checkpoint_is_refused():
    result = fit(max_epochs=1)
    before = files()
    assert fit(max_epochs=1, resume=True).loglik == result.loglik
    same = {"model": model(), "data": data(batch_size=16), "out": "run", "resume": True}
    for change, message in [
        ({"model": model(discount=0.9)}, "model.discount is 0.9, but the run has 0.95"),
        ({"seed": 1}, "seed is 1"),
        ({"data": data(batch_size=8)}, "data.batch_size is 8"),
        ({"data": data(TABLE[:-1], batch_size=16)}, "data.rows.read is 1499"),
        ({"data": data(TABLE.assign(mileage=TABLE.mileage + 1), batch_size=16)}, "data.mean"),
        ({"out": None}, "name the run folder"),
        ({"overwrite": True}, "only one"),
        ({"enable_checkpointing": False}, "needs checkpoints"),
    ]:
        with pytest.raises(ValueError, match=message):
            irl.fit(**same | change)
    assert files() == before

    result.save("copy")
    with pytest.raises(ValueError, match=r"Result\.save"):
        fit(out="copy", resume=True)
    LAST.write_bytes(before[LAST][:-100])
    for read in (lambda: fit(resume=True), lambda: irl.load("run")):
        with pytest.raises(ValueError, match=r"truncated.*overwrite"):
            read()
    LAST.unlink()
    with pytest.raises(ValueError, match="seed is 1"):
        fit(resume=True, seed=1)


@pytest.mark.parametrize(
    "path",
    ["optimizer_states", "irl_lightning.design", "irl_lightning.fit", "irl_lightning.fit.position.steps"],
)
def test_a_damaged_state_of_training_is_refused(path):
    fit(max_epochs=1)
    damaged = entry = checkpoint()
    *parents, last = path.split(".")
    for parent in parents:
        entry = entry[parent]
    entry[last] = "junk"
    torch.save(damaged, LAST)
    with pytest.raises(ValueError, match=r"damaged.*fit again"):
        fit(resume=True)


@contextmanager
def files_of_at_most(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning")
@pytest.mark.parametrize(
    ("name", "step", "logger"),
    [("config.yaml", 1, False), ("last.ckpt", 1, False), ("summary.json", 3, False), ("events", 3, True)],
)
def test_a_full_disk_is_named_and_spares_the_checkpoint(name, step, logger, monkeypatch):
    fit(max_epochs=1)
    before = files()
    if name == "last.ckpt":
        monkeypatch.setattr("irl_lightning.training.recorder.SECONDS_BETWEEN_CHECKPOINTS", -1)
        monkeypatch.setattr("irl_lightning.training.recorder.SAVING_SHARE", float("inf"))
    room = len(before[LAST]) // 2 if name == "last.ckpt" else 10
    with pytest.raises(OSError, match=f"no room to write .*{name}.*Free") as caught, ExitStack() as stack:
        fill = Before(step, lambda: stack.enter_context(files_of_at_most(room)))
        fit(fill, resume=True, max_epochs=2, logger=logger)
    assert caught.value.errno == errno.EFBIG
    assert LAST.read_bytes() == before[LAST] and not list(Path("run").rglob("*.partial"))


def test_a_checkpoint_reaches_the_disk_before_it_takes_its_name(monkeypatch):
    synced = {}
    monkeypatch.setattr(os, "fsync", lambda file: synced.update({os.fstat(file).st_ino: LAST.exists()}))
    fit(max_epochs=1)
    assert checkpoint() and not synced[LAST.stat().st_ino] and synced[LAST.parent.stat().st_ino]
