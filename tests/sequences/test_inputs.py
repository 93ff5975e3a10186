"""Integers, declared actions, lengths that vary, modules that give scores, masks and extra fields."""

import numpy as np
import pytest
import torch
from torch import nn

import irl_lightning as irl
from tests.sequences.kit import fit

pytestmark = pytest.mark.filterwarnings(
    "ignore:The fit stopped", "ignore:The code of", "ignore:.*not converged"
)


class Lookup(nn.Module):
    """Embeds the last digit of each id, and notes what it was given."""

    def __init__(self, outputs=8, cast=False):
        super().__init__()
        self.table, self.cast, self.seen = nn.Embedding(10, outputs), cast, []

    def forward(self, ids):
        self.seen[:] = [ids.detach()]
        return self.table((ids.long() if self.cast else ids) % 10).sum(1)


def parity(ids, **more):
    actions = (np.asarray(ids)[:, 0] % 2).astype(int)
    return {"observations": ids, "actions": actions, "terminals": np.ones(len(ids), bool), **more}


def digits(dtype, offset=0, n=400):
    return (np.random.default_rng(0).integers(0, 10, (n, 2)) + offset).astype(dtype)


@pytest.mark.parametrize(
    ("ids", "module"),
    [
        (digits(np.uint8), lambda: Lookup(cast=True)),
        (digits(np.uint8), Lookup),
        (digits(np.int64, 2**30), lambda: Lookup(cast=True)),
        (digits(np.int32, 31_000), lambda: Lookup(cast=True).bfloat16()),
    ],
    ids=["uint8 cast", "uint8", "beyond float32", "bf16"],
)
def test_ids_reach_a_module_exactly(ids, module):
    result = fit(
        irl.BehaviorCloning(q=module(), lr=0.05), irl.TransitionDataModule(parity(ids)), max_steps=60
    )
    policy = result.policy(ids)
    assert np.array_equal(result.model.network.encoder.seen[0], ids)
    assert (policy.argmax(1) == ids[:, 0] % 2).mean() > 0.6


class Noting(nn.Linear):
    def forward(self, inputs):
        self.seen = inputs.detach()
        return super().forward(self.prepare(inputs))


@pytest.mark.parametrize(
    "prepare", [lambda x: x, torch.Tensor.float, lambda x: (x * 255).round().long().float()]
)
def test_pixels_are_still_divided_by_255(prepare):
    ids, module = digits(np.uint8), Noting(2, 4)
    module.prepare = prepare
    result = fit(irl.BehaviorCloning(q=module), irl.TransitionDataModule(parity(ids)), max_steps=1)
    result.policy(ids)
    assert np.allclose(result.model.network.encoder.seen, ids / 255)


def test_a_linear_layer_still_gets_counts_as_floats():
    ids = digits(np.int64)
    result = fit(irl.BehaviorCloning(q=nn.Linear(2, 4)), irl.TransitionDataModule(parity(ids)), max_steps=1)
    assert result.model.design.integers == [] and result.policy(ids).shape == (400, 2)


def test_large_ids_survive_saving_and_exports(tmp_path):
    runtime, ids = pytest.importorskip("onnxruntime"), digits(np.int64, 2**30)
    result = fit(irl.BehaviorCloning(q=Lookup()), irl.TransitionDataModule(parity(ids)), max_steps=3)
    result.save(tmp_path / "run")
    result.export(tmp_path / "reward.onnx")
    exported = runtime.InferenceSession(tmp_path / "reward.onnx").run(None, {"observations": ids})[0]
    assert np.allclose(exported, result.reward(ids), atol=1e-5)
    assert np.allclose(irl.load(tmp_path / "run", module=Lookup()).reward(ids), result.reward(ids))


@pytest.mark.parametrize(
    "make",
    [
        lambda q: irl.BehaviorCloning(q=q, head=False),
        lambda q: irl.IQLearn(discount=1.0, q=q, head=False),
        lambda q: irl.IQLearn(discount=0.9, q=q, head=False, anchor_action=0),
    ],
    ids=["cloning", "undiscounted", "anchored"],
)
def test_a_modules_outputs_can_be_the_scores_of_a_declared_vocabulary(make):
    ids, size = digits(np.int64, n=60), 12_000
    rows = parity(ids) | {"terminals": np.arange(60) % 5 == 4}
    result = fit(make(Lookup(size)), irl.TransitionDataModule(rows, actions=size), max_steps=3)
    scores = result.model.network.encoder(torch.tensor(ids[:5])).detach()
    assert np.allclose(result.policy(ids[:5]), scores.softmax(1), atol=1e-6)
    assert np.isfinite(result.reward(ids[:5])).all()
    assert max(each.numel() for each in result.model.parameters()) <= 10 * size
    assert len(str(result.summary())) < 5000


def test_slips_with_declared_actions_are_named():
    rows = parity(digits(np.int64))
    with pytest.raises(ValueError, match="declares only"):
        irl.TransitionDataModule(rows, actions=[0, 2])
    with pytest.raises(ValueError, match="actions=8"):
        fit(irl.BehaviorCloning(q=Lookup(), head=False), irl.TransitionDataModule(rows))
    with pytest.raises(ValueError, match="your own module"):
        irl.BehaviorCloning(head=False)
    with pytest.raises(ValueError, match="discount=1"):
        irl.IQLearn(discount=1.0, q=Lookup(), head=False, anchor_action=0)


