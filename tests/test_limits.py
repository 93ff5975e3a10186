"""Past a limit comes a refusal with the way out, before the memory is asked for."""

import json
import re
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import irl_lightning as irl
from irl_lightning.dp import Kronecker, Periods, limits
from tests.estimators.problems import fit

ROOT = Path(__file__).parents[1]
HEADROOM = 2**30  # beyond what the imports took
ANCHOR = {"discount": 0.9, "anchor_action": 0}
UTILITY = {"discount": 0.9, "utility": {1: "a"}, "parameters": {"a": 1.0}}
ON_GRID = ["NFXP", "MPEC", "CCP", "NPL", "UFXP", "SEES", "NNES", "BayesianIRL", "MaxMargin"]


def panel(rows, states=None, actions=2, text=False, columns=1):
    """Random choices. With no number of `states`, the state is continuous."""
    rng, row = np.random.default_rng(0), np.arange(rows)
    frame = pd.DataFrame({"id": row // 10, "t": row % 10, "action": rng.permutation(rows) % actions})
    names = [f"x{column}" for column in range(columns)]
    for name in names:
        values = rng.random(rows) if states is None else rng.permutation(rows) % states
        frame[name] = [f"u{value}" for value in values] if text else values
    return irl.PanelDataModule(frame, id="id", time="t", state=names, action="action")


@cache
def crowded(many):
    return panel(4_000, actions=500) if many == "actions" else panel(20_000, 20_000, text=True)


def cases():
    """Each is a name, words of its way out, and the call."""

    def fits(name, words, data, **arguments):
        return f"{name} {arguments}", words, lambda: fit(getattr(irl, name)(**arguments), data)

    data = panel(210_000)
    for name in [*ON_GRID, "MaxCausalEntropy", "AIRL"]:
        yield fits(name, "Bin the state", data, **UTILITY)
    data = panel(6_000)
    for name in ("GLADIUS", "DeepPQR", "IQLearn"):
        yield fits(name, "bin the continuous", data, **ANCHOR, q="tabular")
    yield fits("BehaviorCloning", "bin the continuous", data, q="tabular")
    yield fits("TDCCP", "bin the continuous", data, **UTILITY, basis="tabular")
    yield fits("NFXP", "Use `bins`", data, **UTILITY, transitions=irl.Factors())
    yield fits("NFXP", "Use fewer", data, **UTILITY, bins={"x0": 10**10})
    yield fits("UFXP", "fewer projections", data, **UTILITY, projections=100_000)

    data, way_out = panel(100_000, 100_000, text=True), "'x0', or leave it out"
    for q in (torch.nn.Identity(), "linear"):
        yield fits("GLADIUS", way_out, data, **ANCHOR, q=q)
        yield fits("BehaviorCloning", way_out, data, q=q)
    for name in ("TDCCP", "NFXP", "CCP", "AIRL"):
        yield fits(name, way_out, data, **UTILITY)

    data = panel(9_000, 30, actions=450)
    yield fits("TDCCP", "Merge rare actions", data, **UTILITY)
    yield fits("TDCCP", "Merge rare actions", data, **UTILITY, first_stage="frequency")
    yield fits("CCP", "Merge rare actions", data, **UTILITY)
    yield fits("MaxCausalEntropy", "Give a utility", data, discount=0.9)

    data = panel(8_000, 2_000, actions=200)
    yield fits("GLADIUS", "in place of the table", data, **ANCHOR, q="tabular")
    yield fits("NFXP", "merge rare actions", data, **UTILITY, transitions=irl.Factors())
    yield fits("TDCCP", "use NFXP", panel(8_000, 2_000, actions=20), **UTILITY, basis="tabular")

    data = panel(2_000, 100, columns=2)
    moves = irl.Factors(given={name: np.full((100, 100), 0.01) for name in ("x0", "x1")})
    yield fits("NFXP", "longer periods", data, **UTILITY, transitions=moves, horizon=100_000)
    yield fits("MPEC", "Use NFXP", data, **UTILITY, transitions=moves)
    data = panel(2_000, 200, columns=2)
    moves = irl.Factors(given={name: np.full((200, 200), 0.005) for name in ("x0", "x1")})
    yield fits("IQLearn", "one at a time", data, discount=0.9, transitions=moves)
    data = panel(100, 5)
    yield fits("NFXP", "longer periods", data, **UTILITY, horizon=10**9)
    yield fits("UFXP", "Leave it out", data, **UTILITY, projections=10**9)
    yield fits("BayesianIRL", "fewer draws", data, **UTILITY, draws=10**10)
    yield fits("SEES", "fewer knots", panel(12_000), **UTILITY, sieve=10**9)
    for text in ("a" + "+1" * 10_000, "-" * 60 + "a"):
        yield fits("NFXP", "as columns of the table", data, **UTILITY | {"utility": {1: text}})
    wide = irl.Increments("x0", 1_000_000, probabilities=[0.001] * 1000)
    yield fits("NFXP", "larger units", data, **UTILITY, transitions=wide)
    yield "n_states", "larger units", lambda: irl.Increments("x0", 10**10)

    mdp = irl.FiniteMDP(np.ones((1, 1, 1)), np.zeros((1, 1)), 0.9, horizon=10**9)
    yield "solve", "longer periods", lambda: irl.solve(mdp)
    yield "Kronecker", "one at a time", Kronecker([[np.full((100, 100), 0.01)] * 3]).matrices
    yield "Periods", "fewer periods", Periods(Kronecker([[np.full((100, 100), 0.01)]]), 10**6).matrices


def try_all():
    import resource

    torch.set_num_threads(1)
    fit(irl.NFXP(**UTILITY), panel(100, 5))
    taken = int(re.search(r"VmData:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024
    resource.setrlimit(resource.RLIMIT_DATA, (taken + HEADROOM,) * 2)
    for name, words, call in cases():
        try:
            call()
            outcome = "no refusal"
        except Exception as error:
            outcome = f"{type(error).__name__}: {error}"
        print(json.dumps([name[:120], words, outcome]), flush=True)


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's cap on memory")
@pytest.mark.slow
def test_every_refusal_comes_under_a_memory_cap():
    command = [sys.executable, "-c", "from tests.test_limits import try_all; try_all()"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    outcomes = [json.loads(line) for line in done.stdout.splitlines()]
    assert outcomes[-1][0] == "Periods"
    assert not [each for each in outcomes if not (each[2].startswith("ValueError") and each[1] in each[2])]


def test_a_limit_admits_its_own_size():
    limits.check_dense("It", {"rows": limits.MAX_DENSE}, "")
    with pytest.raises(ValueError, match=r"It would hold 500,000,002 numbers \(250,000,001 rows × 2 actions"):
        limits.check_dense("It", {"rows": limits.MAX_DENSE // 2 + 1, "actions": 2}, "")


@pytest.mark.parametrize("name", ["GLADIUS", "DeepPQR", "IQLearn", "BehaviorCloning"])
@pytest.mark.parametrize("many", ["actions", "levels"])
def test_the_default_networks_take_many_actions_and_many_levels(name, many):
    data = crowded(many)
    model = getattr(irl, name)(**{} if name == "BehaviorCloning" else ANCHOR)
    result = fit(model, data, max_steps=3)
    states = pd.DataFrame({"x0": [0.1, 0.9] if many == "actions" else ["u0", "u19999"]})
    reward = result.reward(states).to_numpy()
    assert reward.shape == (2, 500 if many == "actions" else 2)
    assert np.isfinite(reward).all() and (reward[0] != reward[1]).any() and np.isfinite(result.loglik)
    assert sum(tensor.numel() for tensor in model.state_dict().values()) < 5_000_000


def test_many_bins_cost_no_more_than_the_cells_in_use():
    result = fit(irl.NFXP(**UTILITY, bins={"x0": 1_000_000}), panel(5_000, 5))
    assert result.converged and len(result.model.grid) == 5
