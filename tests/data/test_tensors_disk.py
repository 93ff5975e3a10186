"""Observations that go to disk give the same transitions as those in memory, with each frame once."""

import tracemalloc

import numpy as np
import pytest
import torch

import irl_lightning as irl
from irl_lightning.data.tensors import disk

h5py = pytest.importorskip("h5py")
N, STEPS = 200, 10


def arrays(dtype=np.uint8, side=4):
    """Twenty episodes, of which every other ends and the rest are cut off."""
    frames = np.random.default_rng(0).integers(256, size=(N // STEPS, STEPS + 1, 1, side, side)).astype(dtype)
    last = np.arange(N) % STEPS == STEPS - 1
    ends = last & (np.arange(N) // STEPS % 2 == 0)
    now, after = (part.reshape(N, 1, side, side) for part in (frames[:, :-1], frames[:, 1:]))
    flags = {"terminals": ends, "timeouts": last & ~ends}
    return {"observations": now, "next_observations": after, "actions": np.arange(N) % 3} | flags


def write(path, given):
    if path.suffix == ".npz":
        np.savez_compressed(path, **given)
        return path
    with h5py.File(path, "w") as file:
        for name, array in given.items():
            file.create_dataset(name, data=array, compression="gzip")
    return path


def small(monkeypatch):
    monkeypatch.setattr(disk, "MEMORY_BYTES", 500)
    monkeypatch.setattr(disk, "PIECE_BYTES", 300)


def assert_same(one, other):
    assert one.counts == other.counts and one.schema == other.schema
    for ours, theirs in zip(one.ordered_batches("predict"), other.ordered_batches("predict"), strict=True):
        for batch in (ours, theirs):
            flat = one.schema.flatten(batch.next_observations)
            batch.next_observations = flat[batch.continues]
        torch.testing.assert_close(vars(ours), vars(theirs))


@pytest.mark.parametrize("suffix", [".npz", ".h5"])
@pytest.mark.parametrize("layout", ["pairs", "no next", "dict", "shuffled", "placeholders"])
def test_a_file_streams_to_the_same_batches(layout, suffix, tmp_path, monkeypatch):
    given, frames = arrays(np.float32 if layout == "placeholders" else np.uint8), N + N // STEPS
    if layout == "no next":
        del given["next_observations"]
        frames = N
    if layout == "shuffled":
        given, frames = {name: array[::-1] for name, array in given.items()}, 2 * N
    if layout == "placeholders":
        given["next_observations"][given["terminals"]] = np.nan
    if layout == "dict":
        for name in ("observations", "next_observations"):
            given[f"{name}/image"] = given.pop(name)
            given[f"{name}/speed"] = given[f"{name}/image"][:, 0, 0] / 7
    path = write(tmp_path / f"data{suffix}", given)
    expected = irl.TransitionDataModule(path)
    small(monkeypatch)
    streamed = irl.TransitionDataModule(path)
    assert_same(streamed, expected)
    stored = streamed._train._given
    now, after = (each["image"] if layout == "dict" else each for each in (stored.frames, stored.next_frames))
    assert len(after) == frames and now.data_ptr() == after.data_ptr()


def test_episodes_stream_too(monkeypatch):
    pictures = arrays()["observations"].reshape(-1, STEPS, 1, 4, 4)
    episodes = [{"observations": each, "actions": np.arange(9) % 2, "terminated": False} for each in pictures]
    expected = irl.TransitionDataModule(episodes)
    small(monkeypatch)
    assert_same(irl.TransitionDataModule(episodes), expected)


def test_a_bad_next_observation_is_named_by_its_row(tmp_path, monkeypatch):
    given = arrays(np.float32)
    given["next_observations"][19] = np.nan
    small(monkeypatch)
    with pytest.raises(ValueError, match="Row 19 of `next_observations`"):
        irl.TransitionDataModule(write(tmp_path / "data.h5", given))


@pytest.mark.parametrize("suffix", [".npz", ".h5"])
def test_no_array_is_ever_whole_in_memory(suffix, tmp_path, monkeypatch):
    given = arrays(side=128)
    path = write(tmp_path / f"data{suffix}", given)
    small(monkeypatch)
    from irl_lightning.data.tensors.files import read_stored

    tracemalloc.start()
    read_stored(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < given["observations"].nbytes / 4