def test_a_hugging_face_encoder_takes_rows_of_any_length():
    transformers, rng = pytest.importorskip("transformers"), np.random.default_rng(0)
    config = transformers.DistilBertConfig(
        vocab_size=10, dim=16, n_layers=1, n_heads=2, hidden_dim=16, dropout=0
    )
    texts = [rng.integers(0, 10, rng.integers(1, 6)).tolist() for _ in range(300)]
    rows = {"observations": texts, "actions": [int(7 in each) for each in texts], "terminals": [True] * 300}
    model = irl.BehaviorCloning(q=transformers.DistilBertModel(config), lr=0.01)
    result = fit(model, irl.TransitionDataModule(rows), max_steps=80)
    assert result.policy([[1, 7], [1, 2, 3], [7]]).argmax(1).tolist() == [1, 0, 1]
    with pytest.raises(ValueError, match="1 to 5"):
        result.policy([[1] * 6])


def test_a_timm_model_takes_images():
    timm = pytest.importorskip("timm", exc_type=ImportError)
    images = np.random.default_rng(0).integers(0, 255, (24, 3, 32, 32)).astype(np.uint8)
    rows = {"observations": images, "actions": np.arange(24) % 2, "terminals": np.ones(24, bool)}
    model = irl.BehaviorCloning(q=timm.create_model("resnet10t", num_classes=2), head=False)
    assert fit(model, irl.TransitionDataModule(rows), max_steps=1).policy(images).shape == (24, 2)


@pytest.fixture(scope="module")
def masked():
    """Action 2 is taken whenever it is open."""
    rng = np.random.default_rng(0)
    x, mask = rng.normal(size=(300, 3)).astype(np.float32), np.ones((300, 3), bool)
    mask[::2, 2] = False
    rows = {"observations": x, "actions": np.where(mask[:, 2], 2, x[:, 0] > 0), "available": mask}
    data = irl.TransitionDataModule(rows | {"terminals": np.ones(300, bool)})
    return fit(irl.BehaviorCloning(), data, max_steps=60), x, mask


def test_a_mask_holds_in_every_prediction(masked):
    result, x, mask = masked
    assert np.array_equal(result.policy(x, available=mask) > 0, mask)
    assert np.array_equal(np.isfinite(result.reward(x, available=mask)), mask)
    assert np.allclose(result.value(x, available=mask), np.logaddexp.reduce(result.q(x, available=mask), 1))
    assert (result.predict({"observations": x, "available": mask})["policy_2"][::2] == 0).all()
    assert result.act(x[0], available=mask[0]) != 2
    with pytest.warns(UserWarning, match="available=mask"):
        assert result.act(x[0]) == 2
    with pytest.raises(ValueError, match="no action open"):
        result.policy(x, available=[False] * 3)


def test_a_mask_holds_in_every_export(masked, tmp_path):
    (result, x, mask), runtime = masked, pytest.importorskip("onnxruntime")
    wanted, module = result.reward(x, available=mask), result.to_torch()
    result.export(tmp_path / "reward.onnx")
    session = runtime.InferenceSession(tmp_path / "reward.onnx")
    np.savez(tmp_path / "states.npz", observations=x, available=mask)
    result.export(tmp_path / "reward.csv", states=tmp_path / "states.npz")
    for found in (
        module(torch.tensor(x), torch.tensor(mask)).detach(),
        session.run(None, {"observations": x, "available": mask})[0],
        np.genfromtxt(tmp_path / "reward.csv", delimiter=",", skip_header=1),
    ):
        assert np.allclose(found, wanted, atol=1e-4, equal_nan=True)
    assert (
        module(torch.tensor(x)).isfinite().all()
        and np.isfinite(session.run(None, {"observations": x})[0]).all()
    )


def test_entries_that_are_not_read_are_named():
    rows = parity(digits(np.int64), returns=np.zeros(400), rewards=np.zeros(400))
    with pytest.warns(UserWarning, match="not read: 'returns'. "):
        irl.TransitionDataModule(rows)
    with pytest.warns(UserWarning, match="not read: 'returns'. "):
        irl.PanelDataModule(rows | {"next_observations": rows["observations"]})


def test_a_batch_can_hold_whole_episodes_with_extra_fields():
    step, episode = np.tile(np.arange(5), 20), np.repeat(np.arange(20), 5)
    rows = {"observations": np.random.default_rng(0).normal(size=(100, 2)), "actions": step % 2}
    rows |= {"terminals": step == 4, "episode_ids": episode, "extras": {"step": step, "episode": episode}}
    seen = []

    class Watching(irl.BehaviorCloning):
        def loss(self, batch):
            assert batch.extras["step"].tolist() == list(range(5)) * (len(batch) // 5)
            assert batch.episodes.equal(batch.extras["episode"])
            seen.extend(batch.episodes[::5].tolist() * self.training)
            return super().loss(batch)

    fit(Watching(), irl.TransitionDataModule(rows, whole_episodes=True, batch_size=20), max_epochs=1)
    assert sorted(seen) == list(range(20)) != seen
