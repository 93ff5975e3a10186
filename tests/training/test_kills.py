"""SIGKILL at random moments, twenty times for each estimator."""

import random
import signal
import threading
from pathlib import Path
from time import monotonic

import pytest
from lightning import Callback

import irl_lightning as irl
from irl_lightning.fitting.schedule import ALL_ROWS, SEARCH
from irl_lightning.training import recorder
from tests.training.problem import ANCHOR, assert_same_fit, checkpoint, data, die
from tests.training.processes import TIMEOUT, fork

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The fit stopped")]
KILLS = 20
BATCH_SIZES = {"DeepPQR": 24, "GLADIUS": None}


def fit(name, *callbacks, **options):
    model, table = getattr(irl, name)(**ANCHOR), data(batch_size=BATCH_SIZES[name])
    return irl.fit(model, table, callbacks=list(callbacks), logger=False, **options)


class Killer(Callback):
    """Kills at `moment`: its whole part counts steps, and its fraction is of a step and its checkpoint.

    Counting in steps spreads the kills over the whole fit on a machine of any speed.
    """

    def __init__(self, moment):
        self.moment, self.last, self.armed = moment, None, False

    def on_train_batch_start(self, trainer, *args):
        if self.armed:
            die()
        now = monotonic()
        if self.last and Path("run/checkpoints/last.ckpt").exists() and trainer.global_step + 1 > self.moment:
            self.armed = True
            threading.Timer(self.moment % 1 * (now - self.last), die).start()
        self.last = now


def victim(rank, name, moment):
    recorder.SECONDS_BETWEEN_CHECKPOINTS, recorder.SAVING_SHARE = -1, float("inf")
    fit(name, Killer(moment), out="run", resume=True)


def whole(rank, name, out):
    fit(name, out=out, resume=True)


def wait(process):
    process.join(TIMEOUT)
    status = process.exitcode
    process.kill()
    return status


@pytest.mark.parametrize("name", BATCH_SIZES)
def test_a_run_killed_again_and_again_ends_as_if_never_killed(name):
    assert wait(fork(whole, name, "whole")) == 0, Path("rank0.log").read_text()
    steps, draw = checkpoint("whole")["global_step"], random.Random(0)
    # One kill in each twentieth of the fit, short of its last steps.
    width = 0.9 * steps / KILLS
    stages = set()
    for kill in range(KILLS):
        status = wait(fork(victim, name, (kill + draw.random()) * width))
        assert status == -signal.SIGKILL, Path("rank0.log").read_text()
        irl.load("run")
        stages.add(checkpoint()["irl_lightning"]["fit"]["position"]["stage"])
    assert stages >= {SEARCH, ALL_ROWS}
    assert wait(fork(whole, name, "run")) == 0, Path("rank0.log").read_text()
    assert_same_fit(irl.load("run"), irl.load("whole"))
    assert not list(Path("run").rglob("*.partial"))
