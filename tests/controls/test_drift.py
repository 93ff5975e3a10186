"""A critic has converged only if its answers have stopped moving."""

from types import SimpleNamespace

import pytest
import torch

import irl_lightning as irl
from irl_lightning.fitting import drift
from irl_lightning.fitting.drift import Drift, Note
from tests.controls.kit import NO_FILES, fit
from tests.controls.test_online import EXPERT, Line, walk

OTHERS = walk([-1, -1, 0, 0, 1, 1, 2, 2, 3, 3], [0, 1] * 5)
SHAPE = torch.tensor([-1.0, 0.0, 1.0])


@pytest.mark.parametrize(
    ("steps", "reward", "policy", "converged"),
    [
        (5000, lambda t: (1 - 0.99**t) * SHAPE, lambda t: -(0.99**t), True),
        (500, lambda t: min(t, 1) * SHAPE, lambda t: 0, False),  # too short to tell
        (5000, lambda t: t * SHAPE, lambda t: 0, False),
        (5000, lambda t: (1 + 1e-6 * t) * SHAPE, lambda t: 0, False),  # it has hardly left its start
        (5000, lambda t: min(t, 1) * SHAPE, lambda t: -t / 5000, False),
    ],
)
def test_the_verdict_follows_the_second_half_of_the_fit(steps, reward, policy, converged, monkeypatch):
    position, watch = SimpleNamespace(steps=0), Drift()
    model = SimpleNamespace(schedule=SimpleNamespace(position=position), warm=False, arguments={})
    monkeypatch.setattr(
        drift, "_note", lambda _: Note(t := position.steps, reward(t), torch.tensor([float(policy(t))]))
    )
    for position.steps in range(steps):
        watch.follow(model)
    found = watch.findings(model)
    assert found["converged"] == converged != bool(found["warnings"]) and len(watch.notes) < 25


def test_a_short_online_fit_says_that_it_has_not_converged():
    with pytest.warns(UserWarning, match="The fit stopped before it converged"):
        found = irl.fit(
            irl.IQLearn(discount=0.9, env=Line), irl.TransitionDataModule(EXPERT), max_steps=4, **NO_FILES
        )
    assert not found.converged and "its 4 steps are too few" in " ".join(map(str, found.audit()))


@pytest.mark.slow
def test_a_fit_that_settles_has_converged_though_it_was_resumed_late(tmp_path):
    def run(steps):
        rows = irl.TransitionDataModule(EXPERT, non_expert=OTHERS)
        return fit(irl.IQLearn(discount=0.5), rows, out=tmp_path, resume=True, max_steps=steps, logger=False)

    assert not run(900).converged
    found = run(1100)
    assert found.converged and irl.load(tmp_path).converged, found.summary()
