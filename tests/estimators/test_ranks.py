"""Several processes compute what one does."""

import os
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.estimators import ranks

alone = cache(ranks.run)


QUICK = ["GLADIUS", "GLADIUS without anchor rows", "GLADIUS on images"]


@pytest.fixture(scope="module")
def launch(tmp_path_factory):
    @cache
    def launch(world, quick):
        folder = tmp_path_factory.mktemp("ranks")
        environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2]), "OMP_NUM_THREADS": "1"}
        cases = [case for case in ranks.CASES if (case in QUICK) == quick]
        command = [sys.executable, ranks.__file__, str(world), folder, *cases]
        done = subprocess.run(command, env=environment, timeout=900, capture_output=True, text=True)
        return done, [] if done.returncode else [torch.load(folder / f"{rank}.pt") for rank in range(world)]

    def runs(world, case):
        done, outcomes = launch(world, case in QUICK)
        assert done.returncode == 0, done.stderr[-3000:]
        return [outcome[case] for outcome in outcomes]

    return runs


def cases(short):
    return [
        pytest.param(world, case, marks=[] if world == 2 and case in QUICK else pytest.mark.slow)
        for world in (2, 3)
        for case, (*_, limits) in ranks.CASES.items()
        if bool(limits) == short
    ]


WORLDS = [2, pytest.param(3, marks=pytest.mark.slow)]


@pytest.mark.parametrize(("world", "case"), cases(short=True))
def test_the_same_batch_gives_the_same_gradients_and_validation(launch, world, case):
    one = alone(case)
    assert one["gradients"] and len(one["validation"]) == 2
    for run in launch(world, case):
        gradients, expected = torch.cat(run["gradients"]), torch.cat(one["gradients"])
        assert (gradients - expected).abs().max() < 1e-5 * min(1.0, expected.abs().max())
        np.testing.assert_allclose(run["validation"], one["validation"], atol=1e-5)


@pytest.mark.parametrize(("world", "case"), cases(short=False))
def test_a_whole_fit_gives_the_same_estimates_and_errors(launch, world, case):
    # L-BFGS on a network carries a rounding error far; everything else is convex.
    one, tolerance = alone(case), 0.02 if case.startswith("GLADIUS") else 1e-5
    for run in launch(world, case):
        for name in ("reward", "errors", "loglik"):
            np.testing.assert_allclose(run[name], one[name], rtol=tolerance, err_msg=name)


@pytest.mark.parametrize("world", WORLDS)
def test_a_rank_had_no_anchor_rows(launch, world):
    counts = sorted(run["anchor_rows"] for run in launch(world, "GLADIUS without anchor rows"))
    assert counts[0] == 0 < counts[-1]


@pytest.mark.parametrize("world", WORLDS)
def test_each_rank_holds_only_its_share_while_it_trains(launch, world):
    runs, everything = launch(world, "GLADIUS"), alone("GLADIUS")["rows"]
    shares = [run["rows"] for run in runs]
    assert sum(shares) == everything and len(set(shares)) == 2
    for run in runs:
        assert run["longest"] < 0.6 * everything
        assert run["rows_afterwards"] == everything
