import numpy as np
import pytest
import torch

from irl_lightning.data import PanelDataModule


def arrays(**changes):
    observations = np.arange(16.0).reshape(8, 2)
    given = {"observations": observations, "actions": np.arange(8) % 2, "next_observations": observations + 2}
    return given | {"terminals": np.arange(8) == 1} | changes


def test_each_row_keeps_its_successor_unless_terminal(tmp_path):
    given = arrays(episode_ids=[7, 7, 3, 3, 3, 5, 5, 5])
    given["next_observations"][1] = np.nan
    np.savez(tmp_path / "expert.npz", **given)
    data = PanelDataModule(tmp_path / "expert.npz")
    rows = data.rows
    assert data.schema.state == ("x0", "x1")
    assert rows.states[rows.next_index, 0].tolist() == [2, 2, 6, 8, 10, 12, 14, 16]
    assert rows.has_next.all()
    assert rows.continues.tolist() == [1, 0, 1, 1, 1, 1, 1, 1]
    assert rows.first.tolist() == [1, 0, 1, 0, 0, 1, 0, 0]


def test_without_episodes_the_split_ignores_row_order():
    backwards = {name: array[::-1] for name, array in arrays().items()}
    one, other = (PanelDataModule.from_arrays(**given, val_fraction=0.25) for given in (arrays(), backwards))
    assert len(one.val_rows) == 2
    assert torch.equal(one.val_rows.states, other.val_rows.states)


@pytest.mark.filterwarnings("error")
def test_dones_at_a_time_limit_are_not_terminal():
    given = arrays(terminals=None, dones=[0, 1, 0, 0, 1, 0, 0, 1])
    assert (~PanelDataModule(given).rows.continues).nonzero().tolist() == [[1]]
    told = PanelDataModule(given | {"timeouts": [0, 1, 0, 0, 1, 0, 0, 0]})
    assert (~told.rows.continues).nonzero().tolist() == [[7]]
    with pytest.warns(UserWarning, match=r"longest episode \(6 steps\)"):
        PanelDataModule(given | {"dones": [0, 1, 0, 0, 0, 0, 0, 1]})


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        (arrays(terminals=None), {}, "lack `terminals`"),
        (arrays(actions=None, action=[0] * 8), {}, "If it means `actions`"),
        (arrays(actions=[0, 1]), {}, r"`actions` has shape \(2,\)"),
        (arrays(actions=np.eye(8)), {}, "one value per transition"),
        (arrays(next_observations=np.zeros((8, 3))), {}, "must match `observations`"),
        (arrays(next_observations=np.full((8, 2), np.inf)), {}, "row 0 of `next_observations`"),
        (arrays(), {"state": ["speed"]}, "1 names, but `observations` has 2"),
        (arrays(), {"id": "episode"}, "`id` applies to a table"),
    ],
)
def test_bad_arrays(given, options, message):
    with pytest.raises(ValueError, match=message):
        PanelDataModule(given, **options)


def test_pickled_arrays_are_not_loaded(tmp_path):
    np.savez(tmp_path / "expert.npz", **arrays(actions=np.array([0, 1] * 4, dtype=object)))
    with pytest.raises(ValueError, match="pickled objects are not loaded"):
        PanelDataModule(tmp_path / "expert.npz")


def test_cartpole_episodes_all_end_at_the_time_limit(real_data):
    data = PanelDataModule(real_data / "gym" / "cartpole_expert.npz")
    assert data.counts["ids"] == 100
    assert data.rows.continues.all()
