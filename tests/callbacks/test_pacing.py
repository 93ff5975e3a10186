"""When the callbacks work, on which device, and what they ask of the other ranks."""

import json
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from lightning.pytorch import Callback

import irl_lightning as irl
from irl_lightning.callbacks import exact_dp
from irl_lightning.callbacks.figures import Figures, true_sample
from irl_lightning.callbacks.observed import Observed
from irl_lightning.callbacks.pacing import Pacer
from irl_lightning.callbacks.truth import Truth
from irl_lightning.dp import policy_value
from tests.devices import pretend_device

ENV = irl.envs.Machine(components=3, levels=11)
PANEL = ENV.simulate(n_agents=40, n_periods=25, seed=0)
DATA = irl.PanelDataModule(PANEL, **ENV.columns)
WRONG = irl.solve(ENV.mdp.replace(reward=ENV.mdp.reward * torch.tensor([1.2, 1.0])))


class Table(torch.nn.Module):
    """Stands in for an estimator that overstates the cost of keeping. Its product would feel autocast."""

    discount, scale = 0.95, 1.0

    def __init__(self, device):
        super().__init__()
        self.device, self.q = device, WRONG.q.to(device)
        self.reward = (ENV.mdp.reward * torch.tensor([1.2, 1.0])).to(device)

    def forward(self, states):
        index = (states.float() @ torch.tensor([121.0, 11.0, 1.0], device=self.device)).long()
        return self.q[index], self.reward[index]

    def knows(self, states):
        return states[:, 0] >= 0


@pytest.fixture
def clock(monkeypatch):
    now = [0.0]
    for module in ("pacing", "exact_dp"):
        monkeypatch.setattr(f"irl_lightning.callbacks.{module}.perf_counter", lambda: now[0])
    return now


def test_figures_are_the_same_on_a_device_under_autocast_and_from_a_warm_start(monkeypatch):
    monkeypatch.setattr("irl_lightning.dp.shaping._THOROUGH", (1e-7, 10))
    truth = Truth(ENV.mdp, DATA.schema, DATA.rows)
    expected = exact_dp.against_truth(Table("cpu"), truth)
    lost = truth.solution.value - policy_value(ENV.mdp, WRONG.policy)
    assert expected["dp/regret"] == pytest.approx(float(lost.mean()), rel=1e-3)

    with torch.autocast("cpu", dtype=torch.bfloat16):
        again = exact_dp.against_truth(Table("cpu"), truth)
    for tag, figure in expected.items():
        assert again[tag] < figure if "shaped" in tag else again[tag] == pytest.approx(figure), tag

    with pretend_device() as device:
        truth = Truth(ENV.mdp, DATA.schema, DATA.rows, device)
        assert truth.solution.value.device == device
        assert exact_dp.against_truth(Table(device), truth) == pytest.approx(expected)
        assert true_sample(truth).references["reward"].device.type == "cpu"
        assert len(exact_dp.against_observed(Table(device), Observed(DATA.schema, DATA.rows))) == 6


def test_a_long_epoch_is_measured_in_under_a_tenth_of_its_time(clock, monkeypatch):
    def costs(seconds, result):
        clock[0] += seconds
        spent.append(seconds)
        return result

    spent = []
    monkeypatch.setattr(
        exact_dp, "Truth", lambda *_: costs(4, SimpleNamespace(views=torch.empty(10**6, 1, 0)))
    )
    monkeypatch.setattr(irl.ExactDP, "_figures", lambda *_: costs(10, {}))
    trainer = SimpleNamespace(world_size=1, should_stop=False, loggers=[])
    model, callback = (
        SimpleNamespace(data=DATA, device="cpu", lifetime=None, tabulates=True),
        irl.ExactDP(ENV.mdp),
    )
    callback.on_fit_start(trainer, model)
    for second in range(1, 2000):
        clock[0] += 1
        callback.on_train_batch_end(trainer, model, None, None, second)
        # Were the fit to end now, the final measurement would be added.
        assert len(spent) == 1 or sum(spent) + 10 < second / 10
    assert len(spent) > 5


def test_ranks_seldom_communicate_about_the_pace(clock):
    plans, due = [], []
    strategy = SimpleNamespace(broadcast=lambda plan: plans.append(plan) or plan)
    trainer = SimpleNamespace(world_size=2, should_stop=False, strategy=strategy)
    pacer = Pacer(share=0.05, delay=10)
    for _ in range(10_000):
        clock[0] += 0.01
        if pacer.due_on_all_ranks(trainer):
            due.append(clock[0])
            with pacer.running():
                clock[0] += 1
    assert due == pytest.approx([10, 30, 50, 70, 90], abs=3)
    assert len(plans) < 50


@pytest.mark.filterwarnings("ignore:The fit stopped")
def test_the_callbacks_work_within_an_epoch_and_leave_the_rows_alone(tmp_path, monkeypatch):
    class Watch(Callback):
        def on_train_batch_start(self, trainer, model, batch, index):
            measured.append(bool(check.latest))

    def hiding_rows(hook):
        def hidden(self, trainer, model, *args):
            with monkeypatch.context() as patch:
                patch.setattr(type(model), "data", None)
                hook(self, trainer, model, *args)

        return hidden

    for kind in (Figures, irl.ExactDP):
        for name in ("on_train_batch_end", "on_fit_end"):
            monkeypatch.setattr(kind, name, hiding_rows(getattr(kind, name)))
    monkeypatch.setattr(Pacer, "due", lambda self: True)
    env, measured, check = irl.envs.Bus(), [], irl.ExactDP()
    data = irl.PanelDataModule(env.simulate(50, 20), **env.columns, batch_size=16)
    model = irl.GLADIUS(discount=0.95, anchor_action="replace", anchor_reward=-5.0, q="tabular")
    irl.fit(model, data, out=tmp_path, callbacks=[check, Watch()], max_epochs=1, limit_train_batches=2)
    assert measured == [False, True]


def two_ranks(folder, mode):
    script = Path(__file__).with_name("slow_measurement.py")
    return subprocess.run(
        [sys.executable, str(script), str(folder), mode], capture_output=True, text=True, timeout=240
    )


@pytest.mark.slow
def test_work_longer_than_the_timeout_stalls_no_rank(tmp_path):
    run = two_ranks(tmp_path, "slow")
    assert run.returncode == 0, run.stderr
    first, second = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in range(2))
    assert first["latest"] == second["latest"] and len(first["latest"]) == 14
    assert first["jobs"] == ["Truth", "against_truth", "against_truth"] and second["jobs"] == []


@pytest.mark.slow
def test_an_error_on_the_first_rank_reaches_the_others(tmp_path):
    two_ranks(tmp_path, "wrong")
    for rank in range(2):
        assert "lacks the state columns" in json.loads((tmp_path / f"{rank}.json").read_text())["error"]
