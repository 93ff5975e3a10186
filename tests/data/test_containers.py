"""Other libraries' buffers and files, in the layouts that their own code writes."""

import json
import pickle
import warnings
from types import SimpleNamespace

import h5py
import numpy as np
import pyarrow as pa
import pytest

import irl_lightning as irl
from irl_lightning.data.tensors.transitions import concatenate

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

# Three episodes, whose observations count up from 0, 100 and 200. The last is cut off.
LENGTHS, TERMINAL = (2, 4, 3), (True, True, False)
FRAMES = [100.0 * k + np.arange(n + 1, dtype=np.float32)[:, None] for k, n in enumerate(LENGTHS)]
ACTIONS = [np.arange(n) % 2 for n in LENGTHS]
ROWS = [
    (0, 1),
    (1, "end"),
    (100, 101),
    (101, 102),
    (102, 103),
    (103, "end"),
    (200, 201),
    (201, 202),
    (202, 203),
]


def listed(given):
    """Each row's observation, with the next one, "end", or None if that is not known."""
    data = irl.TransitionDataModule(given)
    batch = concatenate(list(data.ordered_batches("predict")))
    now, after = (
        data.schema.flatten(each)[:, 0].tolist() for each in (batch.observations, batch.next_observations)
    )
    kinds = zip(after, batch.continues, batch.has_next, strict=True)
    return list(zip(now, (x if goes else "end" if known else None for x, goes, known in kinds), strict=True))


def buffer(size, steps, envs):
    """Environment e shows 100 e + t at step t. It ends at step 2, and a time limit cuts it at step 6."""
    made = SimpleNamespace(pos=steps % size, full=steps >= size, actions=np.zeros((size, envs, 1), int))
    made.observations, made.next_observations = np.zeros((2, size, envs, 1), np.float32)
    made.dones, made.timeouts = np.zeros((2, size, envs), np.float32)
    for t in range(steps):
        row, shown = t % size, 100 * np.arange(envs)[:, None] + t
        made.observations[row], made.next_observations[row] = shown, shown + (0.5 if t in (2, 6) else 1)
        made.actions[row], made.dones[row], made.timeouts[row] = t % 2, t in (2, 6), t == 6
    return made


@pytest.mark.parametrize(("size", "envs"), [(20, 1), (20, 3), (8, 2), (6, 2)])
def test_a_replay_buffer_gives_its_filled_rows_from_the_oldest(size, envs, tmp_path):
    made = buffer(size, 8, envs)
    expected = [
        (x := 100 * e + t, "end" if t == 2 else x + (0.5 if t == 6 else 1))
        for t in range(max(8 - size, 0), 8)
        for e in range(envs)
    ]
    np.savez(tmp_path / "buffer.npz", **vars(made))
    assert listed(made) == listed(tmp_path / "buffer.npz") == expected
    table = irl.PanelDataModule(tmp_path / "buffer.npz")
    assert (table.counts["used"], table.counts["ids"]) == (len(expected), 3 * envs)


def test_a_buffer_that_shares_its_frames_skips_the_overwritten_row():
    made = buffer(5, 6, 2)
    made.optimize_memory_usage, made.observations[made.pos] = True, 999
    rows = [(2, "end"), (102, "end"), (3, 4), (103, 104), (4, 5), (104, 105), (5, None), (105, None)]
    assert listed(made) == rows


def test_an_empty_buffer_and_a_pickled_one_are_refused(tmp_path):
    with pytest.raises(ValueError, match="no filled rows"):
        irl.TransitionDataModule(buffer(5, 0, 1))
    (tmp_path / "buffer.pkl").write_bytes(pickle.dumps(buffer(5, 3, 1)))
    with pytest.raises(ValueError, match="load_from_pkl"):
        irl.TransitionDataModule(tmp_path / "buffer.pkl")


def test_imitation_npz(tmp_path):
    arrays = {"obs": np.concatenate(FRAMES), "acts": np.concatenate(ACTIONS), "terminal": TERMINAL}
    np.savez_compressed(tmp_path / "a.npz", **arrays, indices=[2, 6], infos=np.array([{}] * 9))
    assert listed(tmp_path / "a.npz") == ROWS
    assert irl.PanelDataModule(tmp_path / "a.npz").panel.count_ends() == (2, 1)
    with pytest.raises(ValueError, match="imitation's trajectories"):
        irl.TransitionDataModule(arrays | {"indices": [2]})


