import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch

import irl_lightning as irl

pytestmark = pytest.mark.filterwarnings("error:Column")
LAYOUT = {"id": "episode_index", "time": "frame_index", "state": ["observation.state"], "action": "action"}
RNG, ROW = np.random.default_rng(0), np.arange(120)
STATE, ACTION = (RNG.normal(size=(120, width)).astype("float32") for width in (3, 2))


def episodes(**columns):
    cells = {"observation.state": list(STATE), "action": list(ACTION)}
    return pd.DataFrame({"episode_index": ROW // 30, "frame_index": ROW % 30} | cells | columns)


def assert_read(data, state=STATE):
    panel = data.panel
    assert np.array_equal(panel.states[panel.index], state) and np.array_equal(panel.action, ACTION)
    assert data.counts["transitions"] == 116


def test_a_lerobot_folder_is_read_without_its_tables_of_tasks(tmp_path, monkeypatch):
    table = pa.table(episodes())
    for name, width in (("observation.state", 3), ("action", 2)):
        cells = table[name].cast(pa.list_(pa.float32(), width))
        table = table.set_column(table.column_names.index(name), name, cells)
    for folder in ("data/chunk-000", "meta"):
        (tmp_path / folder).mkdir(parents=True)
    for k in range(2):
        pq.write_table(table.slice(60 * k, 60), tmp_path / f"data/chunk-000/file-00{k}.parquet")
    pq.write_table(pa.table({"task_index": [0]}), tmp_path / "meta/tasks.parquet")
    (tmp_path / "meta/info.json").write_text("{}")
    monkeypatch.setattr("irl_lightning.data.module.STREAM_ROWS", 10)  # however large, it is read in memory
    data = irl.PanelDataModule(tmp_path, **LAYOUT)
    assert_read(data)
    assert data.schema.controls.names == ("action_0", "action_1")
    with pytest.raises(ValueError, match=r"'observation.state' holds lists.*stream=False"):
        irl.PanelDataModule(tmp_path, **LAYOUT, stream=True)


def test_lists_and_nested_lists():
    assert_read(irl.PanelDataModule(episodes(**{"observation.state": STATE.tolist()}), **LAYOUT))
    cells = RNG.normal(size=(120, 2, 2))
    data = irl.PanelDataModule(pa.table(episodes(**{"observation.state": cells.tolist()})), **LAYOUT)
    assert_read(data, cells.reshape(120, 4))
    assert data.schema.state[2] == "observation.state_1_0"


def test_an_empty_cell_is_a_missing_value():
    frame = episodes(**{"observation.state": [None, *STATE[1:]]})
    with pytest.raises(ValueError, match=r"is empty.*row 0"):
        irl.PanelDataModule(frame, **LAYOUT)
    assert irl.PanelDataModule(frame, **LAYOUT, missing="drop").counts["used"] == 119


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"action": [*ACTION[:7], ACTION[7, :1], *ACTION[8:]]}, "'action' holds lists.*row 7 has another"),
        ({"observation.state": [{"bytes": b"", "path": "a.png"}] * 120}, "holds records"),
        ({"episode_index": list(ACTION)}, "`id` takes one value"),
        ({"action": list(np.eye(2)[ROW % 2])}, "one-hot"),
        ({"action_0": 1}, "already has"),
    ],
)
def test_what_is_no_vector_is_refused(columns, message):
    with pytest.raises(ValueError, match=message):
        irl.PanelDataModule(episodes(**columns), **LAYOUT)


def test_a_schema_reads_vectors_of_the_same_length():
    schema = irl.PanelDataModule(episodes(), **LAYOUT).schema
    for states in (episodes(), {"observation.state": STATE}):
        assert torch.equal(schema.encode(states), torch.from_numpy(STATE).double())
    with pytest.raises(ValueError, match="lists of 4 numbers, and 3 are expected"):
        schema.encode(episodes(**{"observation.state": list(np.ones((120, 4)))}))


@pytest.mark.slow
def test_a_result_answers_for_a_table_of_vectors(tmp_path):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    model = irl.DeepPQR(discount=0.5, anchor_action=[0, 0])
    result = irl.fit(model, irl.PanelDataModule(episodes(), **LAYOUT), max_steps=3, **quiet)
    expected = np.asarray(result.reward(STATE, ACTION))
    assert np.allclose(result.predict(episodes())["reward"], expected)
    episodes().to_parquet(tmp_path / "in.parquet")
    result.predict_to(tmp_path / "out.parquet", tmp_path / "in.parquet")
    written = pd.read_parquet(tmp_path / "out.parquet")
    assert np.allclose(written["reward"], expected) and "observation.state_0" not in written
    assert np.allclose(result.act({"observation.state": STATE[0]}), result.act(STATE[0]))
