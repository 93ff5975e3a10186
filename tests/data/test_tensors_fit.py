"""A fit on tensors, from the data to the reward."""

import numpy as np
import pytest
from torch.utils.data import DataLoader

import irl_lightning as irl
from irl_lightning.data.tensors import panels

pytestmark = pytest.mark.filterwarnings("ignore")


def pictures(bright, seed=0):
    noise = np.random.default_rng(seed).integers(40, size=(len(bright), 1, 8, 8))
    return (noise + 200 * bright[:, None, None, None]).astype(np.uint8)


def as_dict(images):
    return {"view": images, "speed": images[:, 0, 0, 0] % 2 / 2}


def transitions(wrap=np.asarray, n=600):
    """Action 1 has a reward of 1.5 on bright images and -1.5 on dark ones, and does not affect the next."""
    random = np.random.default_rng(0)
    bright = random.integers(2, size=n + 1)
    images = pictures(bright)
    return {
        "observations": wrap(images[:-1]),
        "next_observations": wrap(images[1:]),
        "actions": (3 * bright[:-1] - 1.5 + random.logistic(size=n) > 0).astype(int),
        "terminals": np.zeros(n, dtype=bool),
    }


def as_loader(arrays):
    items = [dict(zip(arrays, row, strict=True)) for row in zip(*arrays.values(), strict=True)]
    return DataLoader(items, batch_size=100, shuffle=True)


@pytest.mark.parametrize("kind", ["images", "dicts", "loader"])
def test_gladius_recovers_a_reward_that_the_image_shows(kind, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    wrap = as_dict if kind == "dicts" else np.asarray
    train = transitions(wrap)
    monkeypatch.setattr(panels, "TABLE_CELLS", 128 * 200)
    data = irl.TransitionDataModule(as_loader(train) if kind == "loader" else train, batch_size=100)
    model = irl.GLADIUS(discount=0.5, anchor_action=0)
    result = irl.fit(model, data, max_epochs=8)
    reward = result.reward(wrap(pictures(np.repeat([0, 1], 50), seed=1)))
    assert reward[:, 1].reshape(2, 50).mean(1) == pytest.approx([-1.5, 1.5], abs=0.5)
