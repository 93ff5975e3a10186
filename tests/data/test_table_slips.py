"""Slips in ids, labels and times that raise no error, and the remedies that the readers suggest."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import irl_lightning as irl
from irl_lightning.data.ingest.clock import times_on

pytestmark = pytest.mark.filterwarnings("error:Column", "error:With missing")
LAYOUT = {"id": "id", "time": "t", "state": ["x"], "action": "a"}


def table(**columns):
    ids = ["bus one"] * 4 + ["bus two"] * 4
    return pd.DataFrame({"id": ids, "t": [0, 1, 2, 3] * 2, "x": ids, "a": ["go on", "stop"] * 4} | columns)


def in_files(frame, folder, cut=1):
    for k, part in enumerate((frame[:cut], frame[cut:])):
        part.to_parquet(folder / f"{k}.parquet")
    return folder


@pytest.mark.parametrize("space", ["\u00a0", "\u200b ", "  "])
@pytest.mark.parametrize("column", ["id", "x", "a"])
def test_an_invisible_difference_is_shown(column, space, tmp_path):
    frame = table()
    frame.loc[0, column] = slip = frame.loc[0, column].replace(" ", space)
    for options in ({"path": frame}, {"path": in_files(frame, tmp_path), "stream": True}):
        with pytest.warns(UserWarning, match="[Ss]pell them alike") as heard:
            irl.PanelDataModule(**options, **LAYOUT)
        assert ascii(slip) in str(heard[0].message)


def test_so_is_one_in_a_part_of_a_joint_action():
    frame = table(b=["up\u00a0", "up", "down", "down"] * 2)
    with pytest.warns(UserWarning, match="Column 'b' has both"):
        irl.PanelDataModule(frame, **LAYOUT | {"action": ["a", "b"]})


def test_a_category_is_recognised_through_an_invisible_difference():
    schema = irl.PanelDataModule(table(), **LAYOUT).schema
    assert schema.encode(pd.DataFrame({"x": ["bus\u00a0two", "\ufeffbus one"]})).tolist() == [[1], [0]]


@pytest.mark.parametrize("word", ["n/a", "NULL", "?"])
def test_a_word_for_no_id_is_named_and_the_remedy_works(word):
    frame = table()
    frame.loc[2, "id"] = word
    with pytest.warns(UserWarning, match="in row 2, which looks like a missing value"):
        irl.PanelDataModule(frame, **LAYOUT)
    assert irl.PanelDataModule(frame.replace(word, ""), **LAYOUT, missing="drop").counts["ids"] == 2


@pytest.mark.parametrize("ids", [("NA", "ZA"), ("Nan", "Bob"), ("aB", "Ab"), ("a\u00a0b", "c\u00a0d")])
def test_honest_ids_draw_no_warning(ids):
    assert irl.PanelDataModule(table(id=np.repeat(ids, 4)), **LAYOUT).counts["transitions"] == 6


@pytest.mark.parametrize("form", ["arrow", "polars", "parquet", "files"])
def test_large_ids_with_a_null_stay_apart(form, tmp_path):
    ids = [None, 7, *[2**53] * 3, *[2**53 + 1] * 3]
    given = pa.table({"id": ids, "t": range(8), "x": range(8), "a": [0, 1] * 4})
    if form == "polars":
        given = pytest.importorskip("polars").from_arrow(given)
    elif form != "arrow":
        for k, part in enumerate([given] if form == "parquet" else [given[:2], given[2:]]):
            pq.write_table(part, tmp_path / f"{k}.parquet")
        given = tmp_path
    data = irl.PanelDataModule(given, **LAYOUT, missing="drop")
    assert set(data.train_ids["id"].tolist()) == {7, 2**53, 2**53 + 1} and data.counts["transitions"] == 4


def test_ids_that_are_already_rounded_are_named():
    with pytest.warns(UserWarning, match="ids as floats"):
        irl.PanelDataModule(table(id=[1.0] * 4 + [2.0**60] * 4), **LAYOUT)


@pytest.mark.parametrize("written", [None, "", "%d.%m.%Y %H:%M%z"])
@pytest.mark.parametrize(
    ("start", "zone"), [("2024-03-25 09:00", "Australia/Sydney"), ("2024-02-26 21:30", "America/New_York")]
)
def test_business_days_are_those_of_the_local_clock(start, zone, written, tmp_path):
    times = pd.date_range(start, periods=20, freq="B", tz=zone)
    cells = times if written is None else times.strftime(written) if written else times.astype(str)
    frame = pd.DataFrame({"id": 1, "t": cells, "x": range(20), "a": [0, 1] * 10})
    for stream in (True, False):
        data = irl.PanelDataModule(
            in_files(frame, tmp_path), **LAYOUT, stream=stream, date_format=written or None
        )
        assert data.counts["transitions"] == 19 and data.schema.time.endswith("1 business day")
    assert times_on(frame[5:6], data.schema.clock, str).tolist() == data.panel.time[5:6].tolist()


def test_one_time_is_read_as_the_training_hours_were():
    frame = table(t=pd.date_range("2024-01-01 23:00", periods=8, freq="h", tz="Asia/Tokyo"))
    data = irl.PanelDataModule(frame, **LAYOUT)
    for row in (1, 2):
        assert times_on(frame.iloc[[row]], data.schema.clock, str)[0] == data.panel.time[row]


@pytest.mark.parametrize("times", [range(1990, 1994), pd.date_range("1990-01-01", periods=4, freq="MS")])
def test_dropping_the_first_period_does_not_move_the_others(times):
    frame = table(t=list(times) * 2, x=[None, 1, 2, 3] * 2, a=[0, 0, 1, 1, 1, 1, 0, 0])
    panel = irl.PanelDataModule(frame, **LAYOUT, missing="drop").panel
    assert panel.period_at(panel.time).tolist() == [1, 2, 3] * 2


def test_nor_does_dropping_every_other_one():
    frame = table(t=[0, 5, 10, 15] * 2, x=[0, None, 2, None] * 2, a=[0, 0, 1, 1] * 2)
    panel = irl.PanelDataModule(frame, **LAYOUT, missing="drop").panel
    assert panel.period_at(panel.time).tolist() == [0, 2] * 2


def test_nor_does_setting_the_earliest_id_aside():
    aside = irl.PanelDataModule(table(), **LAYOUT, val_fraction=0.5).val_ids["id"][0]
    frame = table().assign(t=lambda f: f.t + (f.id != aside))
    panel = irl.PanelDataModule(frame, **LAYOUT, val_fraction=0.5).panel
    assert panel.period_at(panel.time).tolist() == [1, 2, 3, 4]


@pytest.mark.slow
def test_a_finite_horizon_ends_where_it_did():
    rng, row = np.random.default_rng(0), np.arange(800)
    frame = pd.DataFrame({"id": row // 4, "t": row % 4, "a": rng.integers(0, 2, 800)})
    frame["x"] = frame.groupby("id").a.shift()

    def fitted(rows, horizon, **options):
        model = irl.NFXP(discount=0.9, horizon=horizon, utility={0: "x", 1: "c + x"}, parameters={"c": 0})
        quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        return irl.fit(model, irl.PanelDataModule(rows, **LAYOUT, **options), **quiet)

    rest = frame.dropna()
    dropped, shorter = fitted(frame, 4, missing="drop"), fitted(rest, 3)
    assert np.allclose(dropped.policy(rest, "t"), shorter.policy(rest, "t"))


def test_losing_the_moves_after_one_action_is_named():
    rng, row = np.random.default_rng(0), np.arange(1000)
    frame = pd.DataFrame(
        {"id": row // 50, "t": row % 50, "x": rng.normal(size=1000), "a": rng.random(1000) < 0.1}
    )
    with pytest.warns(UserWarning, match="moves after the action True are lost"):
        irl.PanelDataModule(frame.assign(x=frame.x.mask(np.roll(frame.a, 1))), **LAYOUT, missing="drop")
    irl.PanelDataModule(frame.assign(x=frame.x.mask(rng.random(1000) < 0.1)), **LAYOUT, missing="drop")


@pytest.mark.parametrize("missing", ["error", "drop"])
@pytest.mark.parametrize("column", ["mode", "open"])
def test_a_blank_in_a_long_table_is_not_met_by_dropping_one_row(column, missing):
    frame = table(id=np.arange(8) // 2, x=range(8), a=[0, 1, 1, 0] * 2, mode=["bus", "car"] * 4, open=1.0)
    frame.loc[3, column] = None
    layout = {"id": "id", "state": "x", "action": "a", "alternative": "mode", "available": "open"}
    with pytest.raises(ValueError, match=r"row 3\. Fill it in, or drop every row of its choice\.$"):
        irl.PanelDataModule(frame, **layout, missing=missing)
    assert irl.PanelDataModule(frame[frame.id != 1], **layout).counts["used"] == 3


def test_availability_in_arrays_is_refused_for_the_module_that_reads_it():
    states = np.arange(4.0)[:, None]
    arrays = {"observations": states, "actions": [0, 1, 0, 1], "next_observations": states + 1}
    mask = np.array([[1, 0], [1, 1], [1, 1], [1, 1]], dtype=bool)
    arrays |= {"terminals": [0, 0, 0, 1], "available": mask, "next_available": np.ones_like(mask)}
    for read in (irl.PanelDataModule, lambda given: irl.PanelDataModule.from_arrays(**given)):
        with pytest.raises(ValueError, match=r"`available`.*TransitionDataModule"):
            read(arrays)
    assert irl.TransitionDataModule(arrays).always_available == [True, False]
