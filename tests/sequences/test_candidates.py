"""Actions with features, scored by one shared network."""

import numpy as np
import pandas as pd
import pytest
import torch

import irl_lightning as irl
from tests.sequences.kit import fit

pytestmark = pytest.mark.filterwarnings(
    "ignore:The fit stopped", "ignore:.*(marked|as) terminal", "ignore:.*not converged"
)


def clicks(n=1500, k=6, seed=0):
    """Users like the first feature, and the second as far as their own first column says."""
    rng = np.random.default_rng(seed)
    x, offers = rng.normal(size=(n, 2)).astype(np.float32), rng.normal(size=(n, k, 3)).astype(np.float32)
    offers[:, 0] = 0
    utility = offers[:, :, 0] + x[:, :1] * offers[:, :, 1]
    actions = (utility + rng.gumbel(size=(n, k))).argmax(1)
    return {
        "observations": x,
        "candidates": offers,
        "actions": actions,
        "terminals": np.arange(n) % 5 == 4,
    }, utility


@pytest.fixture(scope="module")
def result():
    return fit(
        irl.GLADIUS(discount=0.5, anchor_action=0, lr=0.01),
        irl.TransitionDataModule(clicks()[0]),
        max_steps=150,
    )


def test_the_reward_is_recovered_for_any_number_of_candidates(result):
    for k in (3, 6, 40):
        rows, utility = clicks(300, k, seed=1)
        reward = result.reward(rows["observations"], candidates=rows["candidates"])
        assert np.sqrt(np.mean((reward - utility) ** 2)) < 0.45 * utility.std()


def test_answers_follow_the_candidates_when_they_are_reordered(result):
    rows, order = clicks(50, seed=1)[0], [0, 4, 2, 5, 1, 3]
    x, offers = rows["observations"], rows["candidates"]
    for answer in (result.reward, result.policy, result.q):
        assert np.allclose(
            answer(x, candidates=offers[:, order]), answer(x, candidates=offers)[:, order], atol=1e-5
        )
    assert order[result.act(x[0], candidates=offers[0, order])] == result.act(x[0], candidates=offers[0])


def test_a_shorter_list_is_a_mask(result):
    rows = clicks(2, seed=1)[0]
    x, offers = rows["observations"], rows["candidates"]
    ragged = result.policy(x, candidates=[offers[0], offers[1, :3]])
    assert np.allclose(ragged[1], [*result.policy(x, candidates=offers[:, :3])[1], 0, 0, 0], atol=1e-6)


def test_it_saves_and_exports(result, tmp_path):
    rows = clicks(20, seed=1)[0]
    given = {name: rows[name] for name in ("observations", "candidates")}
    result.save(tmp_path / "run")
    result.export(tmp_path / "reward.onnx")
    session = pytest.importorskip("onnxruntime").InferenceSession(tmp_path / "reward.onnx")
    for found in (
        irl.load(tmp_path / "run").reward(given),
        session.run(None, given)[0],
        result.to_torch()({name: torch.tensor(each) for name, each in given.items()}).detach(),
    ):
        assert np.allclose(found, result.reward(given), atol=1e-4)


@pytest.mark.parametrize("form", ["next rows", "next candidates", "ragged"])
def test_the_next_candidates_are_those_of_the_next_row(form):
    rows = clicks(20)[0]
    offers = rows["candidates"]
    if form == "ragged":
        rows["candidates"] = [
            each[: max(action + 1, 2 + k % 5)]
            for k, (each, action) in enumerate(zip(offers, rows["actions"], strict=True))
        ]
    else:
        rows["next_observations"] = np.roll(rows["observations"], -1, 0)
    if form == "next candidates":
        rows["next_candidates"] = np.roll(offers, -1, 0)
    batch = next(irl.TransitionDataModule(rows).in_order())
    assert batch.continues.tolist() == (~rows["terminals"]).tolist()
    assert np.array_equal(batch.next_observations["candidates"][:4, :2], offers[1:5, :2])
    assert (batch.available is not None) == (form == "ragged")


def test_slips_are_named(result):
    rows = clicks(50)[0]
    with pytest.raises(ValueError, match="candidates=offers"):
        result.policy(rows["observations"])
    with pytest.raises(ValueError, match="add a last axis"):
        irl.TransitionDataModule(rows | {"candidates": rows["candidates"][:, :, 0]})
    with pytest.raises(ValueError, match="from 0 to 5"):
        irl.TransitionDataModule(rows | {"actions": rows["actions"] + 100})
    with pytest.raises(ValueError, match="cannot score `candidates`"):
        fit(irl.MLIRL(discount=0.9, state_only=True), irl.TransitionDataModule(rows))


def test_many_alternatives_of_a_long_table_share_one_network():
    rows, utility = clicks(600, 25)
    table = pd.DataFrame(rows["candidates"].reshape(-1, 3), columns=["price", "style", "noise"])
    table = table.assign(
        person=np.arange(600).repeat(25),
        taste=rows["observations"][:, 0].repeat(25),
        chosen=(rows["actions"][:, None] == np.arange(25)).ravel(),
    )
    data = irl.PanelDataModule(
        table, id="person", alternative=True, action="chosen", state=["price", "style", "noise", "taste"]
    )
    result = fit(irl.BehaviorCloning(lr=0.01), data, max_steps=60)
    policy = result.predict(table)["policy"]
    assert np.allclose(
        result.predict(table.sample(frac=1, random_state=0))["policy"].sort_index(), policy, atol=1e-6
    )
    truth = torch.tensor(utility).softmax(1).ravel()
    assert np.corrcoef(policy, truth)[0, 1] > 0.9
