"""Launching several ranks, and what ends them."""

import errno
import os
import resource
import signal
import time
from pathlib import Path

import pytest
import torch.distributed as dist

import irl_lightning as irl
from irl_lightning.cli import main
from irl_lightning.training import recorder
from tests.training.problem import FIT, TABLE, Before, assert_same_fit, checkpoint, data, die, model, send
from tests.training.processes import ENVIRONMENT, finish, free_port, run, run_nodes, started, wait_for

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The fit stopped")]
ENDLESS = {"min_epochs": 10**6, "max_epochs": 10**6}


def fit(*callbacks, table=TABLE, **options):
    options = {"out": "run", "logger": False} | options
    return irl.fit(model(), data(table, batch_size=16), callbacks=list(callbacks), **options)


def alone(**options):
    return fit(out=None, enable_checkpointing=False, **options)


# ---- Ranks that a launcher has started, each on its own "node"


def terminated(rank):
    counter = Before(4, send(signal.SIGTERM), rank=1)
    try:
        fit(counter, **ENDLESS)
    finally:
        print(f"steps={counter.steps}", flush=True)


def test_sigterm_to_one_rank_stops_all_at_one_step():
    statuses, output = run_nodes(terminated)
    assert statuses == [143, 143] and "Traceback" not in output and output.count("--resume") == 1
    assert output.count(f"steps={checkpoint()['global_step']}\n") == 2


def interrupted(rank):
    fit(Before(1, send(signal.SIGTERM)), max_epochs=4)


def resumed(rank):
    fit(max_epochs=4, resume=True)


def test_a_run_resumes_on_another_number_of_devices():
    assert run_nodes(interrupted)[0] == [143, 143]
    assert checkpoint()["global_step"] == 1
    for _ in ("to the end", "as it is"):
        statuses, output = run_nodes(resumed, nodes=3)
        assert statuses == [0, 0, 0], output
    assert_same_fit(irl.load("run"), alone(max_epochs=4), tolerance=1e-4)


def counted(rank):
    calls, broadcast, reduce = [], dist.broadcast, dist.all_reduce
    dist.broadcast = lambda *args, **kwargs: calls.append("broadcast") or broadcast(*args, **kwargs)
    dist.all_reduce = lambda *args, **kwargs: calls.append(kwargs.get("op")) or reduce(*args, **kwargs)
    irl.training.pace.SECONDS_BETWEEN_AGREEMENTS = 1e6
    fit(counter := Before(), min_epochs=20, max_epochs=20)
    assert counter.steps == 60 and calls.count("broadcast") == 0
    assert 0 < sum(call == dist.ReduceOp.MAX for call in calls if call not in (None, "broadcast")) < 15


def test_watching_for_signals_takes_no_collective_on_most_steps():
    statuses, output = run_nodes(counted)
    assert statuses == [0, 0], output


def crash():
    raise ZeroDivisionError("its own words")


def crashed(rank, culprit, act):
    fit(Before(3, act, rank=culprit), **ENDLESS)


@pytest.mark.parametrize("culprit", [0, 1])
def test_one_ranks_exception_ends_all_and_is_shown_once(culprit):
    statuses, output = run_nodes(crashed, culprit, crash, nodes=3)
    assert all(statuses) and output.count("Traceback") == 1, output
    assert output.count("Error: its own words") == 1 and f"on rank {culprit} of 3" in output


@pytest.mark.parametrize("culprit", [0, 1])
def test_a_killed_rank_ends_all(culprit):
    statuses, output = run_nodes(crashed, culprit, die, nodes=3)
    assert all(statuses) and output.count("perhaps killed") == 1, output


def command(rank, *extras):
    return main([*FIT, *extras[rank]])


@pytest.mark.parametrize(
    ("extras", "message"),
    [
        (([], ["--data.path", "missing.csv"]), "This happened on rank 1"),
        ((["--data.path", "missing.csv"], []), "This happened on rank 0"),
        ((["--no_such_flag"], ["--no_such_flag"]), "no_such_flag"),
        ((["--model.anchor_action", "scrap"],) * 2, "scrap"),
        (([], ["--data.path", "fewer.csv"]), "different data: data.rows.read is 1499 on rank 1"),
    ],
)
def test_bad_input_on_any_rank_is_one_line(extras, message):
    TABLE[:-1].to_csv("fewer.csv", index=False)
    statuses, output = run_nodes(command, *extras)
    assert statuses == [2, 2] and message in output and len(output.splitlines()) == 1, output
    assert not Path("run").exists()


def out_of_room(rank):
    recorder.SECONDS_BETWEEN_CHECKPOINTS, recorder.SAVING_SHARE = -1, float("inf")
    fill = Before(3, lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000)))
    with pytest.raises(OSError, match="no room") as caught:
        fit(fill, **ENDLESS)
    assert caught.value.errno == errno.EFBIG


def test_every_rank_hears_of_a_full_disk():
    statuses, output = run_nodes(out_of_room)
    assert statuses == [0, 0] and irl.load("run") and checkpoint()["global_step"] == 2, output


# ---- Ranks that Lightning or torchrun starts

PRELUDE = """
import os, torch
from tests.training.test_ranks import *
"""


def script(body):
    Path("script.py").write_text(PRELUDE + body)
    return "script.py"


def test_a_script_fits_twice_on_shared_cores():
    body = """
results = [fit(devices=2, max_epochs=2, out=out) for out in ("a", "b")]
assert results[0].loglik == results[1].loglik == irl.load("b").loglik
assert torch.get_num_threads() <= max(1, os.cpu_count() // 2)
"""
    environment = {k: v for k, v in (os.environ | ENVIRONMENT).items() if k != "OMP_NUM_THREADS"}
    status, output = run(script(body), environment=environment)
    assert status == 0 and "Traceback" not in output, output


def test_ctrl_c_to_the_whole_group():
    endless = [f"--trainer.{name}={value}" for name, value in ENDLESS.items()]
    with started("-m", "irl_lightning", *FIT, *endless, "--trainer.devices", "2") as process:
        wait_for(lambda: Path("run/config.yaml").exists() or process.poll() is not None)
        os.killpg(process.pid, signal.SIGINT)
        status, output = finish(process)
    assert status == 130 and "Traceback" not in output and output.count("--resume") == 1, output
    assert irl.load("run")


def test_a_childs_bad_data_ends_the_parent():
    body = "fit(table=TABLE.drop(columns='t') if 'LOCAL_RANK' in os.environ else TABLE, devices=2)"
    status, output = run(script(body))
    assert status == 1 and output.count("Traceback") == 1 and "Rank 1 exited" in output, output


def stuck():
    """As a rank is that waits in NCCL for a dead one."""
    Path("stuck").touch()
    time.sleep(1e4)


def test_a_killed_parent_leaves_no_orphan():
    with started(script("fit(Before(2, stuck, rank=1), devices=2, **ENDLESS)")) as process:
        wait_for(lambda: Path("stuck").exists() or process.poll() is not None)
        process.kill()
        assert finish(process)[1].count("perhaps killed") == 1


def test_torchrun_needs_no_devices_flag():
    launcher = ["--nproc_per_node", "2", "--master_addr", "127.0.0.1", "--master_port", free_port()]
    status, output = run("-m", "torch.distributed.run", *launcher, "-m", "irl_lightning", *FIT)
    assert status == 0 and output.count("Wrote the run") == 1, output
    assert len(list(Path("run").glob("events.*"))) == 1
    expected = irl.fit(model(), data(), logger=False, enable_checkpointing=False)
    assert irl.load("run").loglik == pytest.approx(expected.loglik)