def test_imitation_folder(tmp_path):
    infos = [
        ["{}"] * (n - 1) + [json.dumps({"TimeLimit.truncated": not t})]
        for n, t in zip(LENGTHS, TERMINAL, strict=True)
    ]
    columns = {
        "obs": [each.tolist() for each in FRAMES],
        "acts": ACTIONS,
        "infos": infos,
        "terminal": [True] * 3,
    }
    table = pa.table(columns)
    with pa.ipc.new_stream(tmp_path / "data-00000-of-00001.arrow", table.schema) as writer:
        writer.write_table(table)
    (tmp_path / "state.json").write_text('{"_data_files": [{"filename": "data-00000-of-00001.arrow"}]}')
    assert listed(tmp_path) == ROWS


@pytest.mark.parametrize("parts", [[""], ["_0", "_1"]])
def test_d3rlpy_file(parts, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(
            columns=["observations", "actions", "rewards", "terminated"], num_episodes=3, version="2.1"
        )
        for k in range(3):
            file.update({f"observations_{k}{part}": FRAMES[k][:-1] for part in parts})
            file.update({f"actions_{k}": ACTIONS[k][:, None] * 1.0, f"terminated_{k}": TERMINAL[k]})
    assert listed(tmp_path / "a.h5") == [*ROWS[:-1], (202, None)]
    assert irl.TransitionDataModule(tmp_path / "a.h5").schema.actions == (0, 1)


def test_robomimic_file(tmp_path):
    with h5py.File(path := tmp_path / "low_dim.hdf5", "w") as file:
        for k, name in enumerate(["demo_1", "demo_2", "demo_10"]):
            demo, n = file.create_group(f"data/{name}"), LENGTHS[k]
            demo.update({"obs/object": FRAMES[k][:-1], "next_obs/object": FRAMES[k][1:]})
            demo.update(
                actions=np.linspace([-1, 0], [1, 0.3], n), dones=(np.arange(n) == n - 1) * TERMINAL[k]
            )
    assert listed(path) == ROWS
    with h5py.File(path, "r+") as file:
        file["data/demo_2/dones"][2] = 1
    with pytest.warns(UserWarning, match="marks success"):
        assert [after for _, after in listed(path)] == [now + 1 for now, _ in ROWS]
    with h5py.File(path, "r+") as file:
        del file["data/demo_1/obs"]
    with pytest.raises(ValueError, match="dataset_states_to_obs"):
        irl.TransitionDataModule(path)


def test_trajectories_that_all_end_at_one_step_are_cut_off():
    frames = np.random.default_rng(0).normal(size=(8, 7, 1))
    episodes = [
        SimpleNamespace(obs=each, acts=np.arange(6) % 2 == k % 2, terminal=True)
        for k, each in enumerate(frames)
    ]
    with pytest.warns(UserWarning, match="time limit"):
        assert [after for _, after in listed(episodes)] == frames[:, 1:].ravel().tolist()


@pytest.mark.parametrize("lossy", [True, False])
def test_minari_frames_in_jpeg_draw_a_warning(lossy, tmp_path, monkeypatch):
    import minari
    from gymnasium import spaces

    if not hasattr(minari.dataset.minari_storage.MinariStorage, "jpeg_encoding"):
        pytest.skip("This Minari has no choice of encoding.")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    frames, no = (
        np.random.default_rng(0).integers(256, size=(3, 32, 32, 3), dtype=np.uint8),
        np.zeros(2, bool),
    )
    episode = minari.data_collector.EpisodeBuffer(
        observations=frames, actions=np.arange(2), rewards=np.zeros(2), terminations=no, truncations=no
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        space = {
            "observation_space": spaces.Box(0, 255, (32, 32, 3), np.uint8),
            "action_space": spaces.Discrete(2),
        }
        minari.create_dataset_from_buffers("noise-v0", [episode], jpeg_encoding=lossy, **space)
        (batch,) = irl.TransitionDataModule("noise-v0").predict_dataloader()
    assert any("JPEG" in str(each.message) for each in caught) == lossy
    assert np.array_equal(batch.observations, frames[:2]) != lossy


def test_an_observation_may_come_with_the_axis_of_its_one_environment():
    made = buffer(20, 8, 1)
    schema = irl.TransitionDataModule(made).schema
    assert schema.encode(made.observations[:8]).tolist() == [[t] for t in range(8)]
